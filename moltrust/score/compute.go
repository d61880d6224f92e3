package score

import (
	"context"
	"iter"
	"math"
	"slices"
	"strconv"
	"time"
)

// Scores is the result of scoring a graph at one moment. It never changes, is safe
// for concurrent use and keeps no hold on the [Graph]. The zero Scores has no agents.
type Scores struct {
	network
	config    config
	at        time.Time
	counted   rows[edge] // received, less the endorsements of agents who are not rooted
	rooted    []bool     // nil without anchors
	standings []standing // likewise
	flow      *flow      // nil unless the scores are bounded
	terms     []terms
	peers     *peerIndex
	// weights are the scores that the last round read, so that every result is
	// exactly a function of them.
	weights   []float64
	rounds    int
	converged bool
}

// Compute scores every agent as of now, ignoring evidence that is dated later.
//
// Scores depend on each other, so they are found in rounds: everyone starts at 10
// and is recomputed from the round before, until no score moves. If they never
// settle, the last round stands and [Scores.Converged] is false.
func (g *Graph) Compute(ctx context.Context, now time.Time, opts ...Option) (*Scores, error) {
	c, err := newConfig(opts)
	if err != nil {
		return nil, err
	}
	if err := checkTime("now", now); err != nil {
		return nil, err
	}
	if g == nil {
		g = new(Graph)
	}
	c.progress("sorting evidence")
	snap := g.snapshot(now, &c)
	s := &Scores{network: snap.network, config: c, at: now, counted: snap.received}
	if c.anchored {
		if err := s.findStandings(ctx); err != nil {
			return nil, err
		}
		s.rooted = s.root(&c, s.standings)
		s.counted = s.receivedFrom(s.rooted)
	}

	c.progress("comparing endorsers")
	s.peers = c.peerIndex(&s.counted)
	matches, err := s.peers.all(ctx)
	if err != nil {
		return nil, err
	}
	s.terms = make([]terms, len(s.dids))
	for agent := range s.counted.count() {
		s.terms[agent] = snap.terms(agent, s.counted.row(agent), s.standings, &c)
		s.terms[agent].setPeer(matches[agent], &c.Params)
	}
	if err := s.iterate(ctx); err != nil {
		return nil, err
	}
	return s, nil
}

// findStandings marks the anchors and, in bounded scores, finds every agent's flow.
func (s *Scores) findStandings(ctx context.Context) (err error) {
	s.standings = make([]standing, len(s.dids))
	for _, did := range s.config.anchors {
		if agent, ok := s.find(did); ok {
			s.standings[agent].anchor = true
		}
	}
	if !s.config.bounded {
		return nil
	}
	s.config.progress("following trust from the anchors")
	s.flow, err = s.flowFromAnchors(ctx, s.standings)
	if err != nil {
		return err
	}
	for agent := range s.received.count() {
		s.standings[agent].flow = s.flow.into(s.received.row(agent), s.standings[agent].anchor)
	}
	return nil
}

func (c *config) peerIndex(received *rows[edge]) *peerIndex {
	return newPeerIndex(received, c.MinEndorsers, min(c.SybilThreshold, c.SybilFlagThreshold))
}

func (s *Scores) iterate(ctx context.Context) error {
	p := &s.config.Params
	s.weights = slices.Repeat([]float64{p.WithheldScore}, len(s.dids))
	next := slices.Clone(s.weights)
	for s.rounds = 1; ; s.rounds++ {
		if err := ctx.Err(); err != nil {
			return err
		}
		s.config.progress("round " + strconv.Itoa(s.rounds))
		var moved float64
		for agent := range s.counted.count() {
			t := &s.terms[agent]
			t.Direct, t.Propagated = s.config.weigh(s.counted.row(agent), s.weights, s.standings)
			if !t.withheld {
				next[agent] = t.total(p)
				moved = max(moved, math.Abs(next[agent]-s.weights[agent]))
			}
		}
		s.converged = moved < p.Tolerance || moved == 0
		if s.converged || s.rounds == p.MaxRounds {
			return nil
		}
		s.weights, next = next, s.weights
	}
}

// orEmpty lets a nil *Scores act as the zero one.
func (s *Scores) orEmpty() *Scores {
	if s == nil {
		return new(Scores)
	}
	return s
}

// Len returns the number of agents, with a score or without.
func (s *Scores) Len() int { return len(s.orEmpty().dids) }

// Time returns the moment for which the scores were computed.
func (s *Scores) Time() time.Time { return s.orEmpty().at }

// Method returns the name of the computation method, such as [MethodReference].
func (s *Scores) Method() string { return s.orEmpty().config.method }

// Anchors returns the DIDs of the trust anchors that [WithAnchors] named, sorted. For
// chain anchors, see [github.com/molt-go/molt/moltrust/anchor].
func (s *Scores) Anchors() []string { return slices.Clone(s.orEmpty().config.anchors) }

// Params returns the constants with which the scores were computed.
func (s *Scores) Params() Params { return s.orEmpty().config.Params }

// Rounds returns the number of rounds that were run.
func (s *Scores) Rounds() int { return s.orEmpty().rounds }

// Converged reports whether the scores had stopped moving by the last round.
func (s *Scores) Converged() bool { return s.orEmpty().converged }

// Lookup returns an agent's result. If the evidence does not name the agent, ok is
// false and the result is withheld.
func (s *Scores) Lookup(did string) (result Result, ok bool) {
	s = s.orEmpty()
	agent, ok := s.find(did)
	if !ok {
		return s.config.unnamed(did), false
	}
	return s.config.result(did, &s.terms[agent]), true
}

// All yields every agent's result, in the order of their DIDs.
func (s *Scores) All() iter.Seq[Result] {
	s = s.orEmpty()
	return func(yield func(Result) bool) {
		for agent, did := range s.dids {
			if !yield(s.config.result(did, &s.terms[agent])) {
				return
			}
		}
	}
}
