package sqldb

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"
)

// readyFor is how long one good check stands. Anybody may ask a server whether it
// is ready, and must not get a flush to disk for each request.
const readyFor = 500 * time.Millisecond

// Ready returns nil if a write commits, and the tables of each migrated component
// still have the version that this program knows.
func (db *DB) Ready(ctx context.Context) error {
	if last := db.lastReady.Load(); last != nil && time.Since(*last) < readyFor {
		return nil
	}
	db.mu.RLock()
	versions := maps.Clone(db.versions)
	db.mu.RUnlock()

	err := db.Tx(ctx, func(tx *Tx) error {
		for _, component := range slices.Sorted(maps.Keys(versions)) {
			if err := tx.touch(ctx, component, versions[component]); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("the database cannot be written: %w", err)
	}
	now := time.Now()
	db.lastReady.Store(&now)
	return nil
}

// touch checks a component's version, and writes it again.
func (tx *Tx) touch(ctx context.Context, component string, want int) error {
	// SQLite skips a write that changes nothing, so the sign is turned twice.
	for range 2 {
		if _, err := tx.Exec(ctx, `UPDATE molt_schema SET version = -version WHERE component = ?`, component); err != nil {
			return err
		}
	}
	version, err := versionOf(ctx, tx, component, want)
	if err == nil && version < want {
		return fmt.Errorf("the %s tables have gone back to version %d from %d", component, version, want)
	}
	return err
}
