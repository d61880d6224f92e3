// Package modelevent reads the events of a webhook's stream that MoltProtocol does
// not name. They have the forms of the common model APIs, or of A2A. The carrier and
// the tools that test a webhook all read them here, so that they agree.
package modelevent

import (
	"bytes"
	"cmp"
	"fmt"

	"github.com/molt-go/molt/internal/strictjson"
)

// An Event is what one such event says. The zero Event is one to skip.
type Event struct {
	// Text is a piece of the answer.
	Text string
	// Failed says that the event reports an error. The other fields are then empty.
	Failed bool
	// HasState says that the event may give the task's state. See [Event.Ends].
	HasState bool

	// bareUpdate marks a task or status update of A2A 1.0 that JSON-RPC does not wrap.
	bareUpdate bool
}

// Read reads an event's data. Like the reference carrier, it skips what it does not know.
func Read(data []byte) (Event, error) {
	if !bytes.HasPrefix(bytes.TrimSpace(data), []byte("{")) {
		return Event{}, nil
	}
	// It may have held a piece or an error, so the pieces cannot pass for the answer without it.
	if err := strictjson.Check(data); err != nil {
		return Event{}, fmt.Errorf("an event is not JSON that can be read: %w", err)
	}
	if problem := strictjson.Member(data, "error"); problem != nil && string(problem) != "null" {
		return Event{Failed: true}, nil
	}
	has := func(name string) bool { return strictjson.Member(data, name) != nil }
	e := Event{Text: piece(data)}
	switch {
	case has("status"), has("result"):
		e.HasState = true
	case has("task"), has("statusUpdate"):
		e.HasState, e.bareUpdate = true, true
	}
	return e, nil
}

func piece(data []byte) string {
	var choice []byte
	for _, choice = range strictjson.Elements(strictjson.Member(data, "choices")) {
		break
	}
	text := strictjson.TextAt(choice, "delta", "content")
	if text == "" {
		for _, part := range strictjson.Elements(strictjson.MemberAt(data, "message", "parts")) {
			text += strictjson.TextAt(part, "text")
		}
	}
	return cmp.Or(text, strictjson.TextAt(data, "text"), strictjson.TextAt(data, "delta", "text"))
}

// Ends reports whether the event ends the turn, given the state that moltprotocol.ParseAnswer finds in it.
func (e Event) Ends(state string) bool {
	switch {
	case !e.HasState, state == "", state == "working":
		return false
	case state == "completed":
		// The artifacts of an A2A 1.0 stream are skipped, so its success alone is no answer.
		return !e.bareUpdate
	}
	return true
}
