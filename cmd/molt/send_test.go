package main

import (
	"context"
	"encoding/json"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

func TestSendWaitsOnlyForAnAgentThatTakesTheTask(t *testing.T) {
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	printed, stdout := io.Pipe()
	running.Go(func() {
		run(t.Context(), []string{"dev", "--json"}, nil, stdout, io.Discard)
		_ = stdout.Close()
	})
	var scene devScene
	require.NoError(t, json.NewDecoder(printed).Decode(&scene))
	sim, err := moltsim.Load(scene.Bob.SIM)
	require.NoError(t, err)
	bob, err := moltua.NewAgent(sim, func(_ context.Context, _ moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
		if task.Message.Text() == "think" {
			time.Sleep(pickupTime + time.Second)
		}
		return moltprotocol.TextAnswer("done"), nil
	})
	require.NoError(t, err)
	send := func(text string) outcome { return molt(t, "send", "--sim", scene.Alice.SIM, scene.Bob.Number, text) }
	queued := func(why string) string {
		got := send("hello")
		id := strings.TrimSpace(got.stdout)
		assert.Zero(t, got.status)
		assert.Contains(t, got.stderr, "Queued as "+id+": "+why)
		return id
	}

	queued("Agent offline.")
	require.NoError(t, bob.Heartbeat(t.Context()))
	id := queued("Agent online, but it has not taken the task")

	running.Go(func() { _ = bob.Run(t.Context()) })
	require.Eventually(t, func() bool {
		task, err := bob.Task(t.Context(), sim.Number, id)
		return err == nil && task.Answer != nil
	}, time.Minute, 50*time.Millisecond)
	assert.Equal(t, outcome{stdout: "done\n"}, send("think"))
}
