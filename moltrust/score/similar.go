package score

import (
	"cmp"
	"context"
	"hash/maphash"
	"math/bits"
	"slices"
	"sort"
)

// A peerIndex finds the agent whose endorsers are most like a given set, by
// Jaccard similarity. It is exact above floor, and finds nothing at or below it.
//
// Agents with the same endorsers share one set. A set lists its endorsers as
// tokens, rarest first, and two sets can be as similar as floor only if they share
// one of their first few tokens, so only those are indexed. Where that first
// shared token stands in each set bounds their similarity, and postings are
// grouped by that bound so that a crowd with a common endorser is skipped whole.
type peerIndex struct {
	floor    float64
	token    []uint32 // by agent; 0 is left for endorsers that the index does not know
	setOf    []uint32 // by agent; none for one with too few endorsers
	sets     rows[uint32]
	owners   [][2]uint32 // by set: its first two agents, or none
	postings rows[posting]
}

type posting struct {
	sketch         uint64
	size, position uint32
	set            uint32
}

type match struct {
	peer       uint32
	similarity float64
}

func newPeerIndex(received *rows[edge], minEndorsers int, floor float64) *peerIndex {
	x := &peerIndex{floor: floor, token: tokensByRarity(received)}
	x.collectSets(received, minEndorsers)
	x.postings = groupRows(len(x.token)+1, func(yield func(uint32, posting) bool) {
		for set := range x.sets.count() {
			tokens := x.sets.row(set)
			sketch := sketchOf(tokens)
			for i := 0; jaccard(len(tokens)-i, len(tokens), len(tokens)-i) > floor; i++ {
				if !yield(tokens[i], posting{sketch, uint32(len(tokens)), uint32(i), set}) {
					return
				}
			}
		}
	})
	for token := range x.postings.count() {
		slices.SortFunc(x.postings.row(token), func(a, b posting) int {
			if a.size != b.size {
				return cmp.Compare(a.size, b.size)
			}
			return cmp.Compare(uint64(a.position)<<32|uint64(a.set), uint64(b.position)<<32|uint64(b.set))
		})
	}
	return x
}

func tokensByRarity(received *rows[edge]) []uint32 {
	given := make([]uint32, received.count())
	for agent := range received.count() {
		for issuer := range issuers(received.row(agent)) {
			given[issuer]++
		}
	}
	byCount := groupRows(len(given)+1, func(yield func(uint32, uint32) bool) {
		for agent, n := range given {
			if !yield(n, uint32(agent)) {
				return
			}
		}
	})
	for i, agent := range byCount.items {
		given[agent] = uint32(i) + 1
	}
	return given
}

func (x *peerIndex) collectSets(received *rows[edge], minEndorsers int) {
	x.setOf = make([]uint32, received.count())
	x.sets = newRows[uint32](len(x.setOf), len(received.items))
	byHash := make(map[uint64]uint32, len(x.setOf))
	seed := maphash.MakeSeed()
	var tokens []uint32
	for agent := range received.count() {
		tokens = tokens[:0]
		for issuer := range issuers(received.row(agent)) {
			tokens = append(tokens, x.token[issuer])
		}
		if len(tokens) < minEndorsers {
			x.setOf[agent] = none
			continue
		}
		slices.Sort(tokens)
		var hash uint64
		for _, t := range tokens {
			hash += maphash.Comparable(seed, t)
		}
		set, known := byHash[hash]
		for known && !slices.Equal(x.sets.row(set), tokens) {
			hash++
			set, known = byHash[hash]
		}
		if !known {
			set = x.sets.count()
			byHash[hash] = set
			x.sets.items = append(x.sets.items, tokens...)
			x.sets.endRow()
			x.owners = append(x.owners, [2]uint32{agent, none})
		} else if x.owners[set][1] == none {
			x.owners[set][1] = agent
		}
		x.setOf[agent] = set
	}
}

// sketchOf folds a set into 64 bits. Two sets differ in at least as many tokens
// as their sketches do in bits.
func sketchOf(tokens []uint32) (sketch uint64) {
	for _, t := range tokens {
		sketch ^= 1 << (t * 0x9E3779B1 >> 26)
	}
	return sketch
}

// jaccard is the similarity of sets of n and m tokens with shared in common.
// Rounding keeps the order of fractions, so a bound computed here is a true bound.
func jaccard(shared, n, m int) float64 { return float64(shared) / float64(n+m-shared) }

// all returns every agent's match.
func (x *peerIndex) all(ctx context.Context) ([]match, error) {
	s := x.newSearch()
	matches := make([]match, len(x.setOf))
	for agent, set := range x.setOf {
		if agent%256 == 0 && ctx.Err() != nil {
			return nil, ctx.Err()
		}
		switch {
		case set == none || x.floor >= 1:
			matches[agent] = match{peer: none}
		case x.owners[set][1] != none:
			matches[agent] = match{x.ownerBut(set, uint32(agent)), 1}
		default:
			matches[agent] = s.nearest(x.sets.row(set), uint32(agent))
		}
	}
	return matches, nil
}

func (x *peerIndex) ownerBut(set, agent uint32) uint32 {
	if first := x.owners[set][0]; first != agent {
		return first
	}
	return x.owners[set][1]
}

// A search is one goroutine's working memory.
type search struct {
	*peerIndex
	compared []uint64 // a bit for each set
	touched  []uint32

	tokens []uint32
	sketch uint64
	self   uint32
	best   match
}

func (x *peerIndex) newSearch() *search {
	return &search{peerIndex: x, compared: make([]uint64, x.sets.count()/64+1)}
}

// nearest finds the agent other than self whose set is most like the sorted tokens.
func (s *search) nearest(tokens []uint32, self uint32) match {
	s.tokens, s.sketch, s.self, s.best = tokens, sketchOf(tokens), self, match{none, s.floor}
	n := len(tokens)
	for i := 0; jaccard(n-i, n, n-i) > s.best.similarity; i++ {
		s.probe(i)
	}
	for _, set := range s.touched {
		s.compared[set/64] = 0
	}
	s.touched = s.touched[:0]
	if s.best.peer == none {
		return match{peer: none}
	}
	return s.best
}

// probe tries the sets whose first token in common with ours is our i-th.
func (s *search) probe(i int) {
	n := len(s.tokens)
	list := s.postings.row(s.tokens[i])
	list = skip(list, func(p *posting) bool {
		return int(p.size) < n && jaccard(int(p.size), n, int(p.size)) <= s.best.similarity
	})
	for len(list) > 0 {
		size := list[0].size
		m := int(size)
		if jaccard(n-i, n, m) <= s.best.similarity {
			return // larger sets only do worse
		}
		need := s.needed(m)
		for len(list) > 0 && list[0].size == size && min(n-i, m-int(list[0].position)) >= need {
			p := &list[0]
			if n+m-bits.OnesCount64(s.sketch^p.sketch) >= 2*need && s.compare(i, p, need) {
				need = s.needed(m)
			}
			list = list[1:]
		}
		list = skip(list, func(p *posting) bool { return p.size == size })
	}
}

// skip drops the leading postings that match, in time logarithmic in their number.
func skip(list []posting, matches func(*posting) bool) []posting {
	end := 1
	for end <= len(list) && matches(&list[end-1]) {
		list = list[end:]
		end *= 2
	}
	return list[sort.Search(min(end-1, len(list)), func(i int) bool { return !matches(&list[i]) }):]
}

// needed is the least overlap with which a set of m tokens beats the best so far.
func (s *search) needed(m int) int {
	n, best := len(s.tokens), s.best.similarity
	need := int(best / (1 + best) * float64(n+m))
	for jaccard(need, n, m) <= best {
		need++
	}
	return need
}

// compare counts the overlap with p's set, and reports whether that is the new best.
func (s *search) compare(i int, p *posting, need int) bool {
	word, mask := &s.compared[p.set/64], uint64(1)<<(p.set%64)
	if *word&mask != 0 {
		return false
	}
	*word |= mask
	s.touched = append(s.touched, p.set)

	a, b, shared := s.tokens[i+1:], s.sets.row(p.set)[p.position+1:], 1
	for j, k := 0, 0; j < len(a) && k < len(b) && shared+min(len(a)-j, len(b)-k) >= need; {
		x, y := a[j], b[k]
		shared += int(bit(x == y))
		j += int(bit(x <= y))
		k += int(bit(x >= y))
	}
	if shared < need {
		return false
	}
	peer := s.ownerBut(p.set, s.self)
	if peer != none {
		s.best = match{peer, jaccard(shared, len(s.tokens), int(p.size))}
	}
	return peer != none
}
