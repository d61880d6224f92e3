package carrier

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/http"

	"github.com/molt-go/molt/carrier/internal/a2a"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/moltprotocol"
)

// This file answers callers who speak A2A 0.3.

var errNoA2APush = refuse(a2a.CodeNoPush, "Push notifications for a task are not supported")

// incoming reads the turn in the request's dialect.
func (x *exchange) incoming() (*incoming, error) {
	if x.rpc == nil {
		return parseIncoming(x.body, &x.who)
	}
	send, err := x.rpc.Send()
	if err != nil {
		return nil, badRequest("Invalid params: %s", err)
	}
	if send.WantsPush {
		return nil, errNoA2APush
	}
	in, err := parseIncoming(send.Body, &x.who)
	if err != nil {
		return nil, err
	}
	in.verbatim, in.continues, in.noWait = false, send.TaskID, send.NoWait && !x.rpc.Streams()
	x.historyLength = send.HistoryLength
	return in, nil
}

func (c *Carrier) serveA2A(x *exchange) (err error) {
	var s *stream
	if x.rpc.Streams() {
		if s, err = c.reserveStream(x); err != nil {
			return err
		}
		defer s.release()
	}
	r, err := c.doA2A(x)
	if err != nil {
		return err
	}
	if s != nil {
		s.a2aEvents(r)
		return nil
	}
	if err := c.settle(x, r); err != nil {
		return err
	}
	if x.rpc.Sends() && r.task.Reason == reasonInboxFull {
		return x.orInboxFull(store.ErrFull)
	}
	return x.answer(x.rpc.Result(a2aTask(r, x.historyLength)))
}

// doA2A does what the method asks, short of ringing.
func (c *Carrier) doA2A(x *exchange) (*receipt, error) {
	switch method := x.rpc.Method; {
	case x.rpc.Sends():
		r, err := c.take(x)
		if err == nil && r.task.Reason == reasonForwarding {
			return nil, r.unanswered()
		}
		return r, err
	case a2a.IsPushMethod(method):
		return nil, errNoA2APush
	case method != a2a.MethodGet && method != a2a.MethodCancel && method != a2a.MethodResubscribe:
		return nil, refuse(a2a.CodeMethodNotFound, "Method not found: this carrier serves message/send, message/stream, tasks/get, tasks/cancel and tasks/resubscribe of A2A 0.3")
	}
	query, err := x.rpc.Query()
	if err != nil {
		return nil, badRequest("Invalid params: %s", err)
	}
	x.historyLength = query.HistoryLength
	t, err := c.findTask(x, query.ID)
	if err == nil && x.rpc.Method == a2a.MethodCancel {
		t, err = c.cancel(x, t)
	}
	return &receipt{task: t}, err
}

func (s *stream) a2aEvents(r *receipt) {
	rpc, t := s.x.rpc, r.task
	s.open(t.ID)
	s.data("", rpc.Result(a2aTask(r, s.x.historyLength)))
	if !s.settle(r) {
		s.data("", rpc.Error(a2a.CodeInternal, "Internal error", nil))
		return
	}
	update := func(t *store.Task, final bool) {
		s.data("", rpc.Result(map[string]any{
			"kind": "status-update", "taskId": t.ID, "contextId": contextID(t), "status": a2aStatus(t), "final": final,
		}))
	}
	shown := lastAnswer(t)
	t = s.watch(r.task, func(t *store.Task) bool {
		if at := lastAnswer(t); at != shown {
			shown = at
			s.data("", rpc.Result(map[string]any{
				"kind": "artifact-update", "taskId": t.ID, "contextId": contextID(t), "artifact": a2aArtifact(t, at), "lastChunk": true,
			}))
			if !callersTurn(t) {
				update(t, false)
			}
		}
		return callersTurn(t)
	})
	if t == nil {
		s.data("", rpc.Error(a2a.CodeInternal, "Internal error", nil))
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

func contextID(t *store.Task) string { return cmp.Or(t.SessionID, t.ID) }

// lastAnswer returns the position of the agent's latest message, or -1.
func lastAnswer(t *store.Task) int {
	at := len(t.Messages) - 1
	for at >= 0 && !t.Messages[at].Agent {
		at--
	}
	return at
}

// a2aTask gives the latest answer both as the status message and as an
// artifact, since clients look in one place or the other.
func a2aTask(r *receipt, historyLength *int) map[string]any {
	t := r.task
	task := map[string]any{"kind": "task", "id": t.ID, "contextId": contextID(t), "status": a2aStatus(t)}
	from := 0
	if historyLength != nil {
		from = len(t.Messages) - min(max(*historyLength, 0), len(t.Messages))
	}
	history := []a2aMessage{}
	for i := from; i < len(t.Messages); i++ {
		history = append(history, newA2AMessage(t, i))
	}
	task["history"] = history
	if at := lastAnswer(t); at >= 0 && t.OpenTurn() < 0 {
		task["artifacts"] = []any{a2aArtifact(t, at)}
	}
	if r.deliveryID != "" && t.Listing == store.Queued && t.Reason != reasonNotBlocking {
		task["metadata"] = map[string]any{"molt.queued": r.unanswered()}
	}
	return task
}

func a2aStatus(t *store.Task) map[string]any {
	status := map[string]any{"state": t.State, "timestamp": isoTime(t.Updated)}
	// An answered call is "working" in MoltProtocol, where A2A would go on waiting.
	if callersTurn(t) && !t.State.IsFinal() {
		status["state"] = "input-required"
	}
	if at := lastAnswer(t); at >= 0 && t.OpenTurn() < 0 {
		status["message"] = newA2AMessage(t, at)
	}
	return status
}

func a2aArtifact(t *store.Task, at int) map[string]any {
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

func newA2AMessage(t *store.Task, at int) a2aMessage {
	m := &t.Messages[at]
	return a2aMessage{"message", cmp.Or(m.SenderID, messageID(t, at)), t.ID, contextID(t), role(m), a2a.Parts(m.Parts), m.Metadata}
}
