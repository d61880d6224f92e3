package main

import (
	"context"
	"fmt"
)

// lockFile waits up to ten seconds for a lock. The lock is SQLite's, which works on every
// system and ends with its process. The empty file stays, since another run may have it open.
func lockFile(ctx context.Context, path string) (unlock func(), err error) {
	db, err := openSQLite(path)
	if err != nil {
		return nil, err
	}
	conn, err := db.Conn(ctx)
	if err != nil {
		_ = db.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	unlock = func() {
		_ = conn.Close()
		_ = db.Close()
	}
	if _, err := conn.ExecContext(ctx, `PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE`); err != nil {
		unlock()
		return nil, fmt.Errorf("another command is changing the keys that %s guards: %w", path, err)
	}
	return unlock, nil
}
