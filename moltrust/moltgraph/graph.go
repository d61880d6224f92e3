// Package moltgraph answers how an agent has performed with the agents that
// another knows (MolTrust §9.5), where a trust score says how it does in general.
//
// Begin with the zero [Graph]: add an [Edge] for each dealing, and ask [Graph.Score].
// Nothing here checks who reported an edge, so add only those you believe.
package moltgraph

import (
	"errors"
	"fmt"
	"sync"

	"github.com/molt-go/molt/moltrust/internal/fault"
)

// A Graph is a history of dealings. The zero Graph is empty. It is safe for
// concurrent use, and its answers do not depend on the order of the edges.
type Graph struct {
	mu     sync.RWMutex
	agents map[string]*agent
	edges  int
}

type agent struct {
	did     string
	out, in []*link
}

// A link is an edge with only what queries need.
type link struct {
	from, to *agent
	context  string
	outcome  float64
	at       int64 // Unix microseconds
}

// Add adds edges; one that is added twice counts twice. If any of them is malformed,
// Add adds none and returns an error that matches moltrust.ErrMalformed.
func (g *Graph) Add(edges ...Edge) error {
	if g == nil {
		return errors.New("moltgraph: Add on a nil Graph")
	}
	for i, e := range edges {
		if err := e.check(); err != nil {
			return fault.At(fmt.Sprintf("edges[%d]", i), err)
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.agents == nil {
		g.agents = map[string]*agent{}
	}
	named := func(did string) *agent {
		if g.agents[did] == nil {
			g.agents[did] = &agent{did: did}
		}
		return g.agents[did]
	}
	for _, e := range edges {
		l := &link{named(e.From), named(e.To), e.Context, e.Outcome, e.At.UnixMicro()}
		l.from.out, l.to.in = append(l.from.out, l), append(l.to.in, l)
	}
	g.edges += len(edges)
	return nil
}

// Stats is the size of a graph.
type Stats struct {
	Agents int `json:"agents"`
	Edges  int `json:"edges"`
}

// Stats returns the size of the graph.
func (g *Graph) Stats() Stats {
	if g == nil {
		return Stats{}
	}
	g.mu.RLock()
	defer g.mu.RUnlock()
	return Stats{len(g.agents), g.edges}
}
