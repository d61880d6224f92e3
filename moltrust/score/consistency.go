package score

import (
	"cmp"
	"math"
	"slices"
)

// A dealing is an interaction as it counts for one agent.
type dealing struct {
	at        int64
	outcome   uint8
	singleSig bool
}

// dealings returns each agent's interactions, oldest first. Of those at one moment,
// the worst bilateral one comes last.
func (g *Graph) dealings(s *snapshot, rank []uint32) rows[dealing] {
	repeat := g.repeatedInteractions(s.now)
	out := groupRows(len(s.dids), func(yield func(uint32, dealing) bool) {
		for i, e := range g.interactions.all {
			if e.at > s.now || repeat[i] {
				continue
			}
			d := dealing{e.at, e.outcome, e.singleSig}
			if !yield(rank[e.initiator], d) || !e.singleSig && !yield(rank[e.responder], d) {
				return
			}
		}
	})
	for agent := range out.count() {
		slices.SortFunc(out.row(agent), func(a, b dealing) int {
			return cmp.Or(cmp.Compare(a.at, b.at), cmp.Compare(bit(b.singleSig), bit(a.singleSig)), cmp.Compare(b.outcome, a.outcome))
		})
	}
	return out
}

// repeatedInteractions marks all but one of the interactions that share an id and
// both parties. The one kept is bilateral if any is, and has the worst outcome.
// An id is no one's to claim, so another pair's use of it hides nothing.
func (g *Graph) repeatedInteractions(now int64) []bool {
	byID := groupRows(g.ids.len(), func(yield func(uint32, uint32) bool) {
		for i, e := range g.interactions.all {
			if e.id != none && e.at <= now && !yield(e.id, i) {
				return
			}
		}
	})
	parties := func(i uint32) uint64 {
		e := g.interactions.at(i)
		return uint64(e.initiator)<<32 | uint64(e.responder)
	}
	repeat := make([]bool, g.interactions.len)
	for id := range byID.count() {
		row := byID.row(id)
		slices.SortFunc(row, func(i, j uint32) int {
			a, b := g.interactions.at(i), g.interactions.at(j)
			return cmp.Or(cmp.Compare(parties(i), parties(j)), cmp.Compare(bit(a.singleSig), bit(b.singleSig)),
				cmp.Compare(a.outcome, b.outcome), cmp.Compare(a.at, b.at))
		})
		for i := 1; i < len(row); i++ {
			repeat[row[i]] = parties(row[i]) == parties(row[i-1])
		}
	}
	return repeat
}

// spread sums outcomes in integers, so it is exact in any order.
type spread struct{ n, sum, squares int64 }

// add counts d once for a sign of 1, and takes it out again for -1.
func (s *spread) add(d dealing, sign int64) {
	v := int64(d.outcome)
	s.n += sign
	s.sum += sign * v
	s.squares += sign * v * v
}

func (s *spread) consistency() float64 {
	n, sum := float64(s.n), float64(s.sum)
	return 1 - math.Sqrt(max(0, n*float64(s.squares)-sum*sum))/n/100
}

// lastAnomaly slides a window and the baseline before it over dealings, up to now.
// It returns the last moment at which their contents changed to an anomaly.
func lastAnomaly(dealings []dealing, now int64, p *Params) (at int64, found bool) {
	// A dealing enters the window, passes into the baseline and leaves, at these ages.
	ages := [3]int64{0, p.AnomalyWindow.Microseconds(), (p.AnomalyWindow + p.AnomalyBaseline).Microseconds()}
	var next [3]int
	var stage [2]spread // the window and the baseline
	for next[2] < len(dealings) {
		t := int64(math.MaxInt64)
		for k, i := range next {
			if i < len(dealings) {
				t = min(t, dealings[i].at+ages[k])
			}
		}
		if t > now {
			break
		}
		for k := range next {
			for ; next[k] < len(dealings) && dealings[next[k]].at+ages[k] == t; next[k]++ {
				if k > 0 {
					stage[k-1].add(dealings[next[k]], -1)
				}
				if k < len(stage) {
					stage[k].add(dealings[next[k]], 1)
				}
			}
		}
		// The margin keeps a drop of exactly the limit, such as 1 - 0.7, from rounding over it.
		if stage[0].n > 0 && stage[1].n > 0 && stage[1].consistency()-stage[0].consistency() > p.AnomalyDrop+1e-12 {
			at, found = t, true
		}
	}
	return at, found
}
