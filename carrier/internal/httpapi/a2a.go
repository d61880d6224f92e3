package httpapi

import (
	"errors"
	"maps"
	"net/http"

	"github.com/molt-go/molt/carrier/internal/a2aview"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/moltprotocol"
)

// This file answers callers who speak A2A, in either version.

var errNoA2APush = refusal.New(a2a.CodeNoPush, "Push notifications for a task are not supported")

// sniffA2A sets x.rpc if the caller speaks A2A.
func (x *exchange) sniffA2A() {
	version := x.r.Header.Get(a2a.HeaderVersion)
	if version == "" && x.r.URL.RawQuery != "" {
		version = x.r.URL.Query().Get(a2a.HeaderVersion)
	}
	x.rpc = a2a.Sniff(x.body, version)
}

func (s *Server) serveA2A(x *exchange) error {
	switch x.rpc.Method {
	case a2a.MethodSend:
		return s.sendA2A(x)
	case a2a.MethodStream, a2a.MethodSubscribe:
		return s.streamA2A(x)
	case a2a.MethodGet, a2a.MethodCancel:
		return s.getOrCancelA2A(x)
	case a2a.MethodList:
		return s.listA2A(x)
	case a2a.MethodPushConfig:
		return errNoA2APush
	}
	// The caller has passed the agent's policy, and there is no more to show than the card.
	if x.rpc.Version != a2a.V03 {
		return refusal.New(a2a.CodeUnsupported, "This agent has no extended card")
	}
	card, err := s.card(x.dialed)
	if err != nil {
		return err
	}
	return x.answer(x.rpc.Result(a2a.Verbatim{Value: card}))
}

// findA2A finds the task that the request's params name.
func (s *Server) findA2A(x *exchange) (*task.Task, error) {
	query, err := x.rpc.Query()
	if err != nil {
		return nil, a2aRefusal(err)
	}
	x.historyLength = query.HistoryLength
	return s.Router.Find(x.ctx, x.request(), query.ID)
}

// show returns a task as the request wants to see it.
func (s *Server) show(x *exchange, t *task.Task) *a2a.Task {
	return a2aview.Task(t, s.Router.Clock(), x.historyLength)
}

func (s *Server) getOrCancelA2A(x *exchange) error {
	t, err := s.findA2A(x)
	if err == nil && x.rpc.Method == a2a.MethodCancel {
		t, err = s.Router.Change(x.ctx, &x.who, t, task.Canceled{})
	}
	if err != nil {
		return err
	}
	return x.answer(x.rpc.Result(s.show(x, t)))
}

func (s *Server) listA2A(x *exchange) error {
	list, err := x.rpc.List()
	if err != nil {
		return a2aRefusal(err)
	}
	now := s.Router.Clock()
	page, err := s.Router.List(x.ctx, x.request(), routing.Listing{
		Since: list.ChangedSince, Size: list.PageSize, Token: list.PageToken,
		Matches: func(t *task.Task) bool {
			return (list.ContextID == "" || list.ContextID == t.ContextID()) && (list.State == "" || list.State == a2aview.State(t, now))
		},
	})
	if err != nil {
		return err
	}
	result := a2a.TaskList{NextPageToken: page.Next, PageSize: list.PageSize, TotalSize: page.Total}
	for _, t := range page.Tasks {
		shown := a2aview.Task(t, now, list.HistoryLength)
		if !list.IncludeArtifacts {
			shown.Artifacts = nil
		}
		result.Tasks = append(result.Tasks, shown)
	}
	return x.answer(x.rpc.Result(result))
}

// a2aRefusal gives an error of A2A the type of the carrier's other refusals. Its code is negative.
func a2aRefusal(err error) error {
	var e *a2a.Error
	if errors.As(err, &e) {
		return refusal.New(moltprotocol.Code(e.Code), e.Message)
	}
	return err
}

// failA2A answers with status 200, since A2A clients read no other.
func (x *exchange) failA2A(refused *moltprotocol.Error) {
	e := &a2a.Error{Code: a2aCode(x.rpc, refused), Message: refused.Message}
	if refused.Code > 0 {
		e.Data = map[string]any{"molt_code": int(refused.Code)}
		maps.Copy(e.Data, refused.Data)
	}
	// A client of 0.3 that asked for a stream reads only events. One of 1.0 tells errors apart only outside them.
	if x.rpc.Method.Streams() && x.rpc.Version == a2a.V03 {
		x.beginStream()
		(&stream{x: x}).data("", x.rpc.Error(e))
	} else if x.answer(x.rpc.Error(e)) != nil {
		x.w.WriteHeader(http.StatusInternalServerError)
	}
}

func a2aCode(rpc *a2a.Request, e *moltprotocol.Error) int {
	closed := e.Code == moltprotocol.CodeConflict && e.TaskID() != ""
	switch {
	case e.Code < 0:
		return int(e.Code)
	case e.Code == moltprotocol.CodeNotFound && e.TaskID() != "":
		return a2a.CodeTaskNotFound
	case closed && rpc.Method == a2a.MethodCancel:
		return a2a.CodeNotCancelable
	case closed && rpc.Version != a2a.V03:
		return a2a.CodeUnsupported
	case e.Code == moltprotocol.CodeBadRequest, e.Code == moltprotocol.CodeConflict:
		return a2a.CodeInvalidParams
	case e.Code == moltprotocol.CodeAuthRequired:
		return a2a.CodeUnauthenticated
	case e.Code == moltprotocol.CodePolicyDenied:
		return a2a.CodePermissionDenied
	case e.Code == moltprotocol.CodeInternal:
		return a2a.CodeInternal
	}
	return a2a.CodeServer
}
