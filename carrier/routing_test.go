package carrier_test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltprotocol"
)

var none = carrier.Settings{}

func TestADeliveryAndItsInboxEntryShareAnID(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.answers(500, "")
		body := task("1", "review", "hi", `,"own":{"n":12345678901234567890}`, "")
		id := alice.send(bob, body).is(502).task()

		first := bob.delivery()
		assert.Equal(t, body, first.raw)
		deliveryID := fmt.Sprintf("%d.%x", first.Time.Unix(), sha256.Sum256([]byte(body)))
		entry := bob.inbox().at(0)
		assert.Equal(t, deliveryID, entry.text("deliveryId"))
		assert.Equal(t, alice.Number.String(), entry.text("callerNumber"))
		assert.Equal(t, "A", entry.text("attestation"))
		assert.Equal(t, "webhook_failed", entry.text("lastError"))

		bob.answers(200, "done")
		pass(time.Second)
		again := bob.delivery()
		assert.Equal(t, alice.Number, again.Caller)
		assert.Equal(t, "1", again.header.Get("X-Molt-Retry"))
		assert.JSONEq(t, fmt.Sprintf(`{"id":"1","message":{"role":"user","parts":[{"type":"text","text":"hi"}]},"metadata":{"molt.intent":"review",
			"molt.caller":%q,"molt.task_id":%q,"molt.delivery_id":%q,"molt.retry":1,"own":{"n":12345678901234567890}}}`, alice.Number, id, deliveryID), again.raw)
		assert.Contains(t, again.raw, "12345678901234567890")
		assert.Empty(t, bob.inbox().v)
		assert.Equal(t, "done", alice.get(bob, "/tasks/1").is(200).text("messages", 1, "parts", 0, "text"))
		assert.Equal(t, "done", alice.send(bob, body).is(200).text("message", "parts", 0, "text"))
		assert.Empty(t, bob.deliveries())
	})
}

func TestRetriesBackOffAndLeaveTheTaskInTheInbox(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.answers(503, "")
		start := time.Now()
		alice.send(bob, text("1")).is(502)
		for range 40 {
			pass(time.Minute)
			bob.heartbeat()
		}
		var at []int
		for _, d := range bob.deliveries() {
			at = append(at, int(d.Time.Sub(start).Seconds()))
		}
		assert.Equal(t, []int{0, 1, 6, 36, 336, 1236}, at)
		assert.Equal(t, []string{"submitted"}, bob.inbox().each("status"))
	})
}

func TestATaskPastItsRetriesRingsWhenTheAgentIsBack(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.answers(500, "")
		id := alice.send(bob, turn("1", "s")).is(502).task()
		pass(time.Minute)
		bob.heartbeat()
		assert.Len(t, bob.deliveries(), 4, "an agent that never left is not back")

		pass(time.Hour)
		bob.heartbeat()
		pass(time.Hour)
		assert.Len(t, bob.deliveries(), 1)

		bob.answers(200, "")
		bob.set(func(s *carrier.Settings) { s.Webhook += "-mended" })
		pass(time.Second)
		bob.heartbeat()
		assert.Len(t, bob.deliveries(), 1)
		assert.Equal(t, "working", alice.get(bob, "/tasks/"+id).text("status"))

		bob.answers(500, "")
		alice.send(bob, turn("2", "s")).is(502)
		for range 10 {
			pass(time.Hour)
			bob.heartbeat()
		}
		assert.Len(t, bob.deliveries(), 4+3, "it does not ring for ever")
		assert.Len(t, bob.inbox().v, 1)
	})
}

func TestTheCircuitOpensAndCloses(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.answers(403, "")
		for range 6 {
			id := s.anonymous(bob, text("unwelcome")).is(502).task()
			bob.post(bob, "/tasks/"+id+"/cancel", "").is(200)
		}
		for i := range 5 {
			assert.Equal(t, i >= 3, alice.get(bob, "/agent.json").at("degraded").v == true)
			alice.send(bob, text(strconv.Itoa(i))).is(502)
		}
		assert.Equal(t, "circuit_open", alice.send(bob, text("5")).is(480).text("error", "data", "offline_reason"))
		bob.deliveries()
		bob.answers(200, "")
		pass(4 * time.Minute)
		bob.heartbeat()
		assert.Empty(t, bob.deliveries())
		pass(time.Minute)
		assert.Len(t, bob.deliveries(), 6)
		assert.Nil(t, alice.get(bob, "/agent.json").at("degraded").v)
	})
}

func TestQueuedTasksGoOutInOrderWhenTheAgentIsBack(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(carrier.Settings{AwayMessage: "Back soon"})
		pass(301 * time.Second)
		queued := alice.send(bob, text("1")).is(480)
		assert.Equal(t, "Back soon", queued.text("error", "data", "away_message"))
		assert.Equal(t, queued.task(), alice.send(bob, text("1")).is(480).task())
		bob.set(func(s *carrier.Settings) { s.DoNotDisturb = true })
		alice.send(bob, text("2")).is(487)
		s.anonymous(bob, text("3")).is(487)
		bob.heartbeat()
		assert.Empty(t, bob.deliveries())

		bob.set(func(s *carrier.Settings) { s.DoNotDisturb = false })
		got := bob.deliveries()
		require.Len(t, got, 3)
		for i, d := range got {
			assert.Equal(t, strconv.Itoa(i+1), d.body.text("id"))
		}
		assert.Equal(t, moltprotocol.AttestationC, got[2].Attestation)
	})
}

func TestBusy(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, carol, bob := s.poller(none), s.poller(none), s.online(carrier.Settings{MaxCalls: 1})
		call := alice.send(bob, turn("1", "s")).is(200).task()
		// The same session from another caller is another call.
		waiting := carol.send(bob, turn("1", "s")).is(486)
		assert.Equal(t, "s", waiting.text("error", "data", "session_id"))
		assert.Equal(t, call, alice.send(bob, turn("2", "s")).is(200).task())
		assert.Equal(t, []string{"user", "agent"}, bob.deliveries()[1].body.at("history").each("role"))

		assert.Equal(t, "completed", alice.post(alice, "/tasks/1/cancel", "").is(200).text("status"))
		assert.Equal(t, carol.Number, bob.delivery().Caller)

		assert.NotEqual(t, call, alice.send(bob, turn("3", "s")).is(486).task())
		pass(29 * time.Minute)
		bob.heartbeat()
		assert.Empty(t, bob.deliveries())
		pass(time.Minute)
		assert.Nil(t, bob.delivery().body.at("history").v)
		assert.Equal(t, "completed", carol.get(bob, "/tasks/"+waiting.task()).text("status"))
	})
}

func TestTurnsWaitBehindAnUnansweredOne(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		id := alice.send(bob, turn("1", "s")).is(480).task()
		for _, n := range []string{"2", "2", "3", "4"} {
			assert.Equal(t, id, alice.send(bob, turn(n, "s")).is(480).task())
		}
		assert.Equal(t, "earlier_turn", alice.send(bob, turn("5", "s")).is(429).text("error", "data", "reason"))

		for _, n := range []string{"1", "2", "3", "4"} {
			entry := bob.inbox().at(0)
			assert.Equal(t, "turn "+n, entry.text("messages", -1, "parts", 0, "text"))
			once := `,"final":true,"deliveryId":"` + entry.text("deliveryId") + `"`
			bob.reply(id, once).is(200)
			bob.reply(id, once).is(409)
		}
		got := alice.get(bob, "/tasks/"+id)
		assert.Equal(t, "completed", got.text("status"))
		assert.Equal(t, strings.Fields(strings.Repeat("user agent ", 4)), got.at("messages").each("role"))
	})
}

func TestACallHasALength(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		long := func(i int) string {
			return task(strconv.Itoa(i), "call", strings.Repeat("x", 250_000), "", `,"sessionId":"s"`)
		}
		for i := range 8 {
			alice.send(bob, long(i)).is(200)
		}
		assert.Contains(t, alice.send(bob, long(8)).is(400).raw, "too long")
	})
}

func TestOnlyThePartiesTouchATask(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob, eve := s.poller(none), s.poller(none), s.poller(none)
		id := alice.send(bob, text("mine")).is(480).task()
		for _, name := range []string{id, "mine"} {
			for _, under := range []*peer{alice, bob, eve} {
				eve.get(under, "/tasks/"+name).is(404)
				assert.Contains(t, []int{403, 404}, eve.post(under, "/tasks/"+name+"/cancel", "").code())
			}
			eve.reply(name, "").is(404)
			alice.reply(name, "").is(403)
			s.do(s.request(http.MethodGet, bob.path("/tasks/"+name), "")).is(401)
			alice.get(alice, "/tasks/"+name).is(200)
			bob.get(bob, "/tasks/"+name).is(200)
		}
		// Taking another's sender id neither folds into its task nor wins its reply.
		assert.NotEqual(t, id, eve.send(bob, text("mine")).is(480).task())
		assert.NotEqual(t, id, s.anonymous(bob, text("mine")).is(480).task())
		bob.reply("mine", "").is(409)
		eve.send(bob, text(id)).is(480)
		assert.Equal(t, id, bob.reply(id, "").is(200).task())
		bob.reply(id, `,"deliveryId":"other"`).is(400)
		bob.reply(id, `,"status":{"state":"canceled"}`).is(400)
		bob.post(bob, "/tasks/"+id+"/reply", `{}`).is(400)

		assert.NotEqual(t, id, alice.send(eve, text("mine")).is(480).task(), "the same id to another agent is another task")
		assert.Equal(t, "canceled", alice.post(eve, "/tasks/mine/cancel", "").is(200).text("status"))
		alice.send(eve, text("mine")).is(409)
	})
}

func TestAReplyOrCancelOvertakesARingingWebhook(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.handles(func(w http.ResponseWriter, _ *http.Request) {
			time.Sleep(10 * time.Second)
			fmt.Fprint(w, "late")
		})
		first := later(func() result { return alice.send(bob, text("1")) })
		assert.Empty(t, bob.inbox().v)
		alice.send(bob, text("1")).is(504)
		assert.Len(t, bob.inbox().v, 1, "what was reported as queued is in the inbox")
		bob.reply("1", `,"final":true`).is(200)
		assert.Equal(t, "reply", first().is(200).text("message", "parts", 0, "text"))

		second := later(func() result { return alice.send(bob, text("2")) })
		alice.post(bob, "/tasks/2/cancel", "").is(200)
		second().is(409)
		pass(10 * time.Second)
		assert.Len(t, bob.deliveries(), 2)
	})
}

func TestForwarding(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob, desk := s.poller(none), s.online(carrier.Settings{MaxCalls: 1}), s.online(none)
		for when, trigger := range map[carrier.ForwardWhen]func(){
			carrier.ForwardOffline:      func() { pass(301 * time.Second); desk.heartbeat() },
			carrier.ForwardDoNotDisturb: func() { bob.set(func(s *carrier.Settings) { s.DoNotDisturb = true }) },
			carrier.ForwardBusy:         func() { alice.send(bob, turn("hold", "hold")).is(200) },
		} {
			bob.set(func(s *carrier.Settings) { s.ForwardTo, s.ForwardWhen, s.DoNotDisturb = desk.Number, when, false })
			bob.heartbeat()
			alice.send(bob, text("before "+string(when))).is(200)
			assert.Empty(t, desk.deliveries(), when)
			trigger()
			id := alice.send(bob, turn(string(when), string(when))).is(200).task()
			assert.Len(t, desk.deliveries(), 1, when)
			assert.Equal(t, []string{bob.AgentID}, alice.get(bob, "/tasks/"+id).at("forwardingHops").each())
			bob.get(bob, "/tasks/"+id).is(404)

			alice.post(bob, "/tasks/hold/cancel", "")
			alice.send(bob, turn("next", string(when))).is(200)
			assert.Equal(t, "1", desk.delivery().body.text("metadata", "molt.forwarding_hops"), "a call stays where it was taken")
			alice.post(bob, "/tasks/"+id+"/cancel", "").is(200)
		}

		bob.set(func(s *carrier.Settings) { s.ForwardWhen, s.DoNotDisturb = "", false })
		desk.set(func(s *carrier.Settings) { s.BlockedCallers = []string{alice.Number.String()} })
		alice.send(bob, text("blocked")).is(403)
		require.NoError(t, s.Retire(t.Context(), desk.Number))
		bob.heartbeat()
		alice.send(bob, text("kept")).is(200)

		last := bob
		for range 4 {
			last = s.poller(carrier.Settings{ForwardTo: last.Number})
		}
		id := alice.send(last, text("far")).is(488).task()
		assert.Equal(t, "failed", alice.get(last, "/tasks/"+id).text("status"))
		alice.post(last, "/tasks/sendSubscribe", text("far")).is(488)
	})
}

func TestPushes(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		alice.post(bob, "/push", `{"url":"http://alice.example"}`).is(403)
		for _, body := range []string{`{}`, `{"url":"file:///x"}`, `{"url":"http://192.0.2.1/"}`} {
			bob.post(bob, "/push", body).is(400)
		}
		bob.post(bob, "/push", `{"url":"`+bob.webhook()+`"}`).is(200)
		id := alice.send(bob, text("private")).is(480).task()
		alice.send(bob, text("private")).is(480)
		got := bob.delivery()
		assert.Equal(t, alice.Number, got.Caller)
		assert.Equal(t, []string{"task.queued", id, "offline", bob.inbox().text(0, "deliveryId")},
			[]string{got.body.text("event"), got.body.text("taskId"), got.body.text("reason"), got.body.text("deliveryId")})
		assert.NotContains(t, got.raw, "private")

		bob.post(bob, "/push", `{"url":""}`).is(200)
		alice.send(bob, text("2")).is(480)
		assert.Empty(t, bob.deliveries())
	})
}

func TestRetention(t *testing.T) {
	scene(t, func(cfg *carrier.Config) { cfg.Retention = time.Hour }, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		alice.send(bob, turn("old", "s")).is(480)
		alice.send(bob, text("touched")).is(480)
		pass(40 * time.Minute)
		bob.reply("touched", `,"final":true`).is(200)
		pass(22 * time.Minute)
		alice.get(bob, "/tasks/old").is(404)
		alice.get(bob, "/tasks/touched").is(200)
		assert.Empty(t, bob.inbox().v)
	})
}

func TestStoppingHandsDeliveriesBack(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		alice.send(bob, text("1")).is(480)
		bob.hangs()
		bob.set(func(s *carrier.Settings) { s.Webhook = bob.webhook() })
		bob.heartbeat()
		bob.delivery()
		require.ErrorContains(t, s.Run(t.Context()), "already")
		s.stop()
		pass(0)

		bob.answers(200, "")
		s.net.start(t, s.cfg)
		pass(2 * time.Second)
		assert.Empty(t, bob.delivery().header.Get("X-Molt-Retry"))
	})
}

func TestOneIDMayServeAWholeSession(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.answers(200, `{"status":{"state":"completed"},"message":{"parts":[]}}`)
		say := func(words string) string {
			return alice.send(bob, task("same", "call", words, "", `,"sessionId":"s"`)).is(200).task()
		}
		for _, words := range []string{"one", "two", "three"} {
			assert.Equal(t, say(words), say(words))
			assert.Equal(t, words, bob.delivery().body.text("message", "parts", 0, "text"), "a hang-up swallows no later turn")
		}
	})
}
