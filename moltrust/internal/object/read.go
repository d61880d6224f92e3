package object

import (
	"slices"
	"strconv"
	"strings"
	"time"
)

// Raw returns a member's canonical text, or "" if it is absent. The same name
// in another case is a fault, since encoding/json would take it for this one.
func (o *Object) Raw(name string) string {
	value := ""
	for i := range o.members {
		switch m := &o.members[i]; {
		case m.name == name:
			m.read, value = true, m.value
		case strings.EqualFold(m.name, name):
			o.Fail(m.name, "differs from %q only in case", name)
		}
	}
	return value
}

// Has reports whether a member is present and not null.
func (o *Object) Has(name string) bool {
	value := o.Raw(name)
	return value != "" && value != "null"
}

// own decodes a string into memory of its own. Caches keep such strings, and
// one that pointed into the document would keep up to 1 MiB alive with it.
func own(text string) string { return strings.Clone(unquote(text)) }

// IsString reports whether a member is a string.
func (o *Object) IsString(name string) bool { return strings.HasPrefix(o.Raw(name), `"`) }

// typed returns a required member whose first byte is one of starts.
func (o *Object) typed(name, starts, want string) (string, bool) {
	switch value := o.Raw(name); {
	case value == "":
		o.Fail(name, "is missing")
	case strings.IndexByte(starts, value[0]) < 0:
		o.Fail(name, "is not %s", want)
	default:
		return value, true
	}
	return "", false
}

// String reads a required string, which must not be empty.
func (o *Object) String(name string) string {
	value, ok := o.typed(name, `"`, "a string")
	if !ok {
		return ""
	}
	if value == `""` {
		o.Fail(name, "is empty")
	}
	return own(value)
}

// OptionalString reads a string that may be absent, null or empty.
func (o *Object) OptionalString(name string) string {
	if !o.Has(name) || o.Raw(name) == `""` {
		return ""
	}
	return o.String(name)
}

// Checked reads a required string that must pass check.
func (o *Object) Checked(name string, check func(string) error) string {
	s := o.String(name)
	o.Check(name, check(s))
	return s
}

// OneOf reads a required string that must be among allowed.
func OneOf[S ~string](o *Object, name string, allowed ...S) S {
	s := S(o.String(name))
	if !slices.Contains(allowed, s) {
		o.Fail(name, "%.64q is not one of %q", s, slices.Clone(allowed))
	}
	return s
}

// Strings reads a required array of strings. A lone string is an array of one.
func (o *Object) Strings(name string) []string {
	values := o.Values(name)
	if !o.Has(name) {
		o.Fail(name, "is missing")
	}
	for i, value := range values {
		if value[0] != '"' {
			o.Fail(Index(name, i), "is not a string")
			return nil
		}
		values[i] = own(value)
	}
	return values
}

// Values returns the canonical texts of an optional array's elements. A lone
// value is an array of one.
func (o *Object) Values(name string) []string {
	switch value := o.Raw(name); {
	case value == "" || value == "null":
		return nil
	case value[0] == '[':
		return elements(value)
	default:
		return []string{value}
	}
}

// AsString decodes one of Values, if it is a string.
func AsString(value string) (string, bool) {
	if value[0] != '"' {
		return "", false
	}
	return own(value), true
}

// Index returns the path of an array's element.
func Index(name string, i int) string { return name + "[" + strconv.Itoa(i) + "]" }

// Object reads a required object. After a fault it returns an empty one.
func (o *Object) Object(name string) *Object {
	value, _ := o.typed(name, "{", "an object")
	return o.AsObject(name, value)
}

// AsObject reads one of Values, found at path name, as an object.
func (o *Object) AsObject(name, value string) *Object {
	if !strings.HasPrefix(value, "{") {
		o.Fail(name, "is not an object")
		value = "{}"
	}
	return split(value, o.Path(name), o.err)
}

// Apart is AsObject for a value whose faults are its own, and not those of o.
func (o *Object) Apart(name, value string) *Object {
	parent := Object{path: o.path, err: new(error)}
	return parent.AsObject(name, value)
}

// Bool reads an optional boolean.
func (o *Object) Bool(name string) bool {
	if !o.Has(name) {
		return false
	}
	value, _ := o.typed(name, "tf", "true or false")
	return value == "true"
}

// Number reads a required number.
func (o *Object) Number(name string) float64 {
	value, _ := o.typed(name, "-0123456789", "a number")
	f, _ := strconv.ParseFloat(value, 64) // canonical numbers always parse
	return f
}

// Count reads a required whole number that fits 31 bits. With quoted, it may
// also be written as a string of digits.
func (o *Object) Count(name string, quoted bool) int {
	value := o.Raw(name)
	if value == "" {
		o.Fail(name, "is missing")
	} else if s, ok := AsString(value); ok && quoted {
		value = s
	}
	n, err := strconv.ParseUint(value, 10, 31)
	if err != nil {
		o.Fail(name, "is not a whole number from 0 to 2147483647")
		return 0
	}
	return int(n)
}

// Time reads a required RFC 3339 time, and returns it in UTC.
func (o *Object) Time(name string) time.Time {
	s := o.String(name)
	t, err := time.Parse(time.RFC3339, s)
	if err != nil {
		o.Fail(name, "%.64q is not an RFC 3339 time", s)
	}
	return t.UTC()
}

// OptionalTime is Time for a member that may be absent or null.
func (o *Object) OptionalTime(name string) time.Time {
	if !o.Has(name) {
		return time.Time{}
	}
	return o.Time(name)
}
