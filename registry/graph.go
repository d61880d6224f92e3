package registry

import (
	"cmp"
	"strconv"
	"time"

	"github.com/molt-go/molt/moltrust/moltgraph"
	"github.com/molt-go/molt/registry/internal/store"
)

// clockSkew is how far ahead of the registry's clock anything may be dated.
const clockSkew = 30 * time.Second

func (c *call) checkPast(name string, t time.Time) error {
	if t.After(c.now.Add(clockSkew)) {
		return notYetValid.errorf("%s is in the future", name)
	}
	if t.Unix() <= 0 {
		return malformed.errorf("%s must be after 1970", name)
	}
	return nil
}

func (r *Registry) addEdge(c *call) (any, error) {
	edge, err := moltgraph.ParseEdge(c.body)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(checkText("context", edge.Context, maxNameBytes), checkText("source", edge.Source, maxNameBytes),
		checkText("on_chain_anchor", edge.Anchor, maxNameBytes), c.checkPast("interaction_at", edge.At), c.actsFor(edge.From)); err != nil {
		return nil, err
	}
	return edge, r.write(c.ctx, func(w *store.Writer) error {
		if err := activeAgents(c, w, edge.From, edge.To); err != nil {
			return err
		}
		return about(w.AddEdge(c.ctx, edge, c.now), "this dealing")
	})
}

func activeAgents(c *call, w *store.Writer, ids ...string) error {
	for _, id := range ids {
		if _, err := activeAgent(c.ctx, w.Reader, id); err != nil {
			return err
		}
	}
	return nil
}

func (r *Registry) relation(c *call, from, to, context string) (moltgraph.Result, error) {
	if err := cmp.Or(checkDID("the first agent", from), checkDID("the second agent", to), c.actsFor(from)); err != nil {
		return moltgraph.Result{}, err
	}
	var g moltgraph.Graph
	err := r.store.EdgesBetween(c.ctx, &g, from, to)
	return g.Score(from, to, context, c.now.Time), err
}

func (r *Registry) graphScore(c *call) (any, error) {
	return r.relation(c, c.path("from_did"), c.path("to_did"), c.query.Get("context"))
}

func (r *Registry) neighbours(c *call) (any, error) {
	id := c.path("did")
	least, err := strconv.ParseFloat(cmp.Or(c.query.Get("min_score"), "0"), 64)
	if err != nil || !(least >= 0 && least <= 1) {
		return nil, malformed.errorf("min_score must be a number from 0 to 1")
	}
	if err := c.actsFor(id); err != nil {
		return nil, err
	}
	var g moltgraph.Graph
	var rank int64
	return paged(c, func(p store.Page) ([]moltgraph.Neighbor, error) {
		err := r.store.EdgesFrom(c.ctx, &g, id)
		all := g.Neighbors(id, least, c.now.Time)
		rank = min(p.After, int64(len(all)))
		return all[rank:], err
	}, func(n moltgraph.Neighbor) (int64, moltgraph.Neighbor) { rank++; return rank, n })
}

func (r *Registry) graphStats(c *call) (any, error) {
	n, err := r.store.Counts(c.ctx)
	return map[string]int64{"total_edges": n["edges"]}, err
}
