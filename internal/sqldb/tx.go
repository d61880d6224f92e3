package sqldb

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"hash/fnv"
	"slices"
)

// A Tx is a write transaction. Close one query's rows before the next query.
type Tx struct {
	db    *DB
	tx    *sql.Tx
	stmts map[string]*sql.Stmt // nil for a query that is not prepared yet
}

// Tx runs f in a transaction, and returns nil only once the commit is on disk.
//
// On SQLite the transaction holds the only write lock from its start. On
// PostgreSQL it is READ COMMITTED, so guard a read that decides a write with a
// unique key or [Tx.Lock]. After a deadlock f runs again, and must allow that.
// It must use only tx: the pool may have no second connection.
func (db *DB) Tx(ctx context.Context, f func(tx *Tx) error) error {
	return db.transact(ctx, true, f)
}

// Exec runs one statement in its own [DB.Tx], and returns how many rows it changed.
func (db *DB) Exec(ctx context.Context, query string, args ...any) (n int64, err error) {
	err = db.Tx(ctx, func(tx *Tx) error {
		n, err = tx.Exec(ctx, query, args...)
		return err
	})
	return n, err
}

func (db *DB) transact(ctx context.Context, prepare bool, f func(*Tx) error) error {
	for attempt := 1; ; attempt++ {
		tx := &Tx{db: db, stmts: map[string]*sql.Stmt{}}
		err := tx.run(ctx, f)
		if err == nil && prepare {
			// Preparing needs a connection, so it had to wait until now.
			for query := range tx.stmts {
				db.prepare(ctx, query)
			}
		}
		var state interface{ SQLState() string }
		if attempt == 3 || !errors.As(err, &state) || state.SQLState() != "40P01" {
			return err
		}
	}
}

func (tx *Tx) run(ctx context.Context, f func(*Tx) error) error {
	db := tx.db
	if db.Dialect == SQLite {
		select {
		case db.writer <- struct{}{}:
			defer func() { <-db.writer }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	conn, err := db.pool.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()

	options, first := &sql.TxOptions{Isolation: sql.LevelReadCommitted}, ""
	if db.Dialect == SQLite {
		// These hold per connection, and the pool is somebody else's.
		pragmas := fmt.Sprintf("PRAGMA busy_timeout = %d; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON", busyWait.Milliseconds())
		if _, err := conn.ExecContext(ctx, pragmas); err != nil {
			return err
		}
		// database/sql has no BEGIN IMMEDIATE. A write of no rows takes the same lock.
		options, first = nil, `UPDATE molt_schema SET version = version WHERE 0`
	} else if db.lazyFlush {
		first = `SET LOCAL synchronous_commit = on`
	}
	if tx.tx, err = conn.BeginTx(ctx, options); err != nil {
		return err
	}
	defer func() { _ = tx.tx.Rollback() }()
	if first != "" {
		if _, err := tx.Exec(ctx, first); err != nil {
			return err
		}
	}
	if err := f(tx); err != nil {
		return err
	}
	return tx.tx.Commit()
}

func (tx *Tx) stmt(ctx context.Context, query string) *sql.Stmt {
	if tx.db.Dialect != SQLite {
		return nil
	}
	stmt, seen := tx.stmts[query]
	if !seen {
		if stmt = tx.db.cached(query); stmt != nil {
			stmt = tx.tx.StmtContext(ctx, stmt)
		}
		tx.stmts[query] = stmt
	}
	return stmt
}

// Exec runs a statement and returns how many rows it changed.
func (tx *Tx) Exec(ctx context.Context, query string, args ...any) (n int64, err error) {
	var result sql.Result
	if stmt := tx.stmt(ctx, query); stmt != nil {
		result, err = stmt.ExecContext(ctx, args...)
	} else {
		result, err = tx.tx.ExecContext(ctx, tx.db.rebind(query), args...)
	}
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// Query runs a statement that returns rows.
func (tx *Tx) Query(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	if stmt := tx.stmt(ctx, query); stmt != nil {
		return stmt.QueryContext(ctx, args...)
	}
	return tx.tx.QueryContext(ctx, tx.db.rebind(query), args...)
}

// QueryRow is [Tx.Query] for at most one row.
func (tx *Tx) QueryRow(ctx context.Context, query string, args ...any) *sql.Row {
	if stmt := tx.stmt(ctx, query); stmt != nil {
		return stmt.QueryRowContext(ctx, args...)
	}
	return tx.tx.QueryRowContext(ctx, tx.db.rebind(query), args...)
}

// Insert runs an INSERT whose first column is the text "id", and reports each row
// that it wrote. Rows come sorted by id, so that replicas lock in one order.
// PostgreSQL gets them in one round trip; SQLite is faster row by row.
func (tx *Tx) Insert(ctx context.Context, head string, rows [][]any, tail string, tailArgs []any, wrote func(id string)) error {
	if len(rows) == 0 {
		return nil
	}
	if tx.db.Dialect == Postgres {
		return Each(ctx, tx, func(r *sql.Rows) error {
			var id string
			err := r.Scan(&id)
			if err == nil {
				wrote(id)
			}
			return err
		}, head+Placeholders(len(rows), len(rows[0]))+tail+` RETURNING id`, append(slices.Concat(rows...), tailArgs...)...)
	}
	query := head + Placeholders(1, len(rows[0])) + tail
	for _, row := range rows {
		n, err := tx.Exec(ctx, query, append(row, tailArgs...)...)
		if err != nil {
			return err
		}
		if n > 0 {
			wrote(row[0].(string))
		}
	}
	return nil
}

// Lock waits until no other transaction, in any process, holds the name, and
// keeps it to the end of this one. Take several names in sorted order.
func (tx *Tx) Lock(ctx context.Context, name string) error {
	if tx.db.Dialect == SQLite {
		return nil
	}
	h := fnv.New64a()
	h.Write([]byte("molt:" + name))
	_, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(?)`, int64(h.Sum64()))
	return err
}
