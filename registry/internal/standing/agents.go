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
	"github.com/molt-go/molt/registry/internal/operator"
	"github.com/molt-go/molt/registry/internal/store"
)

// A Source is the registry's own did.Resolver and revocation.Source.
type Source struct {
	Store    *store.Store
	Operator *operator.Operator
	// Resolver finds the DIDs that are not registered here.
	Resolver did.Resolver
	// Elsewhere asks the endpoints and status lists that credentials name.
	Elsewhere revocation.Source
	// Providers are the DIDs whose Tier 0 credentials verify.
	Providers []string
	Clock     func() time.Time

	documents documentCache
}

// ActiveAgents is [ActiveAgent] for several agents.
func ActiveAgents(ctx context.Context, db store.Reader, ids ...string) error {
	for _, id := range ids {
		if _, err := ActiveAgent(ctx, db, id); err != nil {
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
	if err != nil {
		return agent, err
	}
	return agent, CheckActive(agent)
}

// NotDeactivated refuses a deactivated agent, and passes a DID that is not registered.
func NotDeactivated(ctx context.Context, db store.Reader, id string) error {
	agent, err := db.Agent(ctx, id)
	if registered, err := api.Exists(err); !registered {
		return err
	}
	return CheckActive(agent)
}

// CheckActive refuses an agent that is deactivated.
func CheckActive(agent store.Agent) error {
	if !agent.Active() {
		return api.Deactivated.Errorf("%s is deactivated", agent.DID)
	}
	return nil
}

// Agents holds the agents that a batch of writes concerns, as read under its locks.
type Agents map[string]store.Agent

// Active is [ActiveAgent] for one of them.
func (a Agents) Active(id string) (store.Agent, error) {
	agent, registered := a[id]
	if !registered {
		return agent, api.About(store.ErrNotFound, "agent %s", id)
	}
	return agent, CheckActive(agent)
}

// Resolve finds the operator's and the agents' documents here, and any other
// through the configured resolver.
func (s *Source) Resolve(ctx context.Context, id string) (*did.Document, error) {
	found, err := s.resolve(ctx, id)
	return found.document, err
}

// A resolved is a document, with the bytes that it is stored as if it is an agent's.
type resolved struct {
	document *did.Document
	stored   []byte
}

func (s *Source) resolve(ctx context.Context, id string) (resolved, error) {
	if id == s.Operator.ID {
		return resolved{document: s.Operator.Document()}, nil
	}
	if err := did.Check(id); err != nil {
		return resolved{}, err
	}
	agent, err := s.Store.Agent(ctx, id)
	if errors.Is(err, store.ErrNotFound) {
		document, err := did.Resolve(ctx, s.Resolver, id)
		return resolved{document: document}, err
	} else if err != nil {
		return resolved{}, api.Fault(err)
	}
	document, err := did.ParseDocument(agent.Document)
	return resolved{document, agent.Document}, err
}

// CheckSameKey refuses a write whose signature was checked against a key that has been replaced since.
func CheckSameKey(checked, current *did.Document) error {
	if len(current.Keys) != len(checked.Keys) {
		return api.BadSignature.Errorf("%s has just replaced its key", current.ID)
	}
	return nil
}
