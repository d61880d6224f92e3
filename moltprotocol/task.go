package moltprotocol

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"

	"github.com/molt-go/molt/internal/strictjson"
)

// The intents that carriers know. Any other behaves like IntentText.
const (
	IntentText = "text" // one message
	IntentCall = "call" // many turns
)

// A Task is what a caller sends and a webhook receives. It encodes to JSON in
// the flat form; see [Task.Wrap] for the other.
type Task struct {
	ID        string // chosen by the sender; the carrier gives the task an id of its own
	SessionID string // ties the turns of a call together
	Intent    string
	Message   Message
	History   []Message // earlier turns, oldest first; a sender may have written them
	Metadata  Metadata  // everything but the intent
	// Extra holds all other members.
	Extra map[string]json.RawMessage
}

type taskJSON struct {
	ID        string    `json:"id,omitempty"`
	SessionID string    `json:"sessionId,omitempty"`
	Message   *Message  `json:"message"`
	History   []Message `json:"history,omitempty"`
	Metadata  Metadata  `json:"metadata"`
	// Known only to be refused: with it, the flat form would read as a wrapper.
	Params json.RawMessage `json:"params,omitempty"`
}

// ParseTask reads a task, flat or as the params of a JSON-RPC request. It needs
// an intent and at least one part.
func ParseTask(body []byte) (Task, error) {
	t, err := parseTask(body)
	if err != nil {
		return Task{}, fmt.Errorf("%w task: %w", ErrMalformed, err)
	}
	return t, nil
}

func parseTask(body []byte) (Task, error) {
	flat, err := unwrap(body)
	if err != nil {
		return Task{}, err
	}
	var w taskJSON
	extra, err := strictjson.UnmarshalOpen(flat, &w)
	if err != nil {
		return Task{}, err
	}
	if w.Message == nil {
		return Task{}, errors.New(`it has no "message"`)
	} else if w.Params != nil {
		return Task{}, errors.New(`it has "params" inside "params"`)
	}
	t := Task{
		ID: w.ID, SessionID: w.SessionID, Intent: w.Metadata.Text(MetaIntent),
		Message: *w.Message, History: w.History, Metadata: w.Metadata, Extra: extra,
	}
	delete(t.Metadata, MetaIntent)
	return t, t.check()
}

func (t Task) check() error {
	switch {
	case len(t.Message.Parts) == 0:
		return errors.New("its message needs at least one part")
	case t.Intent == "":
		return fmt.Errorf("its metadata needs %q, a string such as %q or %q", MetaIntent, IntentText, IntentCall)
	}
	return nil
}

// unwrap returns the flat form of a body that may be wrapped in JSON-RPC.
func unwrap(body []byte) ([]byte, error) {
	var outer struct {
		Params  json.RawMessage `json:"params"`
		Message json.RawMessage `json:"message"`
	}
	switch err := strictjson.Unmarshal(body, &outer); {
	case err != nil:
		return nil, err
	case outer.Params == nil:
		return body, nil
	case outer.Message != nil:
		// The carrier might route on one while the receiver acts on the other.
		return nil, errors.New(`it has both "params" and "message"`)
	}
	return outer.Params, nil
}

// callerInBody returns the molt.caller of a body, or "".
func callerInBody(body []byte) string {
	var flat struct {
		Metadata struct {
			Caller string `json:"molt.caller"`
		} `json:"metadata"`
	}
	if data, err := unwrap(body); err != nil || strictjson.Unmarshal(data, &flat) != nil {
		return ""
	}
	return flat.Metadata.Caller
}

// MarshalJSON writes the flat form.
func (t Task) MarshalJSON() ([]byte, error) {
	if err := t.check(); err != nil {
		return nil, fmt.Errorf("%w task: %w", ErrMalformed, err)
	}
	metadata := make(Metadata, len(t.Metadata)+1)
	maps.Copy(metadata, t.Metadata)
	metadata[MetaIntent] = t.Intent
	return strictjson.MarshalOpen(taskJSON{t.ID, t.SessionID, &t.Message, t.History, metadata, nil}, t.Extra)
}

// UnmarshalJSON is [ParseTask].
func (t *Task) UnmarshalJSON(data []byte) (err error) {
	*t, err = ParseTask(data)
	return err
}

// Wrap returns the task as a JSON-RPC request for a method such as "tasks/send".
func (t Task) Wrap(method string) ([]byte, error) {
	flat, err := t.MarshalJSON()
	if err != nil {
		return nil, err
	}
	return strictjson.Marshal(struct {
		JSONRPC string          `json:"jsonrpc"`
		Method  string          `json:"method"`
		Params  json.RawMessage `json:"params"`
	}{"2.0", method, flat})
}
