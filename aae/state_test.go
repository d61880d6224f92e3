package aae_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/aaetest"
)

func TestMemoryState(t *testing.T) {
	assert.NoError(t, aaetest.TestState(t.Context(), new(aae.MemoryState)))
}

func TestAFullStateRefusesAndForgetsNothing(t *testing.T) {
	state := &aae.MemoryState{MaxEntries: 2}
	take := func(at time.Duration, key, member string) ([]int, error) {
		return state.Take(t.Context(), noon.Add(at), []aae.Claim{{Key: key, Member: member, Limit: 1, Expires: noon.Add(at + time.Hour)}})
	}
	_, err1 := take(0, "a", "")
	_, err2 := take(0, "b", "member")
	require.NoError(t, err1)
	require.NoError(t, err2)
	_, err := take(0, "c", "")
	assert.ErrorIs(t, err, aae.ErrStateFull)
	counts, err := take(0, "a", "")
	assert.NoError(t, err)
	assert.Equal(t, []int{1}, counts)
	_, err = take(0, "b", "member")
	assert.NoError(t, err, "a member that has a place needs no room")
	_, err = take(time.Hour, "c", "")
	assert.NoError(t, err)
}
