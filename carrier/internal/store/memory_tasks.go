package store

import (
	"context"
	"slices"
	"time"

	"github.com/molt-go/molt/carrier/internal/task"
)

type endedTask struct {
	id   string
	size int
}

// Write implements [Store].
func (m *Memory) Write(ctx context.Context, w Write) error {
	if w.Nonce.Key != "" {
		if err := m.nonces.Remember(ctx, w.Nonce.Key, w.Now, w.Nonce.Until); err != nil {
			return err
		}
	}
	if w.Mark.Key != "" && m.marks.Remember(ctx, w.Mark.Key, w.Now, w.Mark.Until) != nil {
		return ErrMarked // also if the guard is full, since the writer can do without a mark
	}
	t := w.Task
	if t == nil {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if w.any() {
		refusal, _ := w.refusal(func(c counted) (int, error) { return m.count(c, t.Callee, t.ID, w.Now), nil })
		if refusal != nil {
			return refusal
		}
	}
	old := m.tasks[t.ID]
	switch {
	case old != nil && old.Version != t.Version-1, old == nil && (t.Version != 1 || m.taken(t)):
		return ErrConflict
	case old == nil:
		m.register(t)
		old = &task.Task{}
	case old.Ref != t.Ref:
		m.dropRef(old)
	}
	m.tasks[t.ID] = t
	m.reindex(t.ID, t.Callee, old, t)
	if t.Phase == task.Ended {
		m.evictFor(t)
	}
	return nil
}

// count counts the callee's tasks of a kind, except one.
func (m *Memory) count(c counted, callee, except string, now time.Time) (n int) {
	index := m.queues
	switch c {
	case heldLines:
		index = m.lines
	case heldLeases:
		index = m.timed
	}
	for _, id := range index[callee] {
		if id != except && c.has(m.tasks[id], now) {
			n++
		}
	}
	return n
}

// taken reports whether another task has one of t's unique keys.
func (m *Memory) taken(t *task.Task) bool {
	if ids := m.sessions[t.Session]; len(ids) > 0 && m.tasks[ids[len(ids)-1]].Generation >= t.Generation {
		return true
	}
	return m.scopes[[2]string{t.Ref, t.Scope}] != ""
}

func (m *Memory) register(t *task.Task) {
	if t.Ref != "" {
		m.scopes[[2]string{t.Ref, t.Scope}] = t.ID
		m.refs[t.Ref] = append(m.refs[t.Ref], t.ID)
	}
	if t.Session != "" {
		m.sessions[t.Session] = append(m.sessions[t.Session], t.ID)
	}
	if t.List != "" {
		m.lists[t.List] = append(m.lists[t.List], t.ID)
	}
}

func (m *Memory) dropRef(t *task.Task) {
	delete(m.scopes, [2]string{t.Ref, t.Scope})
	remove(m.refs, t.Ref, t.ID)
}

func (m *Memory) forget(t *task.Task) {
	delete(m.tasks, t.ID)
	delete(m.pieces, t.ID)
	m.dropRef(t)
	remove(m.sessions, t.Session, t.ID)
	remove(m.lists, t.List, t.ID)
	m.reindex(t.ID, t.Callee, t, &task.Task{})
}

func (m *Memory) reindex(id, callee string, old, t *task.Task) {
	queued := func(t *task.Task) bool { return t.Phase.Pending() || t.Phase.Listed() }
	timed := func(t *task.Task) bool { return t.Phase.Leased() || t.Phase.Idles() }
	member(m.queues, callee, id, queued(old), queued(t))
	member(m.timed, callee, id, timed(old), timed(t))
	member(m.lines, callee, id, old.Line() == task.LineHeld, t.Line() == task.LineHeld)
}

func member(index map[string][]string, key, id string, was, is bool) {
	if is && !was {
		at, _ := slices.BinarySearch(index[key], id)
		index[key] = slices.Insert(index[key], at, id)
	} else if was && !is {
		remove(index, key, id)
	}
}

func remove(index map[string][]string, key, id string) {
	ids := index[key]
	switch at := slices.Index(ids, id); {
	case at < 0:
	case len(ids) == 1:
		delete(index, key)
	case at == 0:
		index[key] = ids[1:]
	default:
		index[key] = slices.Delete(ids, at, at+1)
	}
}

// evictFor makes room for a task that has just ended.
func (m *Memory) evictFor(t *task.Task) {
	size := t.Size()
	m.ended = append(m.ended, endedTask{t.ID, size})
	m.endedBytes += size
	for len(m.ended) > m.maxEnded || m.endedBytes > m.maxSize {
		oldest := m.ended[0]
		m.ended = m.ended[1:]
		m.endedBytes -= oldest.size
		if t := m.tasks[oldest.id]; t != nil && t.Phase == task.Ended {
			m.forget(t)
		}
	}
}

func (m *Memory) find(id string) (*task.Task, error) {
	if t := m.tasks[id]; t != nil {
		return t, nil
	}
	return nil, ErrNotFound
}

// Task implements [Store].
func (m *Memory) Task(_ context.Context, id string) (*task.Task, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.find(id)
}

// Versions implements [Store].
func (m *Memory) Versions(_ context.Context, ids []string) (map[string]int64, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	versions := make(map[string]int64, len(ids))
	for _, id := range ids {
		if t := m.tasks[id]; t != nil {
			versions[id] = t.Version
		}
	}
	return versions, nil
}

// ByScope implements [Store].
func (m *Memory) ByScope(_ context.Context, ref, scope string) (*task.Task, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.find(m.scopes[[2]string{ref, scope}])
}

// Session implements [Store].
func (m *Memory) Session(_ context.Context, key string) (tasks []*task.Task, _ error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	ids := m.sessions[key]
	for _, id := range slices.Backward(ids[max(0, len(ids)-2):]) {
		tasks = append(tasks, m.tasks[id])
	}
	return tasks, nil
}

// ByRef implements [Store].
func (m *Memory) ByRef(_ context.Context, ref, party, dialed string) (tasks []*task.Task, _ error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, id := range m.refs[ref] {
		if t := m.tasks[id]; len(tasks) < 2 && (t.Owner == party || t.Callee == party) && (dialed == "" || t.Dialed == dialed) {
			tasks = append(tasks, t)
		}
	}
	return tasks, nil
}

// Listed implements [Store].
func (m *Memory) Listed(_ context.Context, span Span, visit func(*task.Task) bool) error {
	var tasks []*task.Task
	m.mu.RLock()
	for _, id := range m.lists[span.List] {
		t := m.tasks[id]
		if millis(t.Updated) >= millis(span.Since) && (span.Before.ID == "" || PlaceOf(t).compare(span.Before) < 0) {
			tasks = append(tasks, t)
		}
	}
	m.mu.RUnlock()
	slices.SortFunc(tasks, func(a, b *task.Task) int { return PlaceOf(b).compare(PlaceOf(a)) })
	for _, t := range tasks[:min(len(tasks), span.Limit)] {
		if !visit(t) {
			break
		}
	}
	return nil
}
