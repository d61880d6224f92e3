package sqldb

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"time"
)

// A Batcher lets concurrent callers share one round trip or one commit. It adds
// no delay and starts no goroutine: whoever finds it idle runs the batch, and
// those who arrive meanwhile form the next.
type Batcher[T any] struct {
	// Run handles a batch. It reports each item's own outcome through the item,
	// and returns an error that concerns them all.
	Run func(ctx context.Context, items []T) error

	mu      sync.Mutex
	waiting []*waiter[T]
	running bool
}

type waiter[T any] struct {
	item T
	err  error
	lead chan bool // true: run the next batch; false: done
}

const (
	maxBatch     = 64
	batchTimeout = 30 * time.Second
)

var errBatchPanicked = errors.New("the batch panicked")

// Do returns once a batch that began after the call has handled item. It gives
// up with ctx only while the item is still waiting for a batch.
func (b *Batcher[T]) Do(ctx context.Context, item T) error {
	w := &waiter[T]{item: item, lead: make(chan bool, 1)}
	b.mu.Lock()
	lead := !b.running
	b.running = true
	if !lead {
		b.waiting = append(b.waiting, w)
	}
	b.mu.Unlock()

	if !lead {
		select {
		case lead = <-w.lead:
		case <-ctx.Done():
			if b.withdraw(w) {
				return ctx.Err()
			}
			lead = <-w.lead
		}
	}
	if lead {
		b.lead(ctx, w)
	}
	return w.err
}

func (b *Batcher[T]) withdraw(w *waiter[T]) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	before := len(b.waiting)
	b.waiting = slices.DeleteFunc(b.waiting, func(other *waiter[T]) bool { return other == w })
	return len(b.waiting) < before
}

func (b *Batcher[T]) lead(ctx context.Context, leader *waiter[T]) {
	// Requests that only wait for a processor get the chance to join. With none, this costs nothing.
	runtime.Gosched()
	b.mu.Lock()
	n := min(len(b.waiting), maxBatch-1)
	batch := append([]*waiter[T]{leader}, b.waiting[:n]...)
	b.waiting = slices.Delete(b.waiting, 0, n)
	b.mu.Unlock()

	err := errBatchPanicked
	defer func() {
		for _, w := range batch {
			w.err = err
			w.lead <- false
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		b.running = len(b.waiting) > 0
		if b.running {
			b.waiting[0].lead <- true
			b.waiting = slices.Delete(b.waiting, 0, 1)
		}
	}()

	items := make([]T, len(batch))
	for i, w := range batch {
		items[i] = w.item
	}
	// The batch is everybody's, so the leader's cancellation must not end it.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), batchTimeout)
	defer cancel()
	err = b.Run(ctx, items)
}
