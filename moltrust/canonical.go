package moltrust

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/gowebpki/jcs"

	"github.com/molt-go/molt/internal/strictjson"
)

// MaxArtifactBytes is the size of the largest JSON document that this module
// signs or reads.
const MaxArtifactBytes = 1 << 20

// Canonicalize returns the RFC 8785 form of a JSON value: the bytes that
// MolTrust signs and hashes. It refuses duplicate members, invalid UTF-8,
// trailing text, more than 64 levels and more than [MaxArtifactBytes].
func Canonicalize(data []byte) ([]byte, error) {
	if len(data) > MaxArtifactBytes {
		return nil, errTooLarge()
	}
	if err := strictjson.Check(data); err != nil {
		if e := (*strictjson.Error)(nil); errors.As(err, &e) {
			return nil, &Error{Kind: ErrMalformed, Member: e.Path, Err: errors.New(e.Reason)}
		}
		return nil, &Error{Kind: ErrMalformed, Err: err}
	}
	canonical, err := appendCanonical(make([]byte, 0, len(data)), bytes.TrimSpace(data))
	if err != nil {
		return nil, &Error{Kind: ErrMalformed, Err: err}
	}
	if len(canonical) > MaxArtifactBytes { // numbers such as 1e20 grow
		return nil, errTooLarge()
	}
	return canonical, nil
}

func errTooLarge() error {
	return &Error{Kind: ErrMalformed, Err: fmt.Errorf("larger than %d bytes", MaxArtifactBytes)}
}

// appendCanonical writes a value that has passed strictjson.Check. It drops
// white space, sorts members and copies tokens that are canonical as they stand;
// package jcs spells every other string and number. Handing jcs the whole
// document would cost half as much again as the signature check, and build a
// tree some 90 times the size of the input.
func appendCanonical(out, value []byte) ([]byte, error) {
	switch value[0] {
	case '{':
		return appendObject(out, value)
	case '[':
		out = append(out, '[')
		for i, element := range strictjson.Elements(value) {
			if i > 0 {
				out = append(out, ',')
			}
			var err error
			if out, err = appendCanonical(out, element); err != nil {
				return nil, err
			}
		}
		return append(out, ']'), nil
	case '"':
		if bytes.IndexByte(value, '\\') < 0 {
			return append(out, value...), nil
		}
	case 't', 'f', 'n':
		return append(out, value...), nil
	default:
		const exactDigits = 15 // a double holds every integer of this length
		if digits := bytes.TrimPrefix(value, []byte("-")); len(digits) <= exactDigits && within(digits, '0', '9') && string(value) != "-0" {
			return append(out, value...), nil
		}
	}
	return appendTransformed(out, value)
}

func appendObject(out, object []byte) ([]byte, error) {
	type member struct{ name, value []byte }
	members := make([]member, 0, 12)
	for name, value := range strictjson.Members(object) {
		members = append(members, member{name, value})
	}
	slices.SortFunc(members, func(a, b member) int { return compareUTF16(a.name, b.name) })
	out = append(out, '{')
	for i, m := range members {
		if i > 0 {
			out = append(out, ',')
		}
		var err error
		if out, err = appendName(out, m.name); err != nil {
			return nil, err
		}
		if out, err = appendCanonical(append(out, ':'), m.value); err != nil {
			return nil, err
		}
	}
	return append(out, '}'), nil
}

func appendName(out, name []byte) ([]byte, error) {
	if within(name, '#', '~') && bytes.IndexByte(name, '\\') < 0 {
		return append(append(append(out, '"'), name...), '"'), nil
	}
	quoted, _ := json.Marshal(string(name)) // a string always encodes
	return appendTransformed(out, quoted)
}

// compareUTF16 orders UTF-8 text by its UTF-16 code units. That is the order of
// its bytes, except that U+E000 to U+FFFF, whose first bytes are EE and EF, come
// after the characters that take a surrogate pair.
func compareUTF16(a, b []byte) int {
	rank := func(c byte) int {
		if c == 0xEE || c == 0xEF {
			return int(c) + 0x100
		}
		return int(c)
	}
	for i := range min(len(a), len(b)) {
		if a[i] != b[i] {
			return rank(a[i]) - rank(b[i])
		}
	}
	return len(a) - len(b)
}

func appendTransformed(out, value []byte) ([]byte, error) {
	canonical, err := jcs.Transform(value)
	return append(out, canonical...), err
}

func within(text []byte, low, high byte) bool {
	for _, c := range text {
		if c < low || c > high {
			return false
		}
	}
	return true
}
