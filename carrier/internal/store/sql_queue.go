package store

import (
	"context"
	"strconv"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/sqldb"
)

// isReady is [task.Task.Ready] in SQL. Its one argument of its own is the time
// now, and back is SQL for the time when the agent came back.
func isReady(claim bool, back string) string {
	inTime := `due <= ? AND (phase = 1 OR set_aside > 0)`
	if claim {
		inTime = `due <= ?`
	}
	return inQueue + ` AND phase <= 2 AND (` + inTime + ` OR set_aside > 0 AND set_aside < ` + back + `)`
}

// Inbox implements [Store].
func (s *SQL) Inbox(ctx context.Context, callee, after string, limit int, visit func(*task.Task) bool) error {
	return s.visitTasks(ctx, visit, `callee = ? AND `+isListed+` AND id > ? ORDER BY callee, id LIMIT ?`, callee, after, limit)
}

// Ready implements [Store].
func (s *SQL) Ready(ctx context.Context, head Head, visit func(*task.Task) bool) error {
	where := `callee = ? AND ` + isReady(head.Claim, "?")
	args := []any{head.Callee, millis(head.Now), millis(head.Back)}
	if head.UnderWay {
		where += ` AND line = ` + strconv.Itoa(int(task.LineExempt))
	}
	if len(head.Except) > 0 {
		where += ` AND owner NOT IN ` + sqldb.Placeholders(1, len(head.Except))
		for _, owner := range head.Except {
			args = append(args, owner)
		}
	}
	return s.visitTasks(ctx, visit, where+` ORDER BY callee, id LIMIT ?`, append(args, head.Limit)...)
}

// Waiting implements [Store]. It hops through the index from one queue to the
// next, so its cost does not grow with the length of the queues.
func (s *SQL) Waiting(ctx context.Context, now time.Time) ([]string, error) {
	const next = `SELECT callee FROM molt_carrier_tasks WHERE ` + inQueue
	return s.texts(ctx, `WITH RECURSIVE queues (agent) AS (
			SELECT (`+next+` ORDER BY callee LIMIT 1)
			UNION ALL
			SELECT (`+next+` AND callee > agent ORDER BY callee LIMIT 1) FROM queues WHERE agent IS NOT NULL)
		SELECT agent FROM queues WHERE agent IS NOT NULL AND COALESCE((
			SELECT (a.always_online = 1 OR a.last_seen >= ?)
				AND EXISTS (SELECT 1 FROM molt_carrier_tasks WHERE callee = a.id AND `+isReady(false, "a.back")+`)
			FROM molt_carrier_agents a WHERE a.id = agent), TRUE)`,
		millis(now.Add(-agent.OnlineFor)), millis(now))
}

// Overdue implements [Store].
func (s *SQL) Overdue(ctx context.Context, now time.Time, limit int) ([]string, error) {
	return s.texts(ctx, `SELECT id FROM molt_carrier_tasks WHERE `+isLeased+` AND due <= ?
		UNION ALL SELECT id FROM molt_carrier_tasks WHERE `+isIdling+` AND due <= ? LIMIT ?`, millis(now), millis(now), limit)
}

// Claimed implements [Store].
func (s *SQL) Claimed(ctx context.Context, callee string) ([]string, error) {
	return s.texts(ctx, `SELECT id FROM molt_carrier_tasks WHERE callee = ? AND `+isLeased+` AND phase = 4`, callee)
}
