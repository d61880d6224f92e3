package store

import (
	"context"

	"github.com/molt-go/molt/moltrust/moltgraph"
)

// maxEdges bounds each of the sets that a query of the graph loads.
const maxEdges = 5000

type edge struct {
	moltgraph.Edge
	at Time
}

const edgeColumns = `from_did, to_did, context, outcome, source, anchor, happened_at`

func (e *edge) fields() []any {
	return []any{&e.From, &e.To, &e.Context, &e.Outcome, &e.Source, &e.Anchor, &e.at}
}

// AddEdge stores an edge, or fails with [ErrDuplicate] if the two agents have
// one in that context at that very time.
func (w *Writer) AddEdge(ctx context.Context, e moltgraph.Edge, now Time) error {
	row := edge{e, Time{e.At}}
	return w.insert(ctx, "edges", "registry_edges ("+edgeColumns+", received_at)", append(row.fields(), now)...)
}

// DropEdges deletes the edges that leave an agent.
func (w *Writer) DropEdges(ctx context.Context, from string) error {
	return w.exec(ctx, `DELETE FROM registry_edges WHERE from_did = ?`, from)
}

// loadEdges leaves out the edges of deactivated agents, through whom no trust passes.
func (r Reader) loadEdges(ctx context.Context, g *moltgraph.Graph, where string, args ...any) error {
	return each(ctx, r, func(e edge) error {
		e.At = e.at.Time
		return g.Add(e.Edge)
	}, `SELECT `+edgeColumns+` FROM registry_edges AS e WHERE `+where+`
		AND NOT EXISTS (SELECT 1 FROM registry_agents WHERE did IN (e.from_did, e.to_did) AND deactivated_at <> 0)
		ORDER BY happened_at DESC LIMIT ?`, append(args, maxEdges)...)
}

// EdgesFrom adds to g the newest edges that leave an agent.
func (r Reader) EdgesFrom(ctx context.Context, g *moltgraph.Graph, from string) error {
	return r.loadEdges(ctx, g, `from_did = ?`, from)
}

// EdgesBetween adds to g the newest edges on paths of up to three from one agent to another.
func (r Reader) EdgesBetween(ctx context.Context, g *moltgraph.Graph, from, to string) error {
	// Only the edges that can lie on such a path are taken, so that strangers
	// cannot crowd the others out.
	const (
		near = `SELECT to_did FROM registry_edges WHERE from_did = ?`
		far  = `SELECT to_did FROM registry_edges WHERE from_did IN (` + near + `)`
	)
	if err := r.EdgesFrom(ctx, g, from); err != nil {
		return err
	}
	if err := r.loadEdges(ctx, g, `to_did = ? AND from_did <> ? AND from_did IN (`+near+` UNION `+far+`)`, to, from, from, from); err != nil {
		return err
	}
	return r.loadEdges(ctx, g, `from_did IN (`+near+`) AND EXISTS (SELECT 1 FROM registry_edges WHERE to_did = ? AND from_did = e.to_did)`, from, to)
}
