package moltgraph

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const (
	halfLife        = 45 * 24 * time.Hour
	farWeight       = 0.5 // of an edge that closes a path of three
	maxPaths        = 50  // of each indirect length
	fullConfidence  = 10  // paths
	bonusConfidence = 0.3
	maxBonus        = 10
)

// A Result says how To has performed as seen from From. It does not tell how long
// the indirect paths were, which would give away who deals with whom.
type Result struct {
	From string `json:"from_did"`
	To   string `json:"to_did"`
	// Score is the weighted mean outcome, from 0 to 1 in three decimals. It is nil if
	// no path leads from From to To.
	Score *float64 `json:"score"`
	// Confidence is a tenth for each path, up to 1.
	Confidence float64 `json:"confidence"`
	// DirectScore is Score over From's own DirectCount dealings with To.
	DirectScore *float64 `json:"direct_score"`
	DirectCount int      `json:"direct_count"`
	// NeighborhoodCount is the number of indirect paths that count.
	NeighborhoodCount int       `json:"neighbourhood_count"`
	Context           string    `json:"context,omitempty"`
	ComputedAt        time.Time `json:"computed_at"`
}

// Bonus returns the graph bonus: Score × 10 × Confidence, or 0 unless the confidence
// is above 0.3. It is reported beside a trust score and is no part of it.
func (r Result) Bonus() float64 {
	if r.Score == nil || !(*r.Score > 0 && r.Confidence > bonusConfidence) {
		return 0
	}
	return round(min(1, *r.Score) * maxBonus * min(1, r.Confidence))
}

// Score averages the outcomes of the edges into to, once for each path from from
// that they close. An edge loses half its weight every 45 days. It weighs in full at
// the end of a path of one or two edges, and half at the end of three. Of each
// indirect length the 50 paths with the newest last edges count.
//
// A context that is not empty filters the last edges. The outcomes of earlier edges
// play no part, no path visits an agent twice, and edges after now are ignored.
func (g *Graph) Score(from, to, context string, now time.Time) Result {
	r := Result{From: from, To: to, Context: context, ComputedAt: now.UTC()}
	if g == nil {
		return r
	}
	g.mu.RLock()
	defer g.mu.RUnlock()
	a, b, t := g.agents[from], g.agents[to], now.UnixMicro()
	if a == nil || b == nil || a == b {
		return r
	}

	var direct, indirect []*link
	for _, l := range newestFirst(b.in, t) {
		switch {
		case context != "" && l.context != context:
		case l.from == a:
			direct = append(direct, l)
		default:
			indirect = append(indirect, l)
		}
	}
	near := map[*agent]int{} // the number of edges from a to each agent
	for _, l := range a.out {
		if l.at <= t && l.to != b {
			near[l.to]++
		}
	}
	far := map[*agent]int{} // the number of paths of two, filled as needed
	pathsOfTwo := func(via *agent) int {
		n, known := far[via]
		if !known {
			for _, l := range via.in {
				if l.at <= t {
					n = min(maxPaths, n+near[l.from])
				}
			}
			far[via] = n
		}
		return n
	}

	samples := samplesOf(direct)
	r.DirectScore, r.DirectCount = mean(samples), len(direct)
	collect := func(weight float64, pathsTo func(*agent) int) {
		left := maxPaths
		for i := 0; i < len(indirect) && left > 0; i++ {
			if n := min(left, pathsTo(indirect[i].from)); n > 0 {
				samples = append(samples, sample{indirect[i], weight * float64(n)})
				left -= n
			}
		}
		r.NeighborhoodCount += maxPaths - left
	}
	collect(1, func(via *agent) int { return near[via] })
	collect(farWeight, pathsOfTwo)
	r.Score = mean(samples)
	r.Confidence = min(1, float64(r.DirectCount+r.NeighborhoodCount)/fullConfidence)
	return r
}

// A Neighbor is an agent with whom another has dealt directly.
type Neighbor struct {
	DID string `json:"did"`
	// Score is the decayed mean outcome of Count dealings, the last of them at Last.
	Score float64   `json:"score"`
	Count int       `json:"count"`
	Last  time.Time `json:"last_interaction_at"`
}

// Neighbors returns the agents at the ends of did's edges whose direct score is at
// least minScore, best first.
func (g *Graph) Neighbors(did string, minScore float64, now time.Time) []Neighbor {
	list := []Neighbor{}
	if g == nil {
		return list
	}
	g.mu.RLock()
	defer g.mu.RUnlock()
	byAgent := map[*agent][]*link{}
	if a := g.agents[did]; a != nil {
		for _, l := range newestFirst(a.out, now.UnixMicro()) {
			byAgent[l.to] = append(byAgent[l.to], l)
		}
	}
	for b, links := range byAgent {
		if score := *mean(samplesOf(links)); score >= minScore {
			list = append(list, Neighbor{b.did, score, len(links), time.UnixMicro(links[0].at).UTC()})
		}
	}
	slices.SortFunc(list, func(a, b Neighbor) int { return cmp.Or(cmp.Compare(b.Score, a.Score), cmp.Compare(a.DID, b.DID)) })
	return list
}

// newestFirst copies the links up to now. In a tie the worse outcome comes first, so
// that a cut keeps it.
func newestFirst(links []*link, now int64) []*link {
	links = slices.DeleteFunc(slices.Clone(links), func(l *link) bool { return l.at > now })
	slices.SortFunc(links, func(a, b *link) int {
		return cmp.Or(cmp.Compare(b.at, a.at), cmp.Compare(a.outcome, b.outcome), cmp.Compare(a.from.did, b.from.did))
	})
	return links
}

type sample struct {
	*link
	weight float64
}

func samplesOf(links []*link) []sample {
	samples := make([]sample, len(links))
	for i, l := range links {
		samples[i] = sample{l, 1}
	}
	return samples
}

// mean measures ages from the newest sample. That scales all weights alike, and
// keeps very old ones from vanishing into 0/0.
func mean(samples []sample) *float64 {
	if len(samples) == 0 {
		return nil
	}
	newest := slices.MaxFunc(samples, func(a, b sample) int { return cmp.Compare(a.at, b.at) }).at
	var sum, weights float64
	for _, s := range samples {
		w := s.weight * math.Exp2(float64(s.at-newest)/float64(halfLife.Microseconds()))
		sum += w * s.outcome
		weights += w
	}
	score := round(sum / weights)
	return &score
}

func round(v float64) float64 { return math.Round(v*1000) / 1000 }
