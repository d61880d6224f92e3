package strictjson

import (
	"bytes"
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strings"
)

// UnmarshalOpen is [Unmarshal] into a struct. It returns the members that the
// struct does not know, so that they can survive.
func UnmarshalOpen(data []byte, v any) (map[string]json.RawMessage, error) {
	if err := Unmarshal(data, v); err != nil {
		return nil, err
	}
	known := shapeOf(reflect.TypeOf(v).Elem())
	var extra map[string]json.RawMessage
	for name, value := range Members(data) {
		if known[string(name)] != nil {
			continue
		}
		if extra == nil {
			extra = map[string]json.RawMessage{}
		}
		extra[string(name)] = bytes.Clone(value)
	}
	return extra, nil
}

// MarshalOpen encodes a struct and then the extra members, none of which may
// stand in for a field. It does not escape HTML, which would swell a text.
func MarshalOpen(v any, extra map[string]json.RawMessage) ([]byte, error) {
	out, err := Marshal(v)
	if err != nil || len(extra) == 0 {
		return out, err
	}
	for _, name := range slices.Sorted(maps.Keys(extra)) {
		for known := range shapeOf(reflect.TypeOf(v)) {
			if strings.EqualFold(name, known) {
				return nil, (&Error{Reason: "an extra member has the name of a field"}).under(name)
			}
		}
	}
	more, err := Marshal(extra)
	if err != nil || len(out) == len("{}") {
		return more, err
	}
	out[len(out)-1] = ','
	return append(out, more[1:]...), nil
}

// Marshal is [json.Marshal] without the escaping of HTML.
func Marshal(v any) ([]byte, error) {
	var b bytes.Buffer
	enc := json.NewEncoder(&b)
	enc.SetEscapeHTML(false)
	if err := enc.Encode(v); err != nil {
		return nil, err
	}
	return bytes.TrimSuffix(b.Bytes(), []byte("\n")), nil
}
