package store

import (
	"context"
	"slices"
	"time"

	"github.com/molt-go/molt/carrier/internal/task"
)

// visitQueue visits up to limit of the tasks in a queue that match.
func (m *Memory) visitQueue(callee string, limit int, match, visit func(*task.Task) bool) {
	var page []*task.Task
	m.mu.RLock()
	for _, id := range m.queues[callee] {
		if len(page) == limit {
			break
		}
		if t := m.tasks[id]; match(t) {
			page = append(page, t)
		}
	}
	m.mu.RUnlock()
	for _, t := range page {
		if !visit(t) {
			return
		}
	}
}

// Inbox implements [Store].
func (m *Memory) Inbox(_ context.Context, callee, after string, limit int, visit func(*task.Task) bool) error {
	m.visitQueue(callee, limit, func(t *task.Task) bool { return t.ID > after && t.Phase.Listed() }, visit)
	return nil
}

// Ready implements [Store].
func (m *Memory) Ready(_ context.Context, head Head, visit func(*task.Task) bool) error {
	m.visitQueue(head.Callee, head.Limit, func(t *task.Task) bool {
		return t.Ready(head.Claim, head.Back, head.Now) && (!head.UnderWay || t.UnderWay()) && !slices.Contains(head.Except, t.Owner)
	}, visit)
	return nil
}

// Waiting implements [Store].
func (m *Memory) Waiting(_ context.Context, now time.Time) (callees []string, _ error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for callee, queue := range m.queues {
		a := m.agents[callee]
		if a == nil || a.Online(now) && slices.ContainsFunc(queue, func(id string) bool { return m.tasks[id].Ready(false, a.Back, now) }) {
			callees = append(callees, callee)
		}
	}
	return callees, nil
}

// Overdue implements [Store].
func (m *Memory) Overdue(_ context.Context, now time.Time, limit int) (overdue []string, _ error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, ids := range m.timed {
		for _, id := range ids {
			if len(overdue) < limit && m.tasks[id].Overdue(now) {
				overdue = append(overdue, id)
			}
		}
	}
	return overdue, nil
}

// Claimed implements [Store].
func (m *Memory) Claimed(_ context.Context, callee string) (claimed []string, _ error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, id := range m.timed[callee] {
		if m.tasks[id].Phase == task.Claimed {
			claimed = append(claimed, id)
		}
	}
	return claimed, nil
}
