package store

import (
	"context"
	"time"

	"github.com/molt-go/molt/internal/sqldb"
)

// MaxChanges is the most that [Reader.Changes] returns. More than this many are
// always kept, so a shorter list is complete.
const MaxChanges = 5000

// A Change says that an agent's evidence changed.
type Change struct {
	Seq int64
	DID string
}

func (c *Change) fields() []any { return []any{&c.Seq, &c.DID} }

// Changes returns the newest changes above a sequence number, newest first.
func (r Reader) Changes(ctx context.Context, after int64) ([]Change, error) {
	return all[Change](ctx, r, `SELECT seq, did FROM registry_changes WHERE seq > ? ORDER BY seq DESC LIMIT ?`, after, MaxChanges)
}

// LastChange returns the sequence number of the newest change.
func (r Reader) LastChange(ctx context.Context) (seq int64, err error) {
	err = r.scan(ctx, `SELECT COALESCE(MAX(seq), 0) FROM registry_changes`, nil, &seq)
	return seq, err
}

func (w *Writer) touch(ctx context.Context, dids ...string) error {
	w.touched = true
	for _, did := range dids {
		if err := w.exec(ctx, `INSERT INTO registry_changes (did) VALUES (?)`, did); err != nil {
			return err
		}
	}
	return nil
}

const (
	sharedLease = 10 * time.Millisecond
	localLease  = 100 * time.Millisecond
)

// Lease is how long a cache may be believed after it last read the changes,
// while [Store.Writes] stays the same. On a database that replicas share, a write
// waits as long before it is acknowledged. So every replica's next answer shows
// it, and no clocks need to agree.
func (s *Store) Lease() time.Duration {
	if s.db.Dialect == sqldb.Postgres {
		return sharedLease
	}
	return localLease
}

// Writes counts this process's writes that made a change.
func (s *Store) Writes() int64 { return s.writes.Load() }

// announce returns once no replica can answer from before a write that has committed.
func (s *Store) announce() {
	s.writes.Add(1)
	if s.db.Dialect == sqldb.Postgres {
		time.Sleep(sharedLease)
	}
}
