package scores

import (
	"context"
	"time"

	"github.com/molt-go/molt/moltrust/score"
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

// Refresh recomputes the whole graph if anything can have moved it.
func (h *Handlers) Refresh(ctx context.Context) error {
	h.refreshing.Lock()
	defer h.refreshing.Unlock()
	lastChange, err := h.Store.LastChange(ctx)
	if err != nil {
		return err
	}
	model, err := h.storedModel(ctx)
	if err != nil {
		return err
	}
	options, err := model.options()
	if err != nil {
		return err
	}
	next := &wholeGraph{lastChange: lastChange, computedAt: h.Now().Time}
	if old := h.graph.Load(); old != nil {
		unchanged := old.lastChange == lastChange && model.equal(modelOf(old.scores))
		if unchanged && next.computedAt.Sub(old.computedAt).Abs() < maxGraphAge {
			return nil
		}
		next.generation = old.generation + 1
	}
	var g score.Graph
	if err := h.Store.Evidence(ctx, "", next.computedAt, func(e score.Evidence) error { return g.Add(e) }); err != nil {
		return err
	}
	if next.scores, err = g.Compute(ctx, next.computedAt, options...); err != nil {
		return err
	}
	for result := range next.scores.All() {
		if !result.Withheld {
			next.scored++
			next.total += result.Score
		}
	}
	h.graph.Store(next)
	return nil
}

// Rescore scores an agent from the given evidence, and its endorsers' scores of the last refresh.
func (h *Handlers) Rescore(id string, evidence []score.Evidence, now time.Time) (score.Result, error) {
	return h.graph.Load().scores.Rescore(id, evidence, now)
}
