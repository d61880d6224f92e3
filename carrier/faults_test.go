package carrier_test

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

func endless(w http.ResponseWriter, _ *http.Request) {
	for chunk := bytes.Repeat([]byte("x"), 32<<10); ; {
		if _, err := w.Write(chunk); err != nil {
			return
		}
	}
}

func TestBadWebhookAnswers(t *testing.T) {
	var log bytes.Buffer
	scene(t, func(cfg *carrier.Config) { cfg.Logger = slog.New(slog.NewTextHandler(&log, nil)) }, func(t *testing.T, s *site) {
		s.stop()
		alice := s.poller(none)
		for _, c := range []struct {
			answer http.HandlerFunc
			code   int
			took   time.Duration
		}{
			{endless, 200, 0},
			{func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 200_000)) }, 200, 0},
			{func(w http.ResponseWriter, r *http.Request) {
				http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
			}, 502, 0},
			{func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }, 504, 30 * time.Second},
			{func(w http.ResponseWriter, r *http.Request) {
				fmt.Fprint(w, "a beginning")
				<-r.Context().Done()
			}, 200, 30 * time.Second},
		} {
			bob, start := s.online(none), time.Now()
			bob.handles(c.answer)
			got := alice.send(bob, text("1")).is(c.code)
			assert.NotContains(t, got.raw, "hook?")
			assert.Equal(t, c.took, time.Since(start))
			assert.Len(t, bob.deliveries(), 1)
			if c.code == 200 { // the webhook took the task, so it is not rung again
				assert.Equal(t, "failed", got.text("status"))
				assert.Equal(t, "answer_unreadable", got.text("metadata", "molt.reason"))
				assert.Empty(t, bob.inbox().v)
			} else {
				assert.Len(t, bob.inbox().v, 1)
			}
		}
	})
	assert.Contains(t, log.String(), "too large")
	assert.NotContains(t, log.String(), "secret")
}

type zeros struct{ read int }

func (z *zeros) Read(p []byte) (int, error) {
	z.read += len(p)
	return len(p), nil
}

func nested(depth int) string {
	return `{"message":{"parts":[{"type":"data","data":` + strings.Repeat("[", depth) + strings.Repeat("]", depth) + `}]},"metadata":{"molt.intent":"text"}}`
}

func TestBadRequests(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		full := text("1") + strings.Repeat(" ", 262144-len(text("1")))
		alice.send(bob, full).is(480)
		alice.send(bob, nested(54)).is(480)
		for _, body := range []string{
			full + " ", nested(55), "", "null", text(strings.Repeat("x", 257)), task("1", "text", "", `,"molt.caller":7`, ""),
			task("1", "text", "", "", `,"id":"2"`), task("1", "text", "", "", `,"Message":{}`), task("1", "text", "", "", `,"params":`+text("2")),
		} {
			alice.send(bob, body).is(400)
		}
		require.NoError(t, strictjson.Check([]byte(bob.get(bob, "/tasks").raw)), "a strict client can read the inbox")

		unending, r := new(zeros), s.request(http.MethodPost, bob.path("/tasks/send"), "")
		r.Body, r.GetBody, r.ContentLength = io.NopCloser(unending), nil, -1
		s.do(r).is(400)
		assert.Equal(t, 262145, unending.read)

		bob.get(bob, "/tasks/send/more").is(404)
		assert.Equal(t, "GET", bob.post(bob, "/tasks", "").is(405).header.Get("Allow"))
		s.do(s.request(http.MethodPost, "/.well-known/molt-root.json", "")).is(405)
		page := s.request(http.MethodGet, bob.path("/tasks?cursor=%00"), "")
		page.Header = bob.signed(http.MethodGet, bob, "/tasks", "").Header
		s.do(page).is(400)

		alice.send(bob, text("a/b c?")).is(480)
		alice.get(bob, "/tasks/"+url.PathEscape("a/b c?")).is(200)
	})
}

func TestAFullInboxIsPagedAndRefuses(t *testing.T) {
	scene(t, func(cfg *carrier.Config) { cfg.MaxInbox = 130 }, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		var want, got []string
		for i := range 130 {
			want = append(want, alice.send(bob, task(strconv.Itoa(i), "text", strings.Repeat("x", i/110*250_000), "", "")).is(480).task())
		}
		refused := alice.send(bob, text("over")).is(429)
		assert.Equal(t, []string{"", "inbox_full", "60"}, []string{refused.task(), refused.text("error", "data", "reason"), refused.header.Get("Retry-After")})
		assert.Equal(t, want[0], alice.send(bob, text("0")).is(480).task())

		var sizes []int
		for cursor := ""; cursor != "" || got == nil; {
			r := bob.signed(http.MethodGet, bob, "/tasks", "")
			r.URL.RawQuery = "cursor=" + cursor
			page := s.do(r).is(200)
			ids := page.at("tasks").each("id")
			got, sizes, cursor = append(got, ids...), append(sizes, len(ids)), page.text("nextCursor")
		}
		assert.Equal(t, want, got)
		assert.Equal(t, []int{100, 26, 4}, sizes)

		// A webhook is rung all the same, but its failure cannot overfill the inbox.
		s.stop()
		bob.answers(500, "")
		bob.set(func(s *carrier.Settings) { s.Webhook = bob.webhook() })
		assert.Empty(t, alice.send(bob, text("over")).is(429).task())
		bob.hangs()
		stream := alice.subscribe(bob, text("over"))
		assert.Equal(t, "failed", stream.text(-1, "status"))
		assert.Contains(t, stream.raw, ": heartbeat")
		bob.set(func(s *carrier.Settings) { s.Webhook = "" })

		bob.reply("0", "").is(200)
		alice.send(bob, text("over")).is(480)
	})
}

// oneConn is a listener that has a single connection.
type oneConn chan net.Conn

func (l oneConn) Addr() net.Addr { return &net.TCPAddr{} }
func (l oneConn) Close() error   { return nil }

func (l oneConn) Accept() (net.Conn, error) {
	if conn, ok := <-l; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func TestASlowClientIsCutOff(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		client, server := net.Pipe()
		defer client.Close()
		ln := make(oneConn, 1)
		ln <- server
		close(ln)
		go func() { _ = http.Serve(ln, s) }() // a host with no timeouts of its own
		start := time.Now()
		fmt.Fprintf(client, "POST %s HTTP/1.1\r\nHost: h\r\nContent-Length: 100\r\n\r\n{", s.poller(none).path("/tasks/send"))
		resp, err := http.ReadResponse(bufio.NewReader(client), nil)
		require.NoError(t, err)
		defer resp.Body.Close()
		assert.Equal(t, http.StatusRequestTimeout, resp.StatusCode)
		assert.Equal(t, 10*time.Second, time.Since(start))
	})
}

func TestAnyPrefixIsServed(t *testing.T) {
	scene(t, nil, func(_ *testing.T, s *site) {
		alice := s.poller(none)
		for _, host := range []http.Handler{
			http.StripPrefix("/call", s), http.StripPrefix("/call/", s),
			http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { // behind a proxy that rewrites
				r.URL.Path = "/internal" + strings.TrimPrefix(r.URL.Path, "/call")
				r.RequestURI = r.URL.Path
				s.ServeHTTP(w, r)
			}),
		} {
			s.net.hosts.Store("alpha.example", host)
			alice.heartbeat()
		}
	})
}

func TestLoopbackWebhooksNeedAnAllowance(t *testing.T) {
	var rung atomic.Bool
	webhook := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { rung.Store(true) }))
	defer webhook.Close()
	s := &site{t: t, net: new(network), cfg: config("alpha.example")}
	var err error
	s.Carrier, err = carrier.New(s.cfg)
	require.NoError(t, err)
	s.net.hosts.Store("alpha.example", s)
	bob := s.poller(carrier.Settings{Webhook: webhook.URL})
	bob.heartbeat()
	s.anonymous(bob, text("1")).is(502)
	assert.False(t, rung.Load())
}

// FuzzRequests sends any body to each route that parses one. Nothing may fail
// inside the carrier, and whatever is taken must be readable by an agent.
func FuzzRequests(f *testing.F) {
	for route, body := range []string{
		turn("1", "s"), rpc("message/send", a2aMessage(`,"contextId":"c"`, `"historyLength":1`)), nested(3), rpc("tasks/get", `{"id":"seed"}`),
		`{"message":{"parts":[{"type":"file","bytes":"aGk="}]},"metadata":{"a":1},"final":true}`, `{"url":"https://h.example"}`, `{"upgradeToken":"t"}`,
		`{"max":2,"leaseSeconds":5}`, `{"lease":"l","wait":1}`, `{"lease":"l","failed":true}`, `{"lease":"l","from":1,"pieces":[{"parts":[]}]}`,
	} {
		f.Add(uint8(route), body)
	}
	routes := []string{"/tasks/send", "", "/message", "/tasks/send", "/tasks/seed/reply", "/push", "/direct/verify",
		"/tasks/claim", "/tasks/seed/lease", "/tasks/seed/release", "/tasks/seed/pieces", "/skills"}
	f.Fuzz(func(t *testing.T, route uint8, body string) {
		scene(t, nil, func(t *testing.T, s *site) {
			s.stop()
			pass(0)
			bob := s.poller(none)
			bob.send(bob, text("seed")).is(480)
			got := bob.post(bob, routes[int(route)%len(routes)], body)
			require.NotContains(t, []int{500, -32603}, got.code())
			require.NotNil(t, got.v, got.raw)
			var inbox struct {
				Tasks []struct {
					Messages []moltprotocol.Message `json:"messages"`
				} `json:"tasks"`
			}
			require.NoError(t, strictjson.Unmarshal([]byte(bob.get(bob, "/tasks").is(200).raw), &inbox))
		})
	})
}

// FuzzWebhookAnswer has a webhook say anything, to a caller of each dialect.
func FuzzWebhookAnswer(f *testing.F) {
	f.Add(`{"result":{"status":{"state":"working"},"message":{"parts":[{"type":"data","data":{}}]},"metadata":{"molt.accept_direct":true}}}`)
	f.Add("\xff plain")
	f.Fuzz(func(t *testing.T, answer string) {
		scene(t, nil, func(t *testing.T, s *site) {
			bob := s.online(none)
			bob.answers(200, answer)
			for _, body := range []string{task("1", "text", "", `,"molt.propose_direct":true`, ""), rpc("message/send", a2aMessage("", ""))} {
				got := bob.send(bob, body)
				require.Contains(t, []int{200, 486}, got.code())
				require.NoError(t, strictjson.Check([]byte(got.raw)))
			}
		})
	})
}
