package store

import (
	"context"
	"maps"
	"slices"

	"github.com/molt-go/molt/carrier/internal/noncetable"
	"github.com/molt-go/molt/internal/sqldb"
)

type pendingWrite struct {
	Write
	nonce, mark noncetable.Nonce
	row         []any
	outcome     error
}

const insertTasks = `INSERT INTO molt_carrier_tasks
	(id, version, callee, dialed, owner, ref, scope, session, generation, list, phase, due, line, set_aside, updated, content) VALUES `

// Write implements [Store]. Concurrent writes share one commit.
func (s *SQL) Write(ctx context.Context, w Write) error {
	p := &pendingWrite{
		Write: w,
		nonce: noncetable.Nonce{Key: w.Nonce.Key, Now: millis(w.Now), Until: millis(w.Nonce.Until)},
		mark:  noncetable.Nonce{Key: w.Mark.Key, Now: millis(w.Now), Until: millis(w.Mark.Until)},
	}
	if t := w.Task; t != nil {
		content, err := encodeTask(t)
		if err != nil {
			return err
		}
		p.row = []any{t.ID, t.Version, t.Callee, t.Dialed, t.Owner, nullable(t.Ref), t.Scope, nullable(t.Session), t.Generation,
			nullable(t.List), int64(t.Phase), millis(t.Until), int64(t.Line()), millis(t.SetAsideAt()), millis(t.Updated), content}
	}
	// PostgreSQL works on one batch while it flushes another, and each then needs fewer statements.
	batcher := &s.writes
	if s.db.Dialect == sqldb.Postgres && w.replacesOnly() {
		batcher = &s.updates
	}
	if err := batcher.Do(ctx, p); err != nil {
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

func (w Write) replacesOnly() bool {
	return w.Task != nil && w.Task.Version > 1 && w.Nonce.Key == "" && w.Mark.Key == "" && !w.any()
}

func (s *SQL) commitUpdates(ctx context.Context, batch []*pendingWrite) error {
	return s.db.Single(ctx, func(tx *sqldb.Tx) error { return put(ctx, tx, batch) })
}

func (s *SQL) commit(ctx context.Context, batch []*pendingWrite) error {
	var nonces []*noncetable.Nonce
	callees := map[string]bool{}
	for _, p := range batch {
		if p.nonce.Key != "" {
			nonces = append(nonces, &p.nonce)
		}
		if p.mark.Key != "" {
			nonces = append(nonces, &p.mark)
		}
		if p.any() {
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
			p.outcome = nil
			switch {
			case p.nonce.Key != "" && !p.nonce.Fresh:
				p.outcome = ErrReplay
			case p.mark.Key != "" && !p.mark.Fresh:
				p.outcome = ErrMarked
			case p.any():
				// These go one at a time, since each counts those before it.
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
	refusal, err := p.refusal(func(c counted) (n int, err error) {
		where, args := countedSQL[c], []any{p.Task.Callee, p.Task.ID}
		if c != pendingTasks {
			args = append(args, millis(p.Now))
		}
		err = tx.QueryRow(ctx, `SELECT count(*) FROM molt_carrier_tasks WHERE callee = ? AND id <> ? AND `+where, args...).Scan(&n)
		return n, err
	})
	if err != nil || refusal != nil {
		p.outcome = refusal
		return err
	}
	return put(ctx, tx, []*pendingWrite{p})
}

// countedSQL is [counted.has] in SQL.
var countedSQL = map[counted]string{
	heldLines:    holdsLine + ` AND due > ?`,
	wantedLines:  inQueue + ` AND phase = 1 AND line = 1 AND due <= ?`,
	heldLeases:   isLeased + ` AND due > ?`,
	wantedLeases: inQueue + ` AND phase = 1 AND due <= ?`,
	pendingTasks: isPending,
}

// An update is an upsert too: that takes many rows at once, and always goes by
// the primary key, whatever plan PostgreSQL made while the table was small.
const replaceTask = ` ON CONFLICT (id) DO UPDATE SET version = excluded.version, ref = excluded.ref, phase = excluded.phase,
	due = excluded.due, line = excluded.line, set_aside = excluded.set_aside, updated = excluded.updated,
	content = excluded.content WHERE molt_carrier_tasks.version = excluded.version - 1`

func put(ctx context.Context, tx *sqldb.Tx, writes []*pendingWrite) error {
	// A statement may touch a row once, so of two writes to a task the second loses.
	byID := make(map[string]*pendingWrite, len(writes))
	for _, p := range slices.Backward(writes) {
		p.outcome = ErrConflict
		byID[p.Task.ID] = p
	}
	var inserts, updates [][]any
	for _, id := range slices.Sorted(maps.Keys(byID)) {
		if p := byID[id]; p.Task.Version == 1 {
			inserts = append(inserts, p.row)
		} else {
			updates = append(updates, p.row)
		}
	}
	wrote := func(id string) { byID[id].outcome = nil }
	if err := tx.Insert(ctx, insertTasks, inserts, ` ON CONFLICT DO NOTHING`, nil, wrote); err != nil {
		return err
	}
	return tx.Insert(ctx, insertTasks, updates, replaceTask, nil, wrote)
}
