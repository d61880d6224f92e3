package score

import (
	"cmp"
	"slices"
	"time"
)

// An Explanation says why an agent has its score.
type Explanation struct {
	Result Result `json:"result"`
	// Terms are the steps from zero to the score, in order. Their points add up to
	// it, or to what it would be if it were not withheld.
	Terms []Term `json:"terms"`
	// Endorsers are those who count, the weightiest first.
	Endorsers []Endorser `json:"endorsers"`
	// Unrooted is the number of endorsers who do not count in an anchored or bounded score.
	Unrooted int `json:"unrooted_endorsers"`
	// Verticals are those that earn the cross-vertical bonus, sorted.
	Verticals []string `json:"verticals"`
	// Bilateral, OneSided and Violations count the agent's interactions and its
	// unreversed violations.
	Bilateral  int `json:"bilateral_interactions"`
	OneSided   int `json:"single_sig_interactions"`
	Violations int `json:"violations"`
	// Peer is the agent behind a sybil penalty or flag, or nil.
	Peer *Peer `json:"peer"`
	// AnomalyAt is the last time that a change in the agent's recent outcomes raised
	// the anomaly flag. It is zero without that flag.
	AnomalyAt time.Time `json:"anomaly_at,omitzero"`
}

// A Term is one step in the sum of a score.
type Term struct {
	// Name is a member of [Breakdown] as JSON spells it, or "clamp" for the step
	// that keeps the sum from 0 to 100. In bounded scores it can also be "score_ceiling"
	// or "conduct".
	Name  string  `json:"name"`
	Value float64 `json:"value"`
	// Points is what the step adds. An import adds only what it takes to reach it.
	Points float64 `json:"points"`
}

// An Endorser is one agent's part in another's score.
type Endorser struct {
	DID string `json:"did"`
	// Score is the score with which the endorser counts: 10 if its own is Withheld.
	Score     float64  `json:"score"`
	Withheld  bool     `json:"withheld"`
	Verticals []string `json:"verticals"`
	// Points is the endorser's share of the direct and propagated terms' points.
	Points float64 `json:"points"`
	// Flow and Backing are, in bounded scores, the endorser's parts of those of the [Result].
	// Flow also comes from endorsers who are not rooted, and from being a trust anchor.
	Flow    float64 `json:"anchor_flow,omitempty"`
	Backing float64 `json:"backing,omitempty"`
}

// A Peer is the agent whose endorsers are most like another's.
type Peer struct {
	DID        string  `json:"did"`
	Similarity float64 `json:"similarity"`
	// Shared is the number of endorsers that the two have in common.
	Shared int `json:"shared_endorsers"`
}

// Explain explains an agent's score. If the evidence does not name the agent, ok
// is false and the result is withheld.
func (s *Scores) Explain(did string) (e Explanation, ok bool) {
	if e.Result, ok = s.Lookup(did); !ok {
		return e, false
	}
	agent, _ := s.find(did)
	t, edges := &s.terms[agent], s.counted.row(agent)
	e.Terms = t.steps(&s.config.Params)
	e.Endorsers = s.endorsers(edges, t)
	e.Unrooted = countIssuers(s.received.row(agent)) - int(t.endorsers)
	e.Verticals = s.labelsOf(verticals(nil, edges, t.seeded))
	e.Bilateral, e.OneSided, e.Violations = int(t.bilateral), int(t.singleSig), int(t.violations)
	if t.peer != none {
		// J = shared / (n + m - shared), solved for shared.
		sizes := float64(t.endorsers + s.terms[t.peer].endorsers)
		e.Peer = &Peer{s.dids[t.peer], t.similarity, int(round(t.similarity*sizes/(1+t.similarity), 1))}
	}
	if t.anomaly {
		e.AnomalyAt = time.UnixMicro(t.anomalyAt).UTC()
	}
	return e, true
}

// steps retraces total.
func (t *terms) steps(p *Params) []Term {
	var steps []Term
	var sum float64
	add := func(name string, value, points float64) {
		steps = append(steps, Term{name, value, points})
		sum += points
	}
	clamp := func(to float64) {
		if to != sum {
			add("clamp", to, to-sum)
		}
	}
	add("direct_score", t.Direct, p.DirectWeight*t.Direct)
	add("propagated_score", t.Propagated, p.PropagatedWeight*t.Propagated)
	add("cross_vertical_bonus", t.CrossVertical, p.CrossVerticalWeight*t.CrossVertical)
	add("interaction_bonus", t.Interaction, t.Interaction)
	add("sybil_penalty", t.Sybil, 0-t.Sybil)
	clamp(max(0, sum))
	if sum > t.ceiling {
		add("score_ceiling", t.ceiling, t.ceiling-sum)
	}
	if t.conduct < 1 {
		add("conduct", t.conduct, sum*t.conduct-sum)
	}
	add("bootstrap_contribution", t.Bootstrap, t.Bootstrap)
	clamp(min(100, sum))
	add("imported_contribution", t.Imported, max(0, t.limit(t.Imported)-sum))
	add("violation_penalty", t.Violation, 0-t.Violation)
	clamp(max(0, sum))
	return steps
}

func (s *Scores) endorsers(edges []edge, t *terms) []Endorser {
	var weights, voices float64
	for given := range runs(edges, sameIssuer) {
		voices += s.config.say(given[0], s.standings)
		for _, e := range given {
			weights += s.config.say(e, s.standings) * s.weights[e.issuer]
		}
	}
	list := make([]Endorser, 0, t.endorsers)
	for given := range runs(edges, sameIssuer) {
		issuer := given[0].issuer
		score := s.weights[issuer]
		var points float64
		if w := s.config.say(given[0], s.standings) * score; w > 0 {
			points = s.config.PropagatedWeight * w / voices
			for _, e := range given {
				points += s.config.DirectWeight * 100 * e.value * (w / weights)
			}
		}
		endorser := Endorser{
			DID: s.dids[issuer], Score: score, Withheld: s.terms[issuer].withheld,
			Verticals: s.labelsOf(verticals(nil, given, false)), Points: points,
		}
		if s.config.bounded {
			endorser.Flow, endorser.Backing = s.flow.into(given, false), backingBy(given, s.standings)
		}
		list = append(list, endorser)
	}
	slices.SortStableFunc(list, func(a, b Endorser) int { return cmp.Compare(b.Points, a.Points) })
	return list
}

func (n *network) labelsOf(numbers []uint32) []string { return pick(n.labels, numbers) }

func pick(list []string, indexes []uint32) []string {
	out := make([]string, len(indexes))
	for i, index := range indexes {
		out[i] = list[index]
	}
	return out
}
