package core

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// HashKey returns the form in which an API key or an admin key is kept.
func HashKey(key string) []byte {
	sum := sha256.Sum256([]byte(key))
	return sum[:]
}

// Identify notes in c whose keys were sent. It refuses a wrong key, and that of a deactivated agent.
func (r *Registry) Identify(c *api.Call) error {
	key := c.Request.Header.Get(wire.APIKeyHeader)
	c.Operator = api.IsInProcess(c.Ctx) && key == ""
	// Falco can send no header, but it can have a password in its URL.
	if _, password, ok := c.Request.BasicAuth(); ok {
		c.Reporter = subtle.ConstantTimeCompare(HashKey(password), r.Config.ReporterKeyHash) == 1
	}
	if admin := c.Request.Header.Get(wire.AdminKeyHeader); admin != "" {
		c.Operator = subtle.ConstantTimeCompare(HashKey(admin), r.Config.AdminKeyHash) == 1
		c.Reporter = subtle.ConstantTimeCompare(HashKey(admin), r.Config.ReporterKeyHash) == 1
		if !c.Operator && !c.Reporter {
			return api.Unauthenticated.Errorf("the %s is wrong", wire.AdminKeyHeader)
		}
	}
	if key == "" {
		return nil
	}
	agent, err := r.Store.AgentByAPIKey(c.Ctx, HashKey(key))
	switch {
	case errors.Is(err, store.ErrNotFound):
		return api.Unauthenticated.Errorf("the %s is wrong", wire.APIKeyHeader)
	case err != nil:
		return err
	}
	if err := standing.CheckActive(agent); err != nil {
		return err
	}
	c.Agent, c.Proven = agent.DID, agent.Proven
	return nil
}
