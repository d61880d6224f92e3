package store

import (
	"context"
	"slices"
	"strings"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/ids"
)

// Depart implements [Store].
func (m *Memory) Depart(_ context.Context, d Departure) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	a := m.agents[d.ID]
	if a != nil && a.Number.String() != d.Number {
		return ErrConflict
	}
	if _, noted := m.departures[d.ID]; !noted {
		m.departures[d.ID] = d
	}
	if a == nil {
		return ErrNotFound
	}
	delete(m.agents, d.ID)
	delete(m.numbers, d.Number)
	m.noteChange(d.Number)
	return nil
}

// Departed implements [Store].
func (m *Memory) Departed(_ context.Context, number string) (Departure, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	var latest Departure
	for _, d := range m.departures {
		if d.Number == number && d.Proof >= latest.Proof {
			latest = d
		}
	}
	if latest.ID == "" {
		return Departure{}, ErrNotFound
	}
	return latest, nil
}

// ListDepartures implements [Store].
func (m *Memory) ListDepartures(_ context.Context, after string, limit int) (departures []Departure, _ error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, id := range keysAfter(m.departures, after, limit) {
		departures = append(departures, m.departures[id])
	}
	return departures, nil
}

func (m *Memory) noteChange(number string) { m.changes[number] = ids.Random() }

// Changes implements [Store].
func (m *Memory) Changes(_ context.Context, limit int) (changes []Change, _ error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, number := range keysAfter(m.changes, "", limit) {
		changes = append(changes, Change{number, m.changes[number]})
	}
	return changes, nil
}

// Settle implements [Store].
func (m *Memory) Settle(_ context.Context, changes ...Change) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range changes {
		if m.changes[c.Number] == c.mark {
			delete(m.changes, c.Number)
		}
	}
	return nil
}

// Search implements [Store].
func (m *Memory) Search(_ context.Context, q Query) ([]*agent.Agent, int, error) {
	text := fold(q.Text)
	matches := slices.DeleteFunc(m.listedAgents(q.Nation), func(a *agent.Agent) bool { return !strings.Contains(searchText(a), text) })
	slices.SortFunc(matches, func(a, b *agent.Agent) int { return strings.Compare(b.ID, a.ID) })
	rest := matches[min(q.Offset, len(matches)):]
	return rest[:min(q.Limit, len(rest))], len(matches), nil
}

// listedAgents returns copies, so that a search holds up no write while it reads them.
func (m *Memory) listedAgents(nation string) (listed []*agent.Agent) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, a := range m.agents {
		if a.Listed && (nation == "" || a.Number.Nation() == nation) {
			own := *a
			listed = append(listed, &own)
		}
	}
	return listed
}
