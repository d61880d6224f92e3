package moltprotocol

import (
	"bytes"
	"encoding/json"
	"maps"
	"strings"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
)

// ParseAnswer reads the body of a webhook's 2xx response: a MoltProtocol answer,
// or a task or message of A2A 0.3 or 1.0, flat or in a JSON-RPC result. Any body
// is an answer, and the result can always be encoded.
//
// The state is read on its own, whatever the rest holds. A JSON-RPC error and
// "rejected" are failed, "auth-required" is input_required, "submitted" is
// working, and an unknown state is none.
//
// The parts are the message's, and then each artifact's. The first part of an
// artifact has the artifact's id, name and description under "artifact" in
// [Part.Extra]. A part that cannot be read becomes a text part that holds its
// JSON, and a body with no parts that can be read becomes a single text part.
func ParseAnswer(body []byte) Answer {
	found := findAnswer(body)
	var a Answer
	if strictjson.Check(body) == nil {
		a.Parts, a.Metadata = found.readParts(), found.readMetadata()
	}
	if a.Parts == nil {
		a.Parts = []Part{TextPart(strings.ToValidUTF8(string(body), "\ufffd"))}
	}
	state, hidden := found.state.Molt()
	a.State = State(state)
	if hidden != "" {
		if a.Metadata == nil {
			a.Metadata = Metadata{}
		}
		a.Metadata[a2a.MetaState] = hidden
	}
	return a
}

// answerMembers are the members of one object of an answer, still as JSON.
type answerMembers struct {
	state                  a2a.State
	message, statusMessage []byte
	artifacts, metadata    []byte
	result, task           []byte // the answer, if this object only wraps it
}

// findAnswer unwraps a JSON-RPC result, and the task of A2A 1.0. It only walks
// the body, so it finds the state even in JSON that is broken elsewhere.
func findAnswer(body []byte) answerMembers {
	m := scanAnswer(body, "")
	if isObject(m.result) {
		m = scanAnswer(m.result, m.state)
	}
	if isObject(m.task) && m.message == nil {
		m = scanAnswer(m.task, m.state)
	}
	return m
}

// scanAnswer looks at one object. Its state replaces that of the wrapper around it.
func scanAnswer(object []byte, outer a2a.State) answerMembers {
	m := answerMembers{state: outer}
	var failure []byte
	var isRPC, isMessage bool
	for name, value := range strictjson.Members(object) {
		switch string(name) {
		case "status":
			m.scanStatus(value)
		case "message":
			m.message = value
		case "artifacts":
			m.artifacts = value
		case "metadata":
			m.metadata = value
		case "result":
			m.result = value
		case "task", "statusUpdate":
			m.task = value
		case "error":
			failure = value
		case "jsonrpc":
			isRPC = true
		case "role", "messageId":
			isMessage = true
		}
	}
	if isMessage && m.message == nil {
		m.message = object
	}
	// Outside JSON-RPC, a member named "error" may be data, such as a margin.
	if isRPC && failure != nil && string(failure) != "null" || strictjson.Member(failure, "code") != nil {
		m.setState(a2a.StateFailed)
	}
	return m
}

func (m *answerMembers) scanStatus(status []byte) {
	for name, value := range strictjson.Members(status) {
		switch string(name) {
		case "state":
			m.setState(a2a.ReadState(value))
		case "message":
			m.statusMessage = value
		}
	}
}

// setState never replaces a failure, so a body that says two things is no success.
func (m *answerMembers) setState(state a2a.State) {
	if state != a2a.StateUnknown && m.state != a2a.StateFailed && m.state != a2a.StateRejected {
		m.state = state
	}
}

// spoken returns the message that has parts, and those parts.
func (m *answerMembers) spoken() (message, parts []byte) {
	for _, message := range [...][]byte{m.message, m.statusMessage} {
		if parts := strictjson.Member(message, "parts"); bytes.HasPrefix(parts, []byte("[")) {
			return message, parts
		}
	}
	return nil, nil
}

// readParts returns nil if there are none that can be read. A message whose list
// of parts is empty says nothing, and that is an answer too.
func (m *answerMembers) readParts() []Part {
	_, spoken := m.spoken()
	list := partList{parts: []Part{}}
	list.add(spoken)
	for _, artifact := range strictjson.Elements(m.artifacts) {
		first := len(list.parts)
		list.add(strictjson.Member(artifact, "parts"))
		if len(list.parts) > first {
			list.parts[first].label(artifact)
		}
	}
	saysNothing := spoken != nil && len(list.parts) == 0
	if saysNothing || list.unreadable < min(len(list.parts), maxUnreadableParts) {
		return list.parts
	}
	return nil
}

// maxUnreadableParts is where a body counts as text. Otherwise every two bytes of nonsense could cost a part.
const maxUnreadableParts = 16

type partList struct {
	parts      []Part
	unreadable int
}

func (l *partList) add(array []byte) {
	for _, original := range strictjson.Elements(array) {
		if l.unreadable == maxUnreadableParts {
			return
		}
		part, err := readAnyPart(original)
		if err != nil {
			part = TextPart(string(original))
			l.unreadable++
		}
		l.parts = append(l.parts, part)
	}
}

// readAnyPart reads a part of MoltProtocol or of A2A.
func readAnyPart(data []byte) (part Part, err error) {
	if strictjson.Member(data, "type") == nil {
		if data, err = a2a.ReadPart(data); err != nil {
			return Part{}, err
		}
	}
	err = part.UnmarshalJSON(data)
	return part, err
}

// label marks the part as the first of an artifact.
func (p *Part) label(artifact []byte) {
	var label a2a.Label
	_ = json.Unmarshal(artifact, &label) // a member of the wrong type is left out
	if p.Extra == nil {
		p.Extra = map[string]json.RawMessage{}
	}
	p.Extra[a2a.ArtifactMember], _ = strictjson.Marshal(label) // it was JSON a moment ago
}

// readMetadata returns the answer's metadata, over that of its message if that is one of A2A.
func (m *answerMembers) readMetadata() Metadata {
	var metadata, own Metadata
	if message, _ := m.spoken(); strictjson.Member(message, "messageId") != nil {
		_ = metadata.UnmarshalJSON(strictjson.Member(message, "metadata")) // it stays nil if there is none to read
	}
	if m.metadata != nil {
		_ = own.UnmarshalJSON(m.metadata) // likewise
	}
	if metadata == nil {
		return own
	}
	maps.Copy(metadata, own)
	return metadata
}

func isObject(value []byte) bool { return bytes.HasPrefix(value, []byte("{")) }
