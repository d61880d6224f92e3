package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/cmd/molt/internal/proxy"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

// A gatedShop is a service behind a gate, and an agent who may spend 100 USD there.
type gatedShop struct {
	t            *testing.T
	alice, agent didOwner
	chain        string
	gate, shop   *httptest.Server
	served       atomic.Int32
}

func newGatedShop(t *testing.T, handler http.HandlerFunc, tune ...func(*http.Server)) *gatedShop {
	s := &gatedShop{t: t, alice: newDIDOwner(t, "--method=key"), agent: newDIDOwner(t, "--method=key"), gate: httptest.NewUnstartedServer(nil)}
	s.shop = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.served.Add(1)
		handler(w, r)
	}))
	t.Cleanup(s.shop.Close)
	p := proxy.Config{MaxBodyBytes: 16 << 20, ReleaseOn: []int{http.StatusConflict}, Logger: slog.New(slog.DiscardHandler)}
	var err error
	p.URL, err = url.Parse(ownURL(s.gate.Listener))
	require.NoError(t, err)
	p.Upstream, err = url.Parse(s.shop.URL)
	require.NoError(t, err)
	p.Routes, err = proxy.ParseRoutes([]string{"POST /orders order body.total USD", "GET /report report 60 USD", "GET /products/** browse free", "GET /admin admin free"})
	require.NoError(t, err)
	p.Verifier, err = aae.NewVerifier(aae.Config{Principals: []string{s.alice.did}, Resolver: did.KeyResolver{}, Revocation: revocation.SkipChecks()})
	require.NoError(t, err)
	s.gate.Config.Handler, err = proxy.New(p)
	require.NoError(t, err)
	for _, change := range tune {
		change(s.gate.Config)
	}
	s.gate.Start()
	t.Cleanup(s.gate.Close)
	s.chain, _ = s.alice.grant(t, "", s.agent, elsewhere+" --valid-for 1h --action * --deny admin --budget 100 --currency USD --resource "+p.URL.String()+"/**")
	return s
}

func (s *gatedShop) args(verb, path string, flags ...string) []string {
	return append([]string{"gate", verb, "--key", s.agent.key, "--chain", s.chain, s.gate.URL + path}, flags...)
}

func (s *gatedShop) call(path string, flags ...string) outcome {
	return molt(s.t, s.args("request", path, flags...)...)
}

func (s *gatedShop) order(total string) outcome {
	return s.call("/orders", "-d", `{"total":`+total+`}`)
}

// signed returns a request with the headers of "molt gate headers".
func (s *gatedShop) signed(method, path, body string) *http.Request {
	r, err := http.NewRequestWithContext(s.t.Context(), method, s.gate.URL+path, strings.NewReader(body))
	require.NoError(s.t, err)
	for line := range strings.Lines(moltOK(s.t, s.args("headers", path, "-X", method, "-d", body)...)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ": ")
		r.Header.Add(name, value)
	}
	return r
}

func (s *gatedShop) do(r *http.Request) (status int, body string) {
	answer, err := s.gate.Client().Do(r)
	require.NoError(s.t, err)
	defer answer.Body.Close()
	text, err := io.ReadAll(answer.Body)
	require.NoError(s.t, err)
	return answer.StatusCode, string(text)
}

func TestTheGatePassesOnOnlyWhatIsAllowed(t *testing.T) {
	s := newGatedShop(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprint(w, r.Method, " ", r.RequestURI, " ", string(body), " ", r.Header.Get("Aae-Amount"), r.Header.Get("Aae-Currency"))
	})
	assert.Equal(t, outcome{0, `POST /orders {"total":40} 40USD`, ""}, s.order("40"))
	assert.Equal(t, outcome{0, "GET /products/a%3Ab?q=1  ", ""}, s.call("/products/a%3Ab?q=1"))
	assert.Zero(t, s.call("/report").status)

	for want, got := range map[string]outcome{
		`denied:limit_exceeded by constraints.limits.totalBudget "100"`: s.order("0.01"),
		"denied:malformed: body.total: must be the amount in USD":       s.call("/orders", "-d", "{}"),
		"denied:action_explicitly_denied":                               s.call("/admin"),
		"the gate has no route":                                         s.call("/report", "-X", "HEADS"),
	} {
		assert.Equal(t, 1, got.status)
		assert.Contains(t, got.stderr, want)
	}
	for _, rest := range []string{"../report", "%2e%2e/report", "%252e%252e/report", "a%2F..%2F..%2Freport", "a%2Fb", "..;/report", "..%5Creport", "/a", "..%20/report", "a%00"} {
		assert.Contains(t, s.call("/products/"+rest).stderr, "denied:malformed: the path must", rest)
	}
	bare := s.signed(http.MethodGet, "/products/a", "")
	bare.Header = nil
	_, body := s.do(bare)
	assert.Contains(t, body, "denied:credential_missing")
	assert.EqualValues(t, 3, s.served.Load())
}

func TestTheServiceSeesOnlyTheGatesWord(t *testing.T) {
	s := newGatedShop(t, func(w http.ResponseWriter, r *http.Request) { _ = r.Header.Write(w) })
	r := s.signed(http.MethodGet, "/products/a", "")
	for _, name := range []string{
		"Aae-Holder", "Aae_Principal", "Aae-Amount", "Aae.Amount", "X-Original-Url", "X-Http-Method-Override", "Upgrade",
		"X-Forwarded-For", "X_Forwarded_Host", "X-Forwarded-Uri", "Content_Type", "Content_Encoding",
	} {
		r.Header.Set(name, "forged")
	}
	r.Header.Set("Connection", "Upgrade, Aae-Action")
	r.Header.Set("Api_key", "kept")
	r.Host = "forged.example"
	status, seen := s.do(r)
	require.Equal(t, http.StatusOK, status)
	assert.NotContains(t, seen, "forged")
	assert.NotContains(t, seen, "Aae-Proof")
	assert.Contains(t, seen, "kept")
	assert.Contains(t, seen, "Aae-Action: browse\r\nAae-Holder: "+s.agent.did+"\r\nAae-Principal: "+s.alice.did)

	_, again := s.do(r)
	assert.Contains(t, again, "denied:holder_binding_mismatch", "the headers are good once")
}

func TestAChunkedBodyArrivesWithItsLengthAndNoTrailer(t *testing.T) {
	s := newGatedShop(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprint(w, r.ContentLength, " ", string(body), " ", len(r.Trailer))
	})
	r := s.signed(http.MethodPost, "/orders", `{"total":1}`)
	r.ContentLength, r.Trailer = -1, http.Header{"Aae-Amount": {"99"}}
	_, seen := s.do(r)
	assert.Equal(t, `11 {"total":1} 0`, seen)
}

func TestMoneyComesBackOnlyIfTheServiceDidNothing(t *testing.T) {
	s := newGatedShop(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.Header.Get("Aae-Amount") {
		case "100":
			w.WriteHeader(http.StatusConflict)
		case "30":
			w.WriteHeader(http.StatusInternalServerError)
		case "60":
			panic(http.ErrAbortHandler)
		}
	})
	assert.Contains(t, s.order("100").stderr, "the answer is 409")
	assert.Contains(t, s.order("30").stderr, "the answer is 500")
	assert.Contains(t, s.call("/report").stdout, "the request counts")
	assert.EqualValues(t, 3, s.served.Load(), "not even a GET is sent twice")
	assert.Contains(t, s.order("10.01").stderr, "totalBudget")

	s.shop.Close()
	for range 2 {
		got := s.order("10")
		assert.Equal(t, outcome{1, "the service cannot be reached, and nothing was charged\n", "molt: the answer is 502 Bad Gateway\n"}, got)
	}
}

func TestACallerWhoLeavesStillPays(t *testing.T) {
	ctx, leave := context.WithCancel(t.Context())
	s := newGatedShop(t, func(_ http.ResponseWriter, r *http.Request) {
		leave()
		<-r.Context().Done()
	})
	assert.Equal(t, 1, run(ctx, s.args("request", "/report"), nil, io.Discard, io.Discard))
	s.shop.Close() // It waits until the gate has hung up.
	assert.Contains(t, s.call("/report").stderr, "totalBudget")
}

func TestAStreamOutlastsTheServersLimit(t *testing.T) {
	const limit = 300 * time.Millisecond
	received := make(chan struct{})
	s := newGatedShop(t, func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, "first")
		_ = http.NewResponseController(w).Flush()
		<-received
		time.Sleep(limit)
		fmt.Fprintln(w, "second")
	}, func(server *http.Server) { server.WriteTimeout = limit })
	printed, stdout := io.Pipe()
	go func() {
		status := run(t.Context(), s.args("request", "/report"), nil, stdout, stdout)
		fmt.Fprint(stdout, "exit ", status)
		_ = stdout.Close()
	}()
	lines := bufio.NewReader(printed)
	first, _ := lines.ReadString('\n')
	close(received)
	rest, err := io.ReadAll(lines)
	require.NoError(t, err)
	assert.Equal(t, []string{"first\n", "second\nexit 0"}, []string{first, string(rest)})
}

func TestAServiceMayAnswerBeforeItHasReadTheBody(t *testing.T) {
	s := newGatedShop(t, func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		_ = control.EnableFullDuplex()
		_ = control.Flush()
		n, _ := io.Copy(io.Discard, r.Body)
		time.Sleep(100 * time.Millisecond) // A gate that trips over the body's end hangs up by now.
		fmt.Fprint(w, n)
	})
	body := `{"total":1}` + strings.Repeat(" ", 8<<20)
	status, answer := s.do(s.signed(http.MethodPost, "/orders", body))
	assert.Equal(t, []any{http.StatusOK, fmt.Sprint(len(body))}, []any{status, answer})
}

func TestARequestReportsWhatWentWrong(t *testing.T) {
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the redirect was followed") }))
	defer other.Close()
	s := newGatedShop(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/products/moved" {
			http.Redirect(w, r, other.URL, http.StatusTemporaryRedirect)
			return
		}
		fmt.Fprint(w, "half")
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	})
	for path, want := range map[string]string{"/products/moved": "no redirect is followed", "/products/cut": "broke off"} {
		got := s.call(path)
		assert.Equal(t, 1, got.status)
		assert.Contains(t, got.stderr, want)
	}
	for _, flags := range [][]string{{"-H", "Accept"}, {"-H", "A: b\nC: d"}, {"-H", "host: other"}, {"-d", "1", "-d", "2"}, {"-X", ""}} {
		assert.Equal(t, 2, s.call("/report", flags...).status, flags)
	}
	assertRefused(t, "not the key of the chain's holder", "gate", "request", "--key", s.alice.key, "--chain", s.chain, s.gate.URL)
}

func TestAGateWithoutAJurisdictionIsExplained(t *testing.T) {
	s := newGatedShop(t, func(http.ResponseWriter, *http.Request) {})
	terms := tempFile(t, "terms.yaml", shopperTerms(t, "shop/*", "order"))
	s.chain, _ = s.alice.grant(t, "", s.agent, elsewhere+" --valid-for 1h --envelope "+terms)
	assert.Regexp(t, "jurisdiction_mismatch.*as --jurisdiction", s.order("1").stderr)
}
