package scores

import (
	"cmp"
	"context"
	"strconv"

	"github.com/molt-go/molt/moltrust/moltgraph"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// AddEdge serves POST /guard/api/graph/edge.
func (h *Handlers) AddEdge(c *api.Call) (any, error) {
	edge, err := moltgraph.ParseEdge(c.Body)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(api.CheckText("context", edge.Context, wire.MaxNameBytes), api.CheckText("source", edge.Source, wire.MaxNameBytes),
		api.CheckText("on_chain_anchor", edge.Anchor, wire.MaxNameBytes), c.CheckPast("interaction_at", edge.At), c.ActsFor(edge.From)); err != nil {
		return nil, err
	}
	if err := standing.ActiveAgents(c.Ctx, h.Store.Reader, edge.From, edge.To); err != nil {
		return nil, err
	}
	payer, err := h.Payer(c, edge.From)
	if err != nil {
		return nil, err
	}
	return edge, api.About(h.Keep(c.Ctx, core.Row{
		Payer: payer, Bytes: len(edge.Context) + len(edge.Source) + len(edge.Anchor),
		Insert: func(ctx context.Context, w *store.Writer) error { return w.AddEdge(ctx, edge, c.Now) },
	}), "this dealing")
}

func (h *Handlers) relation(c *api.Call, from, to, context string) (moltgraph.Result, error) {
	if err := cmp.Or(api.CheckDID("the first agent", from), api.CheckDID("the second agent", to), c.ActsFor(from)); err != nil {
		return moltgraph.Result{}, err
	}
	var g moltgraph.Graph
	err := h.Store.EdgesBetween(c.Ctx, &g, from, to)
	return g.Score(from, to, context, c.Now.Time), err
}

// GraphScore serves GET /guard/api/graph/score/{from_did}/{to_did}.
func (h *Handlers) GraphScore(c *api.Call) (any, error) {
	return h.relation(c, c.Path("from_did"), c.Path("to_did"), c.Query.Get("context"))
}

// Neighbours serves GET /guard/api/graph/neighbours/{did}.
func (h *Handlers) Neighbours(c *api.Call) (any, error) {
	id := c.Path("did")
	least, err := strconv.ParseFloat(cmp.Or(c.Query.Get("min_score"), "0"), 64)
	if err != nil || !(least >= 0 && least <= 1) {
		return nil, api.Malformed.Errorf("min_score must be a number from 0 to 1")
	}
	if err := c.ActsFor(id); err != nil {
		return nil, err
	}
	var g moltgraph.Graph
	var rank int64
	return api.Paged(c, func(p store.Page) ([]moltgraph.Neighbor, error) {
		err := h.Store.EdgesFrom(c.Ctx, &g, id)
		all := g.Neighbors(id, least, c.Now.Time)
		rank = min(p.After, int64(len(all)))
		return all[rank:], err
	}, func(n moltgraph.Neighbor) (int64, moltgraph.Neighbor) { rank++; return rank, n })
}

// GraphStats serves GET /guard/api/graph/stats.
func (h *Handlers) GraphStats(c *api.Call) (any, error) {
	n, err := h.Store.Counts(c.Ctx)
	return map[string]int64{"total_edges": n["edges"]}, err
}
