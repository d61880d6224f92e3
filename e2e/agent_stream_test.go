package e2e

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/a2aproject/a2a-go/a2aclient"
	"github.com/a2aproject/a2a-go/a2aclient/agentcard"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

// The ways in which a task reaches a handler.
const (
	byWebhook      = "webhook"
	byClaim        = "claim"
	byPlainWebhook = "plain webhook"
)

var everyWay = []string{byWebhook, byClaim, byPlainWebhook}

// runAgent runs an agent until the test ends, or until the function that it returns is called.
func runAgent(t testing.TB, sim *moltsim.Profile, handler moltua.Handler, opts ...moltua.Option) (*moltua.Agent, func()) {
	agent, err := moltua.NewAgent(sim, handler, opts...)
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { assert.NoError(t, agent.Run(ctx)) })
	stop := func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return agent, stop
}

// serveHandler enrols an agent whose tasks reach handler in the given way. The server is its webhook's.
func serveHandler(t testing.TB, c *testcarrier.Carrier, way string, handler moltua.Handler, opts ...moltua.Option) (*moltsim.Profile, *httptest.Server) {
	if way == byClaim {
		sim := c.Enroll(t, carrier.Settings{}).Profile
		runAgent(t, sim, handler, opts...)
		return sim, nil
	}
	server := httptest.NewUnstartedServer(nil)
	sim := c.Enroll(t, carrier.Settings{Webhook: "http://" + server.Listener.Addr().String()}).Profile
	if way == byWebhook {
		agent, err := moltua.NewAgent(sim, handler, opts...) // it is not run, so it claims nothing
		require.NoError(t, err)
		server.Config.Handler = agent
	} else {
		server.Config.Handler = moltua.Middleware(sim, opts...)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			d, _ := moltua.FromContext(r.Context())
			task, err := d.Task()
			assert.NoError(t, err)
			_ = moltua.StreamAnswer(w, r, func(ctx context.Context) (moltprotocol.Answer, error) { return handler(ctx, d, task) })
		}))
	}
	server.Start()
	t.Cleanup(server.Close)
	return sim, server
}

func inEveryWay(t *testing.T, test func(t *testing.T, way string)) {
	t.Parallel()
	for _, way := range everyWay {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			test(t, way)
		})
	}
}

// inStep returns a handler that writes each piece only once the one before has been seen.
func inStep(seen <-chan struct{}, pieces ...string) moltua.Handler {
	return func(ctx context.Context, _ moltua.Delivery, _ moltprotocol.Task) (moltprotocol.Answer, error) {
		if err := moltua.WriteProgress(ctx, moltprotocol.TextPart("thinking")); err != nil {
			return moltprotocol.Answer{}, err
		}
		for _, piece := range pieces {
			if err := moltua.WritePiece(ctx, moltprotocol.TextPart(piece)); err != nil {
				return moltprotocol.Answer{}, err
			}
			select {
			case <-seen:
			case <-ctx.Done():
			}
		}
		return moltprotocol.Answer{}, nil
	}
}

func withinAMinute(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func TestPiecesArriveAsTheyAreWritten(t *testing.T) {
	inEveryWay(t, func(t *testing.T, way string) {
		c, seen := testcarrier.Start(t, nil), make(chan struct{}, 9)
		sim, _ := serveHandler(t, c, way, inStep(seen, "a", "b", "c"))
		client := newSDKClient(t, c)
		var shown []string
		result, err := client.Stream(withinAMinute(t), sim.Number, textTask("write"), func(e moltua.Event) {
			if len(e.Message.Parts) > 0 {
				shown = append(shown, e.Type+" "+e.Message.Text())
			}
			if e.Type == moltua.EventPiece {
				seen <- struct{}{}
			}
		})
		require.NoError(t, err)
		assert.Equal(t, []string{"task.progress thinking", "task.piece a", "task.piece b", "task.piece c", "task.message abc"}, shown)
		assert.Equal(t, moltprotocol.StateCompleted, result.State)
		stored, err := client.Task(t.Context(), sim.Number, result.TaskID)
		require.NoError(t, err)
		assert.Equal(t, []moltprotocol.Part{moltprotocol.TextPart("abc")}, stored.Answer.Parts)
	})
}

func TestAStreamOutlastsBrokenConnections(t *testing.T) {
	t.Parallel()
	c, seen := testcarrier.Start(t, nil), make(chan struct{}, 9)
	var runs atomic.Int32
	sim, webhook := serveHandler(t, c, byWebhook, func(ctx context.Context, d moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
		runs.Add(1)
		return inStep(seen, "a", "b", "c", "d")(ctx, d, task)
	})
	caller := c.Enroll(t, carrier.Settings{})
	base, err := url.Parse(caller.CallBase)
	require.NoError(t, err)
	gateway := httptest.NewServer(httputil.NewSingleHostReverseProxy(&url.URL{Scheme: base.Scheme, Host: base.Host}))
	defer gateway.Close()
	client, err := moltua.NewClient(caller.At(gateway.URL + base.Path).Profile)
	require.NoError(t, err)

	var shown string
	result, err := client.Stream(withinAMinute(t), sim.Number, textTask("write"), func(e moltua.Event) {
		if e.Type != moltua.EventPiece {
			return
		}
		shown += e.Message.Text()
		switch shown {
		case "a":
			webhook.CloseClientConnections()
		case "ab":
			gateway.CloseClientConnections()
		}
		seen <- struct{}{}
	})
	require.NoError(t, err)
	assert.Equal(t, "abcd", shown)
	assert.Equal(t, "abcd", result.Message.Text())
	assert.EqualValues(t, 1, runs.Load())
}

func TestCancelEndsAHandler(t *testing.T) {
	inEveryWay(t, func(t *testing.T, way string) {
		c, started, causes := testcarrier.Start(t, nil), make(chan string, 1), make(chan error, 1)
		sim, _ := serveHandler(t, c, way, func(ctx context.Context, d moltua.Delivery, _ moltprotocol.Task) (moltprotocol.Answer, error) {
			started <- d.TaskID
			select {
			case <-ctx.Done():
			case <-time.After(14 * time.Second): // less than one renewal of its lease
			}
			causes <- context.Cause(ctx)
			return moltprotocol.Answer{}, ctx.Err()
		})
		client := newSDKClient(t, c)
		var canceling sync.WaitGroup
		defer canceling.Wait()
		canceling.Go(func() {
			_, err := client.Cancel(t.Context(), sim.Number, <-started)
			assert.NoError(t, err)
		})
		result, err := client.Stream(withinAMinute(t), sim.Number, textTask("write"), nil)
		require.NoError(t, err)
		assert.Equal(t, moltprotocol.StateCanceled, result.State)
		want := moltua.ErrCanceled
		if way == byPlainWebhook {
			want = context.Canceled
		}
		assert.ErrorIs(t, <-causes, want)
	})
}

// The first attempt asks for a later one, and the second fails, so each way shows its retries too.
func TestOneTaskWhateverThePath(t *testing.T) {
	inEveryWay(t, func(t *testing.T, way string) {
		type arrival struct {
			id, taskID string
			task       moltprotocol.Task
		}
		c, arrivals := testcarrier.Start(t, nil), make(chan arrival, 9)
		sim, _ := serveHandler(t, c, way, func(ctx context.Context, d moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
			delete(task.Metadata, "molt.retry")
			arrivals <- arrival{d.ID, d.TaskID, task}
			switch len(arrivals) {
			case 1:
				return moltprotocol.Answer{}, moltua.RetryAfter(0, "busy")
			case 2:
				return moltprotocol.Answer{}, errors.Join(moltua.WritePiece(ctx, moltprotocol.TextPart("half")), errors.New("the model broke off"))
			}
			return moltprotocol.Answer{}, moltua.WritePiece(ctx, moltprotocol.TextPart("whole"))
		})
		client, sent := newSDKClient(t, c), textTask("book it")
		sent.ID, sent.Metadata = "1", moltprotocol.Metadata{"priority": "high"}
		sent.Extra = map[string]json.RawMessage{"acceptedOutputModes": []byte(`["data"]`)}
		sent.Message.Extra = map[string]json.RawMessage{"metadata": []byte(`{"dryRun":true}`)}
		result, err := client.Stream(withinAMinute(t), sim.Number, sent, nil)
		require.NoError(t, err)
		assert.Equal(t, "whole", result.Message.Text())

		require.Len(t, arrivals, 3)
		first := <-arrivals
		assert.NotEmpty(t, first.id)
		want := arrival{first.id, result.TaskID, sent}
		want.task.Metadata = moltprotocol.Metadata{
			"priority": "high", "molt.caller": client.Number().String(), "molt.task_id": result.TaskID, "molt.delivery_id": first.id,
		}
		assert.Equal(t, []arrival{want, want, want}, []arrival{first, <-arrivals, <-arrivals})
	})
}

func TestReplicasNeverShareATask(t *testing.T) {
	t.Parallel()
	c := testcarrier.Start(t, nil)
	sim, client := c.Enroll(t, carrier.Settings{}).Profile, newSDKClient(t, c)
	const replicas, workers = 3, 4
	results := make([]moltua.Result, 5*replicas*workers)
	for i := range results {
		var err error
		results[i], err = client.Text(t.Context(), sim.Number, fmt.Sprint(i))
		require.NoError(t, err)
	}
	var runs atomic.Int32
	allBusy := make(chan struct{})
	for range replicas {
		runAgent(t, sim, func(_ context.Context, _ moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
			if runs.Add(1) == replicas*workers {
				close(allBusy)
			}
			<-allBusy
			return moltprotocol.TextAnswer("re: " + task.Message.Text()), nil
		}, moltua.WithConcurrency(workers))
	}
	for i, result := range results {
		assert.Equal(t, fmt.Sprint("re: ", i), answerOf(t, client, sim.Number)(result, nil))
	}
	assert.EqualValues(t, len(results), runs.Load())
}

func TestEachTurnOfACallGetsItsOwnAnswer(t *testing.T) {
	t.Parallel()
	c := testcarrier.Start(t, nil)
	sim, client := c.Enroll(t, carrier.Settings{}).Profile, newSDKClient(t, c)
	call := client.Call(sim.Number)
	var results []moltua.Result
	for i := range 3 {
		result, err := call.Text(t.Context(), fmt.Sprint(i))
		require.NoError(t, err)
		results = append(results, result)
	}
	runAgent(t, sim, func(_ context.Context, _ moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
		return moltprotocol.TextAnswer(fmt.Sprint(len(task.History), " before ", task.Message.Text())), nil
	})
	for _, i := range []int{1, 2, 0} {
		assert.Equal(t, fmt.Sprint(2*i, " before ", i), answerOf(t, client, sim.Number)(results[i], nil))
	}
}

func TestLargeBodies(t *testing.T) {
	if testing.Short() {
		t.Skip("skipped: this takes seconds")
	}
	c := testcarrier.Start(t, func(cfg *carrier.Config) { cfg.MaxBodyBytes = 16 << 20 })
	client, text := newSDKClient(t, c), strings.Repeat("x", 9<<20)
	for _, way := range []string{byWebhook, byClaim} {
		sim, _ := serveHandler(t, c, way, func(_ context.Context, _ moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
			return moltprotocol.Answer{Parts: task.Message.Parts}, nil
		}, moltua.WithMaxBodyBytes(17<<20))
		result, err := client.Stream(t.Context(), sim.Number, textTask(text), nil)
		require.NoError(t, err)
		assert.Equal(t, len(text), len(result.Message.Text()), way)
	}
}

func TestASigningTransportEarnsAttestationA(t *testing.T) {
	t.Parallel()
	c := testcarrier.Start(t, nil)
	sim, _ := serveHandler(t, c, byWebhook, func(_ context.Context, d moltua.Delivery, _ moltprotocol.Task) (moltprotocol.Answer, error) {
		return moltprotocol.TextAnswer(fmt.Sprint(d.Attestation, " ", d.Caller)), nil
	})
	client := newSDKClient(t, c)
	signing := &http.Client{Transport: client.Transport(nil)}
	card, err := agentcard.NewResolver(signing).Resolve(t.Context(), sim.CallBase+"/"+sim.Number.String())
	require.NoError(t, err)
	stock, err := a2aclient.NewFromCard(t.Context(), card, a2aclient.WithJSONRPCTransport(signing))
	require.NoError(t, err)
	result, err := stock.SendMessage(t.Context(), a2aText("who am I?"))
	require.NoError(t, err)
	encoded, err := json.Marshal(result)
	require.NoError(t, err)
	assert.Contains(t, string(encoded), "A "+client.Number().String())
}

func TestSendShowsPiecesAndCancels(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("skipped: this sends a signal")
	}
	c, seen, causes := testcarrier.Start(t, nil), make(chan struct{}, 9), make(chan error, 9)
	sim, _ := serveHandler(t, c, byWebhook, func(ctx context.Context, d moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
		answer, err := inStep(seen, "one ", "\x1b[2Jtwo ")(ctx, d, task)
		if task.Message.Text() == "revise" {
			answer = moltprotocol.TextAnswer("three")
		}
		causes <- context.Cause(ctx)
		return answer, err
	})
	simFile := filepath.Join(t.TempDir(), "sim.json")
	require.NoError(t, c.Enroll(t, carrier.Settings{}).Save(simFile))

	for text, want := range map[string]string{"write": `one \x1b[2Jtwo ` + "\n", "revise": `one \x1b[2Jtwo ` + "\nthree\n"} {
		send := exec.CommandContext(withinAMinute(t), testbin.Path(t), "send", "--sim", simFile, sim.Number.String(), text)
		stdout, stderr := startPiped(t, send)
		var shown string
		for range 2 {
			word, err := stdout.ReadString(' ')
			require.NoError(t, err)
			shown += word
			seen <- struct{}{}
		}
		rest, err := io.ReadAll(stdout)
		require.NoError(t, errors.Join(err, send.Wait(), <-causes))
		assert.Equal(t, want, shown+string(rest))
		assert.Contains(t, stderr.String(), "thinking\n")
	}

	send := exec.CommandContext(withinAMinute(t), testbin.Path(t), "send", "--sim", simFile, sim.Number.String(), "write")
	stdout, stderr := startPiped(t, send)
	_, err := stdout.ReadString(' ')
	require.NoError(t, errors.Join(err, send.Process.Signal(os.Interrupt)))
	require.EqualError(t, send.Wait(), "exit status 1")
	assert.Contains(t, stderr.String(), "the task is canceled")
	assert.ErrorIs(t, <-causes, moltua.ErrCanceled)
}

func startPiped(t *testing.T, cmd *exec.Cmd) (stdout *bufio.Reader, stderr *strings.Builder) {
	stderr = new(strings.Builder)
	cmd.Stderr = stderr
	pipe, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	return bufio.NewReader(pipe), stderr
}
