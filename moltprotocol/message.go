package moltprotocol

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
)

// The roles of a message's author.
const (
	RoleUser  = "user"  // the caller
	RoleAgent = "agent" // the one called
)

// A Message is one turn of a task.
type Message struct {
	Role  string                     `json:"role,omitempty"`
	Parts []Part                     `json:"parts"`
	Extra map[string]json.RawMessage `json:"-"` // all other members
}

// Text returns the message's text parts, joined by line feeds.
func (m Message) Text() string {
	var texts []string
	for _, p := range m.Parts {
		if p.Type == PartText {
			texts = append(texts, p.Text)
		}
	}
	return strings.Join(texts, "\n")
}

type messageJSON Message

// MarshalJSON always writes parts as an array, since carriers look for one.
func (m Message) MarshalJSON() ([]byte, error) {
	if m.Parts == nil {
		m.Parts = []Part{}
	}
	return strictjson.MarshalOpen(messageJSON(m), m.Extra)
}

// UnmarshalJSON reads a message strictly, keeping unknown members.
func (m *Message) UnmarshalJSON(data []byte) (err error) {
	*m = Message{}
	m.Extra, err = strictjson.UnmarshalOpen(data, (*messageJSON)(m))
	return err
}

// The metadata keys that the protocol defines.
const (
	MetaIntent = "molt.intent"
	// MetaCaller is written by the sender and proves nothing.
	MetaCaller        = "molt.caller"
	MetaProposeDirect = "molt.propose_direct"
	MetaAcceptDirect  = "molt.accept_direct"
	MetaUpgradeToken  = "molt.upgrade_token"
)

// Metadata is the free-form part of a task or an answer. Numbers are read as
// [json.Number], so they pass through unrounded.
type Metadata map[string]any

// Text returns the value of key if it is a string, and otherwise "".
func (m Metadata) Text(key string) string {
	text, _ := m[key].(string)
	return text
}

// UnmarshalJSON refuses a key of the protocol that is spelled in another case.
func (m *Metadata) UnmarshalJSON(data []byte) error {
	if err := strictjson.Check(data); err != nil {
		return err
	}
	d := json.NewDecoder(bytes.NewReader(data))
	d.UseNumber()
	var values map[string]any
	if d.Decode(&values) != nil {
		return &strictjson.Error{Path: "metadata", Reason: "expected an object"}
	}
	for key := range values {
		for _, known := range [...]string{MetaIntent, MetaCaller, MetaProposeDirect, MetaAcceptDirect, MetaUpgradeToken} {
			if key != known && strings.EqualFold(key, known) {
				return &strictjson.Error{Path: "metadata." + key, Reason: fmt.Sprintf("must be spelled %q", known)}
			}
		}
	}
	*m = values
	return nil
}
