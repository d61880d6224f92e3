package registry

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/molt-go/molt/internal/sqldb"
	"github.com/molt-go/molt/registry/internal/store"
)

// Ready returns nil if this replica can take writes: a commit succeeds, no later
// release has migrated the tables, and its key is in force. /health answers by it.
func (r *Registry) Ready(ctx context.Context) error {
	if r == nil || r.server == nil {
		return errNotMade
	}
	err := r.server.Operator.Refresh(ctx)
	if err == nil {
		err = r.server.Store.Ready(ctx)
	}
	if err != nil {
		return fmt.Errorf("registry: %w", err)
	}
	return nil
}

// Migrate makes or upgrades the registry's tables, as [New] does. After it, the
// role that serves them needs no right to create any.
func Migrate(ctx context.Context, db *sql.DB) error {
	if _, err := store.Open(ctx, db); err != nil {
		return fmt.Errorf("registry: %w", err)
	}
	_, err := NewState(ctx, db)
	return err
}

// Backup writes a SQLite database, as it is at one instant, to a new file that only
// its owner can read. The registry may go on serving, and the tables are not migrated.
// For PostgreSQL, which pg_dump copies, the error matches errors.ErrUnsupported.
func Backup(ctx context.Context, db *sql.DB, path string) error {
	opened, err := sqldb.Open(ctx, db)
	if err == nil {
		err = opened.Backup(ctx, path)
	}
	if err != nil {
		return fmt.Errorf("registry: making a backup: %w", err)
	}
	return nil
}
