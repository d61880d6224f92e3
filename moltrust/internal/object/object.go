// Package object reads JSON objects from their RFC 8785 form, so that the
// values that are read are the very bytes that a signature covers.
package object

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/fault"
)

// Object is a JSON object in canonical form. Its readers return zero values
// after a fault and keep the first one for Err, which an object shares with the
// objects inside it.
type Object struct {
	text    string
	path    string
	members []member
	err     *error
}

type member struct {
	name  string
	text  string // "name":value
	value string
	read  bool
}

// Parse checks and canonicalizes data, which must be an object.
func Parse(data []byte) (*Object, error) {
	canonical, err := moltrust.Canonicalize(data)
	if err != nil {
		return nil, err
	}
	if canonical[0] != '{' {
		return nil, fault.Malformed("", "not a JSON object")
	}
	return split(string(canonical), "", new(error)), nil
}

// split indexes the members of a canonical object.
func split(text, path string, err *error) *Object {
	o := &Object{text: text, path: path, err: err, members: make([]member, 0, 8)}
	for i := 1; i < len(text)-1; {
		colon := skipString(text, i)
		end := skipValue(text, colon+1)
		o.members = append(o.members, member{name: unquote(text[i:colon]), text: text[i:end], value: text[colon+1 : end]})
		i = end + 1
	}
	return o
}

// elements splits a canonical array.
func elements(text string) []string {
	var values []string
	for i := 1; i < len(text)-1; {
		end := skipValue(text, i)
		values = append(values, text[i:end])
		i = end + 1
	}
	return values
}

func skipString(text string, i int) int {
	for i++; text[i] != '"'; i++ {
		if text[i] == '\\' {
			i++
		}
	}
	return i + 1
}

// skipValue returns the end of the value at i, inside an array or object.
func skipValue(text string, i int) int {
	for depth := 0; ; i++ {
		switch text[i] {
		case '"':
			i = skipString(text, i) - 1
		case '{', '[':
			depth++
		case '}', ']':
			if depth--; depth < 0 {
				return i
			}
		case ',':
			if depth == 0 {
				return i
			}
		}
	}
}

func unquote(text string) string {
	if !strings.Contains(text, `\`) {
		return text[1 : len(text)-1]
	}
	var s string
	_ = json.Unmarshal([]byte(text), &s) // canonical text always decodes
	return s
}

// Text returns the canonical form.
func (o *Object) Text() string { return o.text }

// Without returns the canonical form without the named members. Taking members
// out of a canonical object leaves it canonical.
func (o *Object) Without(names ...string) []byte {
	out := append(make([]byte, 0, len(o.text)), '{')
	for _, m := range o.members {
		if slices.Contains(names, m.name) {
			continue
		}
		if len(out) > 1 {
			out = append(out, ',')
		}
		out = append(out, m.text...)
	}
	return append(out, '}')
}

// With returns the object with one member added or replaced.
func (o *Object) With(name string, value any) (*Object, error) {
	added, err := Build(map[string]any{name: value})
	if err != nil {
		return nil, err
	}
	rest := o.Without(name)
	if len(rest) == len("{}") {
		return added, nil
	}
	return Parse(bytes.Join([][]byte{rest[:len(rest)-1], []byte(added.text[1:])}, []byte(",")))
}

// Unread returns the members that no reader has asked for, or nil.
func (o *Object) Unread() map[string]json.RawMessage {
	var rest map[string]json.RawMessage
	for _, m := range o.members {
		if !m.read {
			if rest == nil {
				rest = map[string]json.RawMessage{}
			}
			rest[strings.Clone(m.name)] = json.RawMessage(m.value)
		}
	}
	return rest
}

// Err returns the first fault that a reader met.
func (o *Object) Err() error { return *o.err }

// Path returns the full path of a member.
func (o *Object) Path(name string) string { return fault.Join(o.path, name) }

// Check records err, if it is not nil, as a fault of the member.
func (o *Object) Check(name string, err error) {
	if err != nil && *o.err == nil {
		*o.err = fault.At(o.Path(name), err)
	}
}

// Fail records that the member is malformed.
func (o *Object) Fail(name, format string, args ...any) {
	if *o.err == nil {
		*o.err = fault.Malformed(o.Path(name), format, args...)
	}
}
