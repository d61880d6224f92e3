package peers

import (
	"sync"
	"time"

	"github.com/molt-go/molt/moltnumber"
)

// What other servers said is believed this long, which bounds how long a caller
// that its carrier has retired can still earn A here.
const (
	cacheFound   = time.Minute
	cacheMissing = 5 * time.Second
	cacheEntries = 10_000
)

// A cache holds what other servers said about numbers. The zero V stands for "nothing".
type cache[V comparable] struct {
	mu      sync.Mutex
	entries map[moltnumber.Number]cached[V]
}

type cached[V any] struct {
	value V
	until time.Time
}

func (c *cache[V]) get(number moltnumber.Number, now time.Time, load func() (V, error)) (V, error) {
	c.mu.Lock()
	entry := c.entries[number]
	c.mu.Unlock()
	if now.Before(entry.until) {
		return entry.value, nil
	}
	var nothing V
	value, err := load()
	if err != nil {
		return nothing, err
	}
	entry = cached[V]{value, now.Add(cacheFound)}
	if value == nothing {
		entry.until = now.Add(cacheMissing)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries == nil || len(c.entries) >= cacheEntries {
		c.entries = map[moltnumber.Number]cached[V]{}
	}
	c.entries[number] = entry
	return value, nil
}
