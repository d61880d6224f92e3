package carrier

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// The metadata that only the carrier writes. Its signature vouches for them, so
// neither a caller nor an answer may pass them through.
const (
	metaTaskID         = "molt.task_id"
	metaDeliveryID     = "molt.delivery_id"
	metaRetry          = "molt.retry"
	metaHops           = "molt.forwarding_hops"
	metaDirectEndpoint = "molt.direct_endpoint"
	metaDirectNumber   = "molt.direct_number"
	metaDirectKey      = "molt.direct_public_key"
)

func among(name string, names ...string) bool {
	return slices.ContainsFunc(names, func(known string) bool { return strings.EqualFold(name, known) })
}

// dropReserved reports whether it removed anything.
func dropReserved(metadata moltprotocol.Metadata) bool {
	before := len(metadata)
	maps.DeleteFunc(metadata, func(key string, _ any) bool {
		return among(key, metaTaskID, metaDeliveryID, metaRetry, metaHops, metaDirectEndpoint, metaDirectNumber, metaDirectKey)
	})
	return len(metadata) < before
}

// An incoming is a caller's turn, in either dialect.
type incoming struct {
	moltprotocol.Task
	message   store.Message
	verbatim  bool   // the body may go to a webhook as it is
	continues string // A2A names the task that a turn belongs to
	noWait    bool
}

// member returns the raw value at a path of names, or nil.
func member(data []byte, path ...string) []byte {
	if len(path) == 0 {
		return data
	}
	for name, value := range strictjson.Members(data) {
		if string(name) == path[0] {
			return member(value, path[1:]...)
		}
	}
	return nil
}

// sameJSON ignores white space, which the SQL store drops.
func sameJSON(a, b []byte) bool {
	var x, y bytes.Buffer
	return json.Compact(&x, a) == nil && json.Compact(&y, b) == nil && bytes.Equal(x.Bytes(), y.Bytes())
}

func unwrap(body []byte) []byte {
	if params := member(body, "params"); params != nil {
		return params
	}
	return body
}

// parseIncoming reads a task with the parser that agents use, so that the
// carrier stores nothing that they would read differently or not at all.
func parseIncoming(body []byte, who *caller) (*incoming, error) {
	task, err := moltprotocol.ParseTask(body)
	if err != nil {
		return nil, badRequest("Invalid request body: %s", strings.TrimPrefix(err.Error(), "moltprotocol: "))
	}
	if max(len(task.ID), len(task.SessionID), len(task.Intent)) > maxIDBytes {
		return nil, badRequest("Invalid request body: id, sessionId and molt.intent may have %d bytes each", maxIDBytes)
	}
	named, hasCaller := task.Metadata[moltprotocol.MetaCaller]
	if hasCaller && named != nil && who.level == moltprotocol.AttestationA && named != who.claimed.String() {
		return nil, badRequest("molt.caller contradicts the signed caller")
	}
	flat := unwrap(body)
	in := &incoming{Task: task}
	in.verbatim = !dropReserved(task.Metadata) && !posesAsCarrier(body) && !posesAsCarrier(flat)

	own := maps.Clone(task.Metadata)
	delete(own, moltprotocol.MetaCaller)
	in.message = store.Message{SenderID: task.ID, Parts: bytes.Clone(member(flat, "message", "parts"))}
	if err := setMetadata(&in.message, own); err != nil {
		return nil, badRequest("Invalid request body: %s", err)
	}
	return in, nil
}

// posesAsCarrier spots a made-up history, and a task dressed as a push or as an ownership challenge.
func posesAsCarrier(object []byte) bool {
	for name, value := range strictjson.Members(object) {
		var method string
		if among(string(name), "history", "event") ||
			among(string(name), "method") && json.Unmarshal(value, &method) == nil && strings.HasPrefix(method, "molt/") {
			return true
		}
	}
	return false
}

// setMetadata completes a message, and checks that it fits into an inbox page.
func setMetadata(m *store.Message, metadata moltprotocol.Metadata) (err error) {
	if m.Metadata = nil; len(metadata) > 0 {
		if m.Metadata, err = strictjson.Marshal(metadata); err != nil {
			return err
		}
	}
	if len(m.Parts)+len(m.Metadata) > 2*maxBodyBytes {
		return errors.New("it is too large once it is escaped as JSON")
	}
	// A page nests content more deeply than a request does. One task past the
	// depth that clients accept would make a whole inbox unreadable.
	for _, raw := range [][]byte{m.Parts, m.Metadata} {
		const wrapping = 8
		if bytes.Count(raw, []byte("{"))+bytes.Count(raw, []byte("[")) > 64-wrapping &&
			strictjson.Check(slices.Concat(bytes.Repeat([]byte("["), wrapping), raw, bytes.Repeat([]byte("]"), wrapping))) != nil {
			return errors.New("parts and metadata may nest 56 levels")
		}
	}
	return nil
}

// An answer is what an agent said to a turn.
type answer struct {
	message  store.Message
	metadata moltprotocol.Metadata // the agent's own
	// What it said about a direct connection, which only the carrier passes on.
	accept any
	token  string
}

func newAnswer(a moltprotocol.Answer) (ans *answer, err error) {
	ans = &answer{
		message: store.Message{Agent: true, State: a.State}, metadata: a.Metadata,
		accept: a.Metadata[moltprotocol.MetaAcceptDirect], token: a.Metadata.Text(moltprotocol.MetaUpgradeToken),
	}
	dropReserved(a.Metadata)
	delete(a.Metadata, moltprotocol.MetaAcceptDirect)
	delete(a.Metadata, moltprotocol.MetaUpgradeToken)
	if ans.message.Parts, err = strictjson.Marshal(a.Parts); err != nil {
		return nil, err
	}
	return ans, setMetadata(&ans.message, a.Metadata)
}

// A reply is an answer that comes through the reply route.
type reply struct {
	*answer
	deliveryID string
}

func parseReply(body []byte) (reply, error) {
	var w struct {
		Message *moltprotocol.Message `json:"message"`
		Final   bool                  `json:"final"`
		Status  struct {
			State moltprotocol.State `json:"state"`
		} `json:"status"`
		Metadata   moltprotocol.Metadata `json:"metadata"`
		DeliveryID string                `json:"deliveryId"`
	}
	err := strictjson.Check(body)
	if err == nil {
		err = strictjson.Unmarshal(unwrap(body), &w)
	}
	if err != nil {
		return reply{}, err
	}
	if w.Message == nil || len(w.Message.Parts) == 0 {
		return reply{}, errors.New("a reply needs a message with at least one part")
	}
	switch state := &w.Status.State; {
	case w.Final:
		*state = moltprotocol.StateCompleted
	case *state == "":
		*state = moltprotocol.StateInputRequired
	}
	if err := oneOf("state", w.Status.State,
		moltprotocol.StateCompleted, moltprotocol.StateWorking, moltprotocol.StateInputRequired, moltprotocol.StateFailed); err != nil {
		return reply{}, err
	}
	ans, err := newAnswer(moltprotocol.Answer{State: w.Status.State, Parts: w.Message.Parts, Metadata: w.Metadata})
	return reply{ans, w.DeliveryID}, err
}

// A wireMessage is a stored message as a delivery or an event shows it.
type wireMessage struct {
	Role  string          `json:"role,omitempty"`
	Parts json.RawMessage `json:"parts"`
}

func role(m *store.Message) string {
	if m.Agent {
		return moltprotocol.RoleAgent
	}
	return moltprotocol.RoleUser
}
