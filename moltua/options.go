package moltua

import (
	"context"
	"crypto"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	// Later turns of a call carry their history, so deliveries outgrow the 256 KiB of a send.
	defaultMaxBodyBytes = 4 << 20
	defaultRetries      = 3
	defaultPollInterval = 10 * time.Second
	defaultConcurrency  = 8
)

// An Option changes a default. An [Agent] takes them all; elsewhere, an option
// for sending does nothing when receiving, and the other way round.
type Option struct{ apply func(*config) }

type config struct {
	clock  func() time.Time
	logger *slog.Logger

	window         time.Duration
	minAttestation moltprotocol.Attestation
	guard          moltprotocol.ReplayGuard
	callerKey      func(moltnumber.Number) moltprotocol.PublicKey
	maxBodyBytes   int64
	enrolling      func() bool
	onRefusal      func(*http.Request, error)

	client  *http.Client
	allowed []netip.Prefix
	signer  crypto.Signer
	retries int
	trace   func(context.Context) string

	listener     net.Listener
	pollInterval time.Duration
	concurrency  int
	acceptDirect func(moltnumber.Number) bool
	pathPrefix   string
}

var silent = slog.New(slog.DiscardHandler)

func configure(opts []Option) *config {
	c := &config{retries: defaultRetries}
	for _, opt := range opts {
		if opt.apply != nil {
			opt.apply(c)
		}
	}
	if c.clock == nil {
		c.clock = time.Now
	}
	if c.logger == nil {
		c.logger = silent
	}
	if c.maxBodyBytes <= 0 {
		c.maxBodyBytes = defaultMaxBodyBytes
	}
	if c.pollInterval <= 0 {
		c.pollInterval = defaultPollInterval
	}
	if c.concurrency <= 0 {
		c.concurrency = defaultConcurrency
	}
	return c
}

// WithClock replaces [time.Now] for signing and verifying.
func WithClock(now func() time.Time) Option { return Option{func(c *config) { c.clock = now }} }

// WithLogger logs refusals, retries and faults, but never a body or a key.
func WithLogger(logger *slog.Logger) Option { return Option{func(c *config) { c.logger = logger }} }

// WithWindow sets how far a delivery's time may lie from the clock. The default
// is 300 seconds, or less if the MoltSIM says so.
func WithWindow(window time.Duration) Option { return Option{func(c *config) { c.window = window }} }

// WithMinAttestation refuses deliveries below a level. By default every level
// passes, anonymous callers included.
func WithMinAttestation(level moltprotocol.Attestation) Option {
	return Option{func(c *config) { c.minAttestation = level }}
}

// WithReplayGuard sets where accepted deliveries are remembered. Replicas of one
// webhook must share a guard. By default [Middleware] and [Agent] each have one
// in memory, and [VerifyInboundDelivery] has none.
func WithReplayGuard(guard moltprotocol.ReplayGuard) Option {
	return Option{func(c *config) { c.guard = guard }}
}

// WithCallerKeys checks the caller's own signature, where the carrier passes it
// on and lookup knows the caller's key. For others, lookup returns the zero key.
// A bad signature refuses the delivery, and a good one sets [Delivery.CallerSigned].
func WithCallerKeys(lookup func(moltnumber.Number) moltprotocol.PublicKey) Option {
	return Option{func(c *config) { c.callerKey = lookup }}
}

// WithMaxBodyBytes sets the largest body that a webhook reads. The default is 4 MiB.
// Raise it if the carrier takes larger bodies. A call's turns carry their history, so
// a carrier's limit of 16 MiB needs 65 MiB here.
func WithMaxBodyBytes(limit int64) Option { return Option{func(c *config) { c.maxBodyBytes = limit }} }

// WithEnrollment answers a carrier's unsigned ownership challenge while on
// returns true. Switch it off again: whoever sends the challenge can claim this
// URL as their webhook. It also works before there is a MoltSIM.
func WithEnrollment(on func() bool) Option { return Option{func(c *config) { c.enrolling = on }} }

// WithRefusalHook calls hook with the cause of each request that a webhook refuses.
func WithRefusalHook(hook func(*http.Request, error)) Option {
	return Option{func(c *config) { c.onRefusal = hook }}
}

// WithHTTPClient sets the client for requests to the agent's own carrier.
// Addresses that others chose are always reached through a guarded one.
func WithHTTPClient(client *http.Client) Option { return Option{func(c *config) { c.client = client }} }

// WithAllowedNetworks lets direct connections and other carriers' certificates
// lie in these private networks.
func WithAllowedNetworks(networks ...netip.Prefix) Option {
	return Option{func(c *config) { c.allowed = networks }}
}

// WithSigner signs with key, for a MoltSIM that does not hold the private key.
func WithSigner(key crypto.Signer) Option { return Option{func(c *config) { c.signer = key }} }

// WithRetries sets how often a failed request is tried again. The default is 3.
func WithRetries(n int) Option { return Option{func(c *config) { c.retries = n }} }

// WithListener makes [Agent.Run] serve the webhook on l, and close l at the end.
func WithListener(l net.Listener) Option { return Option{func(c *config) { c.listener = l }} }

// WithConcurrency sets how many tasks an [Agent] takes from its inbox at once.
// The default is 8. The carrier decides how many it delivers to a webhook.
func WithConcurrency(n int) Option { return Option{func(c *config) { c.concurrency = n }} }

// WithPollInterval sets how often an [Agent] reads its inbox, and looks for
// cancels, on a carrier without claims. The default is 10 seconds.
func WithPollInterval(interval time.Duration) Option {
	return Option{func(c *config) { c.pollInterval = interval }}
}

// WithDirect lets the callers that accept approves bypass the carrier, and with
// it the carrier's blocks and limits. An [Agent] asks again at every request. It
// remembers up to 10,000 such callers, for 24 hours or until it restarts.
//
// The Agent refuses a direct request whose path holds /NUMBER/tasks/, so that a request
// that was signed for a carrier cannot be replayed to the webhook.
func WithDirect(accept func(moltnumber.Number) bool) Option {
	return Option{func(c *config) { c.acceptDirect = accept }}
}

// WithPathPrefix names the prefix that a proxy strips from the webhook's public
// path, which direct requests sign.
func WithPathPrefix(prefix string) Option { return Option{func(c *config) { c.pathPrefix = prefix }} }
