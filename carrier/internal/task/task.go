// Package task is a task's life as plain values. A task is in exactly one
// [Phase], and only [Apply] moves it to another. Nothing here does I/O or reads
// a clock, so a replica that loads a task after a crash needs nothing else.
//
// A turn is one message of the caller. The open turn is the oldest one without
// an answer. A lease is the right to work on the open turn for a while: the
// carrier takes one when it rings the webhook, and an agent when it claims.
package task

import (
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"time"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A Task is a conversation between one caller and one callee. Tasks are shared
// between goroutines, so nobody changes one in place.
type Task struct {
	ID      string
	Version int64
	Callee  string // the agent's id, after forwarding
	Dialed  string // the agent's id, before forwarding
	Owner   string // who may read it as the caller; empty if the caller is unproven

	// Ref stands for the sender's id. Together with Scope it is unique.
	Ref, Scope string
	// Session stands for a conversation. A turn that comes after its task has
	// ended begins the next Generation, and the two together are unique.
	Session    string
	Generation int64
	// List stands for the caller and the dialled agent, if the caller may list the task.
	List string

	Intent      string
	SenderID    string
	SessionID   string
	Attestation moltprotocol.Attestation
	Caller      moltnumber.Number // set under A and B
	CallerID    string            // the agent's id, if the caller is ours
	CallerKey   []byte            // set once a direct connection is proposed
	Number      moltnumber.Number // the one that was dialled
	Hops        []string
	Created     time.Time
	// Updated is the time of the last message or of the end. Attempts leave it
	// alone, or a task that always fails would outlive its retention.
	Updated time.Time

	Phase Phase
	// Until is when the phase runs out. Each phase says what that means.
	Until time.Time
	// Outcome and Reason are set once the task has ended. Reason is empty if an answer ended it.
	Outcome moltprotocol.State
	Reason  string

	// Tries counts the attempts at the open turn that use up its retries.
	Tries    int
	Attempts []Attempt // the latest ones, oldest first
	Messages []Message
}

// A Message is a caller's turn or, right after that turn, an answer to it.
type Message struct {
	Agent    bool
	Parts    json.RawMessage
	Metadata json.RawMessage
	Created  time.Time

	// These belong to a turn.
	SenderID   string
	DeliveryID string
	Direct     bool            // the turn proposes a direct connection
	Extra      json.RawMessage // the unknown members of the caller's message
	TaskExtra  json.RawMessage // the unknown members beside that message
	Trace      string          // the W3C traceparent of the request that brought it, if that was traced

	// These belong to an answer.
	State   moltprotocol.State
	Attempt int // the number of the attempt during which it came, or 0
}

// Role names the message's author as the protocol does.
func (m *Message) Role() string {
	if m.Agent {
		return moltprotocol.RoleAgent
	}
	return moltprotocol.RoleUser
}

// Size is the bytes of content in the message.
func (m *Message) Size() int {
	return len(m.Parts) + len(m.Metadata) + len(m.Extra) + len(m.TaskExtra)
}

// An Attempt is one lease of a turn, and what came of it.
type Attempt struct {
	Number  int // counts up through the whole task
	Turn    int // how many turns came before the one that it is for
	Lease   string
	Claim   bool // the agent took the turn; otherwise the carrier rang
	Started time.Time
	Ended   time.Time
	Outcome string // empty while it lasts
	Detail  string // the reason that the agent or the network gave
}

// The outcomes of an attempt. They are stored.
const (
	OutcomeAnswered    = "answered"
	OutcomeFailed      = "webhook_failed"
	OutcomeTimeout     = "webhook_timeout"
	OutcomeAgentFailed = "agent_failed"  // the agent gave a claim back as failed
	OutcomeReleased    = "released"      // the agent gave the turn back without blaming it
	OutcomeInterrupted = "interrupted"   // the carrier stopped, or withdrew the holder's key
	OutcomeExpired     = "lease_expired" // its holder went silent
)

// Why a task ended without an answer. They are stored, and an attempt that the
// end cut short has the reason as its outcome.
const (
	ReasonForwarding = "forwarding_failed"
	ReasonInboxFull  = "inbox_full"
	ReasonRetired    = "agent_retired"
	ReasonIdle       = "idle"
	ReasonCanceled   = "canceled"
)

// A Piece is part of an answer that is still being written, or a report of progress.
type Piece struct {
	Progress bool            `json:"progress,omitempty"`
	Parts    json.RawMessage `json:"parts"`
}

// IsCall reports whether the task goes on after an answer that names no state.
func (t *Task) IsCall() bool { return t.Intent == moltprotocol.IntentCall }

// ContextID names the task's conversation for A2A, which gives every task one.
func (t *Task) ContextID() string { return cmp.Or(t.SessionID, t.ID) }

// UnderWay reports whether the agent has answered the task before.
func (t *Task) UnderWay() bool { return t.AnswerTo(0) != nil }

// ProvenCaller is zero below attestation A.
func (t *Task) ProvenCaller() moltnumber.Number {
	if t.Attestation != moltprotocol.AttestationA {
		return moltnumber.Number{}
	}
	return t.Caller
}

// Size is the bytes of content in the task.
func (t *Task) Size() (n int) {
	for i := range t.Messages {
		n += t.Messages[i].Size()
	}
	return n
}

// OpenTurn returns the position of the first turn without an answer, or -1.
func (t *Task) OpenTurn() int {
	for i := range t.Messages {
		if !t.Messages[i].Agent && t.AnswerTo(i) == nil {
			return i
		}
	}
	return -1
}

// TurnsAnswered counts the turns before the open one, or all of them if none is open.
func (t *Task) TurnsAnswered() (n int) {
	for i := range t.Messages {
		if !t.Messages[i].Agent && t.AnswerTo(i) != nil {
			n++
		}
	}
	return n
}

// LastTurn returns the position of the caller's latest message, or -1.
func (t *Task) LastTurn() int { return t.TurnOf(len(t.Messages) - 1) }

// TurnOf returns the position of the turn that the message at a position is or answers.
func (t *Task) TurnOf(at int) int {
	for at >= 0 && t.Messages[at].Agent {
		at--
	}
	return at
}

// AnswerTo returns the latest answer to the turn at a position, or nil.
func (t *Task) AnswerTo(turn int) (answer *Message) {
	for i := turn + 1; i < len(t.Messages) && t.Messages[i].Agent; i++ {
		answer = &t.Messages[i]
	}
	return answer
}

// Turn returns the position of the turn with this delivery id, or -1.
func (t *Task) Turn(deliveryID string) int {
	return slices.IndexFunc(t.Messages, func(m Message) bool { return !m.Agent && m.DeliveryID == deliveryID })
}

// MessageID names the message at a position. It counts each role apart, since an answer can come in before a waiting turn.
func (t *Task) MessageID(at int) string {
	n := 0
	for i := range at + 1 {
		if t.Messages[i].Agent == t.Messages[at].Agent {
			n++
		}
	}
	return t.ID + "-" + t.Messages[at].Role() + "-" + strconv.Itoa(n)
}

// LastAttempt is the zero Attempt if there has been none.
func (t *Task) LastAttempt() Attempt {
	if len(t.Attempts) == 0 {
		return Attempt{}
	}
	return t.Attempts[len(t.Attempts)-1]
}

// TraceOf returns the trace of the turn that an attempt was for.
func (t *Task) TraceOf(a Attempt) string {
	turn := 0
	for i := range t.Messages {
		if t.Messages[i].Agent {
			continue
		}
		if turn == a.Turn {
			return t.Messages[i].Trace
		}
		turn++
	}
	return ""
}
