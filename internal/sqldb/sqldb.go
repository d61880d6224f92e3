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
	"sync/atomic"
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

	pool *sql.DB
	// writers has a place for each transaction that may hold a connection. The
	// others wait here, and so leave the rest of the pool to readers.
	writers chan struct{}
	begin   string // what starts a transaction on PostgreSQL
	flushes bool   // it is PostgreSQL, and flushes a commit without being told to

	lastReady atomic.Pointer[time.Time]

	mu       sync.RWMutex
	prepared map[string]*sql.Stmt
	versions map[string]int // of the components that Migrate has seen
}

// Open finds out what pool is connected to. It puts SQLite in WAL mode, so that
// readers never wait for the writer.
func Open(ctx context.Context, pool *sql.DB) (*DB, error) {
	if pool == nil {
		return nil, errors.New("no database given")
	}
	if err := whileBusy(ctx, func() error { return pool.PingContext(ctx) }); err != nil {
		return nil, fmt.Errorf("connecting to the database: %w", err)
	}
	db := &DB{pool: pool, prepared: map[string]*sql.Stmt{}, versions: map[string]int{}}

	// PostgreSQL is asked first because it logs failed queries, and SQLite does not.
	errPostgres := db.openPostgres(ctx)
	if errPostgres == nil {
		return db, nil
	}
	if sqlState(errPostgres) != "" {
		return nil, explain(errPostgres)
	}
	var setting string
	errSQLite := whileBusy(ctx, func() error {
		return pool.QueryRowContext(ctx, `PRAGMA journal_mode = WAL`).Scan(&setting)
	})
	switch {
	case errSQLite != nil:
		return nil, fmt.Errorf("the database is not usable as SQLite (%w) or as PostgreSQL (%w)", errSQLite, errPostgres)
	case setting != "wal" && pool.Stats().MaxOpenConnections != 1:
		return nil, fmt.Errorf("SQLite stays in journal mode %q: use a file, or SetMaxOpenConns(1) for a database in memory", setting)
	}
	// SQLite has one writer, and a queue here beats its sleeping busy handler.
	db.Dialect, db.writers = SQLite, make(chan struct{}, 1)
	return db, nil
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
	return rows, explain(err)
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
