package sqldb

import (
	"context"
	"database/sql"
	"fmt"
	"runtime"
	"strings"
	"time"
)

const (
	maxPrepared = 256
	busyWait    = 10 * time.Second
)

// These hold for one connection, and the pool is somebody else's, so each transaction sets them.
var writePragmas = func() string {
	pragmas := fmt.Sprintf("PRAGMA busy_timeout = %d; PRAGMA synchronous = FULL", busyWait.Milliseconds())
	// Only Apple's systems need this to reach the disk. Setting it makes SQLite
	// compile each of the connection's prepared statements again.
	if runtime.GOOS == "darwin" || runtime.GOOS == "ios" {
		pragmas += "; PRAGMA fullfsync = ON"
	}
	return pragmas
}()

// A sqliteSession runs statements that the DB has prepared, where it has.
type sqliteSession struct {
	db    *DB
	tx    *sql.Tx
	stmts map[string]*sql.Stmt // nil for a query that is not prepared yet
}

func (db *DB) transactSQLite(ctx context.Context, migration bool, f func(*Tx) error) error {
	s := &sqliteSession{db: db, stmts: map[string]*sql.Stmt{}}
	if err := s.run(ctx, f); err != nil {
		return err
	}
	// Preparing needs a connection, so it had to wait until now. The statements of
	// a migration run once, and are not worth a place.
	for query, stmt := range s.stmts {
		if stmt == nil && !migration {
			db.prepare(ctx, query)
		}
	}
	return nil
}

func (s *sqliteSession) run(ctx context.Context, f func(*Tx) error) error {
	conn, err := s.db.pool.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err := conn.ExecContext(ctx, writePragmas); err != nil {
		return err
	}
	if s.tx, err = conn.BeginTx(ctx, nil); err != nil {
		return err
	}
	defer func() { _ = s.tx.Rollback() }()
	// database/sql has no BEGIN IMMEDIATE. A write of no rows takes the same lock.
	if _, err := s.exec(ctx, `UPDATE molt_schema SET version = version WHERE 0`, nil); err != nil {
		return err
	}
	if err := f(&Tx{s.db, s}); err != nil {
		return err
	}
	return s.tx.Commit()
}

func (s *sqliteSession) stmt(ctx context.Context, query string) *sql.Stmt {
	stmt, seen := s.stmts[query]
	if !seen {
		stmt = s.db.cached(query)
		if stmt != nil {
			stmt = s.tx.StmtContext(ctx, stmt)
		}
		s.stmts[query] = stmt
	}
	return stmt
}

func (s *sqliteSession) exec(ctx context.Context, query string, args []any) (sql.Result, error) {
	if stmt := s.stmt(ctx, query); stmt != nil {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		// A driver starts a goroutine to watch a context, which is much of what a
		// row costs. The transaction still ends with ctx, after this statement.
		return stmt.ExecContext(context.WithoutCancel(ctx), args...)
	}
	return s.tx.ExecContext(ctx, query, args...)
}

func (s *sqliteSession) query(ctx context.Context, query string, args []any) (*sql.Rows, error) {
	if stmt := s.stmt(ctx, query); stmt != nil {
		return stmt.QueryContext(ctx, args...)
	}
	return s.tx.QueryContext(ctx, query, args...)
}

func (s *sqliteSession) queryRow(ctx context.Context, query string, args []any) *sql.Row {
	if stmt := s.stmt(ctx, query); stmt != nil {
		return stmt.QueryRowContext(ctx, args...)
	}
	return s.tx.QueryRowContext(ctx, query, args...)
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
