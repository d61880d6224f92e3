package main

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/spf13/cobra"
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
	id := queued("Agent online, but it is not working on the task")

	progress, waited := new(devOutput), make(chan int, 1)
	running.Go(func() {
		waited <- run(t.Context(), []string{"send", "--wait", "--sim", scene.Alice.SIM, scene.Bob.Number, "hi"}, nil, io.Discard, progress)
	})
	require.Eventually(t, func() bool { return strings.Contains(progress.String(), "Queued as ") }, time.Minute, 10*time.Millisecond, "--wait names its task")

	running.Go(func() { _ = bob.Run(t.Context()) })
	assert.Zero(t, <-waited)
	require.Eventually(t, func() bool {
		task, err := bob.Task(t.Context(), sim.Number, id)
		return err == nil && task.Answer != nil
	}, time.Minute, 50*time.Millisecond)
	assert.Equal(t, outcome{stdout: "done\n"}, send("think"))
}

func TestSendWaitOutlastsAnInterimAnswer(t *testing.T) {
	t.Parallel()
	tasks := make(chan string, 1)
	dev := startDev(t, t.TempDir(), "--webhook", serveWebhook(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tasks <- r.Header.Get("X-Molt-Task-Id")
		answer := moltprotocol.TextAnswer("one moment")
		answer.State = moltprotocol.StateWorking
		assert.NoError(t, moltua.WriteAnswer(w, answer))
	})))
	for state, status := range map[string]int{"completed": 0, "input_required": 0, "failed": 1} {
		progress, done := new(devOutput), make(chan outcome, 1)
		go func() {
			var stdout strings.Builder
			status := run(t.Context(), []string{"send", "--wait", "--sim", dev.alice, dev.bob, "hi"}, nil, &stdout, progress)
			done <- outcome{status: status, stdout: stdout.String()}
		}()
		id := <-tasks
		require.Eventually(t, func() bool { return strings.Contains(progress.String(), "one moment") }, time.Minute, 10*time.Millisecond)
		moltOK(t, "inbox", "reply", "--sim", dev.bob, "--state", state, id, "the last word")
		assert.Equal(t, outcome{status: status, stdout: "the last word\n"}, <-done, state)
	}
	assert.Contains(t, dev.send("hi").stderr, "is working; molt inbox show prints what follows")
	<-tasks
	assert.Equal(t, "one moment\n", dev.send("--wait", "--intent", "call", "hi").stdout)
}

func TestSendPrintsEachPartOfAnAnswerOnce(t *testing.T) {
	for answer, want := range map[string]string{
		"One room.":        "One room.\n",
		"One room. Hurry.": "One room. Hurry.\n",
		"Done.\nOne room.": "One room.\nDone.\n",
		"Not One room.":    "One room.\nNot One room.\n",
		"":                 "One room.\n",
	} {
		var stdout strings.Builder
		view := sendView{cmd: new(cobra.Command)}
		view.cmd.SetOut(&stdout)
		view.cmd.SetErr(io.Discard)
		view.show(moltua.Event{Type: moltua.EventPiece, Message: moltprotocol.Message{Parts: []moltprotocol.Part{moltprotocol.TextPart("One room.")}}})
		require.NoError(t, view.printAnswer(answer))
		assert.Equal(t, want, stdout.String(), answer)
	}
}

func TestSendJoinsPiecesAsTheAnswerDoes(t *testing.T) {
	named := func(text string) moltprotocol.Part {
		part := moltprotocol.TextPart(text)
		part.Extra = map[string]json.RawMessage{"artifact": json.RawMessage(`{"artifactId":"a"}`)}
		return part
	}
	pieces := []moltprotocol.Part{moltprotocol.TextPart("Done."), named("Yes, "), moltprotocol.TextPart("one "), named("room.")}
	var stdout strings.Builder
	view := sendView{cmd: new(cobra.Command)}
	view.cmd.SetOut(&stdout)
	view.cmd.SetErr(io.Discard)
	view.show(moltua.Event{Type: moltua.EventPiece, Message: moltprotocol.Message{Parts: pieces}})
	require.NoError(t, view.printAnswer(describeParts(moltprotocol.JoinParts(pieces))))
	assert.Equal(t, "Done.\nYes, one room.\n", stdout.String())
}

func TestSendNamesItsTaskWhenTheCarrierGoesAway(t *testing.T) {
	t.Parallel()
	dev := startDev(t, t.TempDir())
	progress, status := new(devOutput), make(chan int, 1)
	go func() {
		status <- run(t.Context(), []string{"send", "--wait", "--sim", dev.alice, dev.bob, "hi"}, nil, io.Discard, progress)
	}()
	require.Eventually(t, func() bool { return strings.Contains(progress.String(), "Queued as ") }, time.Minute, 10*time.Millisecond)
	id, _, _ := strings.Cut(strings.TrimPrefix(progress.String(), "Queued as "), ":")
	dev.stop()

	assert.Equal(t, 1, <-status)
	assert.Regexp(t, "do not send it again.* molt inbox show .* "+id, progress.String())
}
