package score

import (
	"cmp"
	"math"
	"slices"
)

// MinFlow is the least [Result.Flow] that roots an agent in bounded scores: half of what
// three typical endorsements bring.
const MinFlow = 1.5

// These constants are part of [MethodBounded], whose results others recompute. They
// never change.
const (
	// fullFlow is the flow from which an endorser backs others in full. Below it backing
	// is in proportion, so many keys that share some trust back no more than one with all.
	fullFlow = 20.0
	// judgedDealings is how many of an agent's newest interactions make its conduct.
	judgedDealings = 100
	// creditedDealings is how many good dealings everyone is credited with, so that a
	// first bad one does not decide a score.
	creditedDealings = 5.0
)

// bounds are what a bounded score adds to the terms of the formula.
type bounds struct {
	flow, backing    float64
	ceiling, conduct float64
}

// unbounded leaves a score as the formula gives it.
var unbounded = bounds{ceiling: math.Inf(1), conduct: 1}

// A standing is an agent's place in the flow of trust.
type standing struct {
	flow   float64
	anchor bool
}

// boundsOf returns the bounds of an agent whose counting endorsements are edges.
// The standings are by agent.
func boundsOf(agent uint32, edges []edge, standings []standing, dealings []dealing) bounds {
	backing := backingBy(edges, standings)
	return bounds{standings[agent].flow, backing, ceilingAt(backing), conductOf(dealings)}
}

// limit returns what is left of the points that an agent has earned.
func (b *bounds) limit(points float64) float64 { return min(points, b.ceiling) * b.conduct }

// backingBy counts the issuers of edges, each by the trust that it holds. An agent's own
// flow would be a poorer measure, since a group can pass its trust around to heap it up.
func backingBy(edges []edge, standings []standing) float64 {
	var sum float64
	for _, e := range edges {
		sum += e.backing(standings)
	}
	return sum
}

func (e edge) backing(standings []standing) float64 {
	issuer := standings[e.issuer]
	if issuer.anchor {
		return e.strength()
	}
	return e.strength() * min(1, issuer.flow/fullFlow)
}

// say is how much an endorsement counts in the means of the direct and propagated terms.
// In bounded scores that is its backing. Otherwise a ring could rise by pulling everyone
// else down, with endorsements of no weight that cost it none of its trust.
func (c *config) say(e edge, standings []standing) float64 {
	if !c.bounded {
		return 1
	}
	return e.backing(standings)
}

// ceilingAt is 0 without backing and 16 with one full backer. From there it rises by
// about 8 whenever the backing doubles.
func ceilingAt(backing float64) float64 { return min(100, 8*math.Log2(1+3*backing)) }

// conductOf returns the share of its points that an agent keeps: its good dealings less
// its bad ones, as a share of all. One-sided proofs are left out, since that is how an
// agent reports a partner who will not sign.
func conductOf(dealings []dealing) float64 {
	var bilateral spread
	for _, d := range dealings[max(0, len(dealings)-judgedDealings):] {
		if !d.singleSig {
			bilateral.add(d, 1)
		}
	}
	bad := float64(100*bilateral.n-bilateral.sum) / 100
	return max(0, 1-2*bad/(float64(bilateral.n)+creditedDealings))
}

// keepOneVote drops all but the strongest of one issuer's endorsements of one agent.
// In a tie the first vertical stays.
func (n *network) keepOneVote() {
	votes := rows[edge]{start: make([]uint32, 1, len(n.received.start)), items: n.received.items[:0]}
	for agent := range n.received.count() {
		for given := range runs(n.received.row(agent), sameIssuer) {
			votes.items = append(votes.items, slices.MaxFunc(given, func(a, b edge) int { return cmp.Compare(a.value, b.value) }))
		}
		votes.endRow()
	}
	n.received = votes
}
