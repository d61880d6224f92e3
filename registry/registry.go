package registry

import (
	"context"
	_ "embed" // for the OpenAPI file
	"errors"
	"fmt"
	"net/http"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/scores"
	"github.com/molt-go/molt/registry/internal/server"
)

//go:embed openapi.json
var openAPIFile string

// A Registry is an http.Handler that serves the routes of its OpenAPI file. To
// mount it under a prefix, use [http.StripPrefix]. It is safe for concurrent use.
type Registry struct {
	server *server.Server
	client *Client
}

// ErrScoringDiffers is the error of [New] for a database that is scored by another
// model than that of [Config.ScoreOptions].
var ErrScoringDiffers = scores.ErrOtherModel

// New migrates the database and scores the graph once, so that the first answer
// is already right. It starts nothing: call [Registry.Run].
func New(ctx context.Context, config Config) (*Registry, error) {
	r := new(Registry)
	if err := r.open(ctx, config); err != nil {
		return nil, fmt.Errorf("registry: %w", err)
	}
	return r, nil
}

func (r *Registry) open(ctx context.Context, config Config) error {
	err := config.check()
	if err != nil {
		return err
	}
	settings := config.settings()
	if err := config.chainSettings(&settings); err != nil {
		return err
	}
	r.client, err = newClient(ClientConfig{
		URL: settings.URL, HTTPClient: &http.Client{Transport: inProcess{r}}, AllowedNetworks: config.AllowedNetworks, CacheTTL: -1, Clock: settings.Clock,
	})
	if err != nil {
		return err
	}
	settings.Elsewhere, settings.Outbound = r.client, r.client.outbound
	if settings.State, err = NewState(ctx, config.DB); err != nil {
		return err
	}
	r.server, err = server.New(ctx, settings, config.Signer)
	return err
}

var errNotMade = errors.New("registry: use a Registry from New, and a Client from NewClient")

// ServeHTTP answers a request.
func (r *Registry) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	if r == nil || r.server == nil {
		_ = api.WriteJSON(w, http.StatusServiceUnavailable, api.Unavailable.Errorf("%v", errNotMade))
		return
	}
	r.server.ServeHTTP(w, request)
}

// Client returns a client that calls the registry directly, with no network,
// cache or rate limit. It is the operator, until [Client.WithAPIKey] makes it an agent.
func (r *Registry) Client() *Client {
	if r == nil {
		return nil
	}
	return r.client
}
