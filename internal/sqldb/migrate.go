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
// all or nothing. Call it before [DB.Tx]. Steps are only ever appended.
//
// A step is statements separated by semicolons, with none inside a statement.
// These words stand for what the dialects spell differently:
//
//	{bytes}    a byte string
//	{text}     text that sorts by its bytes
//	{serial}   a primary key that counts up and is never reused
//	{compact}  after CREATE TABLE (...): keep small rows in the primary key
func (db *DB) Migrate(ctx context.Context, component string, steps ...string) error {
	if err := db.migrate(ctx, component, steps); err != nil {
		return fmt.Errorf("migrating the %s tables: %w", component, err)
	}
	return nil
}

func (db *DB) migrate(ctx context.Context, component string, steps []string) error {
	if db.Dialect == SQLite {
		// A transaction takes its lock through this table.
		if err := whileBusy(ctx, func() error {
			_, err := db.pool.ExecContext(ctx, createVersions)
			return err
		}); err != nil {
			return err
		}
	}
	words := strings.NewReplacer(
		"{bytes}", db.Pick("BLOB", "BYTEA"),
		"{text}", db.Pick("TEXT", `TEXT COLLATE "C"`),
		"{serial}", db.Pick("INTEGER PRIMARY KEY AUTOINCREMENT", "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY"),
		"{compact}", db.Pick("WITHOUT ROWID", ""),
	)
	return db.transact(ctx, false, func(tx *Tx) error {
		if err := tx.Lock(ctx, "schema"); err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, createVersions); err != nil {
			return err
		}
		var version uint
		err := tx.QueryRow(ctx, `SELECT version FROM molt_schema WHERE component = ?`, component).Scan(&version)
		switch latest := uint(len(steps)); {
		case err != nil && !errors.Is(err, sql.ErrNoRows):
			return err
		case version > latest:
			return fmt.Errorf("%w: it has version %d, and the program knows up to %d", ErrNewerSchema, version, latest)
		case version == latest:
			return nil
		}
		for ; version < uint(len(steps)); version++ {
			for statement := range strings.SplitSeq(words.Replace(steps[version]), ";") {
				if strings.TrimSpace(statement) == "" {
					continue
				}
				if _, err := tx.Exec(ctx, statement); err != nil {
					return fmt.Errorf("to version %d: %w", version+1, err)
				}
			}
		}
		_, err = tx.Exec(ctx, `INSERT INTO molt_schema (component, version) VALUES (?, ?)
			ON CONFLICT (component) DO UPDATE SET version = excluded.version`, component, len(steps))
		return err
	})
}
