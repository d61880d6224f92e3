package carrier_test

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
)

// version1 makes a signed call of A2A 1.0. Further arguments are names and values of headers.
func (p *peer) version1(to *peer, method, params string, header ...string) result {
	r := p.signed(http.MethodPost, to, "/tasks/send", rpc(method, params))
	r.Header.Set("A2A-Version", "1.0")
	for i := 0; i < len(header); i += 2 {
		r.Header.Set(header[i], header[i+1])
	}
	return p.s.do(r)
}

// message1 is the params of a send. Both extras are further members, each with a leading comma.
func message1(id, inMessage, inParams string) string {
	return `{"message":{"messageId":"` + id + `","role":"ROLE_USER","parts":[{"text":"hi"}]` + inMessage + `}` + inParams + `}`
}

func stateOf(r result) string {
	return strings.TrimPrefix(r.text("result", "task", "status", "state"), "TASK_STATE_")
}

func TestA2ACardServesBothVersions(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		bob := s.online(none)
		card := bob.get(bob, "/.well-known/agent-card.json").is(200)
		assert.Equal(t, []string{"1.0", "0.3"}, card.at("supportedInterfaces").each("protocolVersion"))
		assert.Equal(t, card.text("url"), card.text("supportedInterfaces", 0, "url"))
		assert.Equal(t, []string{"text/plain", "application/json", "*/*"}, card.at("defaultInputModes").each())
		assert.Equal(t, []string{"call", "text"}, card.at("skills").each("tags", 0))
		assert.NotEmpty(t, card.text("description"))

		assert.Equal(t, card.doc, s.anonymous(bob, rpc("agent/getAuthenticatedExtendedCard", "{}")).at("result"))
		bob.version1(bob, "GetExtendedAgentCard", "{}").is(-32004)
		guarded := s.online(signedOnly)
		s.anonymous(guarded, rpc("agent/getAuthenticatedExtendedCard", "{}")).is(-31403)
	})
}

func TestA2AVersionIsChosenByHeaderOrQuery(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		alice.version1(bob, "SendMessage", message1("1", "", ""), "A2A-Version", "2.0").is(-32009)
		alice.version1(bob, "message/send", a2aMessage("", "")).is(-32601)
		alice.version1(bob, "CreateTaskPushNotificationConfig", "{}").is(-32003)
		alice.version1(bob, "SendMessage", message1("1", "", `,"configuration":{"taskPushNotificationConfig":{}}`)).is(-32003)
		alice.version1(bob, "SendMessage", message1("1", "", ""), "A2A-Extensions", "urn:é").is(-32602)
		missing := alice.version1(bob, "GetTask", `{"id":"none"}`).is(-32001).at("error", "data", 0)
		assert.Equal(t, []string{"TASK_NOT_FOUND", "404"}, []string{missing.text("reason"), missing.text("metadata", "molt_code")})
		assert.Empty(t, bob.deliveries())

		byQuery := s.request(http.MethodPost, bob.path("/tasks/send?A2A-Version=1.0"), rpc("SendMessage", message1("1", "", "")))
		assert.Equal(t, "COMPLETED", stateOf(s.do(byQuery)))
	})
}

func TestA2AMembersReachTheAgentOnEveryPath(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob, away := s.poller(none), s.online(none), s.poller(none)
		params := message1("m", `,"referenceTaskIds":["r"],"later":1`, `,"more":2,"id":"other","history":[{"parts":[]}],"Params":{}`)
		alice.version1(bob, "SendMessage", params, "A2A-Extensions", "urn:a, urn:b").is(200)
		rung := bob.delivery().body
		assert.Equal(t, []string{"m", "r", "1", "2", "urn:b"}, []string{
			rung.text("id"), rung.text("message", "referenceTaskIds", 0), rung.text("message", "later"), rung.text("more"), rung.text("extensions", 1),
		})
		assert.Nil(t, rung.at("history").v)

		alice.version1(away, "SendMessage", params, "A2A-Extensions", "urn:a").is(200)
		entry := away.inbox().at(0)
		assert.Equal(t, parse(`{"more":2,"extensions":["urn:a"]}`), entry.at("extra"))
		assert.Equal(t, parse(`{"referenceTaskIds":["r"],"later":1}`), entry.at("messages", 0, "extra"))
	})
}

func TestA2ABlockingSend(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		sends := 0
		// send returns the id of the turn, and a function that gives the state and how long it took.
		send := func(config string) (string, func() string) {
			sends++
			id, start := strconv.Itoa(sends), time.Now()
			var took time.Duration
			waiting := later(func() result {
				defer func() { took = time.Since(start) }()
				return alice.version1(bob, "SendMessage", message1(id, "", `,"configuration":{`+config+`}`))
			})
			return id, func() string { return fmt.Sprint(stateOf(waiting()), " after ", took.Round(time.Second)) }
		}
		_, outcome := send("")
		assert.Equal(t, "SUBMITTED after 0s", outcome(), "the agent is offline")

		bob.heartbeat()
		_, outcome = send(`"returnImmediately":true`)
		assert.Equal(t, "SUBMITTED after 0s", outcome())

		id, outcome := send("")
		pass(40 * time.Second)
		bob.reply(id, `,"status":{"state":"working"}`).is(200)
		pass(5 * time.Second)
		bob.reply(id, `,"status":{"state":"input_required"},"metadata":{"a2a.state":"auth-required"}`).is(200)
		assert.Equal(t, "AUTH_REQUIRED after 45s", outcome())

		bob.heartbeat()
		_, outcome = send("")
		assert.Equal(t, "SUBMITTED after 2m30s", outcome(), "the bound")
		pass(125 * time.Second)
		_, outcome = send("")
		assert.Equal(t, "SUBMITTED after 30s", outcome(), "the agent has gone offline")

		bob.heartbeat()
		bob.set(func(s *carrier.Settings) { s.DoNotDisturb = true })
		_, outcome = send("")
		assert.Equal(t, "SUBMITTED after 0s", outcome())
	})
}

func TestA2ABlockingSendTellsAWithdrawnKeyNothing(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		bob.heartbeat()
		waiting := later(func() result { return alice.version1(bob, "SendMessage", message1("1", "", "")) })
		require.NoError(t, s.Retire(t.Context(), alice.Number))
		bob.reply("1", `,"final":true`).is(200)
		assert.NotContains(t, waiting().is(-31401).raw, `"reply"`)
	})
}

func TestA2AFailureIsNotShownAsAResult(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.answers(200, `{"jsonrpc":"2.0","id":1,"error":{"code":-32601,"message":"no such method"}}`)
		failed := alice.version1(bob, "SendMessage", message1("1", "", ""))
		assert.Equal(t, "FAILED", stateOf(failed))
		assert.Nil(t, failed.at("result", "task", "artifacts").v)

		bob.answers(200, `{"status":{"state":"working"},"message":{"parts":[{"type":"text","text":"on it"}]}}`)
		assert.Equal(t, "WORKING", stateOf(alice.version1(bob, "SendMessage", message1("2", "", ""))))
		pass(time.Hour)
		idle := alice.version1(bob, "GetTask", `{"id":"2","historyLength":0}`).at("result")
		assert.Equal(t, []string{"TASK_STATE_FAILED", "idle"}, []string{idle.text("status", "state"), idle.text("metadata", "molt.reason")})
		assert.Equal(t, []any{nil, nil, nil}, []any{idle.at("status", "message").v, idle.at("artifacts").v, idle.at("history").v})
	})
}

func TestA2AStreamStartsOverAfterARetry(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		var rings atomic.Int32
		bob.handles(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			ring := rings.Add(1)
			fmt.Fprintf(w, "data: {\"text\":\"try %d\"}\n\n", ring)
			time.Sleep(time.Second)
			if ring == 1 {
				_, _ = io.WriteString(w, "event: retry\ndata: {}\n\n")
			}
		})
		var chunks []string
		events := alice.version1(bob, "SendStreamingMessage", message1("1", "", ""))
		for i, id := range events.each("result", "artifactUpdate", "artifact", "artifactId") {
			if update := events.at(i, "result", "artifactUpdate"); id != "" {
				chunks = append(chunks, id+" "+update.text("append")+" "+update.text("artifact", "parts", 0, "text"))
			}
		}
		stored := alice.version1(bob, "GetTask", `{"id":"1"}`).at("result", "artifacts", 0)
		id := stored.text("artifactId")
		assert.Equal(t, []string{id + "  try 1", id + "  try 2", id + " true "}, chunks)
		assert.Equal(t, "try 2", stored.text("parts", 0, "text"))
		assert.Equal(t, "TASK_STATE_COMPLETED", events.text(-1, "result", "statusUpdate", "status", "state"))
	})
}

func TestA2AThroughARelay(t *testing.T) {
	twoSites(t, nil, func(t *testing.T, alpha, beta *site) {
		alice, bob, away := alpha.poller(none), beta.online(signedOnly), beta.poller(signedOnly)
		assert.Equal(t, "COMPLETED", stateOf(alice.version1(bob, "SendMessage", message1("1", "", ""), "A2A-Extensions", "urn:a,urn:b")))
		assert.Equal(t, []string{"urn:a", "urn:b"}, bob.delivery().body.at("extensions").each())
		alice.version1(bob, "message/send", a2aMessage("", ""), "A2A-Version", "", "X-A2A-Extensions", "urn:c").is(200)
		assert.Equal(t, []string{"urn:c"}, bob.delivery().body.at("extensions").each())
		assert.Equal(t, "2", alice.version1(bob, "ListTasks", "{}").text("result", "totalSize"))
		events := alice.version1(bob, "SendStreamingMessage", message1("2", "", ""))
		assert.Equal(t, "TASK_STATE_COMPLETED", events.text(-1, "result", "statusUpdate", "status", "state"))

		away.heartbeat()
		waiting := later(func() result { return alice.version1(away, "SendMessage", message1("3", "", "")) })
		pass(140 * time.Second)
		away.reply("3", `,"final":true`).is(200)
		assert.Equal(t, "COMPLETED", stateOf(waiting()))
	})
}

func TestA2AListsOnlyTheCallersOwn(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob, eve := s.poller(none), s.online(none), s.poller(none)
		for _, id := range []string{"1", "2"} {
			alice.version1(bob, "SendMessage", message1(id, "", "")).is(200)
		}
		token := alice.version1(bob, "ListTasks", `{"pageSize":1}`).text("result", "nextPageToken")
		assert.Equal(t, []string{"1"}, alice.version1(bob, "ListTasks", `{"pageToken":"`+token+`"}`).at("result", "tasks").each("history", 0, "messageId"))
		for _, other := range []*peer{eve, bob} {
			assert.Equal(t, parse(`{"tasks":[],"nextPageToken":"","pageSize":50,"totalSize":0}`), other.version1(bob, "ListTasks", "{}").at("result"))
			assert.Empty(t, other.version1(bob, "ListTasks", `{"pageToken":"`+token+`"}`).at("result", "tasks").v)
		}
		alice.version1(bob, "ListTasks", `{"pageToken":"1_2_\u0000"}`).is(-32602)
		claimed := s.request(http.MethodPost, bob.path("/tasks/send?A2A-Version=1.0"), rpc("ListTasks", "{}"))
		claimed.Header.Set("X-Molt-Caller", alice.Number.String())
		s.do(claimed).is(-31401)
	})
}
