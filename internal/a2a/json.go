package a2a

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"
)

// An Object is a JSON object that passes through unread, such as metadata. It is nil if absent or null.
type Object []byte

// MarshalJSON writes the object as it is.
func (o Object) MarshalJSON() ([]byte, error) {
	if len(o) == 0 {
		return []byte("null"), nil
	}
	return o, nil
}

// UnmarshalJSON refuses any value but an object or null.
func (o *Object) UnmarshalJSON(value []byte) error {
	switch {
	case string(value) == "null":
		*o = nil
	case isObject(value):
		*o = bytes.Clone(value)
	default:
		return errors.New("metadata must be an object")
	}
	return nil
}

func isObject(value []byte) bool { return bytes.HasPrefix(value, []byte("{")) }

// optionalText returns nil for any value but a string.
func optionalText(value []byte) *string {
	var text *string
	if json.Unmarshal(value, &text) != nil {
		return nil
	}
	return text
}

// textOf returns "" for any value but a string.
func textOf(value []byte) string {
	if text := optionalText(value); text != nil {
		return *text
	}
	return ""
}

// dropMembers removes the members that have one of the names, in any case.
func dropMembers(members map[string]json.RawMessage, names ...string) {
	maps.DeleteFunc(members, func(member string, _ json.RawMessage) bool {
		return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(member, name) })
	})
}

// textsOf returns nil for any value but an array of strings.
func textsOf(value []byte) []string {
	var texts []string
	if json.Unmarshal(value, &texts) != nil {
		return nil
	}
	return texts
}
