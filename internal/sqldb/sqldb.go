// Package sqldb lets one store run on SQLite and PostgreSQL without importing a
// driver. Begin with [Open], then [DB.Migrate]. Read with [DB.Query] and write
// with [DB.Tx]; queries use ? for placeholders on both databases.
//
// Several components may share a database, each with its own schema version.
package sqldb

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"
)

// A Dialect is a kind of database.
type Dialect int

// The supported dialects.
const (
	SQLite Dialect = iota + 1
	Postgres
)

// A Querier is a [DB] or a [Tx].
type Querier interface {
	Query(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRow(ctx context.Context, query string, args ...any) *sql.Row
}

// A DB is a database of a known dialect. Closing the *sql.DB releases all that it holds.
type DB struct {
	Dialect Dialect

	pool      *sql.DB
	lazyFlush bool          // PostgreSQL is set to acknowledge commits before they are flushed
	writer    chan struct{} // SQLite has one writer; a queue here beats its sleeping busy handler

	mu       sync.RWMutex
	prepared map[string]*sql.Stmt
}

const (
	maxPrepared = 256
	busyWait    = 10 * time.Second
)

// Open finds out what pool is connected to. It puts SQLite in WAL mode, so that
// readers never wait for the writer.
func Open(ctx context.Context, pool *sql.DB) (*DB, error) {
	if pool == nil {
		return nil, errors.New("no database given")
	}
	if err := whileBusy(ctx, func() error { return pool.PingContext(ctx) }); err != nil {
		return nil, fmt.Errorf("connecting to the database: %w", err)
	}
	db := &DB{pool: pool, writer: make(chan struct{}, 1), prepared: map[string]*sql.Stmt{}}

	// PostgreSQL is asked first because it logs failed queries, and SQLite does not.
	var setting string
	errPostgres := pool.QueryRowContext(ctx, `SELECT current_setting('synchronous_commit')`).Scan(&setting)
	if errPostgres == nil {
		db.Dialect, db.lazyFlush = Postgres, setting == "off"
		return db, nil
	}
	errSQLite := whileBusy(ctx, func() error {
		return pool.QueryRowContext(ctx, `PRAGMA journal_mode = WAL`).Scan(&setting)
	})
	switch {
	case errSQLite != nil:
		return nil, fmt.Errorf("the database is not usable as SQLite (%w) or as PostgreSQL (%w)", errSQLite, errPostgres)
	case setting != "wal" && pool.Stats().MaxOpenConnections != 1:
		return nil, fmt.Errorf("SQLite stays in journal mode %q: use a file, or SetMaxOpenConns(1) for a database in memory", setting)
	}
	db.Dialect = SQLite
	return db, nil
}

// whileBusy repeats what SQLite refuses at once under contention: a change of
// journal mode, and anything on a connection that has no busy timeout.
// Drivers share no error type, but they all pass on its text.
func whileBusy(ctx context.Context, f func() error) error {
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		err := f()
		if err == nil || !strings.Contains(err.Error(), "database is locked") || ctx.Err() != nil || time.Since(start) > busyWait {
			return err
		}
	}
}

// Pick returns the text for this database's dialect.
func (db *DB) Pick(sqlite, postgres string) string {
	if db.Dialect == SQLite {
		return sqlite
	}
	return postgres
}

// Query runs a read outside any transaction.
func (db *DB) Query(ctx context.Context, query string, args ...any) (rows *sql.Rows, err error) {
	err = whileBusy(ctx, func() error {
		if stmt := db.prepare(ctx, query); stmt != nil {
			rows, err = stmt.QueryContext(ctx, args...) //nolint:rowserrcheck // the caller reads the rows
		} else {
			rows, err = db.pool.QueryContext(ctx, db.rebind(query), args...) //nolint:rowserrcheck // likewise
		}
		return err
	})
	return rows, err
}

// QueryRow is [DB.Query] for at most one row.
func (db *DB) QueryRow(ctx context.Context, query string, args ...any) (row *sql.Row) {
	_ = whileBusy(ctx, func() error {
		if stmt := db.prepare(ctx, query); stmt != nil {
			row = stmt.QueryRowContext(ctx, args...)
		} else {
			row = db.pool.QueryRowContext(ctx, db.rebind(query), args...)
		}
		return row.Err()
	})
	return row
}

// Each runs a query and calls scan for every row.
func Each(ctx context.Context, q Querier, scan func(*sql.Rows) error, query string, args ...any) error {
	rows, err := q.Query(ctx, query, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := scan(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

// Placeholders returns "(?,?),(?,?)" for two rows of two columns.
func Placeholders(rows, columns int) string {
	row := ",(" + strings.TrimPrefix(strings.Repeat(",?", columns), ",") + ")"
	return strings.TrimPrefix(strings.Repeat(row, rows), ",")
}

func (db *DB) cached(query string) *sql.Stmt {
	db.mu.RLock()
	defer db.mu.RUnlock()
	return db.prepared[query]
}

// prepare spares SQLite from parsing a query each time; PostgreSQL's drivers see
// to that themselves. On nil the caller runs the text, and meets any error there.
func (db *DB) prepare(ctx context.Context, query string) *sql.Stmt {
	if db.Dialect != SQLite {
		return nil
	}
	db.mu.RLock()
	stmt, full := db.prepared[query], len(db.prepared) >= maxPrepared
	db.mu.RUnlock()
	if stmt != nil || full {
		return stmt
	}
	stmt, err := db.pool.PrepareContext(ctx, query)
	if err != nil {
		return nil
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if first := db.prepared[query]; first != nil {
		_ = stmt.Close()
		return first
	}
	db.prepared[query] = stmt
	return stmt
}

// rebind numbers the placeholders for PostgreSQL, leaving quoted text alone.
func (db *DB) rebind(query string) string {
	if db.Dialect != Postgres {
		return query
	}
	out := make([]byte, 0, 2*len(query))
	var quote byte
	var n int64
	for i := range len(query) {
		c := query[i]
		switch {
		case quote == 0 && c == '?':
			n++
			out = strconv.AppendInt(append(out, '$'), n, 10)
			continue
		case quote == 0 && (c == '\'' || c == '"'):
			quote = c
		case c == quote:
			quote = 0
		}
		out = append(out, c)
	}
	return string(out)
}
