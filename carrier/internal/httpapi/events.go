package httpapi

import (
	"encoding/json"
	"strconv"

	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltprotocol"
)

// This file streams a task in MoltProtocol's dialect.

func (s *Server) serveSubscribe(x *exchange) error {
	if x.rpc != nil {
		return s.serveA2A(x)
	}
	st, err := s.reserveStream(x)
	if err != nil {
		return err
	}
	defer st.close()
	receipt, err := s.accept(x)
	if err != nil {
		return err
	}
	st.events(receipt.Task, receipt)
	return nil
}

func (s *Server) serveFollow(x *exchange, t *task.Task) error {
	st, err := s.reserveStream(x)
	if err != nil {
		return err
	}
	defer st.close()
	st.events(t, nil)
	return nil
}

func (st *stream) events(t *task.Task, receipt *routing.Receipt) {
	from := parseCursor(st.x.r.Header.Get("Last-Event-ID"))
	from.startAt(receipt)
	st.open()
	st.event(t, "task.created", from.String(), 0, struct {
		Status    moltprotocol.State `json:"status"`
		SessionID string             `json:"sessionId,omitempty"`
	}{t.State(), t.SessionID})
	t = st.follow(t, follower{
		receipt: receipt,
		cursor:  from,
		show:    st.showItem,
		queued: func(rc *routing.Receipt) {
			st.event(rc.Task, "task.status", "", 0, map[string]any{"status": rc.Task.State(), "error": rc.Queued()})
		},
	})
	if t != nil {
		st.data("event: task.closed\n", struct {
			Status moltprotocol.State `json:"status"`
			Reason string             `json:"reason,omitempty"`
		}{t.State(), t.Reason})
	}
}

func (st *stream) showItem(t *task.Task, i item) {
	if i.piece != nil {
		kind := "task.piece"
		if i.piece.Progress {
			kind = "task.progress"
		}
		st.event(t, kind, i.after.String(), 0, struct {
			wireMessage
			Status  moltprotocol.State `json:"status"`
			Attempt int                `json:"attempt"`
			Index   int                `json:"index"`
		}{wireMessage{moltprotocol.RoleAgent, i.piece.Parts}, moltprotocol.StateWorking, i.after.attempt, i.after.pieces - 1})
		return
	}
	sequence := i.after.messages
	m, turn := &t.Messages[sequence-1], &t.Messages[t.TurnOf(sequence-1)]
	st.event(t, "task.message", strconv.Itoa(sequence), sequence, struct {
		wireMessage
		Status     moltprotocol.State `json:"status"`
		Metadata   json.RawMessage    `json:"metadata,omitempty"`
		DeliveryID string             `json:"deliveryId"`
		TurnID     string             `json:"turnId,omitempty"`
	}{wireMessage{m.Role(), m.Parts}, m.State, m.Metadata, turn.DeliveryID, turn.SenderID})
}

func (st *stream) event(t *task.Task, kind, id string, sequence int, payload any) {
	fields := "event: " + kind + "\n"
	if id != "" {
		fields = "id: " + id + "\n" + fields
	}
	now := st.s.Router.Clock()
	st.data(fields, struct {
		EventID   string `json:"eventId"`
		TaskID    string `json:"taskId"`
		Type      string `json:"type"`
		Payload   any    `json:"payload"`
		Sequence  int    `json:"sequenceNumber"`
		Timestamp any    `json:"timestamp"`
	}{st.s.Router.IDs.New(now), t.ID, kind, payload, sequence, isoTime(now)})
}
