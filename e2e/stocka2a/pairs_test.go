package stocka2a

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/e2e/internal/testnpm"
	"github.com/molt-go/molt/moltua"
)

var servers = map[string]func(t *testing.T, streaming bool) string{
	"js-1":   jsServer("a2a/server-1.mjs"),
	"js-0.3": jsServer("a2a/server-0.3.mjs"),
	"go":     func(t *testing.T, streaming bool) string { return serve(t, goServer(streaming)) },
}

func jsServer(script string) func(*testing.T, bool) string {
	return func(t *testing.T, streaming bool) string {
		if streaming {
			return testnpm.Serve(t, script)
		}
		return testnpm.Serve(t, script, "--no-streaming")
	}
}

// bridge gives a server a number, and returns its URL.
func bridge(t *testing.T, c *testcarrier.Carrier, server string) string {
	h := newHotel(t, c)
	h.start(t, "--a2a", server)
	return h.CallBase + "/" + h.Number.String()
}

// A pair is a client, and a number with a server behind it.
type pair struct {
	client    client
	proves    string // what the server is told of this client
	url       string
	streaming bool
}

func signingPair(t *testing.T, c *testcarrier.Carrier) pair {
	alice, err := moltua.NewClient(c.Enroll(t, carrier.Settings{}).Profile)
	require.NoError(t, err)
	return pair{client: goClient(&http.Client{Transport: alice.Transport(nil)}), proves: "A " + alice.Number().String()}
}

func TestEveryStockClientReachesEveryStockServer(t *testing.T) {
	c := testcarrier.Start(t, nil)
	clients := map[string]pair{
		"js-1":   {client: remoteClient(testnpm.Serve(t, "a2a/client-1.mjs")), proves: "C nobody"},
		"js-0.3": {client: remoteClient(testnpm.Serve(t, "a2a/client-0.3.mjs")), proves: "C nobody"},
		"go":     signingPair(t, c),
	}
	for serverName, start := range servers {
		t.Run("server "+serverName, func(t *testing.T) {
			url := bridge(t, c, start(t, true))
			for clientName, p := range clients {
				p.url, p.streaming = url, true
				t.Run("client "+clientName, p.check)
			}
		})
	}
}

func TestAStockServerWithoutStreamsIsPolled(t *testing.T) {
	c := testcarrier.Start(t, nil)
	for name, start := range servers {
		t.Run(name, func(t *testing.T) {
			p := signingPair(t, c)
			p.url = bridge(t, c, start(t, false))
			p.check(t)
		})
	}
}

func (p pair) check(t *testing.T) {
	t.Run("card", p.card)
	t.Run("send", p.send)
	t.Run("stream", p.stream)
	t.Run("question", p.question)
	t.Run("cancel", p.cancel)
	t.Run("rejection", p.rejection)
	t.Run("data", p.echoes(part{Data: map[string]any{"nights": 2.0, "guests": []any{"Zoë"}}}))
	t.Run("file", p.echoes(part{Raw: "AP/+AQ==", Filename: "key card.bin", MediaType: "application/octet-stream"}))
}

func (p pair) do(t *testing.T, o order, show func(seen)) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	o.URL = p.url
	require.NoError(t, p.client(ctx, o, show))
}

func (p pair) result(t *testing.T, o order) (last seen) {
	t.Helper()
	p.do(t, o, func(event seen) { last = event })
	return last
}

func (p pair) say(t *testing.T, text string) seen {
	t.Helper()
	return p.result(t, order{Method: "send", Parts: []part{{Text: text}}})
}

func textOf(parts []part) (text string) {
	for _, p := range parts {
		text += p.Text
	}
	return text
}

func (p pair) card(t *testing.T) {
	until(t, "the card lacks the server's skills", func() bool {
		return slices.Equal(p.result(t, order{Method: "card"}).Skills, []string{"Book a room"})
	})
}

func (p pair) send(t *testing.T) {
	got := p.say(t, "who")
	assert.Equal(t, "completed", got.State)
	assert.Equal(t, p.proves, textOf(got.Message))
}

// count starts a task that stops halfway, and calls act once the client has seen
// that it has. It returns the last event, and the artifact as a client builds it.
func (p pair) count(t *testing.T, act func(taskID string)) (last seen, built artifact) {
	var progress string
	acted := false
	p.do(t, order{Method: "stream", Parts: []part{{Text: "count"}}}, func(event seen) {
		last = event
		if event.State == "working" {
			progress += textOf(event.Message)
		}
		for _, a := range event.Artifacts {
			if !a.Append {
				built = artifact{Name: a.Name}
			}
			built.Parts = append(built.Parts, a.Parts...)
		}
		if !acted && progress == "thinking" && (!p.streaming || textOf(built.Parts) == "one ") {
			acted = true
			act(event.TaskID)
		}
	})
	require.True(t, acted, "the stream ended with %+v", last)
	return last, built
}

func (p pair) stream(t *testing.T) {
	last, built := p.count(t, func(string) { p.say(t, "release") })
	assert.Equal(t, "completed", last.State)
	assert.Equal(t, "numbers", built.Name)
	assert.Equal(t, "one two three", textOf(built.Parts))
	assert.NotContains(t, textOf(last.Message), "thinking")
}

func (p pair) question(t *testing.T) {
	asked := p.say(t, "book")
	require.Equal(t, "input-required", asked.State)
	assert.Equal(t, "Which day?", textOf(asked.Message))

	got := p.result(t, order{Method: "send", TaskID: asked.TaskID, ContextID: asked.ContextID, Parts: []part{{Text: "Friday"}}})
	assert.Equal(t, asked.TaskID, got.TaskID)
	assert.Equal(t, "completed", got.State)
	assert.Equal(t, "booked for Friday", textOf(got.Message))
}

func (p pair) cancel(t *testing.T) {
	before, err := strconv.Atoi(textOf(p.say(t, "cancels").Message))
	require.NoError(t, err)
	last, _ := p.count(t, func(taskID string) {
		assert.Equal(t, "canceled", p.result(t, order{Method: "cancel", TaskID: taskID}).State)
	})
	assert.Equal(t, "canceled", last.State)
	until(t, "the server saw no cancel", func() bool { return textOf(p.say(t, "cancels").Message) == strconv.Itoa(before+1) })
}

func (p pair) rejection(t *testing.T) {
	got := p.say(t, "steal")
	assert.Equal(t, "rejected", got.State)
	assert.Equal(t, "No.", textOf(got.Message))
}

func (p pair) echoes(sent part) func(*testing.T) {
	return func(t *testing.T) {
		got := p.result(t, order{Method: "send", Parts: []part{sent}})
		assert.Equal(t, "completed", got.State)
		assert.Equal(t, []artifact{{Name: "echo", Parts: []part{sent}}}, got.Artifacts)
	}
}
