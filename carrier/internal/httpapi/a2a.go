package httpapi

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/http"

	"github.com/molt-go/molt/carrier/internal/a2a"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltprotocol"
)

// This file answers callers who speak A2A 0.3.

var errNoA2APush = refusal.New(a2a.CodeNoPush, "Push notifications for a task are not supported")

func (s *Server) readA2ASend(x *exchange) (routing.Send, error) {
	send, err := x.rpc.Send()
	if err != nil {
		return routing.Send{}, refusal.BadRequest("Invalid params: %s", err)
	}
	if send.WantsPush {
		return routing.Send{}, errNoA2APush
	}
	turn, err := s.Router.Limit.ParseTurn(send.Body)
	if err != nil {
		return routing.Send{}, invalidBody(err)
	}
	turn.Body = nil
	x.historyLength = send.HistoryLength
	return routing.Send{
		Request: x.request(), Turn: turn, Continues: send.TaskID, NeedsSession: true, NoWait: send.NoWait && !x.rpc.Streams(),
	}, nil
}

func (s *Server) serveA2A(x *exchange) (err error) {
	var st *stream
	if x.rpc.Streams() {
		if st, err = s.reserveStream(x); err != nil {
			return err
		}
		defer st.close()
	}
	if !x.rpc.Sends() {
		t, err := s.queryA2A(x)
		if err != nil {
			return err
		}
		if st != nil {
			st.a2aEvents(t, nil)
			return nil
		}
		return x.answer(x.rpc.Result(a2aTask(t, x.historyLength)))
	}
	receipt, err := s.accept(x)
	if err != nil {
		return err
	}
	if st != nil {
		st.a2aEvents(receipt.Task, receipt)
		return nil
	}
	if receipt, err = s.settle(x, receipt); err != nil {
		return err
	}
	result := a2aTask(receipt.Task, x.historyLength)
	if queued := receipt.Queued(); queued != nil {
		result["metadata"] = map[string]any{"molt.queued": queued}
	}
	return x.answer(x.rpc.Result(result))
}

// queryA2A does what a method that names a task asks.
func (s *Server) queryA2A(x *exchange) (*task.Task, error) {
	switch method := x.rpc.Method; {
	case a2a.IsPushMethod(method):
		return nil, errNoA2APush
	case method != a2a.MethodGet && method != a2a.MethodCancel && method != a2a.MethodResubscribe:
		return nil, refusal.New(a2a.CodeMethodNotFound, "Method not found: this carrier serves message/send, message/stream, tasks/get, tasks/cancel and tasks/resubscribe of A2A 0.3")
	}
	query, err := x.rpc.Query()
	if err != nil {
		return nil, refusal.BadRequest("Invalid params: %s", err)
	}
	x.historyLength = query.HistoryLength
	t, err := s.Router.Find(x.ctx, x.request(), query.ID)
	if err == nil && x.rpc.Method == a2a.MethodCancel {
		return s.Router.Change(x.ctx, &x.who, t, task.Canceled{})
	}
	return t, err
}

func (st *stream) a2aEvents(t *task.Task, receipt *routing.Receipt) {
	rpc := st.x.rpc
	st.open()
	st.data("", rpc.Result(a2aTask(t, st.x.historyLength)))
	update := func(t *task.Task, final bool) {
		st.data("", rpc.Result(map[string]any{
			"kind": "status-update", "taskId": t.ID, "contextId": contextID(t), "status": a2aStatus(t), "final": final,
		}))
	}
	t = st.follow(t, follower{receipt: receipt, cursor: cursor{messages: lastAnswer(t) + 1}, show: func(t *task.Task, i item) {
		if i.piece != nil {
			return
		}
		st.data("", rpc.Result(map[string]any{
			"kind": "artifact-update", "taskId": t.ID, "contextId": contextID(t), "artifact": a2aArtifact(t, i.after.messages-1), "lastChunk": true,
		}))
		if !t.CallersTurn() {
			update(t, false)
		}
	}})
	if t == nil {
		st.data("", rpc.Error(a2a.CodeInternal, "Internal error", nil))
		return
	}
	update(t, true)
}

// failA2A answers with status 200, since A2A clients read no other.
func (x *exchange) failA2A(e *moltprotocol.Error) {
	var data map[string]any
	if e.Code > 0 {
		data = map[string]any{"molt_code": int(e.Code)}
		maps.Copy(data, e.Data)
	}
	response := x.rpc.Error(x.rpc.Code(e), e.Message, data)
	if x.rpc.Streams() {
		x.beginStream()
		(&stream{x: x}).data("", response)
	} else if x.answer(response) != nil {
		x.w.WriteHeader(http.StatusInternalServerError)
	}
}

func contextID(t *task.Task) string { return cmp.Or(t.SessionID, t.ID) }

// lastAnswer returns the position of the agent's latest message, or -1.
func lastAnswer(t *task.Task) int {
	at := len(t.Messages) - 1
	for at >= 0 && !t.Messages[at].Agent {
		at--
	}
	return at
}

// a2aTask gives the latest answer both as the status message and as an
// artifact, since clients look in one place or the other.
func a2aTask(t *task.Task, historyLength *int) map[string]any {
	result := map[string]any{"kind": "task", "id": t.ID, "contextId": contextID(t), "status": a2aStatus(t)}
	from := 0
	if historyLength != nil {
		from = len(t.Messages) - min(max(*historyLength, 0), len(t.Messages))
	}
	history := []a2aMessage{}
	for i := from; i < len(t.Messages); i++ {
		history = append(history, newA2AMessage(t, i))
	}
	result["history"] = history
	if at := lastAnswer(t); at >= 0 && t.OpenTurn() < 0 {
		result["artifacts"] = []any{a2aArtifact(t, at)}
	}
	return result
}

func a2aStatus(t *task.Task) map[string]any {
	status := map[string]any{"state": t.State(), "timestamp": isoTime(t.Updated)}
	// An answered call is "working" in MoltProtocol, where A2A would go on waiting.
	if t.CallersTurn() && t.Phase != task.Ended {
		status["state"] = "input-required"
	}
	if at := lastAnswer(t); at >= 0 && t.OpenTurn() < 0 {
		status["message"] = newA2AMessage(t, at)
	}
	return status
}

func a2aArtifact(t *task.Task, at int) map[string]any {
	return map[string]any{"artifactId": messageID(t, at), "parts": a2a.Parts(t.Messages[at].Parts)}
}

type a2aMessage struct {
	Kind      string           `json:"kind"`
	MessageID string           `json:"messageId"`
	TaskID    string           `json:"taskId"`
	ContextID string           `json:"contextId"`
	Role      string           `json:"role"`
	Parts     []map[string]any `json:"parts"`
	Metadata  json.RawMessage  `json:"metadata,omitempty"`
}

func newA2AMessage(t *task.Task, at int) a2aMessage {
	m := &t.Messages[at]
	return a2aMessage{"message", cmp.Or(m.SenderID, messageID(t, at)), t.ID, contextID(t), m.Role(), a2a.Parts(m.Parts), m.Metadata}
}
