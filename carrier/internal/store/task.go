package store

import (
	"encoding/json"
	"slices"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A Listing says whether, and why, a task is in its callee's inbox.
type Listing int

// The listings.
const (
	Hidden   Listing = iota
	Queued           // it awaits an answer
	Answered         // it awaits the caller's input
)

// A Task is a conversation between one caller and one callee. The SQL store
// keeps it as JSON, so the tags are a storage format; what is tagged "-" has a
// column of its own.
type Task struct {
	ID      string `json:"-"`
	Version int64  `json:"-"`
	Callee  string `json:"-"` // agent id, after forwarding
	Dialed  string `json:"-"` // agent id, before forwarding
	Owner   string `json:"-"` // who may read it as the caller; "" if the caller is unproven

	// Ref is the Key of the sender's id, or "". With Scope, it is unique. A write may clear it.
	Ref   string `json:"-"`
	Scope string `json:"-"`
	// Session is the Key of a call, or "". With Generation, it is unique.
	Session    string `json:"-"`
	Generation int64  `json:"-"`

	Listing   Listing `json:"-"`
	Due       int64   `json:"-"` // when a worker should next look at it
	Parked    bool    `json:"-"` // it becomes due when the callee is back
	SlotUntil int64   `json:"-"` // until when it counts toward the busy limit
	Updated   int64   `json:"-"`

	State       moltprotocol.State       `json:"state"`
	Intent      string                   `json:"intent"`
	SenderID    string                   `json:"senderId,omitempty"`
	SessionID   string                   `json:"sessionId,omitempty"`
	Attestation moltprotocol.Attestation `json:"attestation"`
	Caller      moltnumber.Number        `json:"caller,omitzero"`     // the number, under A and B
	CallerID    string                   `json:"callerId,omitempty"`  // the agent id, if the caller is ours
	CallerKey   []byte                   `json:"callerKey,omitempty"` // only once a direct connection is proposed
	Number      moltnumber.Number        `json:"number"`              // the one that was dialled
	Hops        []string                 `json:"hops,omitempty"`
	Created     int64                    `json:"created"`
	Lease       string                   `json:"lease,omitempty"` // names the delivery attempt under way
	Attempts    int                      `json:"attempts,omitempty"`
	Reason      string                   `json:"reason,omitempty"` // why the open turn waits, or the task failed
	Messages    []Message                `json:"messages"`
}

// A Message is a caller's turn or, right after that turn, an answer to it.
type Message struct {
	Agent    bool            `json:"agent,omitempty"`
	Parts    json.RawMessage `json:"parts"`
	Metadata json.RawMessage `json:"metadata,omitempty"`
	Created  int64           `json:"created"`

	// Of a turn:
	SenderID   string `json:"senderId,omitempty"`
	DeliveryID string `json:"deliveryId,omitempty"`
	Direct     bool   `json:"direct,omitempty"` // it may lead to a direct connection

	// Of an answer:
	State moltprotocol.State `json:"state,omitempty"`
}

// Clone returns a copy whose fields and list of messages can be changed.
func (t *Task) Clone() *Task {
	c := *t
	c.Messages = slices.Clone(t.Messages)
	return &c
}

// Size is the bytes of content in the task.
func (t *Task) Size() (n int) {
	for _, m := range t.Messages {
		n += len(m.Parts) + len(m.Metadata)
	}
	return n
}

// OpenTurn returns the position of the first turn without an answer, or -1.
func (t *Task) OpenTurn() int {
	for i, m := range t.Messages {
		if !m.Agent && t.AnswerTo(i) == nil {
			return i
		}
	}
	return -1
}

// AnswerTo returns the latest answer to the turn at position i, or nil.
func (t *Task) AnswerTo(i int) (answer *Message) {
	for i++; i < len(t.Messages) && t.Messages[i].Agent; i++ {
		answer = &t.Messages[i]
	}
	return answer
}

// Turn returns the position of the turn with this delivery id, or -1.
func (t *Task) Turn(deliveryID string) int {
	return slices.IndexFunc(t.Messages, func(m Message) bool { return !m.Agent && m.DeliveryID == deliveryID })
}
