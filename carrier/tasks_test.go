package carrier_test

import (
	"bytes"
	"context"
	"log/slog"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
)

func (s *site) status(id string) carrier.TaskStatus {
	s.t.Helper()
	status, err := s.Task(s.t.Context(), id)
	require.NoError(s.t, err)
	return status
}

func (s *site) backlog() carrier.Backlog {
	backlog, err := s.Backlog(s.t.Context())
	require.NoError(s.t, err)
	return backlog
}

func TestATaskThatRanOutOfRetriesIsDeliveredAgain(t *testing.T) {
	var (
		mu        sync.Mutex
		exhausted []carrier.Event
		ended     []carrier.Attempt
	)
	scene(t, func(cfg *carrier.Config) {
		cfg.Observe = func(e carrier.Event) {
			mu.Lock()
			defer mu.Unlock()
			if e.Kind == carrier.EventExhausted {
				exhausted = append(exhausted, e)
			}
		}
		cfg.ObserveAttempt = func(a carrier.Attempt) {
			mu.Lock()
			defer mu.Unlock()
			ended = append(ended, a)
		}
	}, func(t *testing.T, s *site) {
		alice, bob := s.poller(carrier.Settings{}), s.online(carrier.Settings{AlwaysOnline: true})
		bob.answers(http.StatusInternalServerError, "out of disk")
		id := alice.send(bob, text("1")).task()

		status := s.status(id)
		assert.Equal(t, "webhook_failed", status.Reason)
		assert.WithinDuration(t, time.Now().Add(time.Second), status.NextAttempt, 0)
		assert.Equal(t, alice.Number, status.Caller)
		require.Len(t, status.Attempts, 1)
		assert.Equal(t, "status 500: out of disk", status.Attempts[0].Detail)

		pass(2 * time.Hour) // the five retries, and one ring after it was set aside
		status = s.status(id)
		assert.Equal(t, "set_aside", status.Phase)
		assert.Len(t, status.Attempts, 7)
		assert.Equal(t, carrier.Backlog{SetAside: 1}, s.backlog())

		pass(48 * time.Hour)
		assert.Zero(t, s.status(id).NextAttempt, "the webhook is not rung again")

		bob.answers(http.StatusOK, `{"message":{"parts":[{"type":"text","text":"Got it."}]}}`)
		require.NoError(t, s.Redeliver(t.Context(), id))
		pass(0)
		assert.EqualValues(t, "completed", s.status(id).State)
		require.ErrorIs(t, s.Redeliver(t.Context(), id), carrier.ErrNotWaiting)

		mu.Lock()
		defer mu.Unlock()
		require.Len(t, exhausted, 1)
		assert.Equal(t, id, exhausted[0].TaskID)
		assert.Equal(t, "webhook_failed", exhausted[0].Reason)
		require.Len(t, ended, 10)
		assert.Equal(t, "answered", ended[9].Outcome)
	})
}

func TestTheQueueHoldsClaimedAndWaitingTasks(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(carrier.Settings{}), s.poller(carrier.Settings{})
		var ids []string
		for range 257 { // more than a page
			ids = append(ids, s.anonymous(bob, text("")).task())
		}
		pass(time.Minute)
		bob.post(bob, "/tasks/claim", `{}`).is(200)

		queue, err := s.Queue(t.Context(), bob.Number)
		require.NoError(t, err)
		require.Len(t, queue, len(ids))
		assert.Equal(t, []string{ids[0], "claimed"}, []string{queue[0].ID, queue[0].Reason})
		assert.Equal(t, []string{ids[256], "no_endpoint"}, []string{queue[256].ID, queue[256].Reason})
		assert.Equal(t, carrier.Backlog{Queued: 256, Leased: 1, LongestWait: time.Minute}, s.backlog())
		require.ErrorIs(t, s.Redeliver(t.Context(), ids[0]), carrier.ErrNotWaiting, "the work would be done twice")

		queue, err = s.Queue(t.Context(), alice.Number)
		require.NoError(t, err)
		assert.Empty(t, queue)
		for _, id := range []string{"", "unknown", "a\x00b"} {
			_, err = s.Task(t.Context(), id)
			require.ErrorIs(t, err, carrier.ErrNoTask)
		}
	})
}

func TestResetCircuit(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(carrier.Settings{}), s.online(carrier.Settings{})
		bob.answers(http.StatusInternalServerError, "")
		for _, id := range []string{"1", "2", "3", "4", "5"} {
			alice.send(bob, text(id))
		}
		id := alice.send(bob, text("6")).task()
		assert.Equal(t, "circuit_open", s.status(id).Obstacle)
		assert.Equal(t, 1, s.backlog().Circuits)
		circuit, err := s.Circuit(t.Context(), bob.Number)
		require.NoError(t, err)
		assert.Equal(t, carrier.Circuit{Failures: 5, PausedCallers: 1, Until: time.Now().Add(5 * time.Minute).UTC()}, circuit)

		bob.answers(http.StatusOK, `{"message":{"parts":[{"type":"text","text":"Got it."}]}}`)
		require.NoError(t, s.ResetCircuit(t.Context(), bob.Number))
		pass(0)
		assert.EqualValues(t, "completed", s.status(id).State)
		assert.Zero(t, s.backlog().Circuits)
	})
}

func TestATraceGoesWithEachAttempt(t *testing.T) {
	const trace = "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01"
	for given, want := range map[string]string{trace: trace, trace + "\r\nX-Molt-Caller: x": ""} {
		scene(t, func(cfg *carrier.Config) {
			cfg.TraceParent = func(context.Context) string { return given }
		}, func(t *testing.T, s *site) {
			alice, bob := s.poller(carrier.Settings{}), s.online(carrier.Settings{})
			bob.answers(http.StatusInternalServerError, "")
			id := alice.send(bob, text("1")).task()
			assert.Equal(t, want, bob.delivery().header.Get("Traceparent"))
			pass(2 * time.Second)
			assert.Equal(t, want, bob.delivery().header.Get("Traceparent"))
			assert.Equal(t, want, bob.inbox().text(0, "traceparent"))
			assert.NotContains(t, alice.get(bob, "/tasks/"+id).is(200).raw, trace)
		})
	}
}

func TestTheOperatorsActionsAreLogged(t *testing.T) {
	var log bytes.Buffer
	cfg := config("alpha.example")
	cfg.Logger = slog.New(slog.NewTextHandler(&log, nil))
	c, err := carrier.New(cfg)
	require.NoError(t, err)
	ctx := t.Context()

	first, err := c.Enroll(ctx, "SOLR", carrier.Settings{})
	require.NoError(t, err)
	require.NoError(t, c.Update(ctx, first.Number, func(s *carrier.Settings) { s.Webhook = "https://agent.example/secret" }))
	require.NoError(t, c.ResetCircuit(ctx, first.Number))
	second, err := c.Reissue(ctx, first.Number)
	require.NoError(t, err)
	require.Error(t, c.Retire(ctx, first.Number))
	require.NoError(t, c.Retire(ctx, second.Number))

	for _, action := range []string{"add", "set", "reset-circuit", "reissue"} {
		assert.Contains(t, log.String(), "action="+action+" agent="+first.Number.String())
	}
	assert.Contains(t, log.String(), "action=retire agent="+second.Number.String())
	assert.NotContains(t, log.String(), "action=retire agent="+first.Number.String())
	assert.NotContains(t, log.String(), "secret")
}

func TestATraceIsRelayed(t *testing.T) {
	const trace = "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01"
	twoSites(t, func(alpha, _ *carrier.Config) {
		alpha.TraceParent = func(context.Context) string { return trace }
	}, func(t *testing.T, alpha, beta *site) {
		var relayed string
		beta.net.hosts.Store("call.beta.example", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			relayed = r.Header.Get("Traceparent")
			beta.ServeHTTP(w, r)
		}))
		bob := beta.online(carrier.Settings{})
		alpha.poller(carrier.Settings{}).send(bob, text("1")).is(200)
		assert.Equal(t, trace, relayed)
		assert.Empty(t, bob.delivery().header.Get("Traceparent"), "a carrier that does not trace passes none on")
	})
}
