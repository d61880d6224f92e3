package moltprotocol

import (
	"encoding/json"
	"fmt"
	"strings"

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
	if *s = State(text); *s == "input-required" {
		*s = StateInputRequired
	}
	return nil
}

// settable reports whether an agent may put a task into this state by answering.
func (s State) settable() bool {
	return s == StateWorking || s == StateInputRequired || s == StateCompleted || s == StateFailed
}

// An Answer is an agent's response to one turn of a task.
type Answer struct {
	// State is working, input_required, completed or failed. If it is empty, a
	// call goes on and any other task completes.
	State    State
	Parts    []Part
	Metadata Metadata
}

// TextAnswer returns an answer that holds text and leaves the state to the carrier.
func TextAnswer(text string) Answer { return Answer{Parts: []Part{TextPart(text)}} }

type statusJSON struct {
	State   State    `json:"state"`
	Message *Message `json:"message,omitempty"`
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

// ParseAnswer reads the body of a webhook's 2xx response, flat or in a JSON-RPC
// result. Any body is an answer: one that holds no message with parts
// becomes a single text part. A state that an agent cannot set is ignored.
func ParseAnswer(body []byte) Answer {
	var outer struct {
		Result json.RawMessage `json:"result"`
	}
	flat := body
	if strictjson.Unmarshal(body, &outer) == nil && outer.Result != nil {
		flat = outer.Result
	}
	var w struct {
		Status   json.RawMessage `json:"status"`
		Message  *Message        `json:"message"`
		Metadata Metadata        `json:"metadata"`
	}
	whole := TextAnswer(strings.ToValidUTF8(string(body), "\ufffd"))
	if strictjson.Unmarshal(flat, &w) != nil {
		return whole
	}
	var status statusJSON
	if strictjson.Unmarshal(w.Status, &status) != nil || !status.State.settable() {
		status.State = ""
	}
	a := Answer{State: status.State, Metadata: w.Metadata}
	switch {
	case w.Message != nil && w.Message.Parts != nil:
		a.Parts = w.Message.Parts
	case status.Message != nil && status.Message.Parts != nil: // where A2A puts it
		a.Parts = status.Message.Parts
	default:
		a.Parts = whole.Parts
	}
	return a
}
