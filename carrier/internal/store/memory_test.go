package store

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestKeyKeepsPartsApart(t *testing.T) {
	assert.NotEqual(t, Key("ab", "c"), Key("a", "bc"))
}

func TestMemoryEvictsOnlyFinishedTasks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, ctx := NewMemory(), t.Context()
		m.maxFinished, m.maxSize = 3, 100
		var open []string
		for i, size := range rapid.SliceOfN(rapid.IntRange(0, 60), 0, 30).Draw(t, "sizes") {
			id := strconv.Itoa(i)
			task := &Task{ID: id, Version: 1, Ref: "r", Scope: id, Session: "s", Generation: int64(i), Messages: []Message{{Parts: make([]byte, size)}}}
			if rapid.Bool().Draw(t, "open") {
				task.Listing, task.Due, task.SlotUntil, open = Queued, 1, 1, append(open, id)
			}
			require.NoError(t, m.Write(ctx, Write{Task: task}))
			require.LessOrEqual(t, len(m.tasks), len(open)+m.maxFinished)
			require.LessOrEqual(t, m.finishedBytes, m.maxSize)
		}
		for _, id := range open {
			require.Contains(t, m.tasks, id)
		}
		require.NoError(t, m.Prune(ctx, 1, 1, "z"))
		require.Zero(t, len(m.tasks)+len(m.refs)+len(m.folds)+len(m.sessions)+len(m.inboxes)+len(m.slots)+len(m.due), "an index leaks")
	})
}
