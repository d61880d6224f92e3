package store

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/moltnumber"
)

func (m *Memory) view(a *agent.Agent, now time.Time) *agent.Agent {
	if a == nil {
		return nil
	}
	own := *a
	own.Lines = m.count(heldLines, a.ID, "", now)
	return &own
}

// Agents implements [Store].
func (m *Memory) Agents(_ context.Context, now time.Time, numbers ...moltnumber.Number) ([]*agent.Agent, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	agents := make([]*agent.Agent, len(numbers))
	for i, number := range numbers {
		agents[i] = m.view(m.numbers[number.String()], now)
	}
	return agents, nil
}

// AgentByID implements [Store].
func (m *Memory) AgentByID(_ context.Context, now time.Time, id string) (*agent.Agent, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.view(m.agents[id], now), nil
}

// ListAgents implements [Store].
func (m *Memory) ListAgents(_ context.Context, after string, limit int) (agents []*agent.Agent, _ error) {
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
func (m *Memory) PutAgent(_ context.Context, a *agent.Agent) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	number := a.Number.String()
	held, holder := m.agents[a.ID], m.numbers[number]
	_, departed := m.departures[a.ID]
	switch {
	case m.retired[number], departed && a.Version == 1:
		return ErrRetired
	case held == nil && a.Version != 1:
		return ErrNotFound
	case holder != nil && holder != held, held != nil && held.Version != a.Version-1:
		return ErrConflict
	case held == nil:
		held = &agent.Agent{ID: a.ID}
		m.noteChange(number)
	case held.Number != a.Number:
		m.retired[held.Number.String()] = true
		delete(m.numbers, held.Number.String())
		m.noteChange(held.Number.String())
		m.noteChange(number)
	}
	held.Version, held.Number, held.Key, held.Profile = a.Version, a.Number, a.Key, a.Profile
	if a.Back.After(held.Back) {
		held.Back = a.Back
	}
	m.agents[a.ID] = held
	m.numbers[number] = held
	return nil
}

// RetireAgent implements [Store].
func (m *Memory) RetireAgent(_ context.Context, number string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.retired[number] {
		m.noteChange(number)
	}
	m.retired[number] = true
	a := m.numbers[number]
	if a == nil {
		return ErrNotFound
	}
	delete(m.numbers, number)
	delete(m.agents, a.ID)
	return nil
}

// Touch implements [Store].
func (m *Memory) Touch(_ context.Context, now time.Time, id string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if a := m.agents[id]; a != nil {
		if now.Sub(a.LastSeen) > agent.OnlineFor {
			a.Back = now
		}
		a.LastSeen = now
	}
	return nil
}

// ChangeCircuit implements [Store].
func (m *Memory) ChangeCircuit(_ context.Context, id string, change func(agent.Circuit) agent.Circuit) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if a := m.agents[id]; a != nil {
		a.Circuit = change(a.Circuit)
	}
	return nil
}
