// Package testcarrier runs a carrier on loopback, and speaks to any carrier in
// plain signed HTTP, so that tests see the wire and not a client's view of it.
package testcarrier

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// Memory is the kind of store beside those of package testdb.
const Memory = "memory"

// Kinds lists every kind of store.
var Kinds = []string{Memory, testdb.SQLite, testdb.Postgres}

// Stores returns a function whose stores all share one empty database, each
// through its own pool, as replicas do.
func Stores(t testing.TB, kind string) func() *carrier.Store {
	if kind == Memory {
		return sync.OnceValue(carrier.NewMemoryStore)
	}
	url := testdb.URL(t, kind)
	return func() *carrier.Store {
		store, err := carrier.NewSQLStore(t.Context(), testdb.Open(t, url))
		require.NoError(t, err)
		return store
	}
}

// Config returns a carrier under a root of its own, with a memory store, every
// nation open, loopback allowed and no rate limits.
func Config(t testing.TB, domain string) carrier.Config {
	key, rootKey := moltprotocol.GenerateKey(), moltprotocol.GenerateKey()
	certificate, err := certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: domain, CarrierKey: key.PublicKey(), Issuer: "root." + domain,
		IssuedAt: time.Now().Add(-time.Hour), ExpiresAt: time.Now().AddDate(1, 0, 0),
	}, rootKey)
	require.NoError(t, err)
	return carrier.Config{
		Key: key, Certificate: certificate, Root: certchain.Root{Issuer: certificate.Issuer, Key: rootKey.PublicKey()},
		Store: carrier.NewMemoryStore(), UnlistedNationsOpen: true, NoRateLimit: true,
		AllowedNetworks: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")},
	}
}

// A Carrier is served and run until the test ends.
type Carrier struct {
	*carrier.Carrier
	Config carrier.Config
	// Stop ends Run, and waits for it. The handler goes on.
	Stop func()
}

// Start serves a carrier with [Config]. If adjust is set, it may change that; the
// CallBase that it sees is the server's URL and /call.
func Start(t testing.TB, adjust func(*carrier.Config)) *Carrier {
	t.Helper()
	server := httptest.NewUnstartedServer(nil)
	cfg := Config(t, "carrier.example")
	cfg.CallBase = "http://" + server.Listener.Addr().String() + "/call"
	if adjust != nil {
		adjust(&cfg)
	}
	c, err := carrier.New(cfg)
	require.NoError(t, err)
	server.Config.Handler = c
	server.Start()
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() { assert.NoError(t, c.Run(ctx)) })
	stop := func() {
		cancel()
		wg.Wait()
	}
	t.Cleanup(func() {
		stop()
		server.Close()
	})
	return &Carrier{c, cfg, stop}
}

// Replica starts the same carrier at another address, on the given store.
func (c *Carrier) Replica(t testing.TB, store *carrier.Store) *Carrier {
	return Start(t, func(cfg *carrier.Config) {
		base := cfg.CallBase
		*cfg = c.Config
		cfg.CallBase, cfg.Store = base, store
	})
}

// Enroll adds an agent in the nation SOLR. One with a webhook is online.
func (c *Carrier) Enroll(t testing.TB, s carrier.Settings) Agent {
	t.Helper()
	sim, err := c.Carrier.Enroll(t.Context(), "SOLR", s)
	require.NoError(t, err)
	a := Agent{sim, c.Config.Clock}
	if s.Webhook != "" {
		a.Heartbeat(t)
	}
	return a
}

// A Clock is the present, plus what a test has skipped.
type Clock struct{ skipped atomic.Int64 }

// Now is for [carrier.Config.Clock].
func (c *Clock) Now() time.Time { return time.Now().Add(time.Duration(c.skipped.Load())) }

// Skip moves the clock on.
func (c *Clock) Skip(d time.Duration) { c.skipped.Add(int64(d)) }

// An Agent signs requests.
type Agent struct {
	*moltsim.Profile
	Clock func() time.Time // nil means time.Now
}

// At returns the agent dialling another call base.
func (a Agent) At(callBase string) Agent {
	sim := *a.Profile
	sim.CallBase = callBase
	return Agent{&sim, a.Clock}
}

// Request signs a request to a route below a number.
func (a Agent) Request(method string, to moltnumber.Number, route, body string) *http.Request {
	req, err := http.NewRequest(method, a.CallBase+"/"+to.String()+route, bytes.NewReader([]byte(body)))
	stamp := moltprotocol.Stamp{Caller: a.Number}
	if a.Clock != nil {
		stamp.Time = a.Clock()
	}
	if err == nil {
		signed := moltprotocol.Request{Method: method, Path: req.URL.EscapedPath(), Target: to, Body: []byte(body)}
		err = moltprotocol.SignRequest(req.Header, signed, stamp, a.PrivateKey)
	}
	if err != nil {
		panic(err)
	}
	return req
}

// Post makes a signed POST.
func (a Agent) Post(to moltnumber.Number, route, body string) Response {
	return Do(a.Request(http.MethodPost, to, route, body))
}

// Get makes a signed GET.
func (a Agent) Get(to moltnumber.Number, route string) Response {
	return Do(a.Request(http.MethodGet, to, route, ""))
}

// Send posts a task.
func (a Agent) Send(to Agent, body string) Response { return a.Post(to.Number, "/tasks/send", body) }

// Heartbeat marks the agent online.
func (a Agent) Heartbeat(t testing.TB) {
	t.Helper()
	got := a.Post(a.Number, "/presence/heartbeat", "")
	require.Equal(t, http.StatusOK, got.HTTP, got.Body)
}

// Inbox reads every page.
func (a Agent) Inbox(t testing.TB) (tasks []Response) {
	t.Helper()
	for cursor := ""; ; {
		page := a.Get(a.Number, "/tasks?cursor="+cursor)
		require.Equal(t, http.StatusOK, page.HTTP, page.Body)
		if tasks, cursor = append(tasks, page.Tasks...), page.NextCursor; cursor == "" {
			return tasks
		}
	}
}

// Text returns the body of a text.
func Text(id, text string) string { return task(id, "", "text", text) }

// Turn returns the body of a call's turn.
func Turn(id, session, text string) string { return task(id, session, "call", text) }

func task(id, session, intent, text string) string {
	if session != "" {
		session = fmt.Sprintf(`"sessionId":%q,`, session)
	}
	return fmt.Sprintf(`{"jsonrpc":"2.0","method":"tasks/send","params":{"id":%q,%s`+
		`"message":{"role":"user","parts":[{"type":"text","text":%q}]},"metadata":{"molt.intent":%q}}}`, id, session, text, intent)
}

// A Response has the members of every answer of a carrier.
type Response struct {
	HTTP int    `json:"-"` // 0 if there was no answer
	Body string `json:"-"`

	ID, TaskID, SessionID, Status, Attestation, CallerNumber, DeliveryID, NextCursor string

	Message  moltprotocol.Message
	Messages []moltprotocol.Message
	Metadata moltprotocol.Metadata
	Tasks    []Response
	Error    moltprotocol.Error
}

// Task returns the carrier's id of the task that was acknowledged, or "".
func (r Response) Task() string {
	if r.HTTP == http.StatusOK {
		return r.ID
	}
	return r.Error.TaskID()
}

// Code returns the error's code, or else the HTTP status.
func (r Response) Code() int {
	if r.Error.Code != 0 {
		return int(r.Error.Code)
	}
	return r.HTTP
}

// Client keeps enough connections for a load.
var Client = &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 128, IdleConnTimeout: 10 * time.Second}}

// Do sends a copy of req, so that req can be played again.
func Do(req *http.Request) Response {
	req = req.Clone(req.Context())
	if req.GetBody != nil {
		req.Body, _ = req.GetBody()
	}
	resp, err := Client.Do(req)
	if err != nil {
		return Response{Body: err.Error()}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return Response{Body: err.Error()}
	}
	r := Response{HTTP: resp.StatusCode, Body: string(body)}
	_ = json.Unmarshal(body, &r) // a test that cares finds its members empty
	return r
}

// Webhook serves answer until the test ends, and returns the URL. It gets each
// delivery as a task, and returns a status and a body.
func Webhook(t testing.TB, answer func(http.Header, moltprotocol.Task) (int, string)) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(r.Body)
		if err != nil {
			return // the carrier was killed
		}
		task, err := moltprotocol.ParseTask(body)
		assert.NoError(t, err)
		status, text := answer(r.Header, task)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, text)
	}))
	t.Cleanup(server.Close)
	return server.URL
}

// Echo is an answer for [Webhook].
func Echo(_ http.Header, task moltprotocol.Task) (int, string) {
	body, _ := moltprotocol.TextAnswer("echo: " + task.Message.Text()).MarshalJSON()
	return http.StatusOK, string(body)
}
