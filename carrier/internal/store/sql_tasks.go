package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/molt-go/molt/internal/sqldb"
)

// Queries repeat an index's condition word for word, or SQLite would not use it.
const (
	taskColumns = `id, version, callee, dialed, owner, ref, scope, session, generation, listing, due, parked, slot_until, updated, content`
	selectTasks = `SELECT ` + taskColumns + ` FROM molt_carrier_tasks WHERE `
	wakeTasks   = `UPDATE molt_carrier_tasks SET due = ?, parked = 0, version = version + 1 WHERE `
)

func scanTask(rows *sql.Rows) (*Task, error) {
	var (
		t            Task
		ref, session sql.NullString
		parked       int
		content      sql.RawBytes
	)
	err := rows.Scan(&t.ID, &t.Version, &t.Callee, &t.Dialed, &t.Owner, &ref, &t.Scope, &session, &t.Generation,
		&t.Listing, &t.Due, &parked, &t.SlotUntil, &t.Updated, &content)
	if err != nil {
		return nil, err
	}
	t.Ref, t.Session, t.Parked = ref.String, session.String, parked != 0
	if err := json.Unmarshal(content, &t); err != nil {
		return nil, fmt.Errorf("task %s is damaged: %w", t.ID, err)
	}
	return &t, nil
}

func (s *SQL) tasks(ctx context.Context, where string, args ...any) (tasks []*Task, err error) {
	err = sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
		t, err := scanTask(rows)
		tasks = append(tasks, t)
		return err
	}, selectTasks+where, args...)
	return tasks, err
}

// Task implements [Store].
func (s *SQL) Task(ctx context.Context, id string) (*Task, error) {
	return one(s.tasks(ctx, `id = ?`, id))
}

// Folded implements [Store].
func (s *SQL) Folded(ctx context.Context, ref, scope string) (*Task, error) {
	return one(s.tasks(ctx, `ref = ? AND scope = ?`, ref, scope))
}

// ByRef implements [Store].
func (s *SQL) ByRef(ctx context.Context, ref, party, dialed string) ([]*Task, error) {
	return s.tasks(ctx, `ref = ? AND (owner = ? OR callee = ?) AND (dialed = ? OR '' = ?) LIMIT 2`, ref, party, party, dialed, dialed)
}

// Session implements [Store].
func (s *SQL) Session(ctx context.Context, key string) (*Task, error) {
	return one(s.tasks(ctx, `session = ? ORDER BY generation DESC LIMIT 1`, key))
}

var errEnough = errors.New("enough rows")

// Inbox implements [Store].
func (s *SQL) Inbox(ctx context.Context, callee, after string, limit int, visit func(*Task) bool) error {
	err := sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
		t, err := scanTask(rows)
		if err == nil && !visit(t) {
			return errEnough
		}
		return err
	}, selectTasks+`callee = ? AND listing > 0 AND id > ? ORDER BY id LIMIT ?`, callee, after, limit)
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

// Due implements [Store].
func (s *SQL) Due(ctx context.Context, now int64, limit int, except []string) (due []Due, err error) {
	args := []any{now, ""}
	for _, callee := range except {
		args = append(args, callee)
	}
	err = sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
		var d Due
		err := rows.Scan(&d.ID, &d.Callee)
		due = append(due, d)
		return err
	}, `SELECT id, callee FROM molt_carrier_tasks WHERE due > 0 AND due <= ? AND callee NOT IN `+
		sqldb.Placeholders(1, len(args)-1)+` ORDER BY due, id LIMIT ?`, append(args, limit)...)
	return due, err
}

// Wake implements [Store]. Most calls find nothing, and so commit nothing.
func (s *SQL) Wake(ctx context.Context, now int64, callee string, all bool) (bool, error) {
	parked := `callee = ? AND listing > 0 AND parked = 1`
	if all {
		parked = `callee = ? AND listing > 0 AND (parked = 1 OR due = 0)`
	}
	if some, err := found(s.db.QueryRow(ctx, `SELECT 1 FROM molt_carrier_tasks WHERE `+parked+` LIMIT 1`, callee)); !some {
		return false, err
	}
	n, err := s.db.Exec(ctx, wakeTasks+parked, now, callee)
	return n > 0, err
}
