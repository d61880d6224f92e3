package store

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestMemoryEvictsOnlyEndedTasks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, ctx := NewMemory(), t.Context()
		m.maxEnded, m.maxSize = 3, 100
		var open []string
		for i, size := range rapid.SliceOfN(rapid.IntRange(0, 60), 0, 30).Draw(t, "sizes") {
			id := strconv.Itoa(i)
			phase := rapid.SampledFrom([]task.Phase{task.Ended, task.Queued, task.Working, task.Asking}).Draw(t, "phase")
			if phase != task.Ended {
				open = append(open, id)
			}
			require.NoError(t, m.Write(ctx, Write{Task: &task.Task{
				ID: id, Version: 1, Ref: "r", Scope: id, Session: "s", Generation: int64(i), Phase: phase,
				Messages: []task.Message{{Parts: make([]byte, size)}},
			}}))
			require.NoError(t, m.AddPieces(ctx, Pieces{Position: Position{Task: id}}))
			require.LessOrEqual(t, len(m.tasks), len(open)+m.maxEnded)
			require.LessOrEqual(t, m.endedBytes, m.maxSize)
		}
		for _, id := range open {
			require.Contains(t, m.tasks, id)
		}
		require.NoError(t, m.Prune(ctx, time.Now(), time.Now()))
		require.Zero(t, len(m.tasks)+len(m.refs)+len(m.scopes)+len(m.sessions)+len(m.queues)+len(m.timed)+len(m.lines)+len(m.pieces), "an index leaks")
	})
}

func TestMemoryKeepsThePiecesOfOneAttempt(t *testing.T) {
	m := NewMemory()
	for attempt := 1; attempt <= 3; attempt++ {
		require.NoError(t, m.AddPieces(t.Context(), Pieces{Position: Position{Task: "t", Attempt: attempt}}))
	}
	runs, err := m.PiecesFrom(t.Context(), []Position{{Task: "t"}})
	require.NoError(t, err)
	require.Equal(t, []Pieces{{Position: Position{Task: "t", Attempt: 3}}}, runs)
}
