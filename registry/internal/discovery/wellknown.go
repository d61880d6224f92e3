// Package discovery says what the registry is: its well-known documents, its
// health, and the A2A endpoint that its agent card names.
package discovery

import (
	"encoding/json"
	"net/url"
	"path"
	"strings"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/scores"
)

// Handlers serve the routes for discovery.
type Handlers struct {
	*core.Registry
	Scores *scores.Handlers
}

// OwnDocument serves GET /.well-known/did.json, /did.json and [Handlers.DocumentPath].
func (h *Handlers) OwnDocument(c *api.Call) (any, error) { return h.StatedDocument(c.Now.Time) }

// DocumentPath returns the route that the operator's did:web resolves to, unless it is a fixed one.
// A registry at https://a.example/trust gets requests without that prefix, so the document of
// did:web:a.example:trust is its /did.json, and that of did:web:a.example:trust:eu its /eu/did.json.
func (h *Handlers) DocumentPath() (string, bool) {
	id, isWeb := strings.CutPrefix(h.Operator.ID, "did:web:")
	_, segments, hasPath := strings.Cut(id, ":")
	if !isWeb || !hasPath {
		return "", false
	}
	route := "/" + strings.ReplaceAll(segments, ":", "/") + "/did.json"
	if base, err := url.Parse(h.Config.URL); err == nil && strings.HasPrefix(route, base.EscapedPath()+"/") {
		route = strings.TrimPrefix(route, base.EscapedPath())
	}
	plain, err := url.PathUnescape(route)
	if err != nil || plain != path.Clean(plain) { // no resolver asks for such a path
		return "", false
	}
	return route, plain != "/did.json" && plain != "/.well-known/did.json"
}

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
