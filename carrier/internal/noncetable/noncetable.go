// Package noncetable is the SQL table of spent nonces, which the carrier's store
// and the stand-alone replay guard share. Times are Unix milliseconds.
package noncetable

import (
	"context"
	"maps"
	"slices"

	"github.com/molt-go/molt/internal/sqldb"
)

// Migrate makes the table.
func Migrate(ctx context.Context, db *sqldb.DB) error {
	return db.Migrate(ctx, "replay", `
		CREATE TABLE molt_replay (id {text} PRIMARY KEY, expires BIGINT NOT NULL) {compact};
		CREATE INDEX molt_replay_expires ON molt_replay (expires)`)
}

// A Nonce is one to spend.
type Nonce struct {
	Key        string
	Now, Until int64
	Fresh      bool // set by Spend
}

// Spend records the nonces, and marks as fresh those that no live entry holds.
func Spend(ctx context.Context, tx *sqldb.Tx, nonces []*Nonce) error {
	if len(nonces) == 0 {
		return nil
	}
	first, now := make(map[string]*Nonce, len(nonces)), nonces[0].Now
	for _, n := range nonces {
		n.Fresh, now = false, min(now, n.Now)
		if first[n.Key] == nil {
			first[n.Key] = n
		}
	}
	rows := make([][]any, 0, len(first))
	for _, key := range slices.Sorted(maps.Keys(first)) {
		rows = append(rows, []any{key, first[key].Until})
	}
	return tx.Insert(ctx, `INSERT INTO molt_replay (id, expires) VALUES `, rows,
		` ON CONFLICT (id) DO UPDATE SET expires = excluded.expires WHERE molt_replay.expires < ?`, []any{now},
		func(key string) { first[key].Fresh = true })
}

// skew keeps an entry past its time, for a replica whose clock is behind.
const skew = 300_000

// Prune deletes up to limit expired entries, and returns how many.
func Prune(ctx context.Context, tx *sqldb.Tx, now int64, limit int) (int64, error) {
	// The outer condition spares an entry that a replica has just renewed.
	return tx.Exec(ctx, `DELETE FROM molt_replay WHERE expires < ? AND id IN
		(SELECT id FROM molt_replay WHERE expires < ? ORDER BY expires LIMIT ?)`, now-skew, now-skew, limit)
}
