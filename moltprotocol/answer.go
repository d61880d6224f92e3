package moltprotocol

import (
	"fmt"

	"github.com/molt-go/molt/internal/strictjson"
)

// A State is where a task stands.
type State string

// The states of a task.
const (
	StateSubmitted     State = "submitted" // queued
	StateWorking       State = "working"
	StateInputRequired State = "input_required"
	StateCompleted     State = "completed"
	StateCanceled      State = "canceled"
	StateFailed        State = "failed"
)

// IsFinal reports whether a task in this state has ended.
func (s State) IsFinal() bool { return s == StateCompleted || s == StateCanceled || s == StateFailed }

// UnmarshalText also reads the specification's spelling, "input-required".
func (s *State) UnmarshalText(text []byte) error {
	*s = State(text)
	if *s == "input-required" {
		*s = StateInputRequired
	}
	return nil
}

// settable reports whether an agent may put a task into this state by answering.
func (s State) settable() bool {
	return s == StateWorking || s == StateInputRequired || s.IsFinal()
}

// An Answer is an agent's response to one turn of a task.
type Answer struct {
	// State is working, input_required, completed, failed or canceled. If it is
	// empty, a call goes on and any other task completes.
	//
	// A2A has two more. Its callers see failed as "rejected", and input_required
	// as "auth-required", if the metadata has that word under "a2a.state".
	State    State
	Parts    []Part
	Metadata Metadata
}

// TextAnswer returns an answer that holds text and leaves the state to the carrier.
func TextAnswer(text string) Answer { return Answer{Parts: []Part{TextPart(text)}} }

type statusJSON struct {
	State State `json:"state"`
}

// MarshalJSON writes the one form that the reference carrier understands on
// every path: flat, with the state in an object and spelled with an underscore.
func (a Answer) MarshalJSON() ([]byte, error) {
	w := struct {
		Status   *statusJSON `json:"status,omitempty"`
		Message  Message     `json:"message"`
		Metadata Metadata    `json:"metadata,omitempty"`
	}{Message: Message{Role: RoleAgent, Parts: a.Parts}, Metadata: a.Metadata}
	if a.State != "" {
		w.Status = new(statusJSON)
		_ = w.Status.State.UnmarshalText([]byte(a.State)) // never fails
		if !w.Status.State.settable() {
			return nil, fmt.Errorf("%w answer: it cannot set the state %.40q", ErrMalformed, a.State)
		}
	}
	return strictjson.Marshal(w)
}

// UnmarshalJSON is [ParseAnswer].
func (a *Answer) UnmarshalJSON(data []byte) error {
	*a = ParseAnswer(data)
	return nil
}
