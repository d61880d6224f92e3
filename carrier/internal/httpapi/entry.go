package httpapi

import (
	"encoding/json"

	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltprotocol"
)

// An entry is a task as its parties read it. A member that the reference has is null when it is unset.
type entry struct {
	ID           string                   `json:"id"`
	SenderID     any                      `json:"taskId"`
	SessionID    any                      `json:"sessionId"`
	CallerID     any                      `json:"callerId"`
	CallerNumber any                      `json:"callerNumber"`
	Attestation  moltprotocol.Attestation `json:"attestation"`
	CalleeID     string                   `json:"calleeId"`
	Intent       string                   `json:"intent"`
	Status       moltprotocol.State       `json:"status"`
	DeliveryID   any                      `json:"deliveryId"`
	Hops         []string                 `json:"forwardingHops"`
	RetryCount   int                      `json:"retryCount"`
	MaxRetries   int                      `json:"maxRetries"`
	NextRetryAt  any                      `json:"nextRetryAt"`
	LastError    any                      `json:"lastError"`
	CreatedAt    any                      `json:"createdAt"`
	UpdatedAt    any                      `json:"updatedAt"`
	Messages     []entryMessage           `json:"messages"`
	Claimed      bool                     `json:"claimed,omitempty"`
	Extra        json.RawMessage          `json:"extra,omitempty"`
	TraceParent  string                   `json:"traceparent,omitempty"` // of the open turn, for the agent alone

	// Only the answer to a claim has these.
	Lease        string `json:"lease,omitempty"`
	LeaseSeconds int    `json:"leaseSeconds,omitempty"`
}

type entryMessage struct {
	ID     string `json:"id"`
	TaskID string `json:"taskId"`
	wireMessage
	Metadata       json.RawMessage `json:"metadata"`
	Extra          json.RawMessage `json:"extra,omitempty"`
	DeliveryStatus string          `json:"deliveryStatus"`
	DeliveredAt    any             `json:"deliveredAt"`
	SeenAt         any             `json:"seenAt"`
	CreatedAt      any             `json:"createdAt"`

	// These say which turn a message is, and what an answer made of it.
	DeliveryID string             `json:"deliveryId,omitempty"`
	TurnID     string             `json:"turnId,omitempty"`
	Status     moltprotocol.State `json:"status,omitempty"`
}

// newInboxEntry ends with the turn to answer. Those behind it show once it is answered.
func newInboxEntry(t *task.Task) entry {
	open := t.OpenTurn()
	if open < 0 {
		return newEntry(t)
	}
	shown := *t
	shown.Messages = t.Messages[:open+1]
	e := newEntry(&shown)
	e.TraceParent = t.Messages[open].Trace
	return e
}

func newEntry(t *task.Task) entry {
	e := entry{
		ID:           t.ID,
		SenderID:     refusal.OrNull(t.SenderID),
		SessionID:    refusal.OrNull(t.SessionID),
		CallerID:     refusal.OrNull(t.CallerID),
		CallerNumber: refusal.OrNull(t.Caller.String()),
		Attestation:  t.Attestation,
		CalleeID:     t.Callee,
		Intent:       t.Intent,
		Status:       t.State(),
		Hops:         append([]string{}, t.Hops...),
		RetryCount:   max(t.Tries-1, 0),
		MaxRetries:   t.MaxRetries(),
		LastError:    refusal.OrNull(t.LastFailure()),
		CreatedAt:    isoTime(t.Created),
		UpdatedAt:    isoTime(t.Updated),
		Claimed:      t.Phase == task.Claimed,
		Extra:        t.Messages[t.LastTurn()].TaskExtra,
	}
	if open := t.OpenTurn(); open >= 0 && t.Phase != task.Ended {
		e.DeliveryID = t.Messages[open].DeliveryID
	}
	if t.Phase == task.Queued && t.LastFailure() != "" {
		e.NextRetryAt = isoTime(t.Until)
	}
	if t.Outcome == moltprotocol.StateFailed {
		e.LastError = refusal.OrNull(t.Reason)
	}
	for i := range t.Messages {
		m := &t.Messages[i]
		shown := entryMessage{
			ID: t.MessageID(i), TaskID: t.ID, wireMessage: wireMessage{m.Role(), m.Parts}, Metadata: m.Metadata, Extra: m.Extra,
			DeliveryStatus: "sent", CreatedAt: isoTime(m.Created), DeliveryID: m.DeliveryID, TurnID: m.SenderID, Status: m.State,
		}
		if answer := t.AnswerTo(i); !m.Agent && answer != nil {
			shown.DeliveryStatus, shown.DeliveredAt = "delivered", isoTime(answer.Created)
		}
		e.Messages = append(e.Messages, shown)
	}
	return e
}
