// Package pattern matches the URI patterns of an envelope and decides whether
// one set of them lies within another. Begin with [Compile].
//
// "*" matches any run of characters without a slash, and two or more stars
// match any run at all. Everything else is literal. A deny reaches further:
// see [Compile].
package pattern

import (
	"slices"
	"strings"
)

const (
	// MaxBytes is the length of the longest pattern.
	MaxBytes = 512
	// MaxNameBytes is the length of the longest name that can match.
	MaxNameBytes = 2048

	maxWords = MaxBytes/64 + 1
)

// A Gap is what may stand between two literal characters.
type Gap uint8

// The gaps, from narrowest to widest.
const (
	None    Gap = iota
	Segment     // "*"
	Any         // "**"
	// Segments is a deny's "**" that is a whole segment with a slash after it.
	// The gap and that slash, which is the next literal, may be left out together.
	Segments
)

// A Pattern is compiled and safe for concurrent use.
type Pattern struct {
	Text string // as written

	deny   bool
	source string // Text, widened if it is a deny
	prefix string // the literal text before the first star
	after  form   // where prefix leaves the automaton of plain names
	tail   Gap    // what follows prefix, when rest is nil
	rest   *machine
}

// Compile compiles text, which has at most MaxBytes. With deny set, a final
// "*" also covers everything below it, and a "**/" that is a whole segment may
// also be no segment.
func Compile(text string, deny bool) Pattern {
	p := Pattern{Text: text, deny: deny, source: text, prefix: text}
	if deny {
		p.source = widen(text)
	}
	if i := strings.IndexByte(text, '*'); i >= 0 {
		p.prefix = text[:i]
		literals, gaps := split([]byte(p.source), deny)
		literals, gaps = literals[i:], gaps[i:]
		if len(literals) == 0 {
			p.tail = gaps[0]
		} else {
			p.rest = newMachine(literals, gaps)
		}
	}
	p.after = empty.read(p.prefix)
	return p
}

// widen doubles a final star. It also folds each run of "**/" into one, which
// matches the same names, so that one optional gap never leads to another.
func widen(text string) string {
	segments := strings.SplitAfter(text, "/")
	isSegments := func(s string) bool { return strings.HasPrefix(s, "**") && strings.TrimLeft(s, "*") == "/" }
	segments = slices.CompactFunc(segments, func(a, b string) bool { return isSegments(a) && isSegments(b) })
	text = strings.Join(segments, "")
	if strings.HasSuffix(text, "*") && !strings.HasSuffix(text, "**") {
		return text + "*"
	}
	return text
}

// Parts returns the pattern's literal characters, and the gap before each of
// them and after the last.
func (p *Pattern) Parts() (literals []rune, gaps []Gap) { return split([]rune(p.source), p.deny) }

func split[T byte | rune](text []T, deny bool) (literals []T, gaps []Gap) {
	gaps = append(make([]Gap, 0, len(text)+1), None)
	for _, c := range text {
		if c == '*' {
			gaps[len(literals)] = min(gaps[len(literals)]+1, Any)
			continue
		}
		n := len(literals)
		if deny && c == '/' && gaps[n] == Any && (n == 0 || literals[n-1] == '/') {
			gaps[n] = Segments
		}
		literals, gaps = append(literals, c), append(gaps, None)
	}
	return literals, gaps
}

// A List matches what any of its patterns matches.
type List []Pattern

// Match returns the first pattern that matches name, or nil. A name that is
// not plain matches none.
func (l List) Match(name string) *Pattern {
	if len(name) > MaxNameBytes {
		return nil
	}
	for i := range l {
		p := &l[i]
		if !strings.HasPrefix(name, p.prefix) {
			continue
		}
		rest := name[len(p.prefix):]
		switch {
		case p.rest != nil:
			if !p.rest.match(rest) {
				continue
			}
		case p.tail == None && rest != "", p.tail == Segment && strings.IndexByte(rest, '/') >= 0:
			continue
		}
		// The prefix was read when the pattern was compiled.
		if p.after.read(rest).complete() {
			return p
		}
		return nil
	}
	return nil
}

// A machine tries every way of matching at once, with one bit for each count
// of literals matched. It reads each byte once and never backtracks.
type machine struct {
	words, last int
	class       [256]uint8 // a byte's row in literal; row 0 is empty
	literal     []uint64   // per row, the states that the byte enters
	stay        []uint64   // the states that a byte leaves in place
	staySlash   []uint64   // the same for a slash
	optional    []uint64   // the states that, when entered, also enter the next
}

func newMachine(literals []byte, gaps []Gap) *machine {
	words := len(literals)/64 + 1
	m := &machine{
		words: words, last: len(literals),
		literal: make([]uint64, words), stay: make([]uint64, words), staySlash: make([]uint64, words),
		optional: make([]uint64, words),
	}
	for i, c := range literals {
		if m.class[c] == 0 { // "*" is no literal, so 255 rows are enough
			m.class[c] = uint8(len(m.literal) / words)
			m.literal = append(m.literal, make([]uint64, words)...)
		}
		m.literal[int(m.class[c])*words+(i+1)/64] |= 1 << ((i + 1) % 64)
	}
	for i, gap := range gaps {
		if gap != None {
			m.stay[i/64] |= 1 << (i % 64)
		}
		if gap >= Any {
			m.staySlash[i/64] |= 1 << (i % 64)
		}
		if gap == Segments {
			m.optional[i/64] |= 1 << (i % 64)
		}
	}
	return m
}

func (m *machine) match(s string) bool {
	states := [maxWords]uint64{1 | (m.optional[0]&1)<<1}
	for i := range len(s) {
		stay := m.stay
		if s[i] == '/' {
			stay = m.staySlash
		}
		literal := m.literal[int(m.class[s[i]])*m.words:]
		var carry, skipCarry, alive uint64
		for w, now := range states[:m.words] {
			entered := (now<<1 | carry) & literal[w]
			skipped := entered & m.optional[w]
			states[w] = entered | skipped<<1 | skipCarry | now&stay[w]
			carry, skipCarry = now>>63, skipped>>63
			alive |= states[w]
		}
		if alive == 0 {
			return false
		}
	}
	return states[m.last/64]>>(m.last%64)&1 == 1
}
