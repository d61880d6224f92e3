package did

import (
	"net/http"
	"net/netip"
	"slices"
	"time"
)

// An Option configures a resolver or a cache.
type Option struct{ apply func(*config) }

type config struct {
	client     *http.Client
	allow      []netip.Prefix
	clock      func() time.Time
	ttl        time.Duration
	maxEntries int
}

func configure(opts []Option) config {
	var c config
	for _, opt := range opts {
		if opt.apply != nil {
			opt.apply(&c)
		}
	}
	return c
}

// WithHTTPClient makes a resolver use client, which then has to guard against
// private addresses itself. Redirects are still not followed.
func WithHTTPClient(client *http.Client) Option {
	return Option{func(c *config) { c.client = client }}
}

// WithAllowedNetworks lets did:web reach private addresses in these networks, and
// name one as its host. It lets a registry at an IP address in them use plain HTTP.
func WithAllowedNetworks(networks ...netip.Prefix) Option {
	networks = slices.Clone(networks)
	return Option{func(c *config) { c.allow = networks }}
}

// WithClock sets a cache's clock. The default is [time.Now].
func WithClock(now func() time.Time) Option { return Option{func(c *config) { c.clock = now }} }

// WithCacheTTL sets how long a cache keeps a document, and so how long a
// revoked key can go unnoticed: 60 s if zero, and not at all if negative. More
// than 300 s counts as 300 s.
func WithCacheTTL(ttl time.Duration) Option { return Option{func(c *config) { c.ttl = ttl }} }

// WithMaxEntries sets how many documents a cache holds. The default is 10,000.
func WithMaxEntries(n int) Option { return Option{func(c *config) { c.maxEntries = n }} }
