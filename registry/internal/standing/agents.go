// Package standing answers "is this revoked or deactivated?" for every handler.
// No other package reads an agent's state or the revocations to decide that.
package standing

import (
	"context"
	"errors"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/store"
)

// A Source is the registry's own did.Resolver and revocation.Source.
type Source struct {
	Store    *store.Store
	Operator *did.Document
	// Resolver finds the DIDs that are not registered here.
	Resolver did.Resolver
	// Elsewhere asks the endpoints and status lists that credentials name.
	Elsewhere revocation.Source
	Clock     func() time.Time
}

// ActiveAgents is [ActiveAgent] for several agents.
func ActiveAgents(c *api.Call, w *store.Writer, ids ...string) error {
	for _, id := range ids {
		if _, err := ActiveAgent(c.Ctx, w.Reader, id); err != nil {
			return err
		}
	}
	return nil
}

// KnownAgent finds an agent, active or not.
func KnownAgent(ctx context.Context, db store.Reader, id string) (store.Agent, error) {
	if err := api.CheckDID("the agent", id); err != nil {
		return store.Agent{}, err
	}
	agent, err := db.Agent(ctx, id)
	return agent, api.About(err, "agent %s", id)
}

// ActiveAgent finds an agent, and refuses one that is deactivated.
func ActiveAgent(ctx context.Context, db store.Reader, id string) (store.Agent, error) {
	agent, err := KnownAgent(ctx, db, id)
	if err == nil && !agent.Active() {
		err = api.Deactivated.Errorf("%s is deactivated", id)
	}
	return agent, err
}

// Resolve finds the operator's and the agents' documents here, and any other
// through the configured resolver.
func (s *Source) Resolve(ctx context.Context, id string) (*did.Document, error) {
	if id == s.Operator.ID {
		return s.Operator, nil
	}
	if err := did.Check(id); err != nil {
		return nil, err
	}
	agent, err := s.Store.Agent(ctx, id)
	if errors.Is(err, store.ErrNotFound) {
		return did.Resolve(ctx, s.Resolver, id)
	} else if err != nil {
		return nil, api.Fault(err)
	}
	return did.ParseDocument(agent.Document)
}
