package registry

import (
	"strings"
	"sync"
	"time"
)

const maxMemoEntries = 50_000

// A memo is a client's bounded cache. It never keeps a failure.
type memo[T any] struct {
	mu      sync.Mutex
	entries map[string]memoEntry[T]
	forgets int // so that a load which a forget overtook is not kept
}

type memoEntry[T any] struct {
	value       T
	from, until time.Time
}

// get keeps what load returns for the client's CacheTTL, counted from before the
// request, or up to the time that load names if that is earlier and not zero.
func (m *memo[T]) get(c *Client, key string, load func() (T, time.Time, error)) (T, error) {
	now := c.config.Clock()
	m.mu.Lock()
	entry, found := m.entries[key]
	forgets := m.forgets
	m.mu.Unlock()
	if found && !now.Before(entry.from) && now.Before(entry.until) {
		return entry.value, nil
	}
	value, until, err := load()
	if err != nil || c.config.CacheTTL < 0 {
		return value, err
	}
	if limit := now.Add(c.config.CacheTTL); until.IsZero() || until.After(limit) {
		until = limit
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.entries == nil || len(m.entries) >= maxMemoEntries {
		m.entries = map[string]memoEntry[T]{}
	}
	if m.forgets == forgets {
		m.entries[strings.Clone(key)] = memoEntry[T]{value, now, until}
	}
	return value, nil
}

// forget drops the given keys, or everything if there are none.
func (m *memo[T]) forget(keys ...string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.forgets++
	if len(keys) == 0 {
		m.entries = nil
	}
	for _, key := range keys {
		delete(m.entries, key)
	}
}
