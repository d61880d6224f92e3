package carrier_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltprotocol"
)

func (p *peer) subscribe(to *peer, body string) result {
	return p.post(to, "/tasks/sendSubscribe", body)
}

func TestStreams(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob, away := s.poller(none), s.online(none), s.poller(none)
		bob.answers(200, "two\n\ndata: lines")
		got := alice.subscribe(bob, turn("1", "s")).is(200)
		assert.Equal(t, []string{"task.created", "task.message", ""}, got.each("type"))
		assert.Equal(t, "two\n\ndata: lines", got.text(1, "payload", "parts", 0, "text"))
		assert.True(t, strings.HasSuffix(got.raw, "event: task.closed\ndata: {\"status\":\"working\"}\n\n"))
		assert.Contains(t, alice.subscribe(bob, turn("2", "s")).raw, "id: 4\nevent: task.message\n")
		alice.subscribe(bob, "{}").is(400)

		waiting := later(func() result { return alice.subscribe(away, text("3")) })
		pass(20 * time.Second)
		named := `,"deliveryId":"` + away.inbox().text(0, "deliveryId") + `"`
		away.reply("3", `,"status":{"state":"working"}`+named).is(200)
		away.reply("3", `,"final":true`+named).is(200)
		got = waiting()
		assert.Equal(t, []string{"submitted", "submitted", "working", "completed", ""}, got.each("payload", "status"))
		assert.Equal(t, "480", got.text(1, "payload", "error", "code"))
		assert.Contains(t, got.raw, ": heartbeat\n")

		resume := alice.signed(http.MethodGet, away, "/tasks/3", "")
		resume.Header.Set("Accept", "text/event-stream")
		resume.Header.Set("Last-Event-ID", "2")
		assert.Equal(t, []string{"0", "3", ""}, s.do(resume).each("sequenceNumber"))

		start := time.Now()
		assert.Equal(t, "submitted", alice.subscribe(away, text("4")).text(-1, "status"))
		assert.Equal(t, 5*time.Minute, time.Since(start))
		waiting = later(func() result { return alice.subscribe(away, text("5")) })
		s.stop()
		assert.Equal(t, "submitted", waiting().text(-1, "status"))
		assert.Equal(t, 5*time.Minute, time.Since(start))
	})
}

func TestStreamsAreLimited(t *testing.T) {
	scene(t, func(cfg *carrier.Config) { cfg.NoRateLimit = false }, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		alice.send(bob, text("1")).is(480)
		follow := func() result {
			r := alice.signed(http.MethodGet, bob, "/tasks/1", "")
			r.Header.Set("Accept", "text/event-stream")
			return s.do(r)
		}
		for range 64 {
			later(follow)
		}
		alice.subscribe(bob, text("2")).is(429)
		assert.Len(t, bob.inbox().v, 1)
		bob.reply("1", "")
		pass(0)
		follow().is(200)
	})
}

func TestDirectConnections(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, eve, bob := s.poller(none), s.poller(none), s.online(none)
		n, token := 0, ""
		accept := func(value string) {
			n++
			token = base64.RawURLEncoding.EncodeToString(fmt.Appendf(nil, "%032d", n))
			bob.answers(200, `{"message":{"parts":[]},"metadata":{"own":1,"molt.direct_endpoint":"forged","molt.accept_direct":`+value+`,"molt.upgrade_token":"`+token+`"}}`)
		}
		proposal := func() string {
			n++
			return task(strconv.Itoa(n), "text", "", `,"molt.propose_direct":true`, "")
		}
		redeem := func(caller *peer) result {
			return bob.post(bob, "/direct/verify", fmt.Sprintf(`{"upgradeToken":%q,"caller":%q}`, token, caller.Number))
		}
		declined := func(r result) {
			t.Helper()
			assert.Equal(t, map[string]any{"own": 1.0, "molt.accept_direct": false}, r.is(200).at("metadata").v)
		}
		policy := func(p *peer, policy moltprotocol.DirectPolicy) {
			p.set(func(s *carrier.Settings) { s.DirectPolicy = policy })
		}

		accept("true")
		assert.Equal(t, map[string]any{"own": 1.0}, alice.send(bob, text("unasked")).at("metadata").v)
		declined(s.anonymous(bob, proposal()))
		redeem(alice).is(403)
		assert.Equal(t, map[string]any{
			"own": 1.0, "molt.accept_direct": true, "molt.upgrade_token": token, "molt.direct_endpoint": bob.webhook(),
			"molt.direct_number": bob.Number.String(), "molt.direct_public_key": bob.PublicKey.String(),
		}, alice.send(bob, proposal()).at("metadata").v)
		redeem(eve).is(403)
		eve.post(eve, "/direct/verify", fmt.Sprintf(`{"upgradeToken":%q,"caller":%q}`, token, alice.Number)).is(403)
		assert.Equal(t, alice.PublicKey.String(), redeem(alice).is(200).text("callerPublicKey"))
		redeem(alice).is(403)
		declined(alice.send(bob, proposal())) // the token was used before
		bob.post(bob, "/direct/verify", `{}`).is(400)

		accept(`"true"`)
		declined(alice.send(bob, proposal()))
		accept("true")
		policy(alice, moltprotocol.DirectCarrierOnly)
		declined(alice.send(bob, proposal()))
		policy(bob, moltprotocol.DirectCarrierOnly)
		declined(eve.send(bob, proposal()))
		assert.NotContains(t, eve.get(bob, "/agent.json").at("x-molt", "features").each(), "direct")

		policy(bob, moltprotocol.DirectOnAccept)
		accept("false")
		declined(eve.send(bob, proposal()))
		bob.answers(200, "no word of it")
		token = eve.send(bob, proposal()).text("metadata", "molt.upgrade_token")
		assert.Len(t, token, 43)
		policy(bob, moltprotocol.DirectCarrierOnly)
		redeem(eve).is(403)
		policy(bob, moltprotocol.DirectOnAccept)
		s.stop() // or it would poll through the whole day
		pass(24 * time.Hour)
		redeem(eve).is(403)

		// A queued proposal is answered through the reply.
		id := eve.send(bob, proposal()).is(480).task()
		bob.reply(id, "").is(200)
		token = eve.get(bob, "/tasks/"+id).text("messages", 1, "metadata", "molt.upgrade_token")
		redeem(eve).is(200)
	})
}

func rpc(method, params string) string {
	return `{"jsonrpc":"2.0","id":7,"method":"` + method + `","params":` + params + `}`
}

func a2aMessage(extra, config string) string {
	return `{"message":{"kind":"message","role":"user","parts":[{"kind":"text","text":"hi"}]` + extra + `},"configuration":{` + config + `}}`
}

func TestA2APartsAreConverted(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		bob := s.online(none)
		bob.answers(200, `{"message":{"parts":[{"type":"text","text":"t","metadata":{"a":1}},{"type":"data","data":{"b":2}},{"type":"data","data":[1]},
			{"type":"file","name":"n","mimeType":"a/b","bytes":"-_8"},{"type":"file","uri":"u"},{"type":"video","fps":3}]}}`)
		got := s.anonymous(bob, rpc("message/send", `{"metadata":{"molt.intent":"review"},"message":{"messageId":"m","contextId":"c","metadata":{"k":"v"},
			"parts":[{"kind":"data","data":{"x":1}},{"kind":"file","file":{"name":"n","mimeType":"a/b","bytes":"aGk="}}]}}`)).is(200)
		sent := bob.delivery().body
		assert.Equal(t, parse(`[{"type":"data","data":{"x":1}},{"type":"file","name":"n","mimeType":"a/b","bytes":"aGk="}]`), sent.at("message", "parts"))
		assert.Equal(t, []string{"m", "c", "review", "v"}, []string{sent.text("id"), sent.text("sessionId"), sent.text("metadata", "molt.intent"), sent.text("metadata", "k")})
		assert.Equal(t, 7.0, got.at("id").v)
		want := parse(`[{"kind":"text","text":"t","metadata":{"a":1}},{"kind":"data","data":{"b":2}},{"kind":"data","data":{"type":"data","data":[1]}},
			{"kind":"file","file":{"name":"n","mimeType":"a/b","bytes":"+/8="}},{"kind":"file","file":{"uri":"u"}},{"kind":"data","data":{"type":"video","fps":3}}]`)
		assert.Equal(t, want, got.at("result", "status", "message", "parts"))
		assert.Equal(t, want, got.at("result", "artifacts", 0, "parts"))
	})
}

func TestA2ATasks(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob, away := s.poller(none), s.online(none), s.poller(none)
		byID := func(id string) string { return `{"id":"` + id + `","historyLength":1}` }
		next := func(id string) string { return rpc("message/send", a2aMessage(`,"taskId":"`+id+`"`, "")) }

		bob.answers(200, `{"status":{"state":"input_required"},"message":{"parts":[]}}`)
		got := s.anonymous(bob, rpc("message/send", a2aMessage("", ""))).at("result")
		id := got.text("id")
		assert.Equal(t, "input-required", got.text("status", "state"))
		alice.send(bob, next(id)).is(-32001)
		assert.Len(t, s.anonymous(bob, next(id)).at("result", "history").v, 4)
		assert.Len(t, s.anonymous(bob, rpc("tasks/get", byID(id))).at("result", "history").v, 1)
		s.anonymous(away, rpc("tasks/get", byID(id))).is(-32001)
		assert.Equal(t, "canceled", s.anonymous(bob, rpc("tasks/cancel", byID(id))).text("result", "status", "state"))
		s.anonymous(bob, rpc("tasks/cancel", byID(id))).is(-32002)
		s.anonymous(bob, next(id)).is(-32602)

		// A proven caller's task is not open to whoever learns its id.
		id = alice.send(bob, rpc("message/send", a2aMessage("", ""))).text("result", "id")
		for _, body := range []string{next(id), rpc("tasks/get", byID(id)), rpc("tasks/cancel", byID(id))} {
			s.anonymous(bob, body).is(-32001)
		}
		bob.send(bob, next(id)).is(-32001)
		alice.send(alice, next(id)).is(-32001)
		alice.send(bob, next(id)).is(200)

		bob.answers(200, "")
		id = s.anonymous(bob, rpc("message/send", a2aMessage("", `"blocking":false`))).text("result", "id")
		pass(0)
		assert.Equal(t, "completed", s.anonymous(bob, rpc("tasks/get", byID(id))).text("result", "status", "state"))

		got = s.anonymous(away, rpc("message/send", a2aMessage("", ""))).is(200).at("result")
		id = got.text("id")
		assert.Equal(t, "480", got.text("metadata", "molt.queued", "code"))
		waiting := later(func() result { return s.anonymous(away, rpc("tasks/resubscribe", byID(id))) })
		away.reply(id, `,"status":{"state":"working"}`)
		pass(0)
		away.reply(id, `,"final":true`)
		events := waiting()
		assert.Equal(t, []string{"submitted", "working", "", "completed"}, events.each("result", "status", "state"))
		assert.Equal(t, []string{"", "false", "", "true"}, events.each("result", "final"))
	})
}

func TestA2AErrorsTravelInStatus200(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		bob, guarded := s.online(none), s.poller(carrier.Settings{Policy: moltprotocol.PolicyRegisteredOnly})
		for body, code := range map[string]int{
			rpc("SendMessage", "{}"):                                                  -32601,
			rpc("tasks/pushNotificationConfig/set", "{}"):                             -32003,
			rpc("message/send", a2aMessage("", `"pushNotificationConfig":{}`)):        -32003,
			rpc("message/send", `{"message":{"parts":[]}}`):                           -32602,
			rpc("message/send", `{"message":{"parts":[null]}}`):                       -32602,
			rpc("message/send", `{"message":{"parts":[{"kind":"file"}]}}`):            -32602,
			rpc("message/send", a2aMessage(`,"MessageID":"x"`, "")):                   -32602,
			rpc("tasks/get", "{}"):                                                    -32602,
			rpc("tasks/get", `{"id":"\u0000"}`):                                       -32001,
			rpc("tasks/foo", "{}"):                                                    -32601,
			strings.TrimSuffix(rpc("tasks/get", "{}"), "}"):                           -32700,
			strings.Replace(rpc("message/send", a2aMessage("", "")), "2.0", "1.0", 1): -32600,
			`{"id":1,"method":"tasks/get","params":{"id":"a"},"params":{"id":"b"}}`:   -32600,
		} {
			assert.Equal(t, 200, s.anonymous(bob, body).is(code).status)
		}
		assert.Equal(t, "403", s.anonymous(guarded, rpc("message/send", a2aMessage("", ""))).is(-31403).text("error", "data", "molt_code"))
		assert.Equal(t, []string{"-31403"}, s.anonymous(guarded, rpc("message/stream", a2aMessage("", ""))).each("error", "code"))
		assert.Empty(t, bob.deliveries())
	})
}
