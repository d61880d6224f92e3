package sqldb

import (
	"context"
	"database/sql"
	"hash/fnv"
	"slices"
)

// A Tx is a write transaction. Close one query's rows before the next query.
type Tx struct {
	db      *DB
	session session
}

// A session runs the statements of one transaction in the way that suits its dialect.
type session interface {
	exec(ctx context.Context, query string, args []any) (sql.Result, error)
	query(ctx context.Context, query string, args []any) (*sql.Rows, error)
	queryRow(ctx context.Context, query string, args []any) *sql.Row
}

// Tx runs f in a transaction, and returns nil only once the commit is on disk.
// It must use only tx: the pool may have no second connection.
//
// On SQLite the transaction holds the only write lock from its start.
//
// On PostgreSQL it is READ COMMITTED, so guard a read that decides a write with a
// unique key or [Tx.Lock]. After a deadlock, a long wait for a lock or a failover,
// f runs again, and must allow that. The server ends a transaction that sends
// nothing for five seconds, so f must wait for nothing but the database.
func (db *DB) Tx(ctx context.Context, f func(tx *Tx) error) error {
	return db.transact(ctx, false, f)
}

// Exec runs one statement in its own [DB.Tx], and returns how many rows it changed.
func (db *DB) Exec(ctx context.Context, query string, args ...any) (n int64, err error) {
	err = db.Tx(ctx, func(tx *Tx) error {
		n, err = tx.Exec(ctx, query, args...)
		return err
	})
	return n, err
}

func (db *DB) transact(ctx context.Context, migration bool, f func(*Tx) error) error {
	if err := db.enter(ctx); err != nil {
		return err
	}
	defer db.leave()
	if db.Dialect == SQLite {
		return db.transactSQLite(ctx, migration, f)
	}
	return db.transactPostgres(ctx, migration, f)
}

// enter waits for a place among the writers, and leave gives it up.
func (db *DB) enter(ctx context.Context) error {
	select {
	case db.writers <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (db *DB) leave() { <-db.writers }

// Exec runs a statement and returns how many rows it changed.
func (tx *Tx) Exec(ctx context.Context, query string, args ...any) (n int64, err error) {
	result, err := tx.session.exec(ctx, tx.db.rebind(query), args)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// Query runs a statement that returns rows.
func (tx *Tx) Query(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return tx.session.query(ctx, tx.db.rebind(query), args)
}

// QueryRow is [Tx.Query] for at most one row.
func (tx *Tx) QueryRow(ctx context.Context, query string, args ...any) *sql.Row {
	return tx.session.queryRow(ctx, tx.db.rebind(query), args)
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
