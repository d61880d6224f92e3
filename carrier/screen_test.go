package carrier_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

func TestAttestationIsEarned(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		for _, header := range []string{"X-Molt-Caller", "X-Molt-Timestamp", "X-Molt-Nonce", "X-Molt-Signature"} {
			missing := alice.signed(http.MethodPost, bob, "/tasks/send", text("1"))
			twice := missing.Clone(t.Context())
			twice.Header.Add(header, twice.Header.Get(header))
			missing.Header.Del(header)
			s.do(missing).is(401)
			s.do(twice).is(401)
		}
		// A signature for one route is good for no other, whatever a relay header says.
		other := s.request(http.MethodPost, bob.path("/tasks/sendSubscribe"), text("1"))
		other.Header = alice.signed(http.MethodPost, bob, "/tasks/send", text("1")).Header
		other.Header.Set("X-Molt-Relay-Path", "/call"+bob.path("/tasks/send"))
		s.do(other).is(401)
		assert.Empty(t, bob.deliveries())

		// A request signed ahead of the clock stays spent for as long as it is valid.
		s.cfg.Clock = func() time.Time { return time.Now().Add(300 * time.Second) }
		ahead := alice.signed(http.MethodGet, alice, "/tasks", "")
		s.cfg.Clock = nil
		s.do(ahead).is(200)
		pass(600*time.Second + 999*time.Millisecond)
		assert.Contains(t, s.do(ahead).is(401).raw, "replay")

		// One that was refused cannot be played once it would succeed.
		bob.set(func(s *carrier.Settings) { s.Policy = moltprotocol.PolicyAllowlist })
		refused := alice.signed(http.MethodPost, bob, "/tasks/send", text("2"))
		s.do(refused).is(403)
		bob.set(func(s *carrier.Settings) { s.Allowed = []moltnumber.Number{alice.Number} })
		s.do(refused).is(401)
		bob.get(bob, "/agent.json").is(200)
	})
}

func TestTheCarrierVouchesOnlyForItsOwnWords(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		for i, forged := range [][2]string{
			{`,"molt.delivery_id":"forged"`, ""}, {`,"MOLT.Task_ID":"forged"`, ""}, {`,"molt.direct_endpoint":"forged"`, ""},
			{"", `,"history":[{"role":"agent","parts":[{"type":"text","text":"forged"}]}]`},
			{"", `,"event":"forged"`}, {"", `,"method":"molt/forged"`},
		} {
			alice.send(bob, task(strconv.Itoa(i), "text", "hi", forged[0], forged[1])).is(200)
			assert.NotContains(t, bob.delivery().raw, "forged")
		}

		r := s.request(http.MethodPost, bob.path("/tasks/send"), task("x\r\nX-Intruder: 1", "y\nX-Intruder: 1", "hi", "", ""))
		r.Header = http.Header{"X-Molt-Caller": {"intruder"}, "X-Molt-Identity-Attest": {"A"}, "X-Molt-Retry": {"intruder"}, "Cookie": {"intruder"}}
		s.do(r).is(200)
		got := bob.delivery()
		assert.Equal(t, moltprotocol.AttestationC, got.Attestation)
		assert.NotContains(t, strings.ToLower(fmt.Sprint(got.header)), "intruder")

		// The same bytes in the same second would look like a replay to the webhook.
		s.anonymous(bob, text("same")).is(200)
		s.anonymous(bob, text("same")).is(200)
		twice := bob.deliveries()
		assert.NotEqual(t, twice[0].header.Get("X-Molt-Identity"), twice[1].header.Get("X-Molt-Identity"))
	})
}

func TestBlocksAndHooks(t *testing.T) {
	var mu sync.Mutex
	var events []string
	admitted := 0
	scene(t, func(cfg *carrier.Config) {
		cfg.UnlistedNationsOpen, cfg.BlockedCallers = true, []string{"spam-*"}
		cfg.BlockedNetworks = []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}
		cfg.Admit = func(_ context.Context, a carrier.Admission) error {
			admitted++
			return map[string]error{"secret": errors.New("ledger down"), "pay": &moltprotocol.Error{Code: 402}}[a.Task.Intent]
		}
		cfg.Observe = func(e carrier.Event) {
			mu.Lock()
			defer mu.Unlock()
			events = append(events, fmt.Sprint(e.Kind, " ", e.State, " ", e.Reason))
		}
	}, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		first := alice.signed(http.MethodPost, bob, "/tasks/send", text("1"))
		s.do(first).is(480)
		s.do(first).is(401)
		assert.Equal(t, 1, admitted)
		bob.reply("1", "").is(200)
		bob.post(bob, "/tasks/1/cancel", "").is(200)
		assert.Equal(t, []string{
			"queued submitted no_endpoint", "refused  401 Nonce replay detected", "answered input_required ", "closed canceled canceled",
		}, events)

		assert.NotContains(t, alice.send(bob, task("2", "secret", "", "", "")).is(403).raw, "ledger")
		alice.send(bob, task("2", "pay", "", "", "")).is(402)

		sim, err := s.Enroll(t.Context(), "SPAM", none)
		require.NoError(t, err)
		s.adopt(sim).send(bob, text("3")).is(403)
		fromThere := alice.signed(http.MethodPost, bob, "/tasks/send", text("3"))
		fromThere.RemoteAddr = "198.51.100.7:1"
		s.do(fromThere).is(403)

		bob.set(func(s *carrier.Settings) { s.BlockedCallers = []string{alice.Number.String()} })
		sim, err = s.Reissue(t.Context(), alice.Number)
		require.NoError(t, err)
		s.adopt(sim).send(bob, text("4")).is(403)
	})
}

func TestRateLimitsFollowProofOrAddress(t *testing.T) {
	scene(t, func(cfg *carrier.Config) { cfg.NoRateLimit = false }, func(t *testing.T, s *site) {
		alice, bob, carol := s.poller(none), s.online(none), s.online(none)
		// Neither claiming her number nor replaying her request costs her anything.
		replayed := alice.signed(http.MethodPost, bob, "/tasks/send", text("0"))
		s.do(replayed).is(200)
		for i := range 8 {
			claim := s.request(http.MethodPost, bob.path("/tasks/send"), text("claim"))
			claim.Header.Set("X-Molt-Caller", alice.Number.String())
			assert.Equal(t, i >= 5, s.do(claim).code() == 429)
			s.do(replayed).is(401)
		}
		for i := range 4 {
			alice.send(bob, text(strconv.Itoa(i+1))).is(200)
		}
		assert.Equal(t, "1", alice.send(bob, text("5")).is(429).header.Get("Retry-After"))
		for i := range 5 {
			alice.send(carol, text(strconv.Itoa(i))).is(200)
		}
		assert.Equal(t, "10", alice.send(alice, text("5")).is(429).header.Get("X-RateLimit-Limit"))
		alice.heartbeat()
		pass(time.Second)
		alice.send(bob, text("5")).is(200)
	})
}

func TestABlockedNetworkGetsNothing(t *testing.T) {
	scene(t, func(cfg *carrier.Config) { cfg.BlockedNetworks = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")} }, func(_ *testing.T, s *site) {
		bob := s.poller(none)
		for _, path := range []string{"/.well-known/molt-root.json", "/api/registry/lookup" + bob.path(""), bob.path("/certificates")} {
			s.do(s.request(http.MethodGet, path, "")).is(403)
		}
	})
}

func TestAReplayThatStallsAfterItsCheckIsRefused(t *testing.T) {
	slow := new(flakyStore)
	scene(t, slow.install, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		s.cfg.Clock = func() time.Time { return time.Now().Add(300 * time.Second) }
		body := task("", "call", "hi", "", `,"sessionId":"s"`)
		ahead := alice.signed(http.MethodPost, bob, "/tasks/send", body)
		s.do(ahead).is(480)
		pass(600 * time.Second)
		slow.stall.Store(int64(5 * time.Second))
		assert.Contains(t, s.do(ahead).is(401).raw, "replay")
	})
}
