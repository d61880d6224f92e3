package scores

import (
	"context"
	"encoding/json"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/store"
)

const maxCachedScores = 250_000 // about 1 KB each

// A scoreCache holds signed scores until the log of changes names their agent.
type scoreCache struct {
	store *store.Store
	start time.Time

	read atomic.Pointer[logPosition]
	turn chan struct{} // for reading the log

	mu    sync.RWMutex
	slots map[string]*slot
}

// A logPosition is how far the log was read, and what came before that reading began.
type logPosition struct {
	end    store.Position
	began  time.Duration
	writes int64
}

// A slot is in the map before its evidence is read. A change meanwhile removes
// it, so an answer made from old evidence is never found again.
type slot struct {
	mu     sync.Mutex
	signed atomic.Pointer[signedScore]
}

type signedScore struct {
	body        json.RawMessage
	from, until time.Time
	summary     scoreSummary
	generation  int64 // of the last whole graph that it agreed with
}

// A scoreSummary is what has to stay the same for a signed score to be kept.
type scoreSummary struct {
	published, consistency float64
	scored, sybil, anomaly bool
	endorsers              int
	method                 string
}

func summarize(r score.Result, known bool) scoreSummary {
	s := scoreSummary{
		published: r.Published(), scored: known && !r.Withheld, sybil: r.SybilFlag, anomaly: r.AnomalyFlag,
		endorsers: r.Endorsers, method: r.Method,
	}
	if r.Consistency != nil {
		s.consistency = *r.Consistency
	}
	return s
}

func newScoreCache(s *store.Store) *scoreCache {
	c := &scoreCache{store: s, start: time.Now(), turn: make(chan struct{}, 1), slots: map[string]*slot{}}
	c.read.Store(&logPosition{writes: -1})
	return c
}

// catchUp drops the scores that writes acknowledged before now have outdated.
func (c *scoreCache) catchUp(ctx context.Context) error {
	since, writes := time.Since(c.start)-c.store.Lease(), c.store.Writes()
	current := func() bool { p := c.read.Load(); return p.began > since && p.writes >= writes }
	if current() {
		return nil
	}
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if current() {
		return nil
	}
	next := &logPosition{began: time.Since(c.start), writes: c.store.Writes()}
	var err error
	if next.end, err = c.store.Position(ctx); err != nil {
		return err
	}
	changed, complete, err := c.store.Changes(ctx, c.read.Load().end, next.end)
	if err != nil {
		return err
	}
	c.mu.Lock()
	if !complete {
		clear(c.slots)
	}
	for _, id := range changed {
		delete(c.slots, id)
	}
	c.mu.Unlock()
	c.read.Store(next)
	return nil
}

// get returns an agent's signed score. Concurrent misses share one call of sign.
func (c *scoreCache) get(ctx context.Context, id string, now time.Time, g *wholeGraph, sign func() (*signedScore, error)) (json.RawMessage, error) {
	if err := c.catchUp(ctx); err != nil {
		return nil, err
	}
	s := c.slot(id)
	if signed := s.signed.Load(); signed.validAt(now) && signed.generation >= g.generation {
		return signed.body, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if signed := s.signed.Load(); signed.validAt(now) && (signed.generation >= g.generation || signed.summary == summarize(g.scores.Lookup(id))) {
		kept := *signed
		kept.generation = max(kept.generation, g.generation)
		s.signed.Store(&kept)
		return kept.body, nil
	}
	signed, err := sign()
	if err != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.slots, id)
		return nil, err
	}
	s.signed.Store(signed)
	return signed.body, nil
}

func (s *signedScore) validAt(now time.Time) bool {
	return s != nil && now.Before(s.until) && !now.Before(s.from)
}

func (c *scoreCache) slot(id string) *slot {
	c.mu.RLock()
	s := c.slots[id]
	c.mu.RUnlock()
	if s != nil {
		return s
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	s = c.slots[id]
	if s == nil {
		if len(c.slots) >= maxCachedScores {
			for victim := range c.slots { // a random one
				delete(c.slots, victim)
				break
			}
		}
		s = new(slot)
		c.slots[strings.Clone(id)] = s // or the whole request line would be kept
	}
	return s
}

// ForgetSigned drops every signed score, as after a change of key.
func (h *Handlers) ForgetSigned() {
	h.cache.mu.Lock()
	defer h.cache.mu.Unlock()
	clear(h.cache.slots)
}
