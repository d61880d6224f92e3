// Package content reads what callers and agents say, into the form that is
// stored. It uses the parsers that agents use, so that the carrier stores nothing
// that they would read differently or not at all.
package content

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// The metadata that only the carrier writes. Its signature vouches for them, so
// neither a caller nor an answer may pass them through.
const (
	MetaTaskID         = "molt.task_id"
	MetaDeliveryID     = "molt.delivery_id"
	MetaRetry          = "molt.retry"
	MetaHops           = "molt.forwarding_hops"
	MetaDirectEndpoint = "molt.direct_endpoint"
	MetaDirectNumber   = "molt.direct_number"
	MetaDirectKey      = "molt.direct_public_key"
)

// A Limit is the most bytes that a request's or an answer's body may have. The
// other limits on content follow from it.
type Limit int

// Message bounds one stored message, which escaping can make larger than its body.
func (l Limit) Message() int { return 2 * int(l) }

// Task bounds all messages of a task. They travel with each turn, and webhooks take 4 MiB by default.
func (l Limit) Task() int { return max(2<<20, 4*int(l)) }

// Stream bounds the stored pieces and progress of one attempt.
func (l Limit) Stream() int { return 4<<20 + l.Message() }

// A Turn is a caller's message, whichever dialect it came in.
type Turn struct {
	moltprotocol.Task
	Stored task.Message
	// Body is the caller's bytes if they may go to a webhook as they are, and otherwise nil.
	Body []byte
}

// ParseTurn reads a task in MoltProtocol's form.
func (l Limit) ParseTurn(body []byte) (*Turn, error) {
	parsed, err := moltprotocol.ParseTask(body)
	if err != nil {
		return nil, errors.New(strings.TrimPrefix(err.Error(), "moltprotocol: "))
	}
	if max(len(parsed.ID), len(parsed.SessionID), len(parsed.Intent)) > ids.MaxBytes {
		return nil, fmt.Errorf("id, sessionId and molt.intent may have %d bytes each", ids.MaxBytes)
	}
	flat := unwrap(body)
	turn := &Turn{Task: parsed}
	hadReserved := dropReserved(parsed.Metadata)
	if !hadReserved && !posesAsCarrier(body) && !posesAsCarrier(flat) {
		turn.Body = body
	}

	metadata := maps.Clone(parsed.Metadata)
	delete(metadata, moltprotocol.MetaCaller)
	extra := maps.Clone(parsed.Extra)
	maps.DeleteFunc(extra, isCarriersMember)
	m := &turn.Stored
	m.SenderID = parsed.ID
	m.Direct = parsed.Metadata[moltprotocol.MetaProposeDirect] == true
	m.Parts = bytes.Clone(strictjson.MemberAt(flat, "message", "parts"))
	if m.Metadata, err = object(metadata); err != nil {
		return nil, err
	}
	if m.Extra, err = object(parsed.Message.Extra); err != nil {
		return nil, err
	}
	if m.TaskExtra, err = object(extra); err != nil {
		return nil, err
	}
	return turn, l.check(m)
}

// SameParts ignores white space, which the SQL store drops.
func SameParts(a, b []byte) bool {
	var x, y bytes.Buffer
	return json.Compact(&x, a) == nil && json.Compact(&y, b) == nil && bytes.Equal(x.Bytes(), y.Bytes())
}

// object encodes a map, and returns nil for an empty one.
func object[M ~map[string]V, V any](members M) (json.RawMessage, error) {
	if len(members) == 0 {
		return nil, nil
	}
	return strictjson.Marshal(members)
}

// check makes sure that a message fits into an inbox page.
func (l Limit) check(m *task.Message) error {
	if m.Size() > l.Message() {
		return errors.New("it is too large once it is escaped as JSON")
	}
	// A page nests content more deeply than a request does. One task past the
	// depth that clients accept would make a whole inbox unreadable.
	const wrapping = 8
	for _, raw := range [...][]byte{m.Parts, m.Metadata, m.Extra, m.TaskExtra} {
		if bytes.Count(raw, []byte("{"))+bytes.Count(raw, []byte("[")) <= strictjson.MaxDepth-wrapping {
			continue
		}
		if strictjson.Check(slices.Concat(bytes.Repeat([]byte("["), wrapping), raw, bytes.Repeat([]byte("]"), wrapping))) != nil {
			return fmt.Errorf("parts and metadata may nest %d levels", strictjson.MaxDepth-wrapping)
		}
	}
	return nil
}

func among(name string, names ...string) bool {
	return slices.ContainsFunc(names, func(known string) bool { return strings.EqualFold(name, known) })
}

// dropReserved reports whether it removed anything.
func dropReserved(metadata moltprotocol.Metadata) bool {
	before := len(metadata)
	maps.DeleteFunc(metadata, func(key string, _ any) bool {
		return among(key, MetaTaskID, MetaDeliveryID, MetaRetry, MetaHops, MetaDirectEndpoint, MetaDirectNumber, MetaDirectKey)
	})
	return len(metadata) < before
}

// isCarriersMember spots a made-up history, and a task dressed as a push or as an ownership challenge.
func isCarriersMember(name string, value json.RawMessage) bool {
	var method string
	return among(name, "history", "event") ||
		among(name, "method") && json.Unmarshal(value, &method) == nil && strings.HasPrefix(method, "molt/")
}

func posesAsCarrier(object []byte) bool {
	for name, value := range strictjson.Members(object) {
		if isCarriersMember(string(name), value) {
			return true
		}
	}
	return false
}

// unwrap returns the params of a JSON-RPC request, and any other body as it is.
func unwrap(body []byte) []byte {
	if params := strictjson.Member(body, "params"); params != nil {
		return params
	}
	return body
}
