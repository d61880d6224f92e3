package score

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const microsPerDay = float64(day / time.Microsecond)

// An edge is an endorsement in force. An agent's edges are sorted by issuer and
// then by vertical.
type edge struct {
	value  float64 // the weight, decayed
	issuer uint32
	tag    uint32 // the vertical × 2, plus 1 if the basis is "operator"
}

func (e edge) vertical() uint32 { return e.tag >> 1 }
func (e edge) organic() bool    { return e.tag&1 == 0 }

func sameIssuer(a, b edge) bool { return a.issuer == b.issuer }

// issuers yields each distinct issuer of edges.
func issuers(edges []edge) func(yield func(uint32) bool) {
	return func(yield func(uint32) bool) {
		last := uint32(none)
		for _, e := range edges {
			if e.issuer != last && !yield(e.issuer) {
				return
			}
			last = e.issuer
		}
	}
}

func countIssuers(edges []edge) int {
	n := 0
	for range issuers(edges) {
		n++
	}
	return n
}

// A network is who endorses whom at one moment. An agent is its index in dids.
type network struct {
	dids, labels []string // sorted
	received     rows[edge]
}

func (n *network) find(did string) (uint32, bool) {
	i, ok := slices.BinarySearch(n.dids, did)
	return uint32(i), ok
}

// A snapshot is a graph's evidence as it stood at one moment, sorted by agent.
type snapshot struct {
	network
	now      int64
	dealings rows[dealing]
	facts    rows[factRow]
}

func (g *Graph) snapshot(now time.Time, c *config) *snapshot {
	s := &snapshot{now: now.UnixMicro()}
	var rank, labelRank []uint32
	named := g.namedBy(s.now)
	s.dids, rank = g.agents.sorted(func(i int) bool { return named[i] })
	s.labels, labelRank = g.labels.sorted(func(int) bool { return true })
	s.received = g.endorsementsInForce(s, rank, labelRank, c.DecayPerDay)
	if c.bounded {
		s.keepOneVote()
	}
	s.dealings = g.dealings(s, rank)
	s.facts = groupRows(len(s.dids), func(yield func(uint32, factRow) bool) {
		for _, f := range g.facts {
			if f.label != none {
				f.label = labelRank[f.label]
			}
			if f.at <= s.now && !yield(rank[f.agent], f) {
				return
			}
		}
	})
	return s
}

// namedBy marks the agents in evidence that is not dated after now.
func (g *Graph) namedBy(now int64) []bool {
	named := make([]bool, g.agents.len())
	for _, e := range g.endorsements.all {
		if e.issued <= now {
			named[e.issuer], named[e.subject] = true, true
		}
	}
	for _, e := range g.interactions.all {
		if e.at <= now {
			named[e.initiator], named[e.responder] = true, true
		}
	}
	for _, f := range g.facts {
		if f.at <= now {
			named[f.agent] = true
		}
	}
	return named
}

func (g *Graph) endorsementsInForce(s *snapshot, rank, labelRank []uint32, decay float64) rows[edge] {
	bySubject := groupRows(len(s.dids), func(yield func(uint32, uint32) bool) {
		for i, e := range g.endorsements.all {
			if e.issued <= s.now && !yield(rank[e.subject], i) {
				return
			}
		}
	})
	out := newRows[edge](len(s.dids), len(bySubject.items))
	var received []endorsementRow
	var order []uint64 // the issuer's rank, then the index in received
	for agent := range bySubject.count() {
		// Loops this short let the processor wait for many cache misses at once.
		received, order = received[:0], order[:0]
		for _, i := range bySubject.row(agent) {
			received = append(received, *g.endorsements.at(i))
		}
		for i := range received {
			order = append(order, uint64(rank[received[i].issuer])<<32|uint64(i))
		}
		slices.Sort(order)
		for same := range runs(order, func(a, b uint64) bool { return a>>32 == b>>32 }) {
			slices.SortFunc(same, func(a, b uint64) int {
				return comparePrecedence(&received[uint32(a)], &received[uint32(b)], labelRank)
			})
			last := uint32(none)
			for _, key := range same {
				e := &received[uint32(key)]
				if e.vertical != last && e.expires > s.now {
					value := e.weight * math.Exp(-decay*float64(s.now-e.issued)/microsPerDay)
					out.items = append(out.items, edge{value, uint32(key >> 32), labelRank[e.vertical]<<1 | bit(e.operator)})
				}
				last = e.vertical
			}
		}
		out.endRow()
	}
	return out
}

// comparePrecedence orders one issuer's endorsements of one subject by vertical,
// with the one that counts first: the newest and, in a tie, the one that grants less.
func comparePrecedence(a, b *endorsementRow, labelRank []uint32) int {
	return cmp.Or(
		cmp.Compare(labelRank[a.vertical], labelRank[b.vertical]),
		cmp.Compare(b.issued, a.issued),
		cmp.Compare(a.weight, b.weight),
		cmp.Compare(a.expires, b.expires),
		cmp.Compare(bit(b.operator), bit(a.operator)),
	)
}

// runs yields each stretch of items that are the same as its first.
func runs[T any](items []T, same func(a, b T) bool) func(yield func([]T) bool) {
	return func(yield func([]T) bool) {
		for rest := items; len(rest) > 0; {
			n := 1
			for n < len(rest) && same(rest[0], rest[n]) {
				n++
			}
			if !yield(rest[:n]) {
				return
			}
			rest = rest[n:]
		}
	}
}

func bit(b bool) uint32 {
	if b {
		return 1
	}
	return 0
}
