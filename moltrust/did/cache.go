package did

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust/internal/cache"
)

const (
	defaultTTL        = 60 * time.Second
	maxTTL            = 300 * time.Second
	defaultMaxEntries = 10_000
	maxCacheBytes     = 64 << 20
	// renewEvery bounds the look-ups that bad signatures can cause for one DID.
	renewEvery = time.Second
)

// Cache is a [Resolver] that remembers another's documents. Concurrent look-ups
// of one DID become one. It holds about 64 MiB at most, never keeps a failure,
// and never serves a document past its time, even if the source is down.
//
// When a signature does not fit a cached document, [Verify] has the cache ask
// again, at most once a second for each DID. A new key thus works at once, unless
// the cache has just asked again about that DID. Then it is refused for up to a second.
type Cache struct {
	next Resolver
	docs *cache.Cache[string, *cached]
}

type cached struct {
	doc *Document
	// renewed is when the document was last asked for before its time.
	renewed time.Time
}

// NewCache returns a cache in front of r. It takes [WithCacheTTL],
// [WithMaxEntries] and [WithClock].
func NewCache(r Resolver, opts ...Option) *Cache {
	c := configure(opts)
	if c.ttl == 0 {
		c.ttl = defaultTTL
	}
	if c.maxEntries <= 0 {
		c.maxEntries = defaultMaxEntries
	}
	if c.clock == nil {
		c.clock = time.Now
	}
	return &Cache{r, cache.New[string, *cached](min(c.ttl, maxTTL), c.maxEntries, maxCacheBytes, c.clock)}
}

// Resolve implements [Resolver].
func (c *Cache) Resolve(ctx context.Context, id string) (*Document, error) {
	if c == nil || c.docs == nil {
		return nil, unresolvable(id, errors.New("the cache was not made with did.NewCache"))
	}
	id = strings.Clone(id) // it may be a slice of something large
	check := checkOf(ctx, id)
	var renewed time.Time
	var due func(*cached) bool
	if check.doubts {
		renewed = c.docs.Now()
		due = func(old *cached) bool {
			if renewed.Sub(old.renewed).Abs() < renewEvery {
				return false
			}
			old.renewed = renewed // so that a failure counts too
			return true
		}
	}
	loaded := false
	entry, err := c.docs.Renew(ctx, id, due, func() (cache.Item[*cached], error) {
		loaded = true
		doc, err := Resolve(ctx, c.next, id)
		if err != nil {
			return cache.Item[*cached]{}, err
		}
		return cache.Item[*cached]{Value: &cached{doc, renewed}, Bytes: doc.size()}, nil
	})
	if err != nil {
		return nil, unresolvable(id, err)
	}
	if !loaded {
		check.cached.Store(true)
	}
	return entry.doc, nil
}

// Forget drops a document, so that a rotation or deactivation shows at once.
func (c *Cache) Forget(id string) {
	if c != nil && c.docs != nil {
		c.docs.Forget(id)
	}
}

// size estimates the memory that a document holds, on the high side.
func (d *Document) size() int {
	const perItem = 128
	items := 1 + len(d.Controllers) + len(d.AlsoKnownAs) + len(d.Extra)
	for _, key := range d.Keys {
		items += 2 + len(key.Extra)
	}
	for _, s := range d.Services {
		items += 1 + len(s.Types) + len(s.Extra)
	}
	for _, values := range d.foreign {
		items += len(values)
	}
	items += 3 * len(d.unusable)
	return 2*d.parsedBytes + perItem*items
}
