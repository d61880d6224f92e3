package strictjson

import (
	"bytes"
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"sync"
)

// Unmarshal is [json.Unmarshal] for input that passes [Check], is not a bare
// null, and spells no member known to v's structs in another case. A type with
// its own UnmarshalJSON has to call this function itself.
func Unmarshal(data []byte, v any) error { return unmarshal(data, v, false) }

// UnmarshalClosed is [Unmarshal] that also refuses unknown members.
func UnmarshalClosed(data []byte, v any) error { return unmarshal(data, v, true) }

func unmarshal(data []byte, v any, closed bool) error {
	if err := Check(data); err != nil {
		return err
	}
	if data[skipSpace(data, 0)] == 'n' {
		return &Error{Reason: "expected a value, found null"}
	}
	if err := checkNames(data, reflect.TypeOf(v), closed); err != nil {
		return err
	}
	err := json.Unmarshal(data, v)
	var mismatch *json.UnmarshalTypeError
	if errors.As(err, &mismatch) {
		found, _, _ := strings.Cut(mismatch.Value, " ")
		return &Error{Path: mismatch.Field, Reason: fmt.Sprintf("expected %s, found JSON %s", describe(mismatch.Type), found)}
	}
	return err
}

func describe(t reflect.Type) string {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	switch kind := t.Kind(); {
	case kind == reflect.String || reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		return "a string"
	case kind == reflect.Struct || kind == reflect.Map:
		return "an object"
	case kind == reflect.Slice || kind == reflect.Array:
		return "an array"
	case kind == reflect.Bool:
		return "true or false"
	default:
		return "a number that fits " + kind.String()
	}
}

func checkNames(data []byte, t reflect.Type, closed bool) *Error {
	if t == nil {
		return nil
	}
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	switch t.Kind() {
	case reflect.Struct:
		return checkStruct(data, shapeOf(t), closed)
	case reflect.Map:
		if decodesItself(t) {
			return nil
		}
		for name, value := range Members(data) {
			if err := checkNames(value, t.Elem(), closed); err != nil {
				return err.under(string(name))
			}
		}
	case reflect.Slice, reflect.Array:
		if decodesItself(t) {
			return nil
		}
		for i, value := range Elements(data) {
			if err := checkNames(value, t.Elem(), closed); err != nil {
				return err.under(index(i))
			}
		}
	}
	return nil
}

func checkStruct(data []byte, fields shape, closed bool) *Error {
	if fields == nil {
		return nil
	}
	for name, value := range Members(data) {
		if t, ok := fields[string(name)]; ok {
			if err := checkNames(value, t, closed); err != nil {
				return err.under(string(name))
			}
			continue
		}
		for known := range fields {
			if bytes.EqualFold(name, []byte(known)) {
				return (&Error{Reason: fmt.Sprintf("must be spelled %q", known)}).under(string(name))
			}
		}
		if closed {
			return (&Error{Reason: "unknown member"}).under(string(name))
		}
	}
	return nil
}

func decodesItself(t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(reflect.TypeFor[json.Unmarshaler]())
}

// A shape maps a struct's member names to their types. It is nil for a struct
// that decodes itself.
type shape map[string]reflect.Type

var shapes sync.Map // reflect.Type to shape; a memo, like the one in encoding/json

func shapeOf(t reflect.Type) shape {
	if s, ok := shapes.Load(t); ok {
		return s.(shape)
	}
	var s shape
	if !decodesItself(t) {
		s = collect(t)
	}
	shapes.Store(t, s)
	return s
}

// collect goes breadth first, because the shallowest field of a name wins.
func collect(root reflect.Type) shape {
	s := shape{}
	visited := map[reflect.Type]bool{root: true}
	for queue := []reflect.Type{root}; len(queue) > 0; queue = queue[1:] {
		for i := range queue[0].NumField() {
			field := queue[0].Field(i)
			tag := field.Tag.Get("json")
			name, _, _ := strings.Cut(tag, ",")
			t := field.Type
			if t.Kind() == reflect.Pointer {
				t = t.Elem()
			}
			embedded := field.Anonymous && t.Kind() == reflect.Struct
			switch {
			case tag == "-" || !field.IsExported() && !embedded:
			case embedded && name == "":
				if !visited[t] {
					visited[t] = true
					queue = append(queue, t)
				}
			default:
				if name == "" {
					name = field.Name
				}
				if s[name] == nil {
					s[name] = field.Type
				}
			}
		}
	}
	return s
}
