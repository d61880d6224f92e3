package aae

import (
	"container/heap"
	"context"
	"errors"
	"sync"
	"time"
)

// A Claim asks for one of a limited number of places under a key: a
// transaction within a rolling hour, the only use of an envelope, or a seat
// among a parent's sub-agents.
type Claim struct {
	// Key names the counter, in 64 hex digits.
	Key string
	// Member is empty, or 64 hex digits that name who takes the place. A member
	// holds at most one place under a key, however often it is claimed.
	Member string
	// Limit is the number of places.
	Limit int
	// Expires is when the place is free again.
	Expires time.Time
}

// State remembers the places that have been taken. Verifiers that share one
// State share its limits. The claims of one call have distinct keys, in any
// order. [github.com/molt-go/molt/aae/aaetest.TestState] checks an implementation.
type State interface {
	// Count returns, for each claim, the number of places under its key that
	// expire after now, leaving out the one that its Member holds.
	Count(ctx context.Context, now time.Time, claims []Claim) ([]int, error)

	// Take returns what Count would. In the same atomic step it records every
	// claim if each count is below its Limit, and otherwise records none.
	// A member's place keeps the later of its two expiry times.
	Take(ctx context.Context, now time.Time, claims []Claim) ([]int, error)
}

// ErrStateFull means that a [MemoryState] has no room for another place.
var ErrStateFull = errors.New("aae: the state is full")

// MemoryState is the [State] of a single process. It is lost on restart. When
// full it refuses new places, and never forgets a live one. The zero value is
// ready, and it is safe for concurrent use.
type MemoryState struct {
	// MaxEntries bounds the live places. Zero means 1,000,000.
	MaxEntries int

	mu      sync.Mutex
	counts  map[string]int
	members map[seat]*place
	queue   expiryQueue
}

type seat struct{ key, member string }

type place struct {
	seat
	expires time.Time
	index   int // in the queue
}

// Count implements [State].
func (m *MemoryState) Count(_ context.Context, now time.Time, claims []Claim) ([]int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	counts, _ := m.count(now, claims)
	return counts, nil
}

// Take implements [State].
func (m *MemoryState) Take(_ context.Context, now time.Time, claims []Claim) ([]int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	counts, added := m.count(now, claims)
	for i, c := range claims {
		if counts[i] >= c.Limit {
			return counts, nil
		}
	}
	room := m.MaxEntries
	if room == 0 {
		room = 1_000_000
	}
	if len(m.queue)+added > room {
		return nil, ErrStateFull
	}
	if m.counts == nil {
		m.counts, m.members = map[string]int{}, map[seat]*place{}
	}
	for _, c := range claims {
		m.record(c)
	}
	return counts, nil
}

// count frees expired places, and returns the counts and how many of the
// claims need a new place.
func (m *MemoryState) count(now time.Time, claims []Claim) (counts []int, added int) {
	for len(m.queue) > 0 && !m.queue[0].expires.After(now) {
		p := m.queue[0]
		heap.Pop(&m.queue)
		delete(m.members, p.seat)
		if m.counts[p.key]--; m.counts[p.key] == 0 {
			delete(m.counts, p.key)
		}
	}
	counts = make([]int, len(claims))
	for i, c := range claims {
		counts[i] = m.counts[c.Key]
		if m.members[seat{c.Key, c.Member}] != nil {
			counts[i]--
		} else {
			added++
		}
	}
	return counts, added
}

func (m *MemoryState) record(c Claim) {
	s := seat{c.Key, c.Member}
	if p := m.members[s]; p != nil {
		if c.Expires.After(p.expires) {
			p.expires = c.Expires
			heap.Fix(&m.queue, p.index)
		}
		return
	}
	p := &place{seat: s, expires: c.Expires}
	heap.Push(&m.queue, p)
	m.counts[c.Key]++
	if c.Member != "" {
		m.members[s] = p
	}
}

// expiryQueue is a heap with the place that expires first on top.
type expiryQueue []*place

func (q expiryQueue) Len() int           { return len(q) }
func (q expiryQueue) Less(i, j int) bool { return q[i].expires.Before(q[j].expires) }

func (q expiryQueue) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].index, q[j].index = i, j
}

func (q *expiryQueue) Push(x any) {
	p := x.(*place)
	p.index = len(*q)
	*q = append(*q, p)
}

func (q *expiryQueue) Pop() any {
	last := len(*q) - 1
	p := (*q)[last]
	(*q)[last] = nil
	*q = (*q)[:last]
	return p
}
