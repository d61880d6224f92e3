package registry

import (
	"context"
	"encoding/json"
	"math"
	"time"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/store"
)

const (
	// scoreReuse ends well before an answer does, so that no answer lapses on its way.
	scoreReuse = 50 * time.Minute
	// Decay and expiry move scores even while nothing is written.
	maxGraphAge = 10 * time.Minute
)

// A wholeGraph is every agent's score as of one refresh.
type wholeGraph struct {
	scores     *score.Scores
	generation int64
	lastChange int64
	computedAt time.Time
	scored     int
	total      float64
}

// refreshScores recomputes the whole graph if anything can have moved it.
func (r *Registry) refreshScores(ctx context.Context) error {
	r.refreshing.Lock()
	defer r.refreshing.Unlock()
	lastChange, err := r.store.LastChange(ctx)
	if err != nil {
		return err
	}
	next := &wholeGraph{lastChange: lastChange, computedAt: r.now().Time}
	if old := r.graph.Load(); old != nil {
		if old.lastChange == lastChange && next.computedAt.Sub(old.computedAt).Abs() < maxGraphAge {
			return nil
		}
		next.generation = old.generation + 1
	}
	var g score.Graph
	if err := r.store.Evidence(ctx, "", next.computedAt, func(e score.Evidence) error { return g.Add(e) }); err != nil {
		return err
	}
	if next.scores, err = g.Compute(ctx, next.computedAt, r.config.ScoreOptions...); err != nil {
		return err
	}
	for result := range next.scores.All() {
		if !result.Withheld {
			next.scored++
			next.total += result.Score
		}
	}
	r.graph.Store(next)
	return nil
}

// scoreOf scores one agent from its evidence of now, and its endorsers' scores in g.
func (r *Registry) scoreOf(c *call, id string, g *wholeGraph) (score.Response, error) {
	if _, err := activeAgent(c.ctx, r.store.Reader, id); err != nil {
		return score.Response{}, err
	}
	response := score.Response{ComputedAt: c.now.Time, CacheValidUntil: c.now.Add(score.MaxResponseAge)}
	var evidence []score.Evidence
	err := r.store.Evidence(c.ctx, id, c.now.Time, func(e score.Evidence) error {
		if endorsement, ok := e.(score.Endorsement); ok {
			end := endorsement.ExpiresAt.Truncate(time.Second) // as an answer states it
			if !end.After(c.now.Time) {
				return nil
			}
			if end.Before(response.CacheValidUntil) {
				response.CacheValidUntil = end
			}
		}
		evidence = append(evidence, e)
		return nil
	})
	if err == nil {
		response.Result, err = g.scores.Rescore(id, evidence, c.now.Time)
	}
	if err != nil {
		return score.Response{}, ownFault{err}
	}
	return response, nil
}

func (r *Registry) signedScore(c *call, id string) (json.RawMessage, error) {
	g := r.graph.Load()
	return r.cache.get(c.ctx, id, c.now.Time, g, func() (*signedScore, error) {
		response, err := r.scoreOf(c, id, g)
		if err != nil {
			return nil, err
		}
		signed := &signedScore{
			from: c.now.Add(-time.Second), until: c.now.Add(min(scoreReuse, response.CacheValidUntil.Sub(c.now.Time))),
			summary: summarize(response.Result, true), generation: g.generation,
		}
		signed.body, err = r.signScore(response)
		return signed, err
	})
}

func (r *Registry) signScore(response score.Response) (json.RawMessage, error) {
	body, err := score.SignResponse(r.config.Signer, response)
	if err != nil {
		return nil, ownFault{err}
	}
	return body, nil
}

func (r *Registry) trustScore(c *call) (any, error) {
	id, requester := c.path("did"), c.query.Get("requester")
	if requester == "" {
		return r.signedScore(c, id)
	}
	// The bonus tells whom the requester deals with, so it is the requester's to ask for.
	if err := r.identify(c); err != nil {
		return nil, err
	}
	if err := c.actsFor(requester); err != nil {
		return nil, err
	}
	response, err := r.scoreOf(c, id, r.graph.Load())
	if err != nil {
		return nil, err
	}
	relation, err := r.relation(c, requester, id, "")
	if err != nil {
		return nil, err
	}
	response.Requester, response.GraphBonus = requester, relation.Bonus()
	return r.signScore(response)
}

func (r *Registry) stats(c *call) (any, error) {
	n, err := r.store.Counts(c.ctx)
	g := r.graph.Load()
	var average *float64
	if g.scored > 0 {
		rounded := math.Round(10*g.total/float64(g.scored)) / 10
		average = &rounded
	}
	return map[string]any{
		"total_agents": n["agents"], "active_agents": n["agents"] - n["deactivated"],
		"total_endorsements": n["endorsements"], "total_interactions": n["interactions"],
		"total_revocations": n["revocations"], "total_violations": n["violations"], "total_reversals": n["reversals"],
		"published_batches": n["published"], "pending_batches": n["batches"] - n["published"],
		"scored_agents": g.scored, "average_score": average, "scores_refreshed_at": g.computedAt,
	}, err
}

type seed struct {
	DID          string    `json:"did"`
	Weight       *float64  `json:"bootstrap_weight"`
	RegisteredAt time.Time `json:"registered_at,omitzero"`
}

func seedItem(a store.Agent) (int64, seed) {
	return a.Seq, seed{a.DID, &a.Bootstrap, a.RegisteredAt.Time}
}

func checkBootstrap(weight *float64) error {
	if weight == nil || *weight < 0 || *weight > 100 {
		return malformed.errorf("bootstrap_weight must be a number from 0 to 100")
	}
	return nil
}

func (r *Registry) setSeed(c *call) (any, error) {
	var request seed
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	if err := checkBootstrap(request.Weight); err != nil {
		return nil, err
	}
	return &request, r.write(c.ctx, func(w *store.Writer) error {
		agent, err := activeAgent(c.ctx, w.Reader, request.DID)
		if err != nil {
			return err
		}
		request.RegisteredAt = agent.RegisteredAt.Time
		return w.SetBootstrap(c.ctx, agent.DID, *request.Weight)
	})
}

func (r *Registry) seeds(c *call) (any, error) {
	return paged(c, func(p store.Page) ([]store.Agent, error) { return r.store.Seeds(c.ctx, p) }, seedItem)
}
