package httpapi

import (
	"net/http"
	"strings"
	"time"

	"github.com/molt-go/molt/carrier/internal/a2aview"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
)

// This file takes the turns of A2A callers, and waits or streams for their answers.

const (
	// blockingWait bounds a blocking send. The client of a2a-go gives up after
	// three minutes, and would then not know its task's id.
	blockingWait       = 150 * time.Second
	maxExtensionsBytes = 4096
)

func (s *Server) readA2ASend(x *exchange) (routing.Send, error) {
	send, err := x.rpc.Send()
	if err != nil {
		return routing.Send{}, a2aRefusal(err)
	}
	if send.WantsPush {
		return routing.Send{}, errNoA2APush
	}
	extensions, err := a2aExtensions(x.r.Header)
	if err != nil {
		return routing.Send{}, err
	}
	body, err := a2aview.Turn(send, extensions)
	if err != nil {
		return routing.Send{}, invalidBody(err)
	}
	turn, err := s.Router.Limit.ParseTurn(body)
	if err != nil {
		return routing.Send{}, invalidBody(err)
	}
	turn.Body = nil
	x.historyLength = send.HistoryLength
	return routing.Send{
		Request: x.request(), Turn: turn, Continues: send.Message.TaskID,
		A2A: true, NoWait: send.NoWait && !x.rpc.Method.Streams(),
	}, nil
}

// a2aExtensions returns the URIs in the extensions header of either version.
func a2aExtensions(h http.Header) ([]string, error) {
	list := strings.Join(append(h.Values(a2a.HeaderExtensions), h.Values(a2a.HeaderExtensions03)...), ",")
	if len(list) > maxExtensionsBytes || strings.ContainsFunc(list, func(r rune) bool { return r < ' ' || r > '~' }) {
		return nil, refusal.BadRequest("%s must be a list of URIs, of at most %d bytes", a2a.HeaderExtensions, maxExtensionsBytes)
	}
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' }), nil
}

// relayA2AHeaders adds the headers of A2A to those for the next carrier.
func (x *exchange) relayA2AHeaders(header http.Header) error {
	header.Set(a2a.HeaderVersion, string(x.rpc.Version))
	extensions, err := a2aExtensions(x.r.Header)
	if len(extensions) > 0 {
		header.Set(x.rpc.Version.ExtensionsHeader(), strings.Join(extensions, ","))
	}
	return err
}

func (s *Server) sendA2A(x *exchange) error {
	deadline := time.Now().Add(blockingWait)
	send, err := s.readA2ASend(x)
	if err != nil {
		return err
	}
	receipt, err := s.Router.Accept(x.ctx, send)
	if err != nil {
		return err
	}
	if receipt, err = s.settle(x, receipt); err != nil {
		return err
	}
	if !send.NoWait && !receipt.Task.CallersTurn() {
		if receipt, err = s.block(x, receipt, deadline); err != nil {
			return err
		}
	}
	shown := s.show(x, receipt.Task)
	if queued := receipt.Queued(); queued != nil {
		if shown.Metadata, err = strictjson.Marshal(map[string]any{"molt.queued": queued}); err != nil {
			return err
		}
	}
	return x.answer(x.rpc.Result(a2a.Event{Task: shown}))
}

// block waits for the task to end or to ask, unless too many sends are waiting.
func (s *Server) block(x *exchange, receipt *routing.Receipt, deadline time.Time) (*routing.Receipt, error) {
	key := x.callerKey()
	if !s.blocked.take(key) {
		return receipt, nil
	}
	defer s.blocked.free(key)
	receipt = s.Router.AwaitCallersTurn(x.ctx, receipt, deadline)
	return receipt, s.stillProven(x)
}

func (s *Server) streamA2A(x *exchange) error {
	st, err := s.reserveStream(x)
	if err != nil {
		return err
	}
	defer st.close()
	if x.rpc.Method == a2a.MethodStream {
		receipt, err := s.accept(x)
		if err == nil {
			st.a2aEvents(receipt.Task, receipt)
		}
		return err
	}
	t, err := s.findA2A(x)
	if err != nil {
		return err
	}
	if x.rpc.Version != a2a.V03 && t.Over(s.Router.Clock()) {
		return routing.Closed(t)
	}
	st.a2aEvents(t, nil)
	return nil
}

func (st *stream) a2aEvents(t *task.Task, receipt *routing.Receipt) {
	rpc, now := st.x.rpc, st.s.Router.Clock
	st.open()
	events := a2aview.NewStream(st.s.show(st.x, t), func(e a2a.Event) { st.data("", rpc.Result(e)) })
	t = st.follow(t, follower{
		receipt: receipt,
		cursor:  cursor{messages: a2aview.LastAnswer(t) + 1},
		show: func(t *task.Task, i item) {
			if i.piece == nil {
				events.Answer(t, i.after.messages-1)
			} else {
				events.Piece(t, i.after.attempt, i.after.pieces-1, i.piece, now())
			}
		},
		changed: func(t *task.Task) { events.Changed(t, now()) },
	})
	if t == nil {
		st.data("", rpc.Error(&a2a.Error{Code: a2a.CodeInternal, Message: "Internal error"}))
		return
	}
	events.End(t, now())
}
