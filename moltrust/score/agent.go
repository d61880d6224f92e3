package score

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/molt-go/molt/moltrust/internal/fault"
)

// Rescore scores one agent as of now from evidence, which must be all that concerns
// it. Its endorsers' scores, their rootedness and its peers' endorsers are taken
// from s, as are the options. An endorser whom s does not know counts as withheld.
//
// Given the evidence and time behind s, the result is that of [Scores.Lookup], bit
// for bit. The cost follows the size of evidence, not of the graph.
//
// In bounded scores, an endorsement that s does not know adds no [Result.Flow] until
// the next [Graph.Compute], while one that has lapsed takes its flow away at once.
func (s *Scores) Rescore(did string, evidence []Evidence, now time.Time) (Result, error) {
	if s == nil || s.peers == nil {
		return Result{Withheld: true}, errors.New("score: Rescore needs scores made by Graph.Compute")
	}
	c := &s.config
	one, err := newSubject(did, evidence, now, c, func(endorser string) knownEndorser {
		agent, ok := s.find(endorser)
		if !ok {
			return knownEndorser{score: c.WithheldScore}
		}
		return knownEndorser{s.weights[agent], s.terms[agent].flow, c.anchored && s.rooted[agent]}
	})
	if err != nil {
		return Result{Withheld: true}, err
	}
	if c.bounded && one.named {
		one.standings[one.agent].flow = s.flowSince(one)
	}
	return one.result(c, func() match {
		var tokens []uint32
		for issuer := range issuers(one.counted.row(one.agent)) {
			var token uint32
			if agent, ok := s.find(one.dids[issuer]); ok {
				token = s.peers.token[agent]
			}
			tokens = append(tokens, token)
		}
		slices.Sort(tokens)
		self, ok := s.find(did)
		if !ok {
			self = none
		}
		return s.peers.newSearch().nearest(tokens, self)
	}), nil
}

// ComputeAgent scores one agent as of now from the evidence that concerns it and
// the known results of its endorsers, by DID, of which it reads Score, Withheld,
// Flow and Rooted. An endorser who is not in known counts as withheld and not rooted.
// A known result that names another Method than opts give is refused.
//
// The sybil term is that of the agent's own result in known, or follows from a peer
// whose endorsements are in evidence too, whichever is higher. [Scores.Rescore]
// compares the agent afresh with a whole graph.
//
// In bounded scores the agent's Flow is that of its own result in known, since only a
// whole graph shows it. Without one the agent has no score by endorsement.
func ComputeAgent(did string, evidence []Evidence, known map[string]Result, now time.Time, opts ...Option) (Result, error) {
	c, err := newConfig(opts)
	if err != nil {
		return Result{Withheld: true}, err
	}
	bad := c.checkKnown(did, known[did])
	one, err := newSubject(did, evidence, now, &c, func(endorser string) knownEndorser {
		r, ok := known[endorser]
		bad = cmp.Or(bad, c.checkKnown(endorser, r))
		if !ok || r.Withheld {
			return knownEndorser{c.WithheldScore, r.Flow, r.Rooted}
		}
		return knownEndorser{r.Score, r.Flow, r.Rooted}
	})
	if err := cmp.Or(err, bad); err != nil {
		return Result{Withheld: true}, err
	}
	if c.bounded && one.named {
		one.standings[one.agent].flow = known[did].Flow
	}
	return one.result(&c, func() match {
		peers := c.peerIndex(&one.counted)
		m := peers.newSearch().nearest(peers.sets.row(peers.setOf[one.agent]), one.agent)
		m.similarity = max(m.similarity, c.similarityOf(known[did]))
		return m
	}), nil
}

func (c *config) checkKnown(did string, r Result) error {
	switch {
	case r.Method != "" && r.Method != c.method:
		return fault.Malformed("known", "the score of %s is by the method %s, want %q", quote([]byte(did)), quote([]byte(r.Method)), c.method)
	case !r.Withheld && !within(r.Score, 0, 100):
		return fault.Malformed("known", "the score of %s is %v, want 0 to 100", quote([]byte(did)), r.Score)
	case !within(r.Similarity, 0, 1):
		return fault.Malformed("known", "the similarity of %s is %v, want 0 to 1", quote([]byte(did)), r.Similarity)
	case !within(r.Flow, 0, math.MaxFloat64):
		return fault.Malformed("known", "the flow of %s is %v, want 0 or more", quote([]byte(did)), r.Flow)
	}
	return nil
}

// similarityOf works back from the penalty for a result from a [Response], which
// carries no similarity. Rounding keeps 0.8 from landing above the flag's threshold.
func (c *config) similarityOf(r Result) float64 {
	if r.Similarity == 0 && r.Breakdown.Sybil > 0 && c.SybilWeight > 0 {
		return min(1, round(c.SybilThreshold+r.Breakdown.Sybil/c.SybilWeight, 1e9))
	}
	return r.Similarity
}

// A subject is one agent amid its own evidence.
type subject struct {
	*snapshot
	did       string
	agent     uint32
	named     bool // whether the evidence names it
	counted   rows[edge]
	weights   []float64
	standings []standing
}

// A knownEndorser is what an earlier computation found of an endorser.
type knownEndorser struct {
	score, flow float64
	rooted      bool
}

func newSubject(did string, evidence []Evidence, now time.Time, c *config,
	lookup func(did string) knownEndorser,
) (*subject, error) {
	if err := cmp.Or(checkText("did", []byte(did), maxDIDBytes), checkTime("now", now)); err != nil {
		return nil, err
	}
	var g Graph
	if err := g.Add(evidence...); err != nil {
		return nil, err
	}
	s := &subject{snapshot: g.snapshot(now, c), did: did}
	s.agent, s.named = s.find(did)
	s.weights, s.standings = make([]float64, len(s.dids)), make([]standing, len(s.dids))
	counts, asked := make([]bool, len(s.dids)), make([]bool, len(s.dids))
	for _, e := range s.received.items {
		if i := e.issuer; !asked[i] {
			known, anchor := lookup(s.dids[i]), c.isAnchor(s.dids[i])
			s.weights[i], s.standings[i] = known.score, standing{known.flow, anchor}
			counts[i], asked[i] = !c.anchored || known.rooted || anchor, true
		}
	}
	s.counted = s.receivedFrom(counts)
	return s, nil
}

// result calls nearest only if the agent has enough endorsers to be compared.
func (s *subject) result(c *config, nearest func() match) Result {
	if !s.named {
		return c.unnamed(s.did)
	}
	edges := s.counted.row(s.agent)
	t := s.terms(s.agent, edges, s.standings, c)
	if int(t.endorsers) >= c.MinEndorsers {
		t.setPeer(nearest(), &c.Params)
	}
	t.Direct, t.Propagated = c.weigh(edges, s.weights, s.standings)
	return c.result(s.did, &t)
}
