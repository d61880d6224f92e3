package stocka2a

import (
	"context"
	"net/http"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

// A hotel is a public agent whose MoltSIM is in a file.
type hotel struct {
	testcarrier.Agent
	sim   string
	guest *moltua.Client
}

func newHotel(t *testing.T, c *testcarrier.Carrier) hotel {
	guest, err := moltua.NewClient(c.Enroll(t, carrier.Settings{}).Profile)
	require.NoError(t, err)
	h := hotel{c.Enroll(t, carrier.Settings{Policy: moltprotocol.PolicyPublic}), filepath.Join(t.TempDir(), "hotel.json"), guest}
	require.NoError(t, h.Save(h.sim))
	h.Heartbeat(t) // a send to an agent that is still offline would not wait
	return h
}

// start runs molt agent, and returns a function that kills it.
func (h hotel) start(t *testing.T, args ...string) (kill func()) {
	ctx, cancel := context.WithCancel(t.Context())
	cmd := exec.CommandContext(ctx, testbin.Path(t), append([]string{"agent", "--sim", h.sim}, args...)...)
	cmd.Stderr = t.Output()
	require.NoError(t, cmd.Start())
	kill = func() {
		cancel()
		_ = cmd.Wait()
	}
	t.Cleanup(kill)
	return kill
}

// ask sends a text as the guest, and waits for its answer.
func (h hotel) ask(t *testing.T, text string, show func(moltua.Event)) moltua.Result {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	result, err := h.guest.Stream(ctx, h.Number, moltua.NewTask(moltprotocol.IntentText, moltprotocol.TextPart(text)), show)
	require.NoError(t, err)
	return result
}

// until is require.Eventually on the test's own goroutine.
func until(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		require.True(t, time.Now().Before(deadline), what)
	}
}

func TestATaskWaitsForItsServer(t *testing.T) {
	t.Parallel()
	h, stock := newHotel(t, testcarrier.Start(t, nil)), goServer(true)
	var tries atomic.Int32
	h.start(t, "--a2a", serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// The first is the bridge's own look at the card.
		if tries.Add(1) <= 2 {
			panic(http.ErrAbortHandler)
		}
		stock.ServeHTTP(w, r)
	})))
	got := h.ask(t, "hello", nil)
	assert.Equal(t, moltprotocol.StateCompleted, got.State)
	assert.Equal(t, "hello", got.Message.Text())
}

func TestOnlyAProvenCallerReachesAProtectedServer(t *testing.T) {
	t.Setenv("HOTEL_TOKEN", "secret")
	h, stock := newHotel(t, testcarrier.Start(t, nil)), goServer(true)
	var sends atomic.Int32
	h.start(t, "--min-attestation", "A", "--bearer-env", "HOTEL_TOKEN", "--a2a", serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, "Bearer secret", r.Header.Get("Authorization"))
		if r.Method == http.MethodPost {
			sends.Add(1)
		}
		stock.ServeHTTP(w, r)
	})))
	assert.Equal(t, "A "+h.guest.Number().String(), h.ask(t, "who", nil).Message.Text())

	stranger := pair{client: goClient(http.DefaultClient), url: h.CallBase + "/" + h.Number.String()}
	assert.Equal(t, "failed", stranger.result(t, order{Method: "stream", Parts: []part{{Text: "who"}}}).State)
	assert.EqualValues(t, 1, sends.Load())
}

func TestACancelReachesATaskThatAskedAQuestion(t *testing.T) {
	t.Parallel()
	h, server := newHotel(t, testcarrier.Start(t, nil)), serve(t, goServer(true))
	kill := h.start(t, "--a2a", server)
	giveUp := func() {
		asked := h.ask(t, "book", nil)
		require.Equal(t, moltprotocol.StateInputRequired, asked.State)
		_, err := h.guest.Cancel(t.Context(), h.Number, asked.TaskID)
		require.NoError(t, err)
	}
	giveUp()
	until(t, "the server saw no cancel", func() bool { return h.ask(t, "cancels", nil).Message.Text() == "1" })

	// The bridge's next process finds the second in the state folder.
	giveUp()
	kill()
	h.start(t, "--a2a", server)
	direct := pair{client: goClient(http.DefaultClient), url: server}
	until(t, "the server saw no second cancel", func() bool { return textOf(direct.say(t, "cancels").Message) == "2" })
}

func TestAKilledBridgeDoesNotRunItsTurnAgain(t *testing.T) {
	t.Parallel()
	var clock testcarrier.Clock
	h := newHotel(t, testcarrier.Start(t, func(c *carrier.Config) { c.Clock = clock.Now }))
	server := serve(t, goServer(true))
	kill := h.start(t, "--a2a", server)

	// A second run would wait for a second release.
	restarted := false
	got := h.ask(t, "count", func(event moltua.Event) {
		if event.Type != moltua.EventPiece || restarted {
			return
		}
		restarted = true
		kill()
		pair{client: goClient(http.DefaultClient), url: server}.say(t, "release")
		clock.Skip(2 * time.Minute) // past the lease
		h.start(t, "--a2a", server)
	})
	assert.True(t, restarted)
	assert.Equal(t, moltprotocol.StateCompleted, got.State)
	assert.Equal(t, "one two three", got.Message.Text())
}
