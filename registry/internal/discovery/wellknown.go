// Package discovery says what the registry is: its well-known documents, its
// health, and the A2A endpoint that its agent card names.
package discovery

import (
	"encoding/json"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/scores"
)

// Handlers serve the routes for discovery.
type Handlers struct {
	*core.Registry
	Scores *scores.Handlers
}

// OwnDocument serves GET /.well-known/did.json.
func (h *Handlers) OwnDocument(c *api.Call) (any, error) { return h.StatedDocument(c.Now.Time) }

// OpenAPI serves GET /openapi.json.
func (h *Handlers) OpenAPI(*api.Call) (any, error) { return json.RawMessage(h.Config.OpenAPI), nil }

// Health serves GET /health.
func (h *Handlers) Health(c *api.Call) (any, error) {
	return map[string]string{"status": "ok"}, h.Store.Ready(c.Ctx)
}

// KYCProviders serves GET /.well-known/kyc-providers.json.
func (h *Handlers) KYCProviders(*api.Call) (any, error) {
	providers := []map[string]string{}
	for _, id := range h.Config.KYCProviders {
		providers = append(providers, map[string]string{"did": id})
	}
	return map[string]any{"providers": providers}, nil
}
