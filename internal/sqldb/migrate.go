package sqldb

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
)

// ErrNewerSchema means that a later release has written the database.
var ErrNewerSchema = errors.New("the database's schema is newer than this program")

const createVersions = `CREATE TABLE IF NOT EXISTS molt_schema (component TEXT PRIMARY KEY, version BIGINT NOT NULL)`

// Migrate brings a component's tables to version len(steps), under a lock and
// all or nothing. Call it before [DB.Tx]. Steps are only ever appended. Tables
// that are up to date are only read, so that takes no right to create any.
//
// A step is statements separated by semicolons, with none inside a statement.
// These words stand for what the dialects spell differently:
//
//	{bytes}    a byte string
//	{text}     text that sorts by its bytes
//	{serial}   a primary key that counts up and is never reused
//	{compact}  after CREATE TABLE (...): keep small rows in the primary key
func (db *DB) Migrate(ctx context.Context, component string, steps ...string) error {
	err := db.migrate(ctx, component, steps)
	if sqlState(err) == stateNoPrivilege {
		err = fmt.Errorf("%w; migrate once as the role that owns the tables, and grant this role their use", err)
	}
	if err != nil {
		return fmt.Errorf("migrating the %s tables: %w", component, explain(err))
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	db.versions[component] = len(steps)
	return nil
}

func (db *DB) migrate(ctx context.Context, component string, steps []string) error {
	begun, err := db.Migrated(ctx)
	if err != nil {
		return err
	}
	if begun {
		version, err := versionOf(ctx, db, component, len(steps))
		if err != nil || version == len(steps) {
			return err
		}
	} else if db.Dialect == SQLite {
		// A transaction takes its lock through this table.
		if err := whileBusy(ctx, func() error {
			_, err := db.pool.ExecContext(ctx, createVersions)
			return err
		}); err != nil {
			return err
		}
	}
	return db.transact(ctx, true, func(tx *Tx) error {
		if err := tx.Lock(ctx, "schema"); err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, createVersions); err != nil {
			return err
		}
		version, err := versionOf(ctx, tx, component, len(steps))
		if err != nil || version == len(steps) {
			return err
		}
		for ; version < len(steps); version++ {
			if err := tx.runStep(ctx, steps[version]); err != nil {
				return fmt.Errorf("to version %d: %w", version+1, err)
			}
		}
		_, err = tx.Exec(ctx, `INSERT INTO molt_schema (component, version) VALUES (?, ?)
			ON CONFLICT (component) DO UPDATE SET version = excluded.version`, component, len(steps))
		return err
	})
}

// Migrated reports whether any component has ever been migrated in this database.
func (db *DB) Migrated(ctx context.Context) (bool, error) {
	var tables int
	err := db.QueryRow(ctx, db.Pick(
		`SELECT count(*) FROM sqlite_master WHERE name = 'molt_schema'`,
		`SELECT count(*) FROM pg_tables WHERE tablename = 'molt_schema' AND schemaname = current_schema()`,
	)).Scan(&tables)
	return tables > 0, err
}

// versionOf returns the version of a component's tables, which is 0 if it has
// none. One above latest is [ErrNewerSchema].
func versionOf(ctx context.Context, q Querier, component string, latest int) (int, error) {
	var version uint32
	err := q.QueryRow(ctx, `SELECT version FROM molt_schema WHERE component = ?`, component).Scan(&version)
	switch {
	case err != nil && !errors.Is(err, sql.ErrNoRows):
		return 0, err
	case int64(version) > int64(latest):
		return 0, fmt.Errorf("%w: it has version %d, and the program knows up to %d", ErrNewerSchema, version, latest)
	}
	return int(version), nil
}

func (tx *Tx) runStep(ctx context.Context, step string) error {
	db := tx.db
	words := strings.NewReplacer(
		"{bytes}", db.Pick("BLOB", "BYTEA"),
		"{text}", db.Pick("TEXT", `TEXT COLLATE "C"`),
		"{serial}", db.Pick("INTEGER PRIMARY KEY AUTOINCREMENT", "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY"),
		"{compact}", db.Pick("WITHOUT ROWID", ""),
	)
	for statement := range strings.SplitSeq(words.Replace(step), ";") {
		if strings.TrimSpace(statement) == "" {
			continue
		}
		if _, err := tx.Exec(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}
