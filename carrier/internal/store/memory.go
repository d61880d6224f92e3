package store

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltprotocol"
)

// maxNonces is ten minutes of about 14,000 signed requests a second.
const maxNonces = 1 << 23

// Memory is the [Store] that lasts as long as the process.
type Memory struct {
	nonces *moltprotocol.MemoryGuard
	marks  *moltprotocol.MemoryGuard

	mu      sync.RWMutex
	agents  map[string]*agent.Agent // by id
	numbers map[string]*agent.Agent
	retired map[string]bool
	grants  map[string]Grant // a spent one has no key
	pieces  map[string][]Pieces

	departures map[string]Departure // by id
	changes    map[string]string    // marks by number

	tasks    map[string]*task.Task
	refs     map[string][]string // task ids by Ref
	scopes   map[[2]string]string
	sessions map[string][]string // task ids by Session, oldest generation first
	lists    map[string][]string
	queues   map[string][]string // sorted ids of pending and listed tasks, by callee
	timed    map[string][]string // sorted ids of leased and idling tasks, by callee
	lines    map[string][]string // sorted ids of the tasks that hold a line, by callee

	// Ended tasks, oldest first, make way for new ones.
	ended             []endedTask
	endedBytes        int
	maxEnded, maxSize int
}

// NewMemory returns an empty store.
func NewMemory() *Memory {
	return &Memory{
		nonces:     &moltprotocol.MemoryGuard{MaxEntries: maxNonces},
		marks:      &moltprotocol.MemoryGuard{MaxEntries: maxNonces},
		agents:     map[string]*agent.Agent{},
		numbers:    map[string]*agent.Agent{},
		retired:    map[string]bool{},
		departures: map[string]Departure{},
		changes:    map[string]string{},
		grants:     map[string]Grant{},
		pieces:     map[string][]Pieces{},
		tasks:      map[string]*task.Task{},
		refs:       map[string][]string{},
		scopes:     map[[2]string]string{},
		sessions:   map[string][]string{},
		lists:      map[string][]string{},
		queues:     map[string][]string{},
		timed:      map[string][]string{},
		lines:      map[string][]string{},
		maxEnded:   100_000,
		maxSize:    256 << 20,
	}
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
func (m *Memory) TakeGrant(_ context.Context, now time.Time, token, callee, caller string) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	g := m.grants[token]
	if g.CallerKey == nil || g.Callee != callee || g.Caller != caller || !g.Until.After(now) {
		return nil, ErrNotFound
	}
	m.grants[token] = Grant{Until: g.Until}
	return g.CallerKey, nil
}

// Prune implements [Store].
func (m *Memory) Prune(_ context.Context, now, cutoff time.Time) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.grants, func(_ string, g Grant) bool { return g.Until.Before(cutoff) })
	for _, t := range m.tasks {
		if t.Updated.Before(cutoff) && !t.Phase.Leased() {
			m.forget(t)
		}
	}
	lingered := now.Add(-piecesLinger)
	maps.DeleteFunc(m.pieces, func(id string, runs []Pieces) bool {
		t := m.tasks[id]
		return t == nil || !t.Phase.Leased() && t.Updated.Before(lingered) && runs[len(runs)-1].Stored.Before(lingered)
	})
	return nil
}

// Writable implements [Store].
func (*Memory) Writable(context.Context) error { return nil }
