package scores

import (
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

func seedItem(a store.Agent) (int64, wire.Seed) {
	return a.Seq, wire.Seed{DID: a.DID, Weight: &a.Bootstrap, RegisteredAt: a.RegisteredAt.Time}
}

// CheckBootstrap refuses a missing weight, or one outside 0 to 100.
func CheckBootstrap(weight *float64) error {
	if weight == nil || *weight < 0 || *weight > 100 {
		return api.Malformed.Errorf("bootstrap_weight must be a number from 0 to 100")
	}
	return nil
}

// SetSeed serves POST /swarm/seed.
func (h *Handlers) SetSeed(c *api.Call) (any, error) {
	var request wire.Seed
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	if err := CheckBootstrap(request.Weight); err != nil {
		return nil, err
	}
	return &request, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		agent, err := standing.ActiveAgent(c.Ctx, w.Reader, request.DID)
		if err != nil {
			return err
		}
		request.RegisteredAt = agent.RegisteredAt.Time
		return w.SetBootstrap(c.Ctx, agent.DID, *request.Weight)
	})
}

// Seeds serves GET /swarm/seeds.
func (h *Handlers) Seeds(c *api.Call) (any, error) {
	return api.Paged(c, func(p store.Page) ([]store.Agent, error) { return h.Store.Seeds(c.Ctx, p) }, seedItem)
}
