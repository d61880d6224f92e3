// Package strictjson reads JSON that is signed or routed on.
//
// encoding/json matches names in any case, keeps the last duplicate and repairs
// bad UTF-8, so a signer and a reader can see different documents in the same
// bytes. This package refuses such input. Begin with [Unmarshal].
package strictjson

import (
	"bytes"
	"fmt"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// MaxDepth is how deep objects and arrays may nest.
const MaxDepth = 64

// An Error says what is wrong with a document, and where. It never repeats a
// value, which might be a secret.
type Error struct {
	Path   string // such as "params.parts[0].type"; empty for the whole document
	Reason string
}

func (e *Error) Error() string {
	if e.Path == "" {
		return e.Reason
	}
	return fmt.Sprintf("member %q: %s", e.Path, e.Reason)
}

// under prefixes the path with the member or index that holds the fault.
func (e *Error) under(step string) *Error {
	const maxStep = 64
	if len(step) > maxStep {
		step = step[:maxStep] + "..."
	}
	if e.Path != "" && e.Path[0] != '[' {
		step += "."
	}
	e.Path = step + e.Path
	return e
}

func index(i int) string { return "[" + strconv.Itoa(i) + "]" }

// Check reports whether data is exactly one JSON value with no duplicate
// member, invalid UTF-8 or lone surrogate, nested at most [MaxDepth] deep.
func Check(data []byte) error {
	s := scanner{data: data}
	if err := s.value(0); err != nil {
		return err
	}
	if s.pos = skipSpace(data, s.pos); s.pos < len(data) {
		return s.fail("text after the JSON value")
	}
	return nil
}

type scanner struct {
	data []byte
	pos  int
}

func (s *scanner) fail(what string) *Error {
	if s.pos >= len(s.data) {
		return &Error{Reason: "unexpected end of JSON"}
	}
	reason := fmt.Sprintf("%s at byte %d", what, s.pos)
	if breaks := bytes.Count(s.data[:s.pos], []byte("\n")); breaks > 0 {
		reason += fmt.Sprintf(", on line %d", breaks+1) // for a file that someone edits
	}
	return &Error{Reason: reason}
}

// peek returns the next byte, or 0, which no rule accepts, at the end.
func (s *scanner) peek() byte {
	if s.pos < len(s.data) {
		return s.data[s.pos]
	}
	return 0
}

// token consumes c if it comes next after white space.
func (s *scanner) token(c byte) bool {
	s.pos = skipSpace(s.data, s.pos)
	return s.take(c)
}

func (s *scanner) take(c byte) bool {
	if s.peek() != c {
		return false
	}
	s.pos++
	return true
}

func (s *scanner) value(depth int) *Error {
	s.pos = skipSpace(s.data, s.pos)
	switch c := s.peek(); {
	case (c == '{' || c == '[') && depth == MaxDepth:
		return s.fail(fmt.Sprintf("more than %d levels of nesting", MaxDepth))
	case c == '{':
		return s.object(depth + 1)
	case c == '[':
		return s.array(depth + 1)
	case c == '"':
		return s.text()
	case c == '-' || '0' <= c && c <= '9':
		return s.number()
	}
	for _, word := range [...]string{"true", "false", "null"} {
		if bytes.HasPrefix(s.data[s.pos:], []byte(word)) {
			s.pos += len(word)
			return nil
		}
	}
	return s.fail("not JSON: expected a value")
}

func (s *scanner) object(depth int) *Error {
	s.pos++
	if s.token('}') {
		return nil
	}
	var seen nameSet
	for {
		if s.pos = skipSpace(s.data, s.pos); s.peek() != '"' {
			return s.fail("not JSON: expected a member name")
		}
		start := s.pos
		if err := s.text(); err != nil {
			return err
		}
		name := unquote(s.data[start:s.pos])
		if !seen.add(name) {
			return (&Error{Reason: "duplicate member"}).under(string(name))
		}
		if !s.token(':') {
			return s.fail("not JSON: expected a colon")
		}
		if err := s.value(depth); err != nil {
			return err.under(string(name))
		}
		if s.token('}') {
			return nil
		}
		if !s.take(',') {
			return s.fail("not JSON: expected a comma or a closing brace")
		}
	}
}

func (s *scanner) array(depth int) *Error {
	s.pos++
	if s.token(']') {
		return nil
	}
	for i := 0; ; i++ {
		if err := s.value(depth); err != nil {
			return err.under(index(i))
		}
		if s.token(']') {
			return nil
		}
		if !s.take(',') {
			return s.fail("not JSON: expected a comma or a closing bracket")
		}
	}
}

func (s *scanner) text() *Error {
	s.pos++
	for {
		switch c := s.peek(); {
		case c == '"':
			s.pos++
			return nil
		case c == '\\':
			if err := s.escape(); err != nil {
				return err
			}
		case c < ' ':
			return s.fail("not JSON: control character in a string")
		case c < utf8.RuneSelf:
			s.pos++
		default:
			r, n := utf8.DecodeRune(s.data[s.pos:])
			if r == utf8.RuneError && n == 1 {
				return s.fail("invalid UTF-8")
			}
			s.pos += n
		}
	}
}

func (s *scanner) escape() *Error {
	rest := s.data[s.pos:]
	if len(rest) > 1 && bytes.IndexByte([]byte(`"\/bfnrt`), rest[1]) >= 0 {
		s.pos += 2
		return nil
	}
	r, ok := codeUnit(rest)
	if !ok {
		return s.fail("not JSON: bad escape")
	}
	if utf16.IsSurrogate(r) {
		if low, ok := codeUnit(rest[6:]); !ok || utf16.DecodeRune(r, low) == utf8.RuneError {
			return s.fail("lone UTF-16 surrogate")
		}
		s.pos += 6
	}
	s.pos += 6
	return nil
}

// codeUnit reads a leading \uXXXX.
func codeUnit(b []byte) (rune, bool) {
	if len(b) < 6 || b[0] != '\\' || b[1] != 'u' {
		return 0, false
	}
	n, err := strconv.ParseUint(string(b[2:6]), 16, 16)
	return rune(n), err == nil
}

func (s *scanner) number() *Error {
	s.take('-')
	ok := s.take('0') || s.digits()
	if ok && s.take('.') {
		ok = s.digits()
	}
	if ok && (s.take('e') || s.take('E')) {
		_ = s.take('+') || s.take('-')
		ok = s.digits()
	}
	if !ok {
		return s.fail("not JSON: bad number")
	}
	return nil
}

func (s *scanner) digits() bool {
	start := s.pos
	for c := s.peek(); '0' <= c && c <= '9'; c = s.peek() {
		s.pos++
	}
	return s.pos > start
}

// A nameSet needs no allocation for a usual object, and linear time for a huge one.
type nameSet struct {
	few  [16][]byte
	n    int
	many map[string]struct{}
}

func (set *nameSet) add(name []byte) bool {
	for _, have := range set.few[:set.n] {
		if bytes.Equal(have, name) {
			return false
		}
	}
	if set.n < len(set.few) {
		set.few[set.n] = name
		set.n++
		return true
	}
	if set.many == nil {
		set.many = map[string]struct{}{}
	}
	before := len(set.many)
	set.many[string(name)] = struct{}{}
	return len(set.many) > before
}
