package store

import (
	"cmp"
	"context"
	"errors"
	"time"
)

// purgeRows bounds one transaction, since on SQLite other writes wait for it.
const purgeRows = 1000

// An expiry names rows that are deleted once a time of theirs has passed. An
// index on that time finds them, so that no table is scanned.
type expiry struct {
	table, key string
	// where picks the rows, of those whose column age is below the limit.
	where, age string
	limit      Time
	// scored is the DIDs of a row whose scores change with it.
	scored string
}

// Purge deletes spent nonces, and the behavioural records from before cutoff. DID
// documents, violations, issuers' revocations, flags and anchors are kept for good.
func (s *Store) Purge(ctx context.Context, now, cutoff time.Time) error {
	old := Time{cutoff}
	expiries := []expiry{
		{table: "registry_nonces", key: "scope, nonce", age: "expires_at", limit: Time{now}},
		// An endorsement lasts no longer than the shortest retention, so its age alone decides.
		{table: "registry_endorsements", key: "seq", age: "received_at", limit: old, scored: "subject"},
		{table: "registry_proofs", key: "seq", age: "received_at", limit: old, scored: "initiator || ' ' || responder"},
		{table: "registry_imports", key: "did, system", age: "received_at", limit: old, scored: "did"},
		{table: "registry_edges", key: "seq", age: "received_at", limit: old},
		{table: "registry_records", key: "seq", where: "ends_at > 0", age: "ends_at", limit: old},
		{table: "registry_revocations", key: "seq", where: "ends_at > 0", age: "ends_at", limit: old},
	}
	for _, kind := range []Kind{Verdicts, Denials, Reports, Warnings} {
		expiries = append(expiries, expiry{table: "registry_records", key: "seq", where: "kind = '" + string(kind) + "'", age: "received_at", limit: old})
	}
	for _, e := range expiries {
		if err := s.purge(ctx, e); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) purge(ctx context.Context, e expiry) error {
	oldest := ` FROM ` + e.table + ` WHERE ` + cmp.Or(e.where, "TRUE") + ` AND ` + e.age + ` < ? ORDER BY ` + e.age + ` LIMIT ?`
	remove := `DELETE FROM ` + e.table + ` WHERE ` +
		s.db.Pick(`(`+e.key+`) IN (SELECT `+e.key+oldest+`)`, `ctid = ANY (ARRAY(SELECT ctid`+oldest+`))`) +
		` RETURNING ` + cmp.Or(e.scored, "''")
	for {
		// This is asked outside a transaction, as mostly nothing is due.
		err := s.scan(ctx, `SELECT 1`+oldest, []any{e.limit, 1}, new(int))
		if errors.Is(err, ErrNotFound) {
			return nil
		} else if err != nil {
			return err
		}
		touched, err := s.transact(ctx, func(w *Writer) error { return w.touchEach(ctx, remove, e.limit, purgeRows) })
		if err != nil {
			return err
		}
		if touched {
			s.announce()
		}
	}
}
