package store

import (
	"context"
	"database/sql"
	"errors"
	"math/bits"
	"time"

	"github.com/molt-go/molt/carrier/internal/noncetable"
	"github.com/molt-go/molt/internal/sqldb"
)

// SQL is the [Store] on SQLite or PostgreSQL. It reads every row afresh, so a
// change by another process counts at once. Concurrent requests share their round trips.
type SQL struct {
	db       *sqldb.DB
	writes   sqldb.Batcher[*pendingWrite]
	updates  sqldb.Batcher[*pendingWrite] // on PostgreSQL, those that only replace a task
	reads    sqldb.Batcher[*pendingRead]
	pieces   sqldb.Batcher[[]any]
	profiles profileCache
}

// NewSQL migrates the database.
func NewSQL(ctx context.Context, pool *sql.DB) (*SQL, error) {
	db, err := sqldb.Open(ctx, pool)
	if err != nil {
		return nil, err
	}
	if err := db.Migrate(ctx, "carrier", schema1, schema2(db)); err != nil {
		return nil, err
	}
	if err := noncetable.Migrate(ctx, db); err != nil {
		return nil, err
	}
	s := &SQL{db: db}
	s.writes.Run = s.commit
	s.updates.Run = s.commitUpdates
	s.reads.Run = s.readAgents
	s.pieces.Run = s.commitPieces
	return s, nil
}

// Writable implements [Store].
func (s *SQL) Writable(ctx context.Context) error { return s.db.Ready(ctx) }

// orElse turns a statement that changed no row into an error.
func orElse(none error) func(int64, error) error {
	return func(n int64, err error) error {
		if err == nil && n == 0 {
			return none
		}
		return err
	}
}

func notFound(err error) error {
	if errors.Is(err, sql.ErrNoRows) {
		return ErrNotFound
	}
	return err
}

func found(row *sql.Row) (bool, error) {
	err := row.Scan(new(int))
	if errors.Is(err, sql.ErrNoRows) {
		return false, nil
	}
	return err == nil, err
}

// texts runs a query for one column of text.
func (s *SQL) texts(ctx context.Context, query string, args ...any) (texts []string, err error) {
	err = sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
		texts = append(texts, "")
		return rows.Scan(&texts[len(texts)-1])
	}, query, args...)
	return texts, err
}

// padded fills a list of arguments up to a power of two with empty texts, which
// keeps the number of distinct statements small.
func padded(texts []string) []any {
	args := make([]any, 1<<bits.Len(uint(max(len(texts), 1)-1)))
	for i := range args {
		args[i] = ""
	}
	for i, text := range texts {
		args[i] = text
	}
	return args
}

// PutGrant implements [Store].
func (s *SQL) PutGrant(ctx context.Context, g Grant) error {
	return orElse(ErrConflict)(s.db.Exec(ctx, `INSERT INTO molt_carrier_grants (token, callee, caller, caller_key, expires)
		VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING`, g.Token, g.Callee, g.Caller, g.CallerKey, millis(g.Until)))
}

// TakeGrant implements [Store].
func (s *SQL) TakeGrant(ctx context.Context, now time.Time, token, callee, caller string) (key []byte, err error) {
	err = s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		return tx.QueryRow(ctx, `UPDATE molt_carrier_grants SET spent = 1
			WHERE token = ? AND callee = ? AND caller = ? AND expires > ? AND spent = 0 RETURNING caller_key`,
			token, callee, caller, millis(now)).Scan(&key)
	})
	return key, notFound(err)
}
