package store

import (
	"context"
	"database/sql"
	"errors"
	"math"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/internal/sqldb"
)

// networkSchema is part of schema2. An agent's search_text is NULL unless it is listed.
const networkSchema = `
	ALTER TABLE molt_carrier_agents ADD COLUMN search_text {bytes};
	CREATE INDEX molt_carrier_agents_listed ON molt_carrier_agents (id) WHERE search_text IS NOT NULL;
	CREATE TABLE molt_carrier_departures (id {text} PRIMARY KEY, number {text} NOT NULL, proof BIGINT NOT NULL) {compact};
	CREATE INDEX molt_carrier_departures_number ON molt_carrier_departures (number);
	CREATE TABLE molt_carrier_changes (number {text} PRIMARY KEY, mark {text} NOT NULL) {compact};`

func searchColumn(a *agent.Agent) any {
	if !a.Listed {
		return nil
	}
	return []byte(searchText(a))
}

// Depart implements [Store].
func (s *SQL) Depart(ctx context.Context, d Departure) error {
	var deleted int64
	err := s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		deleted = 0
		if err := tx.Lock(ctx, "number "+d.Number); err != nil {
			return err
		}
		var number string
		switch err := tx.QueryRow(ctx, `SELECT number FROM molt_carrier_agents WHERE id = ?`, d.ID).Scan(&number); {
		case errors.Is(err, sql.ErrNoRows):
		case err != nil:
			return err
		case number != d.Number:
			return ErrConflict
		}
		_, err := tx.Exec(ctx, `INSERT INTO molt_carrier_departures (id, number, proof) VALUES (?, ?, ?) ON CONFLICT DO NOTHING`, d.ID, d.Number, d.Proof)
		if err != nil {
			return err
		}
		deleted, err = tx.Exec(ctx, `DELETE FROM molt_carrier_agents WHERE id = ?`, d.ID)
		if err != nil || deleted == 0 {
			return err
		}
		return noteChange(ctx, tx, d.Number)
	})
	return orElse(ErrNotFound)(deleted, err)
}

// Departed implements [Store].
func (s *SQL) Departed(ctx context.Context, number string) (d Departure, err error) {
	err = s.db.QueryRow(ctx, `SELECT id, number, proof FROM molt_carrier_departures WHERE number = ? ORDER BY proof DESC LIMIT 1`, number).
		Scan(&d.ID, &d.Number, &d.Proof)
	return d, notFound(err)
}

// ListDepartures implements [Store].
func (s *SQL) ListDepartures(ctx context.Context, after string, limit int) (departures []Departure, err error) {
	err = sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
		var d Departure
		err := rows.Scan(&d.ID, &d.Number, &d.Proof)
		departures = append(departures, d)
		return err
	}, `SELECT id, number, proof FROM molt_carrier_departures WHERE id > ? ORDER BY id LIMIT ?`, after, limit)
	return departures, err
}

// noteArrival refuses an agent that has left, which an older store may still have.
func noteArrival(ctx context.Context, tx *sqldb.Tx, a *agent.Agent) error {
	switch departed, err := found(tx.QueryRow(ctx, `SELECT 1 FROM molt_carrier_departures WHERE id = ?`, a.ID)); {
	case err != nil:
		return err
	case departed:
		return ErrRetired
	}
	return noteChange(ctx, tx, a.Number.String())
}

func noteChange(ctx context.Context, tx *sqldb.Tx, number string) error {
	_, err := tx.Exec(ctx, `INSERT INTO molt_carrier_changes (number, mark) VALUES (?, ?)
		ON CONFLICT (number) DO UPDATE SET mark = excluded.mark`, number, ids.Random())
	return err
}

// Changes implements [Store].
func (s *SQL) Changes(ctx context.Context, limit int) (changes []Change, err error) {
	err = sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
		var c Change
		err := rows.Scan(&c.Number, &c.mark)
		changes = append(changes, c)
		return err
	}, `SELECT number, mark FROM molt_carrier_changes ORDER BY number LIMIT ?`, limit)
	return changes, err
}

// Settle implements [Store].
func (s *SQL) Settle(ctx context.Context, changes ...Change) error {
	if len(changes) == 0 {
		return nil
	}
	// No two changes share a mark, so the two lists need not be paired.
	var numbers, marks []string
	for _, c := range changes {
		numbers = append(numbers, c.Number)
		marks = append(marks, c.mark)
	}
	args := append(padded(numbers), padded(marks)...)
	list := sqldb.Placeholders(1, len(args)/2)
	_, err := s.db.Exec(ctx, `DELETE FROM molt_carrier_changes WHERE number IN `+list+` AND mark IN `+list, args...)
	return err
}

// Search implements [Store]. It compares bytes, so no character of the text has a meaning.
func (s *SQL) Search(ctx context.Context, q Query) (page []*agent.Agent, total int, err error) {
	where := `search_text IS NOT NULL`
	var args []any
	if q.Text != "" {
		where += s.db.Pick(` AND instr(search_text, ?) > 0`, ` AND position(CAST(? AS BYTEA) IN search_text) > 0`)
		args = append(args, []byte(fold(q.Text)))
	}
	if q.Nation != "" {
		where += ` AND substr(number, 1, 4) = ?`
		args = append(args, q.Nation)
	}
	err = s.db.QueryRow(ctx, `SELECT count(*) FROM molt_carrier_agents WHERE `+where, args...).Scan(&total)
	if err != nil || total <= q.Offset {
		return nil, total, err
	}
	args = append([]any{int64(math.MaxInt64)}, args...)
	page, err = s.agents(ctx, where+` ORDER BY id DESC LIMIT ? OFFSET ?`, append(args, q.Limit, q.Offset)...)
	return page, total, err
}
