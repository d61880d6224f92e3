package store

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/molt-go/molt/moltprotocol"
)

// maxNonces is ten minutes of about 14,000 signed requests a second.
const maxNonces = 1 << 23

// Memory is the [Store] that lasts as long as the process.
type Memory struct {
	nonces *moltprotocol.MemoryGuard

	mu      sync.RWMutex
	agents  map[string]*Agent // by id
	numbers map[string]*Agent
	retired map[string]bool
	grants  map[string]Grant // a spent one has no key

	tasks    map[string]*Task
	refs     map[string][]string // task ids by Ref
	folds    map[[2]string]string
	sessions map[string][]string // task ids by Session, oldest generation first
	inboxes  map[string][]string // sorted task ids by callee
	slots    map[string][]string // task ids by callee
	due      map[string]*Task

	// Finished tasks, oldest first, make way for new ones.
	finished             []finishedTask
	finishedBytes        int
	maxFinished, maxSize int
}

// NewMemory returns an empty store.
func NewMemory() *Memory {
	return &Memory{
		nonces: &moltprotocol.MemoryGuard{MaxEntries: maxNonces},
		agents: map[string]*Agent{}, numbers: map[string]*Agent{}, retired: map[string]bool{}, grants: map[string]Grant{},
		tasks: map[string]*Task{}, refs: map[string][]string{}, folds: map[[2]string]string{}, sessions: map[string][]string{},
		inboxes: map[string][]string{}, slots: map[string][]string{}, due: map[string]*Task{},
		maxFinished: 100_000, maxSize: 256 << 20,
	}
}

func (m *Memory) view(a *Agent, now int64) *Agent {
	if a == nil {
		return nil
	}
	own := *a
	own.Active = m.active(a.ID, now)
	return &own
}

// Agents implements [Store].
func (m *Memory) Agents(_ context.Context, now int64, numbers ...string) ([]*Agent, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	agents := make([]*Agent, len(numbers))
	for i, number := range numbers {
		agents[i] = m.view(m.numbers[number], now)
	}
	return agents, nil
}

// AgentByID implements [Store].
func (m *Memory) AgentByID(_ context.Context, now int64, id string) (*Agent, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.agents[id] == nil {
		return nil, ErrNotFound
	}
	return m.view(m.agents[id], now), nil
}

// ListAgents implements [Store].
func (m *Memory) ListAgents(_ context.Context, after string, limit int) (agents []*Agent, _ error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, number := range keysAfter(m.numbers, after, limit) {
		own := *m.numbers[number]
		agents = append(agents, &own)
	}
	return agents, nil
}

// ListRetired implements [Store].
func (m *Memory) ListRetired(_ context.Context, after string, limit int) ([]string, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return keysAfter(m.retired, after, limit), nil
}

func keysAfter[V any](m map[string]V, after string, limit int) []string {
	keys := slices.DeleteFunc(slices.Sorted(maps.Keys(m)), func(key string) bool { return key <= after })
	return keys[:min(limit, len(keys))]
}

// Retired implements [Store].
func (m *Memory) Retired(_ context.Context, number string) (bool, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.retired[number], nil
}

// PutAgent implements [Store].
func (m *Memory) PutAgent(_ context.Context, a *Agent) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	held, holder := m.agents[a.ID], m.numbers[a.Number]
	switch {
	case m.retired[a.Number]:
		return ErrRetired
	case held == nil && a.Version != 1:
		return ErrNotFound
	case holder != nil && holder != held, held != nil && held.Version != a.Version-1:
		return ErrConflict
	case held == nil:
		held = &Agent{ID: a.ID}
	case held.Number != a.Number:
		m.retired[held.Number] = true
		delete(m.numbers, held.Number)
	}
	held.Version, held.Number, held.PublicKey, held.Profile = a.Version, a.Number, a.PublicKey, a.Profile
	m.agents[a.ID], m.numbers[a.Number] = held, held
	return nil
}

// RetireAgent implements [Store].
func (m *Memory) RetireAgent(_ context.Context, now int64, number string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.retired[number] = true
	a := m.numbers[number]
	if a == nil {
		return ErrNotFound
	}
	delete(m.numbers, number)
	delete(m.agents, a.ID)
	m.wake(now, a.ID, func(t *Task) bool { return t.Due == 0 })
	return nil
}

func (m *Memory) change(id string, f func(*Agent)) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if a := m.agents[id]; a != nil {
		f(a)
	}
	return nil
}

// Touch implements [Store].
func (m *Memory) Touch(_ context.Context, now int64, id string) error {
	return m.change(id, func(a *Agent) { a.LastSeen = max(a.LastSeen, now) })
}

// WebhookFailed implements [Store].
func (m *Memory) WebhookFailed(_ context.Context, id string, limit int, until int64) error {
	return m.change(id, func(a *Agent) {
		if a.Failures++; a.Failures >= limit {
			a.CircuitUntil = until
		}
	})
}

// WebhookRecovered implements [Store].
func (m *Memory) WebhookRecovered(_ context.Context, id string) error {
	return m.change(id, func(a *Agent) { a.Failures, a.CircuitUntil = 0, 0 })
}

// PutGrant implements [Store].
func (m *Memory) PutGrant(_ context.Context, g Grant) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, known := m.grants[g.Token]; known {
		return ErrConflict
	}
	m.grants[g.Token] = g
	return nil
}

// TakeGrant implements [Store].
func (m *Memory) TakeGrant(_ context.Context, now int64, token, callee, caller string) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	g := m.grants[token]
	if g.CallerKey == nil || g.Callee != callee || g.Caller != caller || g.Until <= now {
		return nil, ErrNotFound
	}
	m.grants[token] = Grant{Until: g.Until}
	return g.CallerKey, nil
}

// Prune implements [Store].
func (m *Memory) Prune(_ context.Context, _, cutoff int64, beforeID string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.grants, func(_ string, g Grant) bool { return g.Until < cutoff })
	for id, t := range m.tasks {
		if id < beforeID && t.Updated < cutoff {
			m.forget(t)
		}
	}
	return nil
}
