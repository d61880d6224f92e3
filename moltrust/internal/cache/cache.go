// Package cache is a bounded cache that merges concurrent loads of one key.
package cache

import (
	"container/list"
	"context"
	"errors"
	"sync"
	"time"
)

// Item is a loaded value.
type Item[V any] struct {
	Value V
	// Bytes is roughly the memory that the value holds.
	Bytes int
	// Until, if set, ends the item's life before the cache's TTL does.
	Until time.Time
}

// Cache keeps values for a time, and drops the least recently used when it is
// full. Failures are not kept.
type Cache[K comparable, V any] struct {
	ttl                  time.Duration
	maxEntries, maxBytes int
	clock                func() time.Time

	mu      sync.Mutex
	entries map[K]*list.Element
	order   list.List // of *entry, most recently used first
	bytes   int
	loading map[K]*load[V]
}

type entry[K comparable, V any] struct {
	key    K
	item   Item[V]
	loaded time.Time
}

type load[V any] struct {
	done      chan struct{}
	value     V
	err       error
	abandoned bool // the loader's own context ended, which says nothing to the others
}

// New returns an empty cache.
func New[K comparable, V any](ttl time.Duration, maxEntries, maxBytes int, clock func() time.Time) *Cache[K, V] {
	return &Cache[K, V]{
		ttl: ttl, maxEntries: maxEntries, maxBytes: maxBytes, clock: clock,
		entries: map[K]*list.Element{}, loading: map[K]*load[V]{},
	}
}

// Now returns the time by the cache's clock.
func (c *Cache[K, V]) Now() time.Time { return c.clock() }

// Get returns the fresh value for key, or calls fetch on the caller's goroutine.
func (c *Cache[K, V]) Get(ctx context.Context, key K, fetch func() (Item[V], error)) (V, error) {
	return c.Renew(ctx, key, nil, fetch)
}

// Renew is Get for a caller who doubts the cached value. It waits for a load
// that is under way, and otherwise starts one if due, which runs under the
// cache's lock, says so. Others get the old value meanwhile, and a load that
// fails leaves it in place.
func (c *Cache[K, V]) Renew(ctx context.Context, key K, due func(V) bool, fetch func() (Item[V], error)) (V, error) {
	for {
		now := c.clock()
		c.mu.Lock()
		l, waiting := c.loading[key]
		if value, ok := c.fresh(key, now); ok && (due == nil || !waiting && !due(value)) {
			c.mu.Unlock()
			return value, nil
		}
		if !waiting {
			l = &load[V]{done: make(chan struct{}), err: errors.New("the look-up panicked")}
			c.loading[key] = l
			c.mu.Unlock()
			c.run(ctx, key, l, now, fetch)
			return l.value, l.err
		}
		c.mu.Unlock()
		select {
		case <-ctx.Done():
			var zero V
			return zero, ctx.Err()
		case <-l.done:
			if !l.abandoned {
				return l.value, l.err
			}
		}
	}
}

func (c *Cache[K, V]) fresh(key K, now time.Time) (value V, ok bool) {
	el, ok := c.entries[key]
	if !ok {
		return value, false
	}
	e := el.Value.(*entry[K, V])
	// A clock that has been set back must not lengthen an entry's life.
	if age := now.Sub(e.loaded); age < -time.Second || !now.Before(e.item.Until) {
		c.remove(key)
		return value, false
	}
	c.order.MoveToFront(el)
	return e.item.Value, true
}

// run loads a value. Its age counts from the start, when it was last known to
// be no older than the source.
func (c *Cache[K, V]) run(ctx context.Context, key K, l *load[V], start time.Time, fetch func() (Item[V], error)) {
	var item Item[V]
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		close(l.done)
		if c.loading[key] != l {
			return // forgotten meanwhile, so the value may be stale already
		}
		delete(c.loading, key)
		if l.err != nil {
			return
		}
		if limit := start.Add(c.ttl); item.Until.IsZero() || item.Until.After(limit) {
			item.Until = limit
		}
		c.remove(key)
		c.entries[key] = c.order.PushFront(&entry[K, V]{key, item, start})
		c.bytes += item.Bytes
		for len(c.entries) > c.maxEntries || c.bytes > c.maxBytes {
			c.remove(c.order.Back().Value.(*entry[K, V]).key)
		}
	}()
	item, l.err = fetch()
	l.value, l.abandoned = item.Value, l.err != nil && ctx.Err() != nil
}

// Forget drops the value for key, and any that is being loaded.
func (c *Cache[K, V]) Forget(key K) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.remove(key)
	delete(c.loading, key)
}

func (c *Cache[K, V]) remove(key K) {
	if el, ok := c.entries[key]; ok {
		c.bytes -= c.order.Remove(el).(*entry[K, V]).item.Bytes
		delete(c.entries, key)
	}
}
