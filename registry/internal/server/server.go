// Package server joins the handlers of all subjects: one table of routes that
// says who may call each, and one list of background jobs.
package server

import (
	"context"
	"net/http"
	"time"

	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/anchors"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/discovery"
	"github.com/molt-go/molt/registry/internal/enforcement"
	"github.com/molt-go/molt/registry/internal/evidence"
	"github.com/molt-go/molt/registry/internal/fees"
	"github.com/molt-go/molt/registry/internal/flags"
	"github.com/molt-go/molt/registry/internal/identity"
	"github.com/molt-go/molt/registry/internal/revocations"
	"github.com/molt-go/molt/registry/internal/scores"
	"github.com/molt-go/molt/registry/internal/stakes"
	"github.com/molt-go/molt/registry/internal/wallets"
)

// A Server is the registry's http.Handler.
type Server struct {
	*core.Registry
	*http.ServeMux
	reads, writes *ratelimit.Limiter

	anchors     *anchors.Handlers
	discovery   *discovery.Handlers
	enforcement *enforcement.Handlers
	evidence    *evidence.Handlers
	fees        *fees.Handlers
	flags       *flags.Handlers
	identity    *identity.Handlers
	revocations *revocations.Handlers
	scores      *scores.Handlers
	stakes      *stakes.Handlers
	wallets     *wallets.Handlers
}

// New opens the database and makes the handlers.
func New(ctx context.Context, config core.Config, signer *did.Signer) (*Server, error) {
	r, err := core.Open(ctx, config, signer)
	if err != nil {
		return nil, err
	}
	s := &Server{Registry: r}
	if s.scores, err = scores.New(ctx, r); err != nil {
		return nil, err
	}
	if s.enforcement, err = enforcement.New(r); err != nil {
		return nil, err
	}
	s.anchors = &anchors.Handlers{Registry: r}
	s.discovery = &discovery.Handlers{Registry: r, Scores: s.scores}
	s.evidence = evidence.New(r)
	s.fees = &fees.Handlers{Registry: r}
	s.flags = &flags.Handlers{Registry: r}
	s.revocations = &revocations.Handlers{Registry: r}
	s.identity = &identity.Handlers{Registry: r, Revocations: s.revocations}
	s.stakes = &stakes.Handlers{Registry: r}
	s.wallets = &wallets.Handlers{Registry: r, Scores: s.scores}
	r.Operator.Switched = func() {
		s.scores.ForgetSigned()
		s.revocations.ForgetSigned()
	}
	if !config.NoRateLimit {
		s.reads = ratelimit.New(100_000, ratelimit.Rate{Burst: 20_000, Every: time.Second / 2000})
		s.writes = ratelimit.New(100_000, ratelimit.Rate{Burst: 5000, Every: time.Second / 100})
	}
	s.ServeMux = s.newMux()
	return s, nil
}
