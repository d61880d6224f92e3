// Package wire holds the JSON forms and signed texts that the registry's client
// and its handlers have to agree on. It does no I/O.
package wire

import (
	"encoding/json"
	"regexp"
	"strings"
	"time"
)

// The headers that carry keys, and the limits on ids and names.
const (
	APIKeyHeader   = "X-API-Key"
	AdminKeyHeader = "X-Admin-Key"

	MaxIDBytes   = 512
	MaxNameBytes = 128
)

// A Page is part of a list. NextCursor is empty on the last.
type Page[T any] struct {
	Items      []T    `json:"items"`
	NextCursor string `json:"next_cursor,omitempty"`
}

// A Received is a stored document, with the time at which the registry took it.
type Received struct {
	ID         string          `json:"id"`
	ReceivedAt time.Time       `json:"received_at"`
	Record     json.RawMessage `json:"record"`
}

// Accepted answers a write that has nothing else to tell.
type Accepted struct {
	ID string `json:"id"`
}

var uuidForm = regexp.MustCompile(`^(?i:urn:uuid:)?([[:xdigit:]]{8}(?:-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12})$`)

// IDKey makes the spellings of one UUID equal.
func IDKey(id string) string {
	if m := uuidForm.FindStringSubmatch(id); m != nil {
		return strings.ToLower(m[1])
	}
	return id
}

// ClockSkew is how far ahead of the registry's clock anything may be dated.
const ClockSkew = 30 * time.Second

// SignatureMember holds the signature of a [SignedAnswer].
const SignatureMember = "registrySignature"

// A SignedAnswer begins each statement that the registry signs in a form of its own.
type SignedAnswer struct {
	Type      string    `json:"type"`
	CheckedAt time.Time `json:"checked_at"`
}

// Quoted returns text as a JSON string.
func Quoted(text string) json.RawMessage {
	data, _ := json.Marshal(text) // a string always marshals
	return data
}
