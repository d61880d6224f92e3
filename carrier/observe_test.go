package carrier_test

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltprotocol"
)

// refusals keeps the reasons of the refusals that a carrier observes.
type refusals struct {
	mu      sync.Mutex
	reasons []string
}

func (r *refusals) watch(cfg *carrier.Config) {
	cfg.Observe = func(e carrier.Event) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if e.Kind == carrier.EventRefused {
			r.reasons = append(r.reasons, e.Reason)
		}
	}
}

func (r *refusals) seen() []string {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.reasons
}

func TestTheEndOfALeaseIsNoRefusal(t *testing.T) {
	var observed refusals
	scene(t, observed.watch, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		for id, end := range map[string]func(id string) result{
			"answered": func(id string) result { return bob.reply(id, "") },
			"canceled": func(id string) result { return alice.post(bob, "/tasks/"+id+"/cancel", "") },
		} {
			alice.send(bob, text(id)).is(480)
			claimed := bob.claim("").at(0)
			waiting := later(func() result { return bob.under(claimed, "/lease", `,"wait":10`) })
			end(id).is(200)
			waiting().is(409)
			bob.under(claimed, "/lease", "").is(409)
			bob.under(claimed, "/pieces", `,"pieces":[{"parts":[{"type":"text","text":"late"}]}]`).is(409)
			bob.under(claimed, "/release", "").is(409)
		}
		assert.Empty(t, observed.seen())

		bob.post(bob, "/tasks/canceled/lease", "{}").is(400)
		bob.reply("canceled", "").is(409)
		assert.Equal(t, []string{"400 Invalid request body: it must name the lease", "409 Task already closed"}, observed.seen())
	})
}

func TestAHangUpIsNoRefusal(t *testing.T) {
	var observed refusals
	scene(t, observed.watch, func(t *testing.T, s *site) {
		bob := s.poller(none)
		ctx, hangUp := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, hangUp)
		s.ServeHTTP(httptest.NewRecorder(), bob.signed(http.MethodPost, bob, "/tasks/claim", `{"wait":20}`).WithContext(ctx))
		assert.Empty(t, observed.seen())

		s.ServeHTTP(httptest.NewRecorder(), s.request(http.MethodPost, bob.path("/tasks/claim"), "").WithContext(ctx))
		assert.Len(t, observed.seen(), 1, "an unsigned request is refused whether or not its client waits")
	})
}

func TestAPrivateWebhookIsRecordedWithItsRemedy(t *testing.T) {
	webhook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("yes")) }))
	defer webhook.Close()
	deliver := func(allowed ...netip.Prefix) (attempt carrier.Attempt, log *lockedLog, answer string) {
		cfg, log := config("alpha.example"), new(lockedLog)
		cfg.AllowedNetworks, cfg.Logger = allowed, slog.New(slog.NewTextHandler(log, nil))
		attempts := make(chan carrier.Attempt, 1)
		cfg.ObserveAttempt = func(a carrier.Attempt) { attempts <- a }
		c, err := carrier.New(cfg)
		require.NoError(t, err)
		sim, err := c.Enroll(t.Context(), "SOLR", carrier.Settings{Webhook: webhook.URL, AlwaysOnline: true, Policy: moltprotocol.PolicyPublic})
		require.NoError(t, err)
		w := httptest.NewRecorder()
		c.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/call/"+sim.Number.String()+"/tasks/send", strings.NewReader(text("1"))))
		return <-attempts, log, w.Body.String()
	}

	attempt, log, answer := deliver()
	for _, want := range []string{"is not a public address", "Config.AllowedNetworks", "--allow-webhooks"} {
		assert.Contains(t, attempt.Detail, want)
		assert.Equal(t, 1, log.count(want))
		assert.NotContains(t, answer, want, "the caller learns nothing of the webhook")
	}
	attempt, _, _ = deliver(netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128"))
	assert.Equal(t, "answered", attempt.Outcome)
}

func TestStartingWithAnUnrelatedKeyWarns(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		s.poller(none)
		s.rotate()
		s.poller(none)
		rotated := s.net.start(t, s.cfg)
		synctest.Wait()
		assert.Empty(t, rotated.Warnings())

		cfg, log := config("alpha.example"), new(lockedLog)
		cfg.Store, cfg.Logger = s.cfg.Store, slog.New(slog.NewTextHandler(log, nil))
		unrelated := s.net.start(t, cfg)
		synctest.Wait()
		require.Len(t, unrelated.Warnings(), 1)
		assert.Equal(t, 1, log.count("enrolled under another key"))

		for agent, err := range s.Agents(t.Context()) {
			require.NoError(t, err)
			_, err = unrelated.Reissue(t.Context(), agent.Number)
			require.NoError(t, err)
		}
		pass(11 * time.Minute)
		assert.Empty(t, unrelated.Warnings())
	})
}
