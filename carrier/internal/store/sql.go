package store

import (
	"context"
	"database/sql"
	"errors"

	"github.com/molt-go/molt/carrier/internal/noncetable"
	"github.com/molt-go/molt/internal/sqldb"
)

// Every index on tasks but the key is partial, so a finished text is in two.
const schema1 = `
	CREATE TABLE molt_carrier_agents (
		id            {text} PRIMARY KEY,
		version       BIGINT NOT NULL,
		number        {text} NOT NULL UNIQUE,
		public_key    {bytes} NOT NULL,
		profile       {bytes} NOT NULL,
		last_seen     BIGINT NOT NULL DEFAULT 0,
		failures      BIGINT NOT NULL DEFAULT 0,
		circuit_until BIGINT NOT NULL DEFAULT 0);
	CREATE TABLE molt_carrier_retired (number {text} PRIMARY KEY) {compact};
	CREATE TABLE molt_carrier_tasks (
		id         {text} PRIMARY KEY,
		version    BIGINT NOT NULL,
		callee     {text} NOT NULL,
		dialed     {text} NOT NULL,
		owner      {text} NOT NULL,
		ref        {text},
		scope      {text} NOT NULL,
		session    {text},
		generation BIGINT NOT NULL,
		listing    BIGINT NOT NULL,
		due        BIGINT NOT NULL,
		parked     BIGINT NOT NULL,
		slot_until BIGINT NOT NULL,
		updated    BIGINT NOT NULL,
		content    {bytes} NOT NULL);
	CREATE UNIQUE INDEX molt_carrier_tasks_ref ON molt_carrier_tasks (ref, scope) WHERE ref IS NOT NULL;
	CREATE UNIQUE INDEX molt_carrier_tasks_session ON molt_carrier_tasks (session, generation) WHERE session IS NOT NULL;
	CREATE INDEX molt_carrier_tasks_inbox ON molt_carrier_tasks (callee, id, listing, parked) WHERE listing > 0;
	CREATE INDEX molt_carrier_tasks_due ON molt_carrier_tasks (due, id, callee) WHERE due > 0;
	CREATE INDEX molt_carrier_tasks_slot ON molt_carrier_tasks (callee, slot_until) WHERE slot_until > 0;
	CREATE TABLE molt_carrier_grants (
		token      {text} PRIMARY KEY,
		callee     {text} NOT NULL,
		caller     {text} NOT NULL,
		caller_key {bytes} NOT NULL,
		expires    BIGINT NOT NULL,
		spent      BIGINT NOT NULL DEFAULT 0) {compact}`

// SQL is the [Store] on SQLite or PostgreSQL. It caches nothing, so a change by
// another process counts at once; concurrent requests share their round trips.
type SQL struct {
	db     *sqldb.DB
	writes sqldb.Batcher[*pendingWrite]
	reads  sqldb.Batcher[*pendingRead]
}

// NewSQL migrates the database.
func NewSQL(ctx context.Context, pool *sql.DB) (*SQL, error) {
	db, err := sqldb.Open(ctx, pool)
	if err != nil {
		return nil, err
	}
	if err := db.Migrate(ctx, "carrier", schema1); err != nil {
		return nil, err
	}
	if err := noncetable.Migrate(ctx, db); err != nil {
		return nil, err
	}
	s := &SQL{db: db}
	s.writes.Run, s.reads.Run = s.commit, s.readAgents
	return s, nil
}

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

// PutGrant implements [Store].
func (s *SQL) PutGrant(ctx context.Context, g Grant) error {
	return orElse(ErrConflict)(s.db.Exec(ctx, `INSERT INTO molt_carrier_grants (token, callee, caller, caller_key, expires)
		VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING`, g.Token, g.Callee, g.Caller, g.CallerKey, g.Until))
}

// TakeGrant implements [Store].
func (s *SQL) TakeGrant(ctx context.Context, now int64, token, callee, caller string) (key []byte, err error) {
	err = s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		return tx.QueryRow(ctx, `UPDATE molt_carrier_grants SET spent = 1
			WHERE token = ? AND callee = ? AND caller = ? AND expires > ? AND spent = 0 RETURNING caller_key`,
			token, callee, caller, now).Scan(&key)
	})
	return key, notFound(err)
}

// Prune implements [Store]. It deletes in small commits, so that requests get their turn.
func (s *SQL) Prune(ctx context.Context, now, cutoff int64, beforeID string) error {
	const chunk = 1000
	for {
		var nonces, tasks int64
		err := s.db.Tx(ctx, func(tx *sqldb.Tx) (err error) {
			if nonces, err = noncetable.Prune(ctx, tx, now, chunk); err != nil {
				return err
			}
			tasks, err = tx.Exec(ctx, `DELETE FROM molt_carrier_tasks WHERE updated < ? AND id IN
				(SELECT id FROM molt_carrier_tasks WHERE id < ? AND updated < ? ORDER BY id LIMIT ?)`, cutoff, beforeID, cutoff, chunk)
			return err
		})
		if err != nil {
			return err
		}
		if nonces < chunk && tasks < chunk {
			_, err = s.db.Exec(ctx, `DELETE FROM molt_carrier_grants WHERE expires < ?`, cutoff)
			return err
		}
	}
}
