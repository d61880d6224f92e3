package store

import (
	"context"
	"maps"
	"slices"

	"github.com/molt-go/molt/carrier/internal/noncetable"
	"github.com/molt-go/molt/internal/sqldb"
	"github.com/molt-go/molt/internal/strictjson"
)

type pendingWrite struct {
	Write
	nonce   noncetable.Nonce
	row     []any
	outcome error
}

// Write implements [Store]. Concurrent writes share one commit.
func (s *SQL) Write(ctx context.Context, w Write) error {
	p := &pendingWrite{Write: w, nonce: noncetable.Nonce{Key: w.Nonce, Now: w.Now, Until: w.NonceUntil}}
	if t := w.Task; t != nil {
		content, err := strictjson.Marshal(t)
		if err != nil {
			return err
		}
		var parked int64
		if t.Parked {
			parked = 1
		}
		p.row = []any{t.ID, t.Version, t.Callee, t.Dialed, t.Owner, nullable(t.Ref), t.Scope, nullable(t.Session), t.Generation,
			int64(t.Listing), t.Due, parked, t.SlotUntil, t.Updated, content}
	}
	if err := s.writes.Do(ctx, p); err != nil {
		return err
	}
	return p.outcome
}

func nullable(text string) any {
	if text == "" {
		return nil
	}
	return text
}

func (w *Write) limited() bool { return w.MaxActive > 0 || w.MaxQueued > 0 }

func (s *SQL) commit(ctx context.Context, batch []*pendingWrite) error {
	var nonces []*noncetable.Nonce
	callees := map[string]bool{}
	for _, p := range batch {
		if p.Nonce != "" {
			nonces = append(nonces, &p.nonce)
		}
		if p.limited() {
			callees[p.Task.Callee] = true
		}
	}
	return s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		for _, callee := range slices.Sorted(maps.Keys(callees)) {
			if err := tx.Lock(ctx, "callee "+callee); err != nil {
				return err
			}
		}
		if err := noncetable.Spend(ctx, tx, nonces); err != nil {
			return err
		}
		var plain []*pendingWrite
		for _, p := range batch {
			switch p.outcome = nil; {
			case p.Nonce != "" && !p.nonce.Fresh:
				p.outcome = ErrReplay
			case p.limited():
				// One at a time, since each counts those before it.
				if err := putLimited(ctx, tx, p); err != nil {
					return err
				}
			case p.Task != nil:
				plain = append(plain, p)
			}
		}
		return put(ctx, tx, plain)
	})
}

func putLimited(ctx context.Context, tx *sqldb.Tx, p *pendingWrite) error {
	const count = `SELECT count(*) FROM molt_carrier_tasks WHERE callee = ? AND `
	for _, limit := range []struct {
		max     int
		where   string
		arg     int64
		refusal error
	}{
		{p.MaxActive, `slot_until > 0 AND slot_until > ?`, p.Now, ErrBusy},
		{p.MaxQueued, `listing > 0 AND listing = ?`, int64(Queued), ErrFull},
	} {
		if limit.max <= 0 {
			continue
		}
		var n int
		if err := tx.QueryRow(ctx, count+limit.where, p.Task.Callee, limit.arg).Scan(&n); err != nil {
			return err
		}
		if n >= limit.max {
			p.outcome = limit.refusal
			return nil
		}
	}
	return put(ctx, tx, []*pendingWrite{p})
}

// An update is an upsert too: that takes many rows at once, and always goes by
// the primary key, whatever plan PostgreSQL made while the table was small.
const replaceTask = ` ON CONFLICT (id) DO UPDATE SET version = excluded.version, ref = excluded.ref, listing = excluded.listing,
	due = excluded.due, parked = excluded.parked, slot_until = excluded.slot_until, updated = excluded.updated,
	content = excluded.content WHERE molt_carrier_tasks.version = excluded.version - 1`

func put(ctx context.Context, tx *sqldb.Tx, writes []*pendingWrite) error {
	// A statement may touch a row once, so of two writes to a task the second loses.
	byID := make(map[string]*pendingWrite, len(writes))
	for _, p := range slices.Backward(writes) {
		p.outcome, byID[p.Task.ID] = ErrConflict, p
	}
	var inserts, updates [][]any
	for _, id := range slices.Sorted(maps.Keys(byID)) {
		if p := byID[id]; p.Task.Version == 1 {
			inserts = append(inserts, p.row)
		} else {
			updates = append(updates, p.row)
		}
	}
	const head = `INSERT INTO molt_carrier_tasks (` + taskColumns + `) VALUES `
	wrote := func(id string) { byID[id].outcome = nil }
	if err := tx.Insert(ctx, head, inserts, ` ON CONFLICT DO NOTHING`, nil, wrote); err != nil {
		return err
	}
	return tx.Insert(ctx, head, updates, replaceTask, nil, wrote)
}
