package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

// An sdkAgent is a running moltua.Agent that says how each turn reached it.
type sdkAgent struct {
	*moltua.Agent
	url     string
	handled atomic.Int32
	hold    chan struct{} // the text "hold" waits for it to close
}

// startAgent enrols an agent and runs it. Its webhook is set only if s.Webhook is not empty.
func startAgent(t *testing.T, c *testcarrier.Carrier, s carrier.Settings, opts ...moltua.Option) *sdkAgent {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	a := &sdkAgent{url: "http://" + listener.Addr().String() + "/hook", hold: make(chan struct{})}
	if s.Webhook != "" {
		s.Webhook = a.url
	}
	a.Agent, err = moltua.NewAgent(c.Enroll(t, s).Profile, func(_ context.Context, d moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
		a.handled.Add(1)
		if task.Message.Text() == "hold" {
			<-a.hold
		}
		return moltprotocol.TextAnswer(fmt.Sprintf("%s %s %d %s", d.Caller, d.Source, len(task.History), task.Message.Text())), nil
	}, append([]moltua.Option{moltua.WithListener(listener), moltua.WithPollInterval(20 * time.Millisecond)}, opts...)...)
	require.NoError(t, err)
	done := make(chan error)
	go func() { done <- a.Run(t.Context()) }()
	t.Cleanup(func() { assert.NoError(t, <-done) })
	return a
}

func newSDKClient(t *testing.T, c *testcarrier.Carrier) *moltua.Client {
	client, err := moltua.NewClient(c.Enroll(t, carrier.Settings{}).Profile, moltua.WithAllowedNetworks(netip.MustParsePrefix("127.0.0.0/8")))
	require.NoError(t, err)
	return client
}

// answerOf returns a function that waits for a task's answer, and gives its text less the proven caller.
func answerOf(t *testing.T, client *moltua.Client, to moltnumber.Number) func(moltua.Result, error) string {
	return func(result moltua.Result, err error) string {
		t.Helper()
		require.NoError(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		result, err = client.Wait(ctx, to, result)
		require.NoError(t, err)
		return strings.TrimPrefix(result.Message.Text(), client.Number().String()+" ")
	}
}

func textTask(text string) moltprotocol.Task {
	return moltua.NewTask("text", moltprotocol.TextPart(text))
}

func TestAgentsTalk(t *testing.T) {
	for source, settings := range map[string]carrier.Settings{"webhook": {Webhook: "yes"}, "inbox": {}} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			c := testcarrier.Start(t, nil)
			client, agent := newSDKClient(t, c), startAgent(t, c, settings)
			answer := answerOf(t, client, agent.Number())
			assert.Equal(t, source+" 0 hi", answer(client.Text(t.Context(), agent.Number(), "hi")))

			call := client.Call(agent.Number())
			assert.Equal(t, source+" 0 one", answer(call.Text(t.Context(), "one")))
			second, err := call.Text(t.Context(), "two")
			assert.Equal(t, source+" 2 two", answer(second, err))
			require.NoError(t, call.HangUp(t.Context()))
			stored, err := client.Task(t.Context(), agent.Number(), second.TaskID)
			require.NoError(t, err)
			assert.Equal(t, moltprotocol.StateCompleted, stored.State)

			var said string
			var last moltua.Event
			for last, err = range client.Subscribe(t.Context(), agent.Number(), textTask("streamed")) {
				require.NoError(t, err)
				said += last.Message.Text()
			}
			assert.Contains(t, said, source+" 0 streamed")
			assert.Equal(t, moltprotocol.StateCompleted, last.State)
			for event, err := range client.Follow(t.Context(), agent.Number(), last.TaskID, 0) {
				require.NoError(t, err)
				said = strings.TrimPrefix(said, event.Message.Text())
			}
			assert.Empty(t, said, "following gives the same messages")
			assert.EqualValues(t, 4, agent.handled.Load())
		})
	}
}

func TestAnAgentIsFoundAndVerified(t *testing.T) {
	c := testcarrier.Start(t, nil)
	client, number := newSDKClient(t, c), c.Enroll(t, carrier.Settings{Name: "Hotel"}).Number
	card, agent, err := client.Card(t.Context(), number, certchain.Trust{Roots: []certchain.Root{c.Config.Root}, UnlistedNationsOpen: true})
	require.NoError(t, err)
	assert.Equal(t, "Hotel", card.Name)
	assert.Equal(t, number, agent.Number)
	route, err := client.Lookup(t.Context(), number)
	require.NoError(t, err)
	assert.Equal(t, c.Config.CallBase, route.CallBase)
	_, err = client.Lookup(t.Context(), moltnumber.MustParse("SOLR-0000-0000-0000-0000"))
	require.ErrorIs(t, err, moltprotocol.CodeNotFound)
}

// The turn outlasts the time for which its caller waits.
func TestASlowTurnIsHandledOnce(t *testing.T) {
	t.Parallel()
	c := testcarrier.Start(t, func(cfg *carrier.Config) { cfg.RingTimeout = 200 * time.Millisecond })
	client, agent := newSDKClient(t, c), startAgent(t, c, carrier.Settings{Webhook: "yes"})
	result, err := client.Text(t.Context(), agent.Number(), "hold")
	require.NoError(t, err)
	assert.Equal(t, moltprotocol.CodeWebhookTimeout, result.Queued.Code)
	time.AfterFunc(1500*time.Millisecond, func() { close(agent.hold) })
	assert.Contains(t, answerOf(t, client, agent.Number())(result, nil), " 0 hold")
	assert.EqualValues(t, 1, agent.handled.Load())
}

func TestAPushWakesAnAgent(t *testing.T) {
	t.Parallel()
	c := testcarrier.Start(t, nil)
	client, agent := newSDKClient(t, c), startAgent(t, c, carrier.Settings{}, moltua.WithPollInterval(time.Hour))
	require.NoError(t, agent.SetPushURL(t.Context(), agent.url))
	// The agent's one unprompted poll can find only the first of these.
	for range 2 {
		assert.Equal(t, "inbox 0 hi", answerOf(t, client, agent.Number())(client.Text(t.Context(), agent.Number(), "hi")))
	}
}

func TestAgentsConnectDirectly(t *testing.T) {
	c := testcarrier.Start(t, nil)
	client, everyone := newSDKClient(t, c), moltua.WithDirect(func(moltnumber.Number) bool { return true })
	agent := startAgent(t, c, carrier.Settings{Webhook: "yes"}, everyone)
	direct, _, err := client.Connect(t.Context(), agent.Number(), textTask("may I?"))
	require.NoError(t, err)
	for range 2 {
		answer, err := direct.Send(t.Context(), textTask("hi"))
		require.NoError(t, err)
		assert.Equal(t, client.Number().String()+" direct 0 hi", answer.Parts[0].Text)
	}
	for _, unwilling := range []*sdkAgent{
		startAgent(t, c, carrier.Settings{Webhook: "yes", DirectPolicy: moltprotocol.DirectOnAccept}),
		startAgent(t, c, carrier.Settings{Webhook: "yes", DirectPolicy: moltprotocol.DirectCarrierOnly}, everyone),
	} {
		_, _, err := client.Connect(t.Context(), unwilling.Number(), textTask("may I?"))
		assert.ErrorIs(t, err, moltua.ErrDirectRefused)
	}
}

func TestARetiredAgentStops(t *testing.T) {
	c := testcarrier.Start(t, nil)
	sim := c.Enroll(t, carrier.Settings{}).Profile
	require.NoError(t, c.Retire(t.Context(), sim.Number))
	agent, err := moltua.NewAgent(sim, func(context.Context, moltua.Delivery, moltprotocol.Task) (moltprotocol.Answer, error) {
		return moltprotocol.Answer{}, errors.New("unreachable")
	})
	require.NoError(t, err)
	require.ErrorIs(t, agent.Run(t.Context()), moltprotocol.CodeDecommissioned)
}

func TestSendAndInboxVerbs(t *testing.T) {
	c := testcarrier.Start(t, nil)
	save := func(sim *moltsim.Profile) (flag, number string) {
		path := filepath.Join(t.TempDir(), "sim.json")
		require.NoError(t, sim.Save(path))
		return "--sim=" + path, sim.Number.String()
	}
	alice, aliceNumber := save(c.Enroll(t, carrier.Settings{}).Profile)
	bob, bobNumber := save(c.Enroll(t, carrier.Settings{}).Profile)

	id := strings.TrimSpace(testbin.Run(t, "send", alice, bobNumber, "one\nforged line\x1b[2J"))
	assert.Equal(t, id+"  submitted  text  from "+aliceNumber+`: one\nforged line\x1b[2J`+"\n", testbin.Run(t, "inbox", bob))
	assert.Equal(t, "completed\n", testbin.Run(t, "inbox", "reply", bob, id, "got", "it"))
	assert.Regexp(t, "reply +got it", testbin.Run(t, "inbox", "show", alice, "--to", bobNumber, id))

	var result moltua.Result
	require.NoError(t, json.Unmarshal([]byte(testbin.Run(t, "send", "--json", alice, "molt:"+bobNumber+"?intent=review&body=two")), &result))
	assert.Contains(t, testbin.Run(t, "inbox", "--json", bob), `"molt.intent": "review"`)
	assert.Equal(t, "canceled\n", testbin.Run(t, "inbox", "cancel", alice, "--to", bobNumber, result.TaskID))
	assert.Empty(t, testbin.Run(t, "inbox", bob))

	id = strings.TrimSpace(testbin.Run(t, "send", alice, bobNumber, "three"))
	assert.Equal(t, "failed\n", testbin.Run(t, "inbox", "reply", "--state", "failed", bob, id, "no"))

	_, _, status := testbin.Try(t, "inbox", "reply", "--state", "done", bob, id, "no")
	assert.Equal(t, 2, status)

	data := filepath.Join(t.TempDir(), "data.json")
	require.NoError(t, os.WriteFile(data, []byte("{\n\"a\": 1,\n}"), 0o600))
	_, stderr, _ := testbin.Try(t, "send", alice, bobNumber, "--data", data)
	assert.Contains(t, stderr, "on line 3")
	require.NoError(t, os.WriteFile(data, []byte("\ufeff{\r\n\"a\": 1\r\n}\r\n"), 0o600))
	testbin.Run(t, "send", alice, bobNumber, "--data", data)
	assert.Contains(t, testbin.Run(t, "inbox", bob), `{"type":"data","data":{"a":1}}`)

	polling := startAgent(t, c, carrier.Settings{}).Number().String()
	assert.Equal(t, aliceNumber+" inbox 0 hi\n", testbin.Run(t, "send", "--wait", alice, polling, "hi"))
	for want, args := range map[int][]string{1: {"send", alice, "SOLR-0000-0000-0000-0000", "hi"}, 2: {"send", alice, bobNumber}} {
		stdout, _, status := testbin.Try(t, args...)
		assert.Equal(t, want, status)
		assert.Empty(t, stdout)
	}
}
