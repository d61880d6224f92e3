// Package httpapi is the carrier's edge. It finds a request's route, reads its
// body, works out who is calling, and writes the outcome in the caller's dialect.
// It leaves every decision about a task to package routing.
package httpapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/molt-go/molt/carrier/internal/peers"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// Config holds what package carrier documents under the same names.
type Config struct {
	Router *routing.Router
	Peers  *peers.Peers // nil switches relay off
	Limits Limits

	BlockedNetworks, TrustedProxies, AllowedNetworks []netip.Prefix

	// ObserveRequest is told of a request that was refused or relayed.
	ObserveRequest func(kind Event, who *routing.Caller, target moltnumber.Number, reason string)
}

// An Event is what an observer is told about a request.
type Event string

// The events.
const (
	EventRefused Event = "refused"
	EventRelayed Event = "relayed"
)

// A Server serves a carrier's routes.
type Server struct {
	Config
	basePath string
	streams  slots
	polls    slots
	blocked  slots // the A2A sends that wait beyond their ring
}

// New returns a server. The carrier's call base must be a valid URL.
func New(cfg Config) *Server {
	base, _ := url.Parse(cfg.Router.Identity().CallBase)
	return &Server{
		Config:   cfg,
		basePath: base.EscapedPath(),
		streams:  slots{max: cfg.Limits.Streams, maxPerKey: cfg.Limits.StreamsPerCaller},
		polls:    slots{max: 16_384, maxPerKey: 1024},
		blocked:  slots{max: 16_384, maxPerKey: 1024},
	}
}

// ServeHTTP serves every route below any prefix, stripped or not.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := &exchange{ctx: r.Context(), w: w, r: r}
	x.who.Peer = ratelimit.Peer(r, s.TrustedProxies)
	if err := s.serve(x); err != nil {
		s.fail(x, err)
	}
}

func (s *Server) serve(x *exchange) error {
	path := x.r.URL.EscapedPath()
	if below, ok := strings.CutPrefix(path, s.basePath+"/"); ok {
		path = below
	}
	path = "/" + strings.TrimPrefix(path, "/")
	number, at := findNumber(path)
	if at < 0 || strings.HasSuffix(path[:at+1], peers.LookupPath) {
		return s.servePublic(x, path)
	}
	x.path = path[at:]
	x.route, x.taskID = findRoute(x.r.Method, strings.TrimSuffix(x.path[1+len(number):], "/"))
	if x.route.serve == nil {
		return errNoRoute
	}
	if err := x.allow(x.route.method); err != nil {
		return err
	}
	if err := x.readBody(int64(s.Router.Limit)); err != nil {
		return err
	}
	if x.route.sends {
		x.sniffA2A()
	}
	// A signature covers the number as it was written, so only one spelling is served.
	x.target, _ = moltnumber.Parse(number)
	if x.target.String() != number {
		return refusal.UnknownNumber(number)
	}
	if err := s.screen(x); err != nil {
		return err
	}
	if x.rpc != nil && x.rpc.Fault != nil {
		return a2aRefusal(x.rpc.Fault)
	}
	if x.dialed == nil {
		return s.relay(x)
	}
	return x.route.serve(s, x)
}

// findNumber returns the first segment that reads as a number, and where its slash is.
func findNumber(path string) (segment string, at int) {
	for segment := range strings.SplitSeq(path[1:], "/") {
		if len(segment) == len("SOLR-0000-0000-0000-0000") {
			if _, err := moltnumber.Parse(segment); err == nil {
				return segment, at
			}
		}
		at += 1 + len(segment)
	}
	return "", -1
}

// queuedCodes, together with a task id, mean that the task is safe and waits.
var queuedCodes = []moltprotocol.Code{
	moltprotocol.CodeOffline, moltprotocol.CodeBusy, moltprotocol.CodeDoNotDisturb,
	moltprotocol.CodeWebhookFailed, moltprotocol.CodeWebhookTimeout,
}

// fail answers with err in the caller's dialect. Only a refusal's text is shown.
func (s *Server) fail(x *exchange, err error) {
	// A refused request is spent too, so that nobody can play it when it would succeed.
	if errSpend := s.Router.Spend(x.ctx, &x.who); errSpend != nil {
		err = errSpend
	}
	var refused *moltprotocol.Error
	switch {
	case errors.As(err, &refused):
	case errors.Is(err, moltprotocol.ErrGuardFull):
		refused = refusal.New(moltprotocol.CodeUnavailable, "Too many signed requests; try again later")
	default:
		s.logFailure(x, err)
		refused = refusal.New(moltprotocol.CodeInternal, "Internal error")
	}
	if refused == routing.ErrReplay {
		s.refund(x) // or a replay would use up its signer's allowance
	}
	if h := x.w.Header(); refused.Code == moltprotocol.CodeRateLimited && h.Get("Retry-After") == "" {
		h.Set("Retry-After", "60")
	}
	if x.countsAsRefused(refused) {
		s.ObserveRequest(EventRefused, &x.who, x.target, fmt.Sprintf("%d %s", refused.Code, refused.Message))
	}
	if x.rpc != nil {
		x.failA2A(refused)
		return
	}
	x.beforeWrite()
	moltprotocol.WriteError(x.w, refused)
}

// countsAsRefused is false for the errors that ordinary work brings about, which would mislead an observer.
func (x *exchange) countsAsRefused(e *moltprotocol.Error) bool {
	queued := slices.Contains(queuedCodes, e.Code) && e.TaskID() != ""
	turnOver := x.route.leased && e.Code == moltprotocol.CodeConflict
	hungUp := e.Code >= moltprotocol.CodeInternal && errors.Is(x.ctx.Err(), context.Canceled)
	return !queued && !turnOver && !hungUp
}

func (s *Server) logFailure(x *exchange, err error) {
	if x.ctx.Err() == nil {
		s.Router.Logger.Error("request failed", "target", x.target, "error", err)
	}
}
