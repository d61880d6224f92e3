package carrier_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// These tests run on the memory store, in synctest's time and with no sockets.
// The e2e module holds the contract that all stores share.

func TestMain(m *testing.M) { testenv.Main(m) }

// A network is a transport that hands each request to the handler of its host.
type network struct{ hosts sync.Map }

type pipeResponse struct {
	*io.PipeWriter
	header  http.Header
	once    sync.Once
	started chan *http.Response
	body    io.ReadCloser
}

func (w *pipeResponse) Header() http.Header { return w.header }

func (w *pipeResponse) WriteHeader(status int) {
	w.once.Do(func() { w.started <- &http.Response{StatusCode: status, Header: w.header.Clone(), Body: w.body} })
}

func (w *pipeResponse) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	return w.PipeWriter.Write(p)
}

func (n *network) RoundTrip(r *http.Request) (*http.Response, error) {
	handler, ok := n.hosts.Load(r.URL.Host)
	if !ok {
		return nil, errors.New("no such host")
	}
	in := r.Clone(r.Context())
	in.RemoteAddr, in.RequestURI, in.Body = cmp.Or(r.RemoteAddr, "192.0.2.1:1"), r.URL.RequestURI(), cmp.Or[io.ReadCloser](r.Body, http.NoBody)
	reader, writer := io.Pipe()
	w := &pipeResponse{PipeWriter: writer, header: http.Header{}, started: make(chan *http.Response, 1), body: reader}
	context.AfterFunc(r.Context(), func() { writer.CloseWithError(r.Context().Err()) })
	go func() {
		handler.(http.Handler).ServeHTTP(w, in)
		w.WriteHeader(http.StatusOK)
		writer.CloseWithError(r.Context().Err())
	}()
	select {
	case resp := <-w.started:
		return resp, nil
	case <-r.Context().Done():
		return nil, r.Context().Err()
	}
}

// A site is a running carrier.
type site struct {
	*carrier.Carrier
	t    *testing.T
	net  *network
	cfg  carrier.Config
	stop func()
}

var rootKey = moltprotocol.GenerateKey()

func config(domain string) carrier.Config {
	key := moltprotocol.GenerateKey()
	certificate, err := certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: domain, CarrierKey: key.PublicKey(), Issuer: "root.example", IssuedAt: time.Now(), ExpiresAt: time.Now().Add(1000 * time.Hour),
	}, rootKey)
	if err != nil {
		panic(err)
	}
	return carrier.Config{
		Key: key, Certificate: certificate, Root: certchain.Root{Issuer: "root.example", Key: rootKey.PublicKey()},
		CallBase: "http://" + domain + "/call", Store: carrier.NewMemoryStore(), Nations: []carrier.Nation{{Code: "SOLR"}}, NoRateLimit: true,
	}
}

// scene runs f with a carrier, whose Config adjust may change.
func scene(t *testing.T, adjust func(*carrier.Config), f func(t *testing.T, s *site)) {
	synctest.Test(t, func(t *testing.T) {
		cfg := config("alpha.example")
		if adjust != nil {
			adjust(&cfg)
		}
		f(t, new(network).start(t, cfg))
	})
}

func (n *network) start(t *testing.T, cfg carrier.Config) *site {
	cfg.HTTPClient = &http.Client{Transport: n}
	c, err := carrier.New(cfg)
	require.NoError(t, err)
	n.hosts.Store(strings.Split(cfg.CallBase, "/")[2], c)
	ctx, cancel := context.WithCancel(t.Context())
	go func() { assert.NoError(t, c.Run(ctx)) }()
	return &site{c, t, n, cfg, cancel}
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// A peer is an agent, with a webhook that verifies and records what it gets.
type peer struct {
	*moltsim.Profile
	s *site

	mu     sync.Mutex
	got    []delivery
	answer http.HandlerFunc
}

type delivery struct {
	moltprotocol.Identity
	header http.Header
	body   doc
	raw    string
}

// poller enrols an agent with the policy public, unless settings name another.
func (s *site) poller(settings carrier.Settings) *peer {
	settings.Policy = cmp.Or(settings.Policy, moltprotocol.PolicyPublic)
	sim, err := s.Enroll(s.t.Context(), s.cfg.Nations[0].Code, settings)
	require.NoError(s.t, err)
	return s.adopt(sim)
}

func (s *site) adopt(sim *moltsim.Profile) *peer {
	p := &peer{Profile: sim, s: s}
	p.answers(http.StatusOK, `{"message":{"parts":[{"type":"text","text":"Got it."}]}}`)
	s.net.hosts.Store(strings.ToLower(sim.Number.String()), p)
	return p
}

// online is poller for an agent that has a webhook and has sent a heartbeat.
func (s *site) online(settings carrier.Settings) *peer {
	p := s.poller(settings)
	p.set(func(s *carrier.Settings) { s.Webhook = p.webhook() })
	p.heartbeat()
	return p
}

func (p *peer) webhook() string {
	return "http://" + strings.ToLower(p.Number.String()) + "/hook?secret"
}

func (p *peer) set(change func(*carrier.Settings)) {
	require.NoError(p.s.t, p.s.Update(p.s.t.Context(), p.Number, change))
}

func (p *peer) handles(answer http.HandlerFunc) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.answer = answer
}

func (p *peer) answers(status int, body string) {
	p.handles(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	})
}

func (p *peer) hangs() {
	p.handles(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
}

func (p *peer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	id, err := moltprotocol.VerifyDelivery(r.Header, body, moltprotocol.Receiver{Number: p.Number, Carrier: p.Carrier, CarrierKey: p.CarrierKey}, p.s.now())
	assert.NoError(p.s.t, err)
	p.mu.Lock()
	p.got = append(p.got, delivery{id, r.Header, parse(string(body)), string(body)})
	answer := p.answer
	p.mu.Unlock()
	answer(w, r)
}

func (s *site) now() time.Time {
	if s.cfg.Clock != nil {
		return s.cfg.Clock()
	}
	return time.Now()
}

// deliveries returns those since it was last called.
func (p *peer) deliveries() (got []delivery) {
	synctest.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	got, p.got = p.got, nil
	return got
}

func (p *peer) delivery() delivery {
	p.s.t.Helper()
	got := p.deliveries()
	require.Len(p.s.t, got, 1)
	return got[0]
}

func (s *site) request(method, path, body string) *http.Request {
	if !strings.HasPrefix(path, "http") {
		path = s.cfg.CallBase + path
	}
	r, err := http.NewRequestWithContext(s.t.Context(), method, path, strings.NewReader(body))
	require.NoError(s.t, err)
	return r
}

func (p *peer) path(route string) string { return "/" + p.Number.String() + route }

func (p *peer) signed(method string, to *peer, route, body string) *http.Request {
	r := p.s.request(method, to.path(route), body)
	signed := moltprotocol.Request{Method: method, Path: r.URL.EscapedPath(), Target: to.Number, Body: []byte(body)}
	require.NoError(p.s.t, moltprotocol.SignRequest(r.Header, signed, moltprotocol.Stamp{Caller: p.Number, Time: p.s.now()}, p.PrivateKey))
	return r
}

func (p *peer) post(to *peer, route, body string) result {
	return p.s.do(p.signed(http.MethodPost, to, route, body))
}
func (p *peer) get(to *peer, route string) result {
	return p.s.do(p.signed(http.MethodGet, to, route, ""))
}
func (p *peer) send(to *peer, body string) result { return p.post(to, "/tasks/send", body) }
func (p *peer) heartbeat()                        { p.post(p, "/presence/heartbeat", "").is(200) }
func (p *peer) inbox() doc                        { return p.get(p, "/tasks").is(200).at("tasks") }

func (p *peer) reply(id, extra string) result {
	return p.post(p, "/tasks/"+id+"/reply", `{"message":{"parts":[{"type":"text","text":"reply"}]}`+extra+`}`)
}

func (s *site) anonymous(to *peer, body string) result {
	return s.do(s.request(http.MethodPost, to.path("/tasks/send"), body))
}

// A result is an answer. In an event stream, its doc is the list of the frames' data.
type result struct {
	doc
	t      *testing.T
	status int
	header http.Header
	raw    string
}

func (s *site) do(r *http.Request) result {
	r = r.Clone(r.Context())
	if r.GetBody != nil {
		r.Body, _ = r.GetBody()
	}
	resp, err := s.net.RoundTrip(r)
	require.NoError(s.t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(s.t, err)
	text := string(body)
	if resp.Header.Get("Content-Type") == "text/event-stream" {
		var frames []string
		for line := range strings.Lines(text) {
			if data, ok := strings.CutPrefix(line, "data: "); ok {
				frames = append(frames, data)
			}
		}
		text = "[" + strings.Join(frames, ",") + "]"
	}
	return result{parse(text), s.t, resp.StatusCode, resp.Header, string(body)}
}

// later runs a request that waits, and returns how to get its result.
func later(request func() result) func() result {
	done := make(chan result, 1)
	go func() { done <- request() }()
	synctest.Wait()
	return func() result { return <-done }
}

// code is the error's code, or else the HTTP status.
func (r result) code() int {
	if code, ok := r.at("error", "code").v.(float64); ok {
		return int(code)
	}
	return r.status
}

func (r result) is(code int) result {
	r.t.Helper()
	require.Equal(r.t, code, r.code(), r.raw)
	return r
}

func (r result) task() string { return cmp.Or(r.text("error", "data", "task_id"), r.text("id")) }

// A doc is decoded JSON.
type doc struct{ v any }

func parse(text string) (d doc) {
	_ = json.Unmarshal([]byte(text), &d.v)
	return d
}

// at follows names and positions, which count from the end if negative.
func (d doc) at(path ...any) doc {
	for _, step := range path {
		object, _ := d.v.(map[string]any)
		list, _ := d.v.([]any)
		d.v = object[fmt.Sprint(step)]
		if i, ok := step.(int); ok && -len(list) <= i && i < len(list) {
			d.v = list[(i+len(list))%len(list)]
		}
	}
	return d
}

func (d doc) text(path ...any) string {
	if v := d.at(path...).v; v != nil {
		return fmt.Sprint(v)
	}
	return ""
}

// each gives the text at a path in every element.
func (d doc) each(path ...any) (texts []string) {
	list, _ := d.v.([]any)
	for _, v := range list {
		texts = append(texts, doc{v}.text(path...))
	}
	return texts
}

// task builds a body. Its metadata and extra are further members, each with a leading comma.
func task(id, intent, text, metadata, extra string) string {
	return fmt.Sprintf(`{"id":%q,"message":{"parts":[{"type":"text","text":%q}]},"metadata":{"molt.intent":%q%s}%s}`, id, text, intent, metadata, extra)
}

func text(id string) string { return task(id, "text", "text "+id, "", "") }

func turn(id, session string) string {
	return task(id, "call", "turn "+id, "", `,"sessionId":`+strconv.Quote(session))
}
