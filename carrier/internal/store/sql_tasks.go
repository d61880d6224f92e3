package store

import (
	"context"
	"database/sql"
	"errors"
	"math"
	"slices"

	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/sqldb"
)

const selectTasks = `SELECT id, version, callee, dialed, owner, ref, scope, session, generation, list, phase, due, updated, content
	FROM molt_carrier_tasks WHERE `

func scanTask(rows *sql.Rows) (*task.Task, error) {
	var (
		t                  task.Task
		ref, session, list sql.NullString
		due, updated       int64
		content            sql.RawBytes
	)
	err := rows.Scan(&t.ID, &t.Version, &t.Callee, &t.Dialed, &t.Owner, &ref, &t.Scope, &session, &t.Generation,
		&list, &t.Phase, &due, &updated, &content)
	if err != nil {
		return nil, err
	}
	t.Ref, t.Session, t.List = ref.String, session.String, list.String
	t.Until, t.Updated = fromMillis(due), fromMillis(updated)
	return &t, decodeTask(&t, content)
}

var errEnough = errors.New("enough rows")

func (s *SQL) visitTasks(ctx context.Context, visit func(*task.Task) bool, where string, args ...any) error {
	err := sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
		t, err := scanTask(rows)
		if err == nil && !visit(t) {
			return errEnough
		}
		return err
	}, selectTasks+where, args...)
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

func (s *SQL) tasks(ctx context.Context, where string, args ...any) (tasks []*task.Task, err error) {
	err = s.visitTasks(ctx, func(t *task.Task) bool {
		tasks = append(tasks, t)
		return true
	}, where, args...)
	return tasks, err
}

func one(tasks []*task.Task, err error) (*task.Task, error) {
	if err != nil {
		return nil, err
	}
	if len(tasks) == 0 {
		return nil, ErrNotFound
	}
	return tasks[0], nil
}

// Task implements [Store].
func (s *SQL) Task(ctx context.Context, id string) (*task.Task, error) {
	return one(s.tasks(ctx, `id = ?`, id))
}

// maxKeysPerQuery stays well below the number of arguments that either database takes.
const maxKeysPerQuery = 256

// Versions implements [Store].
func (s *SQL) Versions(ctx context.Context, ids []string) (map[string]int64, error) {
	versions := make(map[string]int64, len(ids))
	for chunk := range slices.Chunk(ids, maxKeysPerQuery) {
		args := padded(chunk)
		err := sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
			var id string
			var version int64
			err := rows.Scan(&id, &version)
			versions[id] = version
			return err
		}, `SELECT id, version FROM molt_carrier_tasks WHERE id IN `+sqldb.Placeholders(1, len(args)), args...)
		if err != nil {
			return nil, err
		}
	}
	return versions, nil
}

// ByScope implements [Store].
func (s *SQL) ByScope(ctx context.Context, ref, scope string) (*task.Task, error) {
	return one(s.tasks(ctx, `ref = ? AND scope = ?`, ref, scope))
}

// ByRef implements [Store].
func (s *SQL) ByRef(ctx context.Context, ref, party, dialed string) ([]*task.Task, error) {
	return s.tasks(ctx, `ref = ? AND (owner = ? OR callee = ?) AND (dialed = ? OR '' = ?) LIMIT 2`, ref, party, party, dialed, dialed)
}

// Session implements [Store].
func (s *SQL) Session(ctx context.Context, key string) ([]*task.Task, error) {
	return s.tasks(ctx, `session = ? ORDER BY generation DESC LIMIT 2`, key)
}

// Listed implements [Store].
func (s *SQL) Listed(ctx context.Context, span Span, visit func(*task.Task) bool) error {
	before := int64(math.MaxInt64)
	if span.Before.ID != "" {
		before = millis(span.Before.Updated)
	}
	return s.visitTasks(ctx, visit, `list = ? AND updated >= ? AND (updated, id) < (?, ?) ORDER BY updated DESC, id DESC LIMIT ?`,
		span.List, millis(span.Since), before, span.Before.ID, span.Limit)
}
