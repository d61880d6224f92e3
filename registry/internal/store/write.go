package store

import (
	"context"

	"github.com/molt-go/molt/internal/sqldb"
)

// A Writer is one transaction.
//
// To rule out deadlocks, a transaction takes its locks in this order: that of
// [Store.Write], its signers, that of the revocations, and last its lane.
type Writer struct {
	Reader
	tx *sqldb.Tx

	// These are written just before the commit.
	signers map[string]*lockedSigner
	counts  map[string]int64
	touched []string
}

// Write runs f in a transaction. It returns once the changes are durable, and
// show in every replica's scores.
//
// These writes take turns, across replicas too, so whatever f reads stays true
// until it commits. The exception is what a [Queue] writes: to hold that still
// for an agent, take [Writer.Signer].
func (s *Store) Write(ctx context.Context, f func(*Writer) error) error {
	if intercept := interceptorOf(ctx); intercept != nil {
		return intercept(f)
	}
	touched, err := s.transact(ctx, func(w *Writer) error {
		if err := w.tx.Lock(ctx, "registry"); err != nil {
			return err
		}
		return f(w)
	})
	if touched {
		s.announce()
	}
	return err
}

// transact reports whether it committed a change to some score.
func (s *Store) transact(ctx context.Context, f func(*Writer) error) (touched bool, err error) {
	var w *Writer
	err = s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		w = &Writer{Reader: Reader{s.db, tx}, tx: tx, signers: map[string]*lockedSigner{}, counts: map[string]int64{}}
		if err := f(w); err != nil {
			return err
		}
		if err := w.saveSigners(ctx); err != nil {
			return err
		}
		return w.saveLane(ctx, s.lane)
	})
	return err == nil && len(w.touched) > 0, err
}

// A Queue takes the writes that come in numbers, such as evidence. Those that
// arrive together share a transaction and its commit. It does not take the lock
// of [Store.Write], so on PostgreSQL it waits only for those who write about the
// same signers.
type Queue[T any] struct {
	store   *Store
	write   func(ctx context.Context, w *Writer, items []T) (refusals []error, err error)
	batcher sqldb.Batcher[*queued[T]]
}

type queued[T any] struct {
	item    T
	refusal error
	touched bool
}

// NewQueue returns a queue whose batches are stored by write. That returns a
// refusal or nil for each item, and must leave no trace of one that it refuses.
// An error fails the whole batch. After a deadlock it is called again.
func NewQueue[T any](s *Store, write func(ctx context.Context, w *Writer, items []T) (refusals []error, err error)) *Queue[T] {
	q := &Queue[T]{store: s, write: write}
	q.batcher.Run = func(ctx context.Context, batch []*queued[T]) error {
		items := make([]T, len(batch))
		for i, entry := range batch {
			items[i] = entry.item
		}
		var refusals []error
		touched, err := s.transact(ctx, func(w *Writer) (err error) {
			if err := w.suitBatches(ctx); err != nil {
				return err
			}
			refusals, err = write(ctx, w, items)
			return err
		})
		if err != nil {
			return err
		}
		for i, entry := range batch {
			entry.refusal, entry.touched = refusals[i], touched
		}
		return nil
	}
	return q
}

// suitBatches sets a SQLite connection up for commits that change some hundred index
// pages each. With the defaults it would read most of them again for each commit, and
// copy them from the log to the database after every few. The cache may now take 8 MiB,
// and the log 16 MiB.
func (w *Writer) suitBatches(ctx context.Context) error {
	if w.db.Dialect != sqldb.SQLite {
		return nil
	}
	if err := w.exec(ctx, `PRAGMA cache_size = -8192`); err != nil {
		return err
	}
	return w.exec(ctx, `PRAGMA wal_autocheckpoint = 4096`)
}

// Submit returns once the item is refused, or else is durable and shows in every replica's scores.
func (q *Queue[T]) Submit(ctx context.Context, item T) error {
	if intercept := interceptorOf(ctx); intercept != nil {
		return intercept(func(w *Writer) error {
			refusals, err := q.write(ctx, w, []T{item})
			if err != nil {
				return err
			}
			return refusals[0]
		})
	}
	entry := &queued[T]{item: item}
	if err := q.batcher.Do(ctx, entry); err != nil {
		return err
	}
	if entry.touched {
		q.store.announce() // here, so that the next batch need not wait for it
	}
	return entry.refusal
}

// An Interceptor takes the place of a write of f, be it a [Store.Write] or a
// [Queue.Submit]. Writes under the context that it gets are not intercepted.
type Interceptor func(ctx context.Context, f func(*Writer) error) error

type interceptorKey struct{}

// Intercept returns a context whose writes go through i. That lets a fee be part
// of a write whose handler knows nothing of fees.
func Intercept(ctx context.Context, i Interceptor) context.Context {
	return context.WithValue(ctx, interceptorKey{}, i)
}

func interceptorOf(ctx context.Context) func(f func(*Writer) error) error {
	i, _ := ctx.Value(interceptorKey{}).(Interceptor)
	if i == nil {
		return nil
	}
	return func(f func(*Writer) error) error { return i(Intercept(ctx, nil), f) }
}
