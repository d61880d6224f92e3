package store

import (
	"cmp"
	"context"
	"slices"
)

// findRun returns where the run at a position is, or would be, among its task's runs.
func (m *Memory) findRun(p Position) (at int, found bool) {
	return slices.BinarySearchFunc(m.pieces[p.Task], p, func(run Pieces, p Position) int {
		return cmp.Or(cmp.Compare(run.Attempt, p.Attempt), cmp.Compare(run.Index, p.Index))
	})
}

// AddPieces implements [Store]. It drops the runs of earlier attempts, which would
// pile up for as long as an agent streams and then puts its turn off.
func (m *Memory) AddPieces(_ context.Context, run Pieces) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	earlier, _ := m.findRun(Position{Task: run.Task, Attempt: run.Attempt})
	m.pieces[run.Task] = slices.Delete(m.pieces[run.Task], 0, earlier)
	if at, found := m.findRun(run.Position); !found {
		m.pieces[run.Task] = slices.Insert(m.pieces[run.Task], at, run)
	}
	return nil
}

// PiecesFrom implements [Store].
func (m *Memory) PiecesFrom(_ context.Context, positions []Position) (runs []Pieces, _ error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, p := range positions {
		at, _ := m.findRun(p)
		runs = append(runs, m.pieces[p.Task][at:]...)
	}
	return runs, nil
}

// LastPieces implements [Store].
func (m *Memory) LastPieces(_ context.Context, taskID string, attempt int) (Pieces, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	runs := m.pieces[taskID]
	if at, _ := m.findRun(Position{Task: taskID, Attempt: attempt + 1}); at > 0 && runs[at-1].Attempt == attempt {
		return runs[at-1], nil
	}
	return Pieces{Position: Position{Task: taskID, Attempt: attempt}}, nil
}
