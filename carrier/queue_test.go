package carrier_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/carrier/internal/store"
)

func slowly(d time.Duration) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-time.After(d):
			fmt.Fprint(w, "at last")
		case <-r.Context().Done():
		}
	}
}

func TestASlowAnswerIsTakenAndNotRungAgain(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		bob.set(func(s *carrier.Settings) { s.Webhook, s.AlwaysOnline = bob.webhook(), true })
		s.replica()
		bob.handles(slowly(4 * time.Minute))
		for i := range 6 {
			start := time.Now()
			alice.send(bob, text(strconv.Itoa(i))).is(504)
			assert.Equal(t, 30*time.Second, time.Since(start))
		}
		pass(10 * time.Minute)
		assert.Len(t, bob.deliveries(), 6)
		assert.Equal(t, "at last", alice.send(bob, text("0")).is(200).text("message", "parts", 0, "text"))

		bob.hangs()
		alice.send(bob, text("silent")).is(504)
		pass(4*time.Minute + 32*time.Second)
		assert.Len(t, bob.deliveries(), 2, "one that stays silent is tried again")
	})
}

func TestACancelClosesTheRing(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.hangs()
		sent := later(func() result { return alice.send(bob, text("1")) })
		pass(10 * time.Second)
		start := time.Now()
		s.replica()(alice).post(bob, "/tasks/1/cancel", "").is(200)
		assert.Equal(t, "canceled", sent().is(409).text("error", "data", "status"))
		assert.LessOrEqual(t, time.Since(start), time.Second)
	})
}

func TestBadTasksHoldUpNobodyElse(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, eve, bob := s.poller(none), s.poller(none), s.poller(none)
		bob.set(func(s *carrier.Settings) { s.Webhook, s.AlwaysOnline = bob.webhook(), true })
		bob.handles(func(w http.ResponseWriter, _ *http.Request) {
			bob.mu.Lock()
			defer bob.mu.Unlock()
			if strings.HasPrefix(bob.got[len(bob.got)-1].body.text("id"), "bad") {
				w.WriteHeader(http.StatusInternalServerError)
			}
		})
		for i := range 20 {
			s.anonymous(bob, text("bad")).is(502)
			eve.send(bob, text("bad"+strconv.Itoa(i)))
		}
		eve.send(bob, text("eve's good one")).is(480)
		pass(5*time.Minute + time.Second)
		assert.Equal(t, "completed", eve.get(bob, "/tasks/eve's good one").text("status"))

		for i := range 5 {
			eve.send(bob, text("bad again"+strconv.Itoa(i))).is(502)
		}
		alice.send(bob, text("good")).is(200)
	})
}

type transportFunc func(*http.Request) (*http.Response, error)

func (f transportFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func TestAWebhookThatIsDownIsSparedEveryTask(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		s.stop()
		var dials atomic.Int64
		cfg := s.cfg
		cfg.HTTPClient = &http.Client{Transport: transportFunc(func(*http.Request) (*http.Response, error) {
			dials.Add(1)
			return nil, &net.OpError{Op: "dial", Err: io.EOF}
		})}
		c, err := carrier.New(cfg)
		require.NoError(t, err)
		s.net.hosts.Store("alpha.example", c)
		alice, bob := s.poller(none), s.online(none)
		for range 5 {
			s.anonymous(bob, text("1")).is(502)
		}
		assert.Equal(t, "circuit_open", alice.send(bob, text("1")).is(480).text("error", "data", "offline_reason"))
		assert.EqualValues(t, 5, dials.Load())
	})
}

func TestAWebhookCanPutATaskOff(t *testing.T) {
	var log bytes.Buffer
	scene(t, func(cfg *carrier.Config) { cfg.Logger = slog.New(slog.NewTextHandler(&log, nil)) }, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.handles(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Retry-After", "20")
			w.WriteHeader(http.StatusServiceUnavailable)
		})
		alice.send(bob, text("1")).is(480)
		pass(190 * time.Second)
		assert.Len(t, bob.deliveries(), 10)

		bob.answers(401, `{"error":{"code":401,"message":"not\nours","data":{"reason":"bad_signature"}}}`)
		pass(10*time.Second + 500*time.Millisecond)
		assert.Empty(t, bob.delivery().header.Get("X-Molt-Retry"), "it has all of its retries")
		assert.NotContains(t, alice.get(bob, "/tasks/1").raw, "bad_signature")
	})
	assert.Contains(t, log.String(), "status 401: bad_signature: not ours")
}

func TestSlowAgentsHoldUpNoOthers(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice := s.poller(none)
		backlogged := func(tasks int, answer http.HandlerFunc) *peer {
			p := s.poller(none)
			p.handles(answer)
			p.set(func(s *carrier.Settings) { s.Webhook, s.PushURL = p.webhook(), p.webhook() })
			for i := range tasks {
				s.anonymous(p, text(strconv.Itoa(i))).is(480)
			}
			return p
		}
		for range 70 {
			backlogged(3, slowly(20*time.Second)).heartbeat()
		}
		quick := backlogged(0, slowly(0))
		alice.send(quick, text("1")).is(480)
		assert.Equal(t, "task.queued", quick.delivery().body.text("event"))
		quick.heartbeat()
		assert.Equal(t, "1", quick.delivery().body.text("id"))
	})
}

// A countingStore counts the writes of tasks.
type countingStore struct {
	store.Store
	writes atomic.Int64
}

func (c *countingStore) Write(ctx context.Context, w store.Write) error {
	if w.Task != nil {
		c.writes.Add(1)
	}
	return c.Store.Write(ctx, w)
}

func TestAQueuedTaskIsWrittenThreeTimes(t *testing.T) {
	counting := &countingStore{Store: store.NewMemory()}
	scene(t, func(cfg *carrier.Config) { cfg.Store = carrier.StoreOf(counting) }, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(carrier.Settings{DoNotDisturb: true})
		for i := range 40 {
			alice.send(bob, text(strconv.Itoa(i))).is(487)
		}
		pass(10 * time.Minute)
		bob.heartbeat()
		pass(time.Second)
		assert.EqualValues(t, 40, counting.writes.Load(), "a heartbeat rewrites no task")
		bob.set(func(s *carrier.Settings) { s.DoNotDisturb = false })
		assert.Len(t, bob.deliveries(), 40)
		assert.EqualValues(t, 3*40, counting.writes.Load())
	})
}

func TestEveryPathHasTheSameMembers(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.answers(500, "")
		id := alice.send(bob, `{"params":{"id":"1","modes":["data"],"message":{"parts":[{"type":"text","text":"hi"}],"dryRun":true},"metadata":{"molt.intent":"text"}}}`).task()
		first, entry := bob.delivery(), bob.inbox().at(0)
		pass(time.Second)
		retry := bob.delivery()
		for _, d := range []delivery{first, retry} {
			assert.Equal(t, []string{id, entry.text("deliveryId")}, []string{d.header.Get("X-Molt-Task-Id"), d.header.Get("X-Molt-Delivery-Id")})
		}
		assert.Equal(t, []string{"data", "true"}, []string{retry.body.text("modes", 0), retry.body.text("message", "dryRun")})
		assert.Equal(t, []string{"data", "true"}, []string{entry.text("extra", "modes", 0), entry.text("messages", 0, "extra", "dryRun")})
	})
}

func TestTheSameBytesGetTwoDeliveryIDsAtTwoReplicas(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, carol, bob := s.poller(none), s.poller(none), s.online(none)
		elsewhere := s.replica()
		s.anonymous(bob, text("1")).is(200)
		elsewhere(alice).s.anonymous(bob, text("1")).is(200)
		alice.send(bob, text("1")).is(200)
		elsewhere(carol).send(bob, text("1")).is(200)
		seen := map[string]bool{}
		for _, d := range bob.deliveries() {
			seen[d.header.Get("X-Molt-Delivery-Id")] = true
		}
		assert.Len(t, seen, 4)
	})
}

func TestResendsAndNewTurnsUnderOneID(t *testing.T) {
	const session = `,"sessionId":"s"`
	for name, c := range map[string]struct {
		intent, extra, state string
		ids                  string // one letter for each send
		said, heard          string
	}{
		"a text outside a conversation":  {"text", "", "completed", "aa", "one two", "one"},
		"a text that was asked":          {"text", "", "input_required", "aaaa", "one two two one", "one two one"},
		"texts in a session":             {"text", session, "completed", "aaaaa", "one one two two one", "one two one"},
		"a call that repeats itself":     {"call", session, "working", "aaaaa", "yes no yes yes no", "yes no yes no"},
		"a late resend with its own id":  {"call", session, "working", "aba", "yes no yes", "yes no"},
		"the same after the call's end":  {"call", session, "completed", "abcab", "yes no so yes no", "yes no so"},
		"a call that is ended each turn": {"call", session, "completed", "aaaaa", "yes no so so yes", "yes no so yes"},
	} {
		t.Run(name, func(t *testing.T) {
			scene(t, nil, func(t *testing.T, s *site) {
				alice, bob := s.poller(none), s.online(none)
				var heard []string
				for i, words := range strings.Fields(c.said) {
					bob.answers(200, `{"status":{"state":"`+c.state+`"},"message":{"parts":[{"type":"text","text":"`+words+`"}]}}`)
					got := alice.send(bob, task(c.ids[i:i+1], c.intent, words, "", c.extra)).is(200)
					for _, d := range bob.deliveries() {
						heard = append(heard, d.body.text("message", "parts", 0, "text"))
					}
					if len(heard) > 1 {
						assert.Equal(t, words, got.text("message", "parts", 0, "text"))
					}
				}
				assert.Equal(t, strings.Fields(c.heard), heard)
			})
		})
	}
}

func TestOnlyACallIsCompletedWithoutAnAnswer(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(carrier.Settings{MaxCalls: 9})
		for _, state := range []string{"working", "input_required"} {
			bob.answers(200, `{"status":{"state":"`+state+`"},"message":{"parts":[]}}`)
			alice.send(bob, text("idle-"+state)).is(200)
			alice.send(bob, turn("call-"+state, state)).is(200)
			alice.send(bob, text("canceled-"+state)).is(200)
			assert.Equal(t, "canceled", bob.post(bob, "/tasks/canceled-"+state+"/cancel", "").text("status"))
		}
		pass(31 * time.Minute)
		for _, state := range []string{"working", "input_required"} {
			assert.Equal(t, "idle", alice.get(bob, "/tasks/idle-"+state).text("lastError"))
			assert.Equal(t, "failed", alice.send(bob, text("idle-"+state)).text("status"))
			assert.Equal(t, "completed", alice.get(bob, "/tasks/call-"+state).text("status"))
		}
	})
}

func TestLimitsAreSettings(t *testing.T) {
	scene(t, func(cfg *carrier.Config) {
		cfg.NoRateLimit, cfg.MaxBodyBytes = false, 16<<20
		cfg.RateLimits.SendsToOne = []carrier.Rate{{Burst: 7, Every: time.Hour}}
	}, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		large := strings.Repeat("x", 3<<20)
		bob.answers(200, large)
		assert.Len(t, alice.send(bob, task("large", "text", large, "", "")).is(200).text("message", "parts", 0, "text"), len(large))
		bob.answers(200, "")
		for i := range 6 {
			alice.send(bob, text(strconv.Itoa(i))).is(200)
		}
		assert.Equal(t, "3600", alice.send(bob, text("over")).is(429).header.Get("Retry-After"))
	})
	for _, adjust := range []func(*carrier.Config){
		func(cfg *carrier.Config) { cfg.MaxBodyBytes = 16<<20 + 1 },
		func(cfg *carrier.Config) { cfg.AnswerTimeout = time.Second },
		func(cfg *carrier.Config) { cfg.RateLimits.Sends = []carrier.Rate{{Burst: 1}} },
		func(cfg *carrier.Config) { cfg.RateLimits.Streams = -1 },
	} {
		cfg := config("alpha.example")
		adjust(&cfg)
		_, err := carrier.New(cfg)
		assert.ErrorIs(t, err, carrier.ErrMalformed)
	}
}
