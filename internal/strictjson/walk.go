package strictjson

import (
	"bytes"
	"encoding/json"
	"iter"
)

// Members yields the decoded name and raw value of each member of an object, in
// order and mostly without copying. It yields nothing for any other value. The
// input should have passed [Check]; otherwise the results mean nothing.
func Members(object []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		for i := open(object, '{'); i < len(object) && object[i] == '"'; {
			nameEnd := skipText(object, i)
			start := pastSeparator(object, nameEnd)
			end := skipValue(object, start)
			if !yield(unquote(object[i:nameEnd]), object[start:end:end]) {
				return
			}
			i = nextItem(object, end)
		}
	}
}

// Member returns the raw value of an object's member, or nil, on the same terms as [Members].
func Member(object []byte, name string) []byte {
	for have, value := range Members(object) {
		if string(have) == name {
			return value
		}
	}
	return nil
}

// MemberAt is [Member] along a path of names.
func MemberAt(object []byte, path ...string) []byte {
	for _, name := range path {
		object = Member(object, name)
	}
	return object
}

// TextAt returns the string that [MemberAt] finds, and "" for anything else.
func TextAt(object []byte, path ...string) (text string) {
	_ = json.Unmarshal(MemberAt(object, path...), &text) // Any other value leaves it empty.
	return text
}

// Elements yields the index and raw value of each element of an array, on the
// same terms as [Members].
func Elements(array []byte) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		for n, i := 0, open(array, '['); i < len(array) && array[i] != ']'; n++ {
			end := skipValue(array, i)
			if !yield(n, array[i:end:end]) {
				return
			}
			i = nextItem(array, end)
		}
	}
}

// open returns the position of a container's first item, or the end.
func open(data []byte, bracket byte) int {
	if i := skipSpace(data, 0); i < len(data) && data[i] == bracket {
		return skipSpace(data, i+1)
	}
	return len(data)
}

// nextItem returns the position of the item after a comma, or the end.
func nextItem(data []byte, i int) int {
	if i = skipSpace(data, i); i < len(data) && data[i] == ',' {
		return skipSpace(data, i+1)
	}
	return len(data)
}

func pastSeparator(data []byte, i int) int {
	return skipSpace(data, min(skipSpace(data, i)+1, len(data)))
}

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\r' || c == '\t' }

func skipSpace(data []byte, i int) int {
	for i < len(data) && isSpace(data[i]) {
		i++
	}
	return i
}

func skipText(data []byte, i int) int {
	for i++; i < len(data); i++ {
		switch data[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return len(data)
}

func skipValue(data []byte, i int) int {
	for depth := 0; i < len(data); {
		switch c := data[i]; {
		case c == '"':
			i = skipText(data, i)
		case c == '{' || c == '[':
			depth++
			i++
		case depth == 0 && (c == '}' || c == ']' || c == ',' || isSpace(c)):
			return i
		case c == '}' || c == ']':
			depth--
			i++
		default:
			i++
		}
	}
	return i
}

// unquote decodes a string literal, copying only if it holds an escape.
func unquote(literal []byte) []byte {
	if len(literal) >= 2 && bytes.IndexByte(literal, '\\') < 0 {
		return literal[1 : len(literal)-1 : len(literal)-1]
	}
	var s string
	if json.Unmarshal(literal, &s) != nil {
		return nil
	}
	return []byte(s)
}
