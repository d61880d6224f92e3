package pattern

import (
	"errors"
	"slices"
	"strings"
	"unicode"
)

// MaxSteps is the work that one [Search] may do. Inclusion between sets of
// patterns is exponential in the worst case. A count, unlike a timeout, gives
// the same answer on a busy machine.
const MaxSteps = 4_000_000

// nodeSteps is charged for each remembered node, so that steps bound memory too.
const nodeSteps = 16

// ErrBudget means that a question was left undecided.
var ErrBudget = errors.New("the patterns are too intricate to compare within 4,000,000 steps")

// A Search answers questions about sets of patterns within one budget. The
// zero value is ready.
type Search struct{ steps int }

func (s *Search) spend(n int) bool {
	s.steps += n
	return s.steps <= MaxSteps
}

// A Set holds the names that Allow matches and Deny does not.
type Set struct{ Allow, Deny List }

// Escape returns a name in inner that is not in outer, or "" if there is none.
func (s *Search) Escape(inner, outer Set) (string, error) {
	// Most children repeat their parent's patterns, which needs no search.
	allowed, denied := sources(outer.Allow), sources(inner.Deny)
	var dropped []*Pattern
	for i := range outer.Deny {
		if !denied[outer.Deny[i].source] {
			dropped = append(dropped, &outer.Deny[i])
		}
	}
	for i := range inner.Allow {
		p := &inner.Allow[i]
		if !allowed[p.source] {
			if name, err := s.Find(p, p, inner.Deny, outer.Allow); name != "" || err != nil {
				return name, err
			}
		}
		for _, deny := range dropped {
			if name, err := s.Find(p, deny, inner.Deny); name != "" || err != nil {
				return name, err
			}
		}
	}
	return "", nil
}

func sources(l List) map[string]bool {
	set := make(map[string]bool, len(l))
	for i := range l {
		set[l[i].source] = true
	}
	return set
}

// mayOverlap is false only if no name matches both patterns.
func mayOverlap(a, b *Pattern) bool {
	return strings.HasPrefix(a.prefix, b.prefix) || strings.HasPrefix(b.prefix, a.prefix)
}

// Find returns a shortest name that matches both a and b, which may be the
// same, and nothing in except. It returns "" if there is none.
func (s *Search) Find(a, b *Pattern, except ...List) (string, error) {
	if !s.spend(1) {
		return "", ErrBudget
	}
	if !mayOverlap(a, b) {
		return "", nil
	}
	w := walk{search: s, seen: map[place][][]int32{}, same: a == b}
	as, bs := w.enter(nil, w.add(a)), w.enter(nil, w.add(b))
	var avoid []int32
	for _, list := range except {
		for i := range list {
			if p := &list[i]; mayOverlap(a, p) && mayOverlap(b, p) {
				avoid = w.enter(avoid, w.add(p))
			}
		}
		s.spend(len(list))
	}
	if !s.spend(len(w.states)) {
		return "", ErrBudget
	}
	for _, sa := range as {
		for _, sb := range bs {
			if !w.same || sa-as[0] == sb-bs[0] {
				w.nodes = append(w.nodes, node{place: place{sa, sb, empty}, avoid: avoid, parent: noParent})
			}
		}
	}
	return w.run()
}

// A state is a position in a pattern: a gap, and then a literal or the end.
type state struct {
	gap     Gap
	literal rune
}

const end rune = -1

func (s state) stays(r rune) bool { return s.gap >= Any || s.gap == Segment && r != '/' }

// A place is one way in which the text so far begins both wanted patterns.
type place struct {
	a, b int32
	form form
}

// A node adds every way in which it begins the unwanted ones.
type node struct {
	place
	avoid  []int32 // ascending
	parent int32
	last   rune
}

const noParent = -1

// A walk is a breadth-first search over the product of the patterns' automata.
type walk struct {
	search *Search
	same   bool // a and b are one pattern, and move together
	states []state
	nodes  []node
	seen   map[place][][]int32
}

func (w *walk) add(p *Pattern) int32 {
	first := int32(len(w.states))
	literals, gaps := p.Parts()
	for i, r := range append(literals, end) {
		w.states = append(w.states, state{gaps[i], r})
	}
	return first
}

func (w *walk) run() (string, error) {
	filler := w.unusedRune()
	for i := int32(0); int(i) < len(w.nodes); i++ {
		n := w.nodes[i]
		a, b := w.states[n.a], w.states[n.b]
		if a.literal == end && b.literal == end && n.form.complete() &&
			!slices.ContainsFunc(n.avoid, func(s int32) bool { return w.states[s].literal == end }) {
			return w.name(i)
		}
		// Within a gap, a character that no pattern mentions evades at least as
		// much as any other. Only "/" and the ":" that licenses "//" can differ.
		choices := [...]rune{a.literal, b.literal, filler, '/', ':'}
		for j, r := range choices {
			if r != end && !slices.Contains(choices[:j], r) {
				w.step(i, r)
			}
		}
		if !w.search.spend(1) {
			return "", ErrBudget
		}
	}
	return "", nil
}

// step queues the nodes that follow node i on reading r.
func (w *walk) step(i int32, r rune) {
	n := w.nodes[i]
	var bufA, bufB [3]int32
	as, bs, form := w.advance(bufA[:0], n.a, r), w.advance(bufB[:0], n.b, r), n.form.next(r)
	if len(as) == 0 || len(bs) == 0 || form == refused {
		return
	}
	w.search.spend(len(n.avoid))
	avoid := make([]int32, 0, len(n.avoid))
	for _, s := range n.avoid {
		if w.states[s] == (state{Any, end}) {
			return // an unwanted pattern matches whatever follows
		}
		avoid = w.advance(avoid, s, r)
	}
	for _, a := range as {
		for _, b := range bs {
			if !w.same || a-n.a == b-n.b {
				w.visit(node{place{a, b, form}, avoid, i, r})
			}
		}
	}
}

// advance appends the successors of s on r, keeping an ascending list free of repeats.
func (w *walk) advance(to []int32, s int32, r rune) []int32 {
	if w.states[s].stays(r) {
		to = appendNew(to, s)
	}
	if w.states[s].literal == r {
		to = w.enter(to, s+1)
	}
	return to
}

// enter appends s and, if its gap and slash may be left out, the state after them.
func (w *walk) enter(to []int32, s int32) []int32 {
	to = appendNew(to, s)
	if w.states[s].gap == Segments {
		to = appendNew(to, s+1)
	}
	return to
}

// appendNew appends s unless the list has reached it. States are appended in
// unbroken runs, so such a list holds s already.
func appendNew(to []int32, s int32) []int32 {
	if len(to) > 0 && to[len(to)-1] >= s {
		return to
	}
	return append(to, s)
}

// visit queues n unless its place was reached with less to avoid, from where
// everything that n could find is found too. This keeps honest inputs small.
func (w *walk) visit(n node) {
	for _, earlier := range w.seen[n.place] {
		if !w.search.spend(1+len(n.avoid)) || subset(earlier, n.avoid) {
			return
		}
	}
	w.search.spend(nodeSteps)
	w.seen[n.place] = append(w.seen[n.place], n.avoid)
	w.nodes = append(w.nodes, n)
}

func subset(small, large []int32) bool {
	for _, s := range large {
		if len(small) > 0 && small[0] == s {
			small = small[1:]
		}
	}
	return len(small) == 0
}

// unusedRune returns a letter or digit that is in no pattern and completes no
// refused percent escape.
func (w *walk) unusedRune() rune {
	used := make(map[rune]bool)
	for _, s := range w.states {
		used[s.literal] = true
	}
	for _, r := range "xyzqwkjvbdghlmnoprstuai01346789XYZQWKJVBDGHLMNOPRSTUAI" {
		if !used[r] {
			return r
		}
	}
	r := 'À'
	for used[r] || !unicode.IsLetter(r) { // an envelope is too small to hold every letter
		r++
	}
	return r
}

func (w *walk) name(i int32) (string, error) {
	var runes []rune
	for ; w.nodes[i].parent != noParent; i = w.nodes[i].parent {
		runes = append(runes, w.nodes[i].last)
	}
	slices.Reverse(runes)
	if name := string(runes); len(name) <= MaxNameBytes {
		return name, nil
	}
	return "", ErrBudget
}
