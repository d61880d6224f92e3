package carrier_test

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
)

func (p *peer) claim(body string) doc { return p.post(p, "/tasks/claim", body).is(200).at("tasks") }

// under makes a request about a claimed task. Its extra members each have a leading comma.
func (p *peer) under(claimed doc, route, extra string) result {
	return p.post(p, "/tasks/"+claimed.text("id")+route, fmt.Sprintf(`{"lease":%q%s}`, claimed.text("lease"), extra))
}

// replica starts the same carrier under another host name, and returns how to reach it.
func (s *site) replica() func(*peer) *peer {
	cfg := s.cfg
	cfg.CallBase = "http://replica.example/call"
	other := s.net.start(s.t, cfg)
	return func(p *peer) *peer { return &peer{Profile: p.Profile, s: other} }
}

func TestClaimsTakeTheHeadOfTheQueueOnce(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		assert.Contains(t, alice.get(bob, "/agent.json").at("x-molt", "features").each(), "claims")
		for i := range 5 {
			alice.send(bob, text(strconv.Itoa(i))).is(480)
		}
		first := bob.claim(`{"max":2}`)
		assert.Equal(t, []string{"0", "1"}, first.each("taskId"))
		assert.Equal(t, []string{"2"}, s.replica()(bob).claim("").each("taskId"))
		assert.Equal(t, []string{"3", "4"}, bob.inbox().each("taskId"))
		alice.post(bob, "/tasks/3/cancel", "").is(200)
		assert.Equal(t, []string{"4"}, bob.claim(`{"max":100}`).each("taskId"), "a canceled task never starts")
		alice.send(bob, text("4")).is(504)

		alice.post(bob, "/tasks/claim", "").is(403)
		alice.under(first.at(0), "/release", "").is(403)
		for _, body := range []string{`{"max":-1}`, `{"wait":"1"}`, `{"leaseSeconds":3601}`, `[]`} {
			bob.post(bob, "/tasks/claim", body).is(400)
		}
		bob.post(bob, "/tasks/0/lease", `{}`).is(400)
		bob.post(bob, "/tasks/0/lease", `{"lease":"other"}`).is(409)
		bob.reply("0", `,"status":{"state":"canceled"},"lease":"`+first.text(0, "lease")+`"`).is(200)
	})
}

func TestFinalTurnsNoFailureIntoASuccess(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		for state, want := range map[string]string{
			"failed": "failed", "rejected": "failed", "TASK_STATE_FAILED": "failed", "canceled": "canceled", "working": "completed",
		} {
			alice.send(bob, text(state)).is(480)
			assert.Equal(t, want, bob.reply(state, `,"status":{"state":"`+state+`"},"final":true`).is(200).text("status"), state)
		}
	})
}

func TestAClaimWaitsForATask(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		start := time.Now()
		assert.Empty(t, bob.claim(`{"wait":1000}`).v)
		assert.Equal(t, 55*time.Second, time.Since(start))

		for id, c := range map[string]struct {
			claimer *peer
			within  time.Duration
		}{"here": {bob, 0}, "at another replica": {s.replica()(bob), 250 * time.Millisecond}} {
			waiting := later(func() result { return c.claimer.post(bob, "/tasks/claim", `{"wait":20}`) })
			start = time.Now()
			alice.send(bob, text(id)).is(480)
			assert.Equal(t, id, waiting().text("tasks", 0, "taskId"))
			assert.LessOrEqual(t, time.Since(start), c.within)
		}

		waiting := later(func() result { return bob.post(bob, "/tasks/claim", `{"wait":20}`) })
		start = time.Now()
		s.stop()
		assert.Empty(t, waiting().is(200).at("tasks").v)
		assert.Zero(t, time.Since(start))
	})
}

func TestALeaseIsExtendedGivenBackOrLost(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		alice.send(bob, text("1")).is(480)
		first := bob.claim(`{"leaseSeconds":10}`).at(0)
		pass(9 * time.Second)
		bob.under(first, "/lease", `,"leaseSeconds":10`).is(200)
		pass(9 * time.Second)
		assert.Empty(t, bob.claim("").v)

		pass(2 * time.Second)
		assert.Equal(t, "lease_expired", bob.inbox().text(0, "lastError"))
		bob.under(first, "/lease", `,"leaseSeconds":10`).is(200) // nobody else has taken it
		pass(11 * time.Second)
		second := bob.claim("").at(0)
		assert.Equal(t, first.text("deliveryId"), second.text("deliveryId"))
		for _, route := range []string{"/lease", "/release", "/pieces"} {
			bob.under(first, route, "").is(409)
		}

		bob.under(second, "/release", `,"retryAfter":7`).is(200)
		bob.under(second, "/lease", "").is(409)
		var waits []time.Duration
		for range 5 {
			start := time.Now()
			var claimed doc
			for claimed.v == nil {
				claimed = bob.claim(`{"wait":55}`).at(0)
			}
			waits = append(waits, time.Since(start).Truncate(time.Second))
			bob.under(claimed, "/release", `,"failed":true,"reason":"the model refused"`).is(200)
		}
		assert.Equal(t, []time.Duration{7 * time.Second, 5 * time.Second, 30 * time.Second, 5 * time.Minute, 15 * time.Minute}, waits)
		assert.NotContains(t, alice.get(bob, "/tasks/1").raw, "the model refused")
	})
}

func TestAWaitingLeaseHearsOfACancel(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		alice.send(bob, text("1")).is(480)
		claimed, elsewhere := bob.claim("").at(0), s.replica()(bob)
		waiting := later(func() result { return elsewhere.under(claimed, "/lease", `,"wait":30`) })
		pass(20 * time.Second)
		start := time.Now()
		alice.post(bob, "/tasks/1/cancel", "").is(200)
		assert.Equal(t, "canceled", waiting().is(409).text("error", "data", "status"))
		assert.LessOrEqual(t, time.Since(start), time.Second)
	})
}

func TestAnAgentTakesOverTheLeaseOfARing(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.handles(func(w http.ResponseWriter, _ *http.Request) {
			time.Sleep(time.Second)
			w.WriteHeader(http.StatusGatewayTimeout) // as a proxy in front of a slow agent does
		})
		sent := later(func() result { return alice.send(bob, text("1")) })
		ring := bob.delivery().header
		held := doc{map[string]any{"id": ring.Get("X-Molt-Task-Id"), "lease": ring.Get("X-Molt-Lease")}}
		bob.under(held, "/lease", "").is(200)
		assert.Equal(t, held.text("id"), sent().is(504).task())
		pass(58 * time.Second)
		assert.Empty(t, bob.deliveries())
		bob.reply("1", `,"final":true,"deliveryId":"`+ring.Get("X-Molt-Delivery-Id")+`"`).is(200)
	})
}

func TestMaxTasksHoldsForRingsAndClaims(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(carrier.Settings{MaxTasks: 2})
		bob.handles(func(http.ResponseWriter, *http.Request) { time.Sleep(10 * time.Second) })
		for _, id := range []string{"0", "1"} {
			later(func() result { return alice.send(bob, text(id)).is(200) })
			pass(time.Second)
		}
		for i := 2; i < 6; i++ {
			alice.send(bob, text(strconv.Itoa(i))).is(486)
		}
		assert.Empty(t, bob.claim("").v)
		pass(time.Minute)
		var got []string
		deliveries := bob.deliveries()
		for _, d := range deliveries {
			got = append(got, fmt.Sprint(d.body.text("id"), " at ", d.Time.Sub(deliveries[0].Time).Seconds()))
		}
		assert.Equal(t, []string{"0 at 0", "1 at 1", "2 at 10", "3 at 11", "4 at 20", "5 at 21"}, got)
	})
}

func TestAWithdrawnKeyKeepsNothing(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		alice.send(bob, text("claimed")).is(480)
		claimed := bob.claim("").at(0)
		bob.post(bob, "/push", `{"url":"`+bob.webhook()+`"}`).is(200)
		elsewhere := s.replica()(bob)
		claiming := later(func() result { return elsewhere.post(bob, "/tasks/claim", `{"wait":55}`) })
		following := later(func() result { return elsewhere.follow(bob, "claimed", "") })
		holding := later(func() result { return bob.under(claimed, "/lease", `,"wait":30`) })

		sim, err := s.Reissue(t.Context(), bob.Number)
		require.NoError(t, err)
		renewed := s.adopt(sim)
		claiming().is(410)
		holding().is(410)
		alice.send(renewed, text("later")).is(480)
		assert.Equal(t, []string{"claimed", "later"}, renewed.claim(`{"max":2}`).each("taskId"))
		renewed.reply("claimed", `,"final":true`).is(200)
		assert.Equal(t, []string{"task.created"}, following().each("type"))
		assert.Empty(t, bob.deliveries())

		renewed.set(func(s *carrier.Settings) { s.PushURL = "http://owner.example" })
		sim, err = s.Reissue(t.Context(), renewed.Number)
		require.NoError(t, err)
		a, err := s.Agent(t.Context(), sim.Number)
		require.NoError(t, err)
		assert.Equal(t, "http://owner.example", a.Settings.PushURL, "the owner's choice is not the key's")
	})
}
