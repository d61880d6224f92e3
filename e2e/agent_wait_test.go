package e2e

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

// These tests hold Client.Wait to what its comment and the manual say.

func TestWaitReturnsAtTheFirstAnswerInAnyState(t *testing.T) {
	c := testcarrier.Start(t, nil)
	for _, state := range []moltprotocol.State{
		moltprotocol.StateCompleted, moltprotocol.StateFailed, moltprotocol.StateInputRequired, moltprotocol.StateWorking,
	} {
		t.Run(string(state), func(t *testing.T) {
			caller, agent := newSDKClient(t, c), newSDKClient(t, c)
			queued, err := caller.Text(t.Context(), agent.Number(), "hi")
			require.NoError(t, err)
			answer := moltprotocol.TextAnswer("first")
			answer.State = state
			_, err = agent.Reply(t.Context(), moltua.StoredTask{TaskID: queued.TaskID}, answer)
			require.NoError(t, err)

			result, err := caller.Wait(t.Context(), agent.Number(), queued)
			require.NoError(t, err)
			assert.Equal(t, state, result.State)
			assert.Equal(t, "first", result.Message.Text())

			again, err := caller.Wait(t.Context(), agent.Number(), result)
			require.NoError(t, err)
			assert.Equal(t, result, again, "a result that is not queued comes back as it is")
		})
	}
}

func TestWaitCanBeRepeatedAndReturnsACanceledTask(t *testing.T) {
	c := testcarrier.Start(t, nil)
	caller, agent := newSDKClient(t, c), newSDKClient(t, c)
	queued, err := caller.Text(t.Context(), agent.Number(), "hi")
	require.NoError(t, err)

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	result, err := caller.Wait(ended, agent.Number(), queued)
	require.ErrorIs(t, err, context.Canceled)
	require.Equal(t, queued, result)

	_, err = agent.Cancel(t.Context(), agent.Number(), queued.TaskID)
	require.NoError(t, err, "the end of the wait has left the task open")
	result, err = caller.Wait(t.Context(), agent.Number(), result)
	require.NoError(t, err)
	assert.Equal(t, moltprotocol.StateCanceled, result.State)
	assert.Empty(t, result.Message.Parts)
}

func TestAQuestionIsAnsweredUnderTheSameTaskID(t *testing.T) {
	c := testcarrier.Start(t, nil)
	caller, agent := newSDKClient(t, c), newSDKClient(t, c)
	exchange := func(text string, state moltprotocol.State) moltua.Result {
		task := textTask(text)
		task.ID = "booking-1"
		result, err := caller.Send(t.Context(), agent.Number(), task)
		require.NoError(t, err)
		answer := moltprotocol.TextAnswer("to " + text)
		answer.State = state
		_, err = agent.Reply(t.Context(), moltua.StoredTask{TaskID: result.TaskID}, answer)
		require.NoError(t, err)
		result, err = caller.Wait(t.Context(), agent.Number(), result)
		require.NoError(t, err)
		return result
	}
	question := exchange("a room", moltprotocol.StateInputRequired)
	result := exchange("tonight", moltprotocol.StateCompleted)
	assert.Equal(t, question.TaskID, result.TaskID)
	assert.Equal(t, "to tonight", result.Message.Text())
}
