package hosted

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/internal/signing"
)

// legacyText returns a checked credential without its proof, as Python's
// json.dumps(sort_keys=True) writes it.
func legacyText(data []byte) []byte {
	return appendPython(nil, bytes.TrimSpace(data), append(addedLater(), signing.Member))
}

func appendPython(out, value []byte, skip []string) []byte {
	switch value[0] {
	case '{':
		type member struct {
			name  string
			value []byte
		}
		var members []member
		for name, value := range strictjson.Members(value) {
			if !slices.Contains(skip, string(name)) {
				members = append(members, member{string(name), value})
			}
		}
		// The order of UTF-8 bytes is that of code points.
		slices.SortFunc(members, func(a, b member) int { return strings.Compare(a.name, b.name) })
		out = append(out, '{')
		for i, m := range members {
			if i > 0 {
				out = append(out, ", "...)
			}
			out = appendPython(append(appendPythonString(out, m.name), ": "...), m.value, nil)
		}
		return append(out, '}')
	case '[':
		out = append(out, '[')
		for i, element := range strictjson.Elements(value) {
			if i > 0 {
				out = append(out, ", "...)
			}
			out = appendPython(out, element, nil)
		}
		return append(out, ']')
	case '"':
		var s string
		_ = json.Unmarshal(value, &s) // checked already
		return appendPythonString(out, s)
	default: // Python tells 1.0 from 1, so a number stays as it is written.
		return append(out, value...)
	}
}

func appendPythonString(out []byte, s string) []byte {
	out = append(out, '"')
	for _, r := range s {
		if i := strings.IndexRune("\"\\\b\f\n\r\t", r); i >= 0 {
			out = append(out, '\\', `"\bfnrt`[i])
		} else if ' ' <= r && r <= '~' {
			out = append(out, byte(r))
		} else {
			for _, unit := range utf16.AppendRune(nil, r) {
				out = fmt.Appendf(out, `\u%04x`, unit)
			}
		}
	}
	return append(out, '"')
}
