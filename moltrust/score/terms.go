package score

import (
	"cmp"
	"math"
	"slices"
)

// terms is what is known of one agent. Only direct and propagated depend on other
// agents' scores.
type terms struct {
	Breakdown
	bounds
	consistency, similarity float64
	anomalyAt               int64
	endorsers, peer         uint32
	bilateral, singleSig    uint32
	violations              uint32
	withheld, anomaly       bool
	seeded                  bool // whether it ever had a bootstrap weight
}

// terms computes whatever depends on the agent's own evidence and, in bounded scores,
// on the standings of all agents.
func (s *snapshot) terms(agent uint32, edges []edge, standings []standing, c *config) terms {
	p := &c.Params
	t := terms{endorsers: uint32(countIssuers(edges)), peer: none, bounds: unbounded}
	t.addFacts(s, agent, edges, p)
	t.addDealings(s.dealings.row(agent), s.now, p)
	if c.bounded {
		t.bounds = boundsOf(agent, edges, standings, s.dealings.row(agent))
	}
	t.CrossVertical = verticalBonus(edges, t.seeded, p)
	t.withheld = !c.qualifies(int(t.endorsers), t.flow) && t.Bootstrap == 0
	return t
}

// addFacts applies bootstraps, imports and violations.
func (t *terms) addFacts(s *snapshot, agent uint32, edges []edge, p *Params) {
	facts := s.facts.row(agent)
	// Facts of one topic compete: the bootstraps, one system's imports, one violation's repeats.
	topic := func(f factRow) uint64 {
		if f.kind == kindViolation {
			return uint64(f.kind)<<32 | uint64(f.id)
		}
		return uint64(f.kind)<<32 | uint64(f.label)
	}
	slices.SortFunc(facts, func(a, b factRow) int {
		return cmp.Or(cmp.Compare(topic(a), topic(b)), cmp.Compare(bit(b.reversed), bit(a.reversed)),
			cmp.Compare(b.at, a.at), cmp.Compare(a.value, b.value), cmp.Compare(b.label, a.label))
	})
	var abuses uint32
	for i, f := range facts {
		unnamed := f.kind == kindViolation && f.id == none
		if f.reversed || i > 0 && topic(f) == topic(facts[i-1]) && !unnamed {
			continue
		}
		age := float64(s.now - f.at)
		switch f.kind {
		case kindBootstrap:
			t.seeded = true
			t.Bootstrap = f.value * bootstrapLeft(age, edges, p)
		case kindImport:
			t.Imported = max(t.Imported, 100*p.ImportWeight*f.value*math.Exp2(-age/float64(p.ImportHalfLife.Microseconds())))
		default:
			t.violations++
			abuses += bit(s.labels[f.label] == "authorization-abuse")
		}
	}
	t.Violation = float64(abuses)*p.AbusePenalty + float64(t.violations-abuses)*p.ViolationPenalty
}

// bootstrapLeft is 1 - age/period - organic/target, over a common denominator:
// 1 - 63/90 - 3/10 must be 0 and not 5e-17, which would publish a score.
func bootstrapLeft(age float64, edges []edge, p *Params) float64 {
	var organic float64
	for _, e := range edges {
		organic += float64(bit(e.organic()))
	}
	period, target := float64(p.BootstrapPeriod.Microseconds()), float64(p.BootstrapEndorsements)
	return max(0, (period*(target-organic)-age*target)/(period*target))
}

func (t *terms) addDealings(dealings []dealing, now int64, p *Params) {
	if len(dealings) == 0 {
		return
	}
	var all spread
	for _, d := range dealings {
		all.add(d, 1)
		t.singleSig += bit(d.singleSig)
	}
	t.bilateral = uint32(len(dealings)) - t.singleSig
	t.Interaction = min(float64(t.bilateral)*p.BilateralBonus+float64(t.singleSig)*p.OneSidedBonus, p.MaxInteractionBonus)
	t.consistency = all.consistency()
	t.anomalyAt, t.anomaly = lastAnomaly(dealings, now, p)
}

// verticals appends the distinct verticals of edges to list, in order.
func verticals(list []uint32, edges []edge, organicOnly bool) []uint32 {
	for _, e := range edges {
		if (e.organic() || !organicOnly) && !slices.Contains(list[:min(len(list), 8)], e.vertical()) {
			list = append(list, e.vertical())
		}
	}
	slices.Sort(list)
	return slices.Compact(list)
}

func verticalBonus(edges []edge, seeded bool, p *Params) float64 {
	var buffer [16]uint32
	return min(float64(len(verticals(buffer[:0], edges, seeded)))*p.VerticalBonus, p.MaxVerticalBonus)
}

func (t *terms) setPeer(m match, p *Params) {
	t.peer, t.similarity = m.peer, m.similarity
	t.Sybil = p.SybilWeight * max(0, m.similarity-p.SybilThreshold)
}

// weigh computes the direct and propagated scores from the endorsers' scores.
func (c *config) weigh(edges []edge, scores []float64, standings []standing) (direct, propagated float64) {
	var weighted, weights, sum, endorsers float64
	last := uint32(none)
	for _, e := range edges {
		say := c.say(e, standings)
		w := say * scores[e.issuer]
		weighted += w * e.value
		weights += w
		if e.issuer != last {
			sum += w
			endorsers += say
			last = e.issuer
		}
	}
	if weights == 0 {
		return 0, 0
	}
	return weighted / weights * 100, min(100, sum/endorsers)
}

// total is the score that t adds up to.
func (t *terms) total(p *Params) float64 {
	formula := p.DirectWeight*t.Direct + p.PropagatedWeight*t.Propagated + p.CrossVerticalWeight*t.CrossVertical +
		t.Interaction - t.Sybil
	return max(0, max(min(100, t.limit(max(0, formula))+t.Bootstrap), t.limit(t.Imported))-t.Violation)
}
