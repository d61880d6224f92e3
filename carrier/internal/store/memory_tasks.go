package store

import (
	"cmp"
	"context"
	"slices"
	"time"
)

type finishedTask struct {
	id   string
	size int
}

// Write implements [Store].
func (m *Memory) Write(ctx context.Context, w Write) error {
	if w.Nonce != "" {
		if err := m.nonces.Remember(ctx, w.Nonce, time.UnixMilli(w.Now), time.UnixMilli(w.NonceUntil)); err != nil {
			return err
		}
	}
	if w.Task == nil {
		return nil
	}
	t := w.Task.Clone()
	m.mu.Lock()
	defer m.mu.Unlock()
	old := m.tasks[t.ID]
	switch {
	case w.MaxActive > 0 && m.active(t.Callee, w.Now) >= w.MaxActive:
		return ErrBusy
	case w.MaxQueued > 0 && m.queued(t.Callee) >= w.MaxQueued:
		return ErrFull
	case old != nil && old.Version != t.Version-1, old == nil && (t.Version != 1 || m.taken(t)):
		return ErrConflict
	case old == nil:
		m.register(t)
		old = &Task{}
	case old.Ref != t.Ref:
		m.dropRef(old)
	}
	m.tasks[t.ID] = t
	m.reindex(t.ID, t.Callee, old, t)
	if t.Listing == Hidden && t.Due == 0 {
		m.finish(t)
	}
	return nil
}

func (m *Memory) active(callee string, now int64) (n int) {
	for _, id := range m.slots[callee] {
		if m.tasks[id].SlotUntil > now {
			n++
		}
	}
	return n
}

func (m *Memory) queued(callee string) (n int) {
	for _, id := range m.inboxes[callee] {
		if m.tasks[id].Listing == Queued {
			n++
		}
	}
	return n
}

func (m *Memory) taken(t *Task) bool {
	if latest := m.latest(t.Session); latest != nil && latest.Generation >= t.Generation {
		return true
	}
	return m.folds[[2]string{t.Ref, t.Scope}] != ""
}

func (m *Memory) latest(session string) *Task {
	if ids := m.sessions[session]; len(ids) > 0 {
		return m.tasks[ids[len(ids)-1]]
	}
	return nil
}

func (m *Memory) register(t *Task) {
	if t.Ref != "" {
		m.folds[[2]string{t.Ref, t.Scope}] = t.ID
		m.refs[t.Ref] = append(m.refs[t.Ref], t.ID)
	}
	if t.Session != "" {
		m.sessions[t.Session] = append(m.sessions[t.Session], t.ID)
	}
}

func (m *Memory) dropRef(t *Task) {
	delete(m.folds, [2]string{t.Ref, t.Scope})
	remove(m.refs, t.Ref, t.ID)
}

func (m *Memory) forget(t *Task) {
	delete(m.tasks, t.ID)
	m.dropRef(t)
	remove(m.sessions, t.Session, t.ID)
	m.reindex(t.ID, t.Callee, t, &Task{})
}

func (m *Memory) reindex(id, callee string, old, t *Task) {
	member(m.inboxes, callee, id, old.Listing != Hidden, t.Listing != Hidden)
	member(m.slots, callee, id, old.SlotUntil > 0, t.SlotUntil > 0)
	if t.Due > 0 {
		m.due[id] = t
	} else {
		delete(m.due, id)
	}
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
	switch ids, at := index[key], slices.Index(index[key], id); {
	case at < 0:
	case len(ids) == 1:
		delete(index, key)
	case at == 0:
		index[key] = ids[1:]
	default:
		index[key] = slices.Delete(ids, at, at+1)
	}
}

func (m *Memory) finish(t *Task) {
	size := t.Size()
	m.finished, m.finishedBytes = append(m.finished, finishedTask{t.ID, size}), m.finishedBytes+size
	for len(m.finished) > m.maxFinished || m.finishedBytes > m.maxSize {
		oldest := m.finished[0]
		m.finished, m.finishedBytes = m.finished[1:], m.finishedBytes-oldest.size
		if t := m.tasks[oldest.id]; t != nil && t.Listing == Hidden && t.Due == 0 {
			m.forget(t)
		}
	}
}

func cloned(t *Task) (*Task, error) {
	if t == nil {
		return nil, ErrNotFound
	}
	return t.Clone(), nil
}

// Task implements [Store].
func (m *Memory) Task(_ context.Context, id string) (*Task, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return cloned(m.tasks[id])
}

// Folded implements [Store].
func (m *Memory) Folded(_ context.Context, ref, scope string) (*Task, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return cloned(m.tasks[m.folds[[2]string{ref, scope}]])
}

// Session implements [Store].
func (m *Memory) Session(_ context.Context, key string) (*Task, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return cloned(m.latest(key))
}

// ByRef implements [Store].
func (m *Memory) ByRef(_ context.Context, ref, party, dialed string) (tasks []*Task, _ error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, id := range m.refs[ref] {
		if t := m.tasks[id]; len(tasks) < 2 && (t.Owner == party || t.Callee == party) && (dialed == "" || t.Dialed == dialed) {
			tasks = append(tasks, t.Clone())
		}
	}
	return tasks, nil
}

// Inbox implements [Store].
func (m *Memory) Inbox(_ context.Context, callee, after string, limit int, visit func(*Task) bool) error {
	var page []*Task
	m.mu.RLock()
	for _, id := range m.inboxes[callee] {
		if id > after && len(page) < limit {
			page = append(page, m.tasks[id])
		}
	}
	m.mu.RUnlock()
	for _, t := range page {
		if !visit(t.Clone()) {
			break
		}
	}
	return nil
}

// Due implements [Store].
func (m *Memory) Due(_ context.Context, now int64, limit int, except []string) (due []Due, _ error) {
	var tasks []*Task
	m.mu.RLock()
	for _, t := range m.due {
		if t.Due <= now && !slices.Contains(except, t.Callee) {
			tasks = append(tasks, t)
		}
	}
	m.mu.RUnlock()
	slices.SortFunc(tasks, func(a, b *Task) int { return cmp.Or(cmp.Compare(a.Due, b.Due), cmp.Compare(a.ID, b.ID)) })
	for _, t := range tasks[:min(limit, len(tasks))] {
		due = append(due, Due{t.ID, t.Callee})
	}
	return due, nil
}

// Wake implements [Store].
func (m *Memory) Wake(_ context.Context, now int64, callee string, all bool) (bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.wake(now, callee, func(t *Task) bool { return t.Parked || all && t.Due == 0 }), nil
}

func (m *Memory) wake(now int64, callee string, match func(*Task) bool) (some bool) {
	for _, id := range m.inboxes[callee] {
		if match(m.tasks[id]) {
			t := m.tasks[id].Clone()
			t.Version, t.Due, t.Parked = t.Version+1, now, false
			m.tasks[id], m.due[id], some = t, t, true
		}
	}
	return some
}
