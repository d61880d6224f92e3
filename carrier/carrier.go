package carrier

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/content"
	"github.com/molt-go/molt/carrier/internal/dispatch"
	"github.com/molt-go/molt/carrier/internal/httpapi"
	"github.com/molt-go/molt/carrier/internal/identity"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/peers"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/registrar"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/moltprotocol"
)

// Why a call to the Go API failed.
var (
	// ErrNotFound means that no agent, or no carrier in a [Directory], has the number.
	ErrNotFound = agent.ErrNotFound
	// ErrRetired means that a number was retired or re-issued. It is never used again.
	ErrRetired = agent.ErrRetired
	// ErrExists means that an agent has the number already.
	ErrExists = errors.New("carrier: number already enrolled")
	// ErrMalformed means that a Config or Settings cannot be used.
	ErrMalformed = errors.New("carrier: malformed")
	// ErrNation means that this carrier may not enrol agents in a nation.
	ErrNation = errors.New("carrier: nation not served")
	// ErrBadProof means that a [KeyProof] does not verify.
	ErrBadProof = errors.New("carrier: bad proof of possession")

	errNotMade = errors.New("carrier: the Carrier was not made by New")
)

// A Carrier routes tasks between agents. It is safe for concurrent use.
type Carrier struct {
	cfg       Config
	identity  atomic.Pointer[identity.Identity]
	router    *routing.Router
	server    *httpapi.Server
	registrar *registrar.Registrar // nil unless the Directory is a number registry

	// heldKeys are the carrier's keys in the MoltSIMs of some of its agents, as Run last saw them.
	heldKeys atomic.Pointer[[]moltprotocol.PublicKey]
}

// New checks cfg and returns a carrier. It starts nothing: see [Carrier.Run].
func New(cfg Config) (*Carrier, error) {
	if err := cfg.complete(); err != nil {
		return nil, fmt.Errorf("%w configuration: %w", ErrMalformed, err)
	}
	c := &Carrier{cfg: cfg}
	c.identity.Store(cfg.identity())
	c.router = &routing.Router{
		Dispatcher: dispatch.New(dispatch.Config{
			Store:         cfg.Store.impl,
			Identity:      c.identity.Load,
			Client:        cfg.HTTPClient,
			Clock:         cfg.Clock,
			Logger:        cfg.Logger,
			Observe:       c.observeTask,
			TraceParent:   cfg.TraceParent,
			RingTimeout:   cfg.RingTimeout,
			AnswerTimeout: cfg.AnswerTimeout,
			Retention:     cfg.Retention,
			MaxInbox:      cfg.MaxInbox,
			Limit:         content.Limit(cfg.MaxBodyBytes),
		}),
		IDs:     new(ids.Source),
		Blocked: cfg.BlockedCallers,
	}
	if cfg.ObserveAttempt != nil {
		c.router.ObserveAttempt = c.observeAttempt
	}
	if cfg.Admit != nil {
		c.router.Admit = c.admit
	}
	edge := httpapi.Config{
		Router:          c.router,
		Limits:          cfg.RateLimits.limiters(cfg.NoRateLimit),
		BlockedNetworks: cfg.BlockedNetworks,
		TrustedProxies:  cfg.TrustedProxies,
		AllowedNetworks: cfg.AllowedNetworks,
		ObserveRequest:  c.observeRequest,
	}
	if cfg.Directory != nil {
		edge.Peers = &peers.Peers{
			Directory: cfg.Directory,
			Domain:    cfg.Certificate.Carrier,
			Trust:     cfg.trust(),
			Client:    cfg.HTTPClient,
			Clock:     cfg.Clock,
			Logger:    cfg.Logger,
		}
	}
	c.server = httpapi.New(edge)
	if err := c.setRegistrar(); err != nil {
		return nil, fmt.Errorf("%w configuration: %w", ErrMalformed, err)
	}
	return c, nil
}

func (c *Carrier) usable() bool { return c != nil && c.router != nil }

// ServeHTTP serves every route below any prefix, stripped or not. Mount it also
// at /.well-known/molt-*.json, /api/registry/lookup/ and /api/agents, where others look first.
func (c *Carrier) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !c.usable() {
		moltprotocol.WriteError(w, refusal.New(moltprotocol.CodeInternal, "The carrier is not set up"))
		return
	}
	c.server.ServeHTTP(w, r)
}

// Run does the background work until ctx ends: retries, the delivery of queued
// tasks, listening to slow webhooks, pushes, closing idle tasks and retention.
// It logs each of [Carrier.Warnings] once a day. Each replica runs it once.
//
// When ctx ends, Run hands back its deliveries under way, ends the open event
// streams and long polls, and returns nil. So end ctx before shutting the HTTP server down.
func (c *Carrier) Run(ctx context.Context) error {
	if !c.usable() {
		return errNotMade
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	watching, stop := context.WithCancel(ctx)
	defer stop()
	wg.Go(func() { c.logWarnings(watching) })
	if c.cfg.KeepRegistered {
		wg.Go(func() { c.registrar.Run(watching) })
	}
	return c.router.Run(ctx)
}
