package moltprotocol

import (
	"cmp"
	"container/heap"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"
	"time"
)

var (
	// ErrReplayed means that a signature or nonce was seen before.
	ErrReplayed = errors.New("moltprotocol: replayed")
	// ErrGuardFull means that a guard has no room for another live entry.
	ErrGuardFull = errors.New("moltprotocol: the replay guard is full")
)

// A ReplayGuard remembers what was accepted. Replicas of one service must share one.
type ReplayGuard interface {
	// Remember records key through the whole second in which until falls, or
	// returns ErrReplayed if key is still recorded at now. It does so
	// atomically. Any other error also refuses the request: a guard never
	// forgets a live entry to make room.
	Remember(ctx context.Context, key string, now, until time.Time) error
}

func remember(ctx context.Context, guard ReplayGuard, key string, now, until time.Time) error {
	if guard == nil {
		return errors.New("moltprotocol: no replay guard")
	}
	return guard.Remember(ctx, key, now, until)
}

const (
	defaultGuardCapacity = 1 << 20
	// Each call clears a few dead entries, so none waits for a long sweep.
	sweepPerCall = 4
	// Dead entries stay while there are this few, so that a quiet guard needs no summary of them.
	keptEntries = 4096
)

// A MemoryGuard is a [ReplayGuard] for one process. It grows as needed up to its
// capacity, and forgets everything at a restart. The zero MemoryGuard is ready
// for use.
//
// A clock that is set back lets no replay in, because the guard keeps a summary of
// at least the last 500,000 entries that expired, in 2 MiB. Up to three in a thousand
// fresh requests resemble one of those and are refused, until the clock has caught
// up. After a step back past all of them, every request is refused until then.
type MemoryGuard struct {
	// MaxEntries bounds the live entries. Zero means 2^20. Set it before the first use.
	MaxEntries int

	mu    sync.Mutex
	until map[digest]int64
	queue expiryQueue
	swept summary
}

// Remember implements [ReplayGuard].
func (g *MemoryGuard) Remember(_ context.Context, key string, now, until time.Time) error {
	if g == nil {
		return errors.New("moltprotocol: no replay guard")
	}
	sum := sha256.Sum256([]byte(key))
	entry := expiry{digest(sum[:len(digest{})]), until.Unix()}

	g.mu.Lock()
	defer g.mu.Unlock()
	if recorded, ok := g.until[entry.key]; ok && recorded >= now.Unix() {
		return ErrReplayed
	}
	if g.swept.mayHold(entry, now) {
		// A request that stalled, or a clock that stepped back, must not find its own record gone.
		return fmt.Errorf("%w, or too old for the guard to tell", ErrReplayed)
	}
	capacity := cmp.Or(g.MaxEntries, defaultGuardCapacity)
	g.sweep(now.Unix(), min(keptEntries, capacity-1))
	if len(g.queue) >= capacity {
		return ErrGuardFull
	}
	if g.until == nil {
		g.until = map[digest]int64{}
	}
	g.until[entry.key] = entry.until
	heap.Push(&g.queue, entry)
	return nil
}

func (g *MemoryGuard) sweep(now int64, keep int) {
	for n := 0; n < sweepPerCall && len(g.queue) > max(keep, 0) && g.queue[0].until < now; n++ {
		dead := heap.Pop(&g.queue).(expiry)
		g.swept.add(dead)
		if g.until[dead.key] == dead.until { // otherwise it was recorded again
			delete(g.until, dead.key)
		}
	}
}

// A digest stands for a key of any length. A collision could only refuse.
type digest [16]byte

type expiry struct {
	key   digest
	until int64
}

// An expiryQueue is a heap with the first entry to expire on top.
type expiryQueue []expiry

func (q expiryQueue) Len() int           { return len(q) }
func (q expiryQueue) Less(i, j int) bool { return q[i].until < q[j].until }
func (q expiryQueue) Swap(i, j int)      { q[i], q[j] = q[j], q[i] }
func (q *expiryQueue) Push(x any)        { *q = append(*q, x.(expiry)) }

func (q *expiryQueue) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}
