// Package scores computes, signs and caches trust scores, and answers queries of the MoltGraph.
package scores

import (
	"context"
	"encoding/json"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
)

// Handlers serve the routes for scores.
type Handlers struct {
	*core.Registry

	refreshing sync.Mutex
	graph      atomic.Pointer[wholeGraph]
	cache      *scoreCache
}

// New scores the graph once, so that the first answer is already right.
func New(ctx context.Context, r *core.Registry) (*Handlers, error) {
	h := &Handlers{Registry: r, cache: newScoreCache(r.Store)}
	if err := h.agreeOnModel(ctx); err != nil {
		return nil, err
	}
	return h, h.Refresh(ctx)
}

const (
	// scoreReuse ends well before an answer does, so that no answer lapses on its way.
	scoreReuse = 50 * time.Minute
	// Decay and expiry move scores even while nothing is written.
	maxGraphAge = 10 * time.Minute
)

// Signed returns an agent's signed score, from the cache if it still holds.
func (h *Handlers) Signed(c *api.Call, id string) (json.RawMessage, error) {
	g := h.graph.Load()
	return h.cache.get(c.Ctx, id, c.Now.Time, g, func() (*signedScore, error) {
		response, firstExpiry, err := h.scoreOf(c, id, g)
		if err != nil {
			return nil, err
		}
		signed := &signedScore{
			from: c.Now.Add(-time.Second), until: c.Now.Add(min(scoreReuse, firstExpiry.Sub(c.Now.Time))),
			summary: summarize(response.Result, true), generation: g.generation,
		}
		signed.body, err = h.signScore(response)
		return signed, err
	})
}

func (h *Handlers) signScore(response score.Response) (json.RawMessage, error) {
	body, err := score.SignResponse(h.Operator.Signer(), response)
	if err != nil {
		return nil, api.Fault(err)
	}
	return body, nil
}

// TrustScore serves GET /skill/trust-score/{did}.
func (h *Handlers) TrustScore(c *api.Call) (any, error) {
	id, requester := c.Path("did"), c.Query.Get("requester")
	if requester == "" {
		return h.Signed(c, id)
	}
	// The bonus tells whom the requester deals with, so it is the requester's to ask for.
	if err := h.Identify(c); err != nil {
		return nil, err
	}
	if err := c.ActsFor(requester); err != nil {
		return nil, err
	}
	response, _, err := h.scoreOf(c, id, h.graph.Load())
	if err != nil {
		return nil, err
	}
	relation, err := h.relation(c, requester, id, "")
	if err != nil {
		return nil, err
	}
	response.Requester, response.GraphBonus = requester, relation.Bonus()
	return h.signScore(response)
}

// Stats serves GET /swarm/stats.
func (h *Handlers) Stats(c *api.Call) (any, error) {
	n, err := h.Store.Counts(c.Ctx)
	g := h.graph.Load()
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
