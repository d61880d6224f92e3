// Package identity registers agents, and replaces or ends their keys.
package identity

import (
	"context"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/revocations"
	"github.com/molt-go/molt/registry/internal/stakes"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// Handlers serve the routes for agents and their keys.
type Handlers struct {
	*core.Registry
	Revocations *revocations.Handlers
}

func agentItem(a store.Agent) (int64, wire.Agent) {
	return a.Seq, wire.Agent{
		DID: a.DID, DisplayName: a.DisplayName, Platform: a.Platform, KeyProven: a.Proven, Parent: a.Parent, Principal: a.Principal,
		PrincipalFlagged: a.Flagged, RegisteredAt: a.RegisteredAt.Time, DeactivatedAt: a.DeactivatedAt.Time, Reason: a.Reason,
	}
}

// Document serves GET /identity/did/{did}.
func (h *Handlers) Document(c *api.Call) (any, error) { return h.DocumentOf(c, c.Path("did")) }

// Agent serves GET /identity/agent/{did}.
func (h *Handlers) Agent(c *api.Call) (any, error) {
	return describe(c.Ctx, h.Store.Reader, c.Path("did"))
}

func describe(ctx context.Context, db store.Reader, id string) (wire.Agent, error) {
	row, err := standing.KnownAgent(ctx, db, id)
	if err != nil {
		return wire.Agent{}, err
	}
	_, agent := agentItem(row)
	stake, err := db.Stake(ctx, id)
	staked, err := api.Exists(err)
	if staked {
		agent.Stake = stakes.Describe(stake)
	}
	return agent, err
}

// SubAgents serves GET /identity/sub-agents/{did}.
func (h *Handlers) SubAgents(c *api.Call) (any, error) {
	return api.Paged(c, func(p store.Page) ([]store.Agent, error) { return h.Store.SubAgents(c.Ctx, c.Path("did"), p) }, agentItem)
}

// activeDocument reads an agent's keys, so that a signature can be checked before any lock is taken.
func (h *Handlers) activeDocument(c *api.Call, id string) (store.Agent, *did.Document, error) {
	agent, err := standing.ActiveAgent(c.Ctx, h.Store.Reader, id)
	if err != nil {
		return agent, nil, err
	}
	document, err := did.ParseDocument(agent.Document)
	if err != nil {
		return agent, nil, api.Fault(err)
	}
	return agent, document, nil
}
