package standing

import (
	"strings"
	"sync"
)

const maxCachedBytes = 16 << 20 // of documents as stored, which is about 35,000

// A documentCache spares evidence a query and a parse for each signer. Its entries
// may be out of date, so only [Source.Admit] uses it, which checks them again.
type documentCache struct {
	mu      sync.Mutex
	entries map[string]resolved
	bytes   int
}

func (c *documentCache) get(id string) (resolved, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	entry, found := c.entries[id]
	return entry, found
}

func (c *documentCache) put(id string, entry resolved) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries == nil {
		c.entries = map[string]resolved{}
	}
	c.bytes += len(entry.stored) - len(c.entries[id].stored)
	c.entries[strings.Clone(id)] = entry
	for victim, old := range c.entries { // in random order
		if c.bytes <= maxCachedBytes {
			break
		}
		c.bytes -= len(old.stored)
		delete(c.entries, victim)
	}
}
