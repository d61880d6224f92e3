package pattern

import (
	"unicode"
	"unicode/utf8"
)

// A form is a state of the automaton that recognises plain names: those that
// no server would decode or normalise into another name. Matching and the
// inclusion search both run it, so they cannot disagree.
type form uint8

const (
	refused    form = iota
	empty           // nothing read yet
	inside          // within a segment
	colon           // after ":"
	slash           // after "/"
	colonSlash      // after ":/", where a second slash may follow
	dot             // the segment so far is "."
	dotDot          // the segment so far is ".."
	percent         // after "%"
	percent2        // after "%2"
	percent5        // after "%5"
	forms
)

// asciiForms is next for ASCII, as a table.
var asciiForms = func() (t [forms][utf8.RuneSelf]form) {
	for f := range t {
		for c := range t[f] {
			t[f][c] = form(f).next(rune(c))
		}
	}
	return t
}()

func (f form) next(r rune) form {
	segmentStart := f == empty || f == slash || f == colonSlash
	switch {
	case f == refused, r == '\\', r == '?', r == '#', unicode.IsSpace(r), unicode.IsControl(r):
		return refused
	case f == percent2 && (r == 'e' || r == 'E' || r == 'f' || r == 'F' || r == '5'),
		f == percent5 && (r == 'c' || r == 'C'),
		r == '/' && (f == slash || f == dot || f == dotDot):
		return refused
	case r == '/' && f == colon:
		return colonSlash
	case r == '/':
		return slash
	case r == '.' && segmentStart:
		return dot
	case r == '.' && f == dot:
		return dotDot
	case r == ':':
		return colon
	case r == '%':
		return percent
	case r == '2' && f == percent:
		return percent2
	case r == '5' && f == percent:
		return percent5
	}
	return inside
}

func (f form) read(s string) form {
	for i := 0; i < len(s); {
		if c := s[i]; c < utf8.RuneSelf {
			f = asciiForms[f][c]
			i++
			continue
		}
		r, size := utf8.DecodeRuneInString(s[i:])
		if size == 1 {
			return refused
		}
		f = f.next(r)
		i += size
	}
	return f
}

// complete reports whether a name may end here.
func (f form) complete() bool {
	return f != refused && f != empty && f != dot && f != dotDot
}
