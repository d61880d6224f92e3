package score

import (
	"cmp"
	"context"
	"slices"
)

// These constants are part of [MethodBounded], whose results others recompute. They
// never change.
const (
	// passedOn is the most of its own trust that an agent passes on. A group that keeps
	// everything among its members thus holds at most 1/(1-passedOn) times what flows in.
	passedOn = 0.85
	// An agent's trust is split among at least leastSplit endorsements, so that no single
	// one hands over all of it.
	leastSplit = 5.0
	// fullValue is the decayed weight from which an endorsement has its full strength.
	// It is low, so that a fresh, bought endorsement carries no more than an honest one.
	fullValue = 0.1
	// flowSteps is how many endorsements deep trust flows.
	flowSteps = 50
)

// A flow says how much of the anchors' trust passes along each endorsement. It is a
// personalised PageRank, in which each anchor starts with 1.
type flow struct {
	// shares is, by agent, what one of its endorsements carries at full strength.
	shares []float64
	// unit is what the typical endorsement carries. Flows are stated as multiples of it,
	// which gives them the same meaning in a network of any size.
	unit float64
}

// strength is the part of a full share that the endorsement carries.
func (e edge) strength() float64 {
	if e.value >= fullValue {
		return 1
	}
	return e.value / fullValue
}

// flowFromAnchors lets trust flow from the anchors along every endorsement, rooted or not.
func (n *network) flowFromAnchors(ctx context.Context, standings []standing) (*flow, error) {
	given := make([]float64, len(n.dids))
	for _, e := range n.received.items {
		given[e.issuer] += e.strength()
	}
	f := &flow{shares: make([]float64, len(n.dids))}
	next := make([]float64, len(n.dids))
	for range flowSteps {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		for agent := range n.received.count() {
			held := float64(bit(standings[agent].anchor)) + f.along(n.received.row(agent))
			next[agent] = passedOn * held / max(leastSplit, given[agent])
		}
		f.shares, next = next, f.shares
	}
	f.unit = max(typicalShare(f.shares, given), n.leastUnit(standings))
	return f, nil
}

// along adds up the trust that edges carry.
func (f *flow) along(edges []edge) float64 {
	var sum float64
	for _, e := range edges {
		sum += f.shares[e.issuer] * e.strength()
	}
	return sum
}

// into returns the flow of an agent who has received edges, in typical endorsements.
func (f *flow) into(edges []edge, anchor bool) float64 {
	return (float64(bit(anchor)) + f.along(edges)) / f.unit
}

// typicalShare returns the share below which half of all trust travels. It weighs
// endorsements by what they carry and does not count them, so a group moves it only
// as far as its part of the trust allows, however many keys it has.
func typicalShare(shares, given []float64) float64 {
	type issuer struct{ share, passed float64 }
	var issuers []issuer
	var total float64
	for agent, share := range shares {
		if passed := share * given[agent]; passed > 0 {
			issuers = append(issuers, issuer{share, passed})
			total += passed
		}
	}
	slices.SortFunc(issuers, func(a, b issuer) int {
		return cmp.Or(cmp.Compare(a.share, b.share), cmp.Compare(a.passed, b.passed))
	})
	var below float64
	for _, i := range issuers {
		below += i.passed
		if below > total/2 {
			return i.share
		}
	}
	return 0
}

// leastUnit returns 1/k², where k is the number of agents whom the anchors endorse, or
// an anchor's first share if that is less. Where the anchors endorse only a handful, one
// group can come to hold most of the trust, and could then lower the typical share by
// growing. This limit depends on nobody but the anchors.
func (n *network) leastUnit(standings []standing) float64 {
	var k float64
	for agent := range n.received.count() {
		k += float64(bit(slices.ContainsFunc(n.received.row(agent), func(e edge) bool {
			return standings[e.issuer].anchor && e.value > 0
		})))
	}
	return min(passedOn/leastSplit, 1/max(1, k*k))
}

// flowSince returns the flow of an agent whose endorsements may have changed since s was
// computed. A lapsed or weakened one counts for less at once. A new one carries nothing
// yet: its issuer's trust must first be split again, or it could be spent many times.
func (s *Scores) flowSince(one *subject) float64 {
	var lasting []edge
	if agent, ok := s.find(one.did); ok {
		before := s.received.row(agent)
		for _, e := range one.received.row(one.agent) {
			i, ok := slices.BinarySearchFunc(before, one.dids[e.issuer], func(e edge, did string) int {
				return cmp.Compare(s.dids[e.issuer], did)
			})
			if ok {
				lasting = append(lasting, edge{value: min(e.value, before[i].value), issuer: before[i].issuer})
			}
		}
	}
	return s.flow.into(lasting, s.config.isAnchor(one.did))
}
