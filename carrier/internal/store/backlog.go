package store

import (
	"context"
	"database/sql"
	"time"

	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/sqldb"
)

// A Backlog sums up the queues of all agents.
type Backlog struct {
	// Tasks counts the pending tasks in each phase.
	Tasks map[task.Phase]int
	// Oldest is the earliest time at which a queued task had its last message, or zero.
	Oldest time.Time
	// Circuits counts the agents whose webhooks are spared some or all tasks.
	Circuits int
}

// Backlog implements [Store].
func (s *SQL) Backlog(ctx context.Context, now time.Time) (Backlog, error) {
	b := Backlog{Tasks: map[task.Phase]int{}}
	err := sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
		var (
			phase  task.Phase
			count  int
			oldest int64
		)
		if err := rows.Scan(&phase, &count, &oldest); err != nil {
			return err
		}
		b.Tasks[phase] = count
		if phase == task.Queued {
			b.Oldest = fromMillis(oldest)
		}
		return nil
	}, `SELECT phase, count(*), min(updated) FROM molt_carrier_tasks WHERE `+isPending+` GROUP BY phase`)
	if err != nil {
		return Backlog{}, err
	}
	err = sqldb.Each(ctx, s.db, func(rows *sql.Rows) error { return rows.Scan(&b.Circuits) },
		`SELECT count(*) FROM molt_carrier_agents WHERE circuit_until > ?`, millis(now))
	return b, err
}

// Backlog implements [Store].
func (m *Memory) Backlog(_ context.Context, now time.Time) (Backlog, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	b := Backlog{Tasks: map[task.Phase]int{}}
	for _, queue := range m.queues {
		for _, id := range queue {
			t := m.tasks[id]
			if t.Phase.Pending() {
				b.Tasks[t.Phase]++
			}
			if t.Phase == task.Queued && (b.Oldest.IsZero() || t.Updated.Before(b.Oldest)) {
				b.Oldest = t.Updated
			}
		}
	}
	for _, a := range m.agents {
		if a.Circuit.Until.After(now) {
			b.Circuits++
		}
	}
	return b, nil
}
