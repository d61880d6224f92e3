package aae_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
)

const hotelURL = "https://hotel.example"

func callOf(r *http.Request, body []byte) (aae.Call, error) {
	return aae.Call{Action: strings.TrimPrefix(r.URL.Path, "/"), Amount: aae.Amount(body)}, nil
}

// echo answers with the holder, if there is a grant, and the body.
var echo = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	if grant, ok := aae.FromContext(r.Context()); ok {
		fmt.Fprint(w, grant.Holder, " ")
	}
	_, _ = io.Copy(w, r.Body)
})

func (w *world) gate(edits ...func(*aae.GateConfig)) http.Handler {
	c := aae.GateConfig{Verifier: w.verifier(), Call: callOf, URL: hotelURL}
	for _, edit := range edits {
		edit(&c)
	}
	g, err := aae.NewGate(c)
	require.NoError(w.t, err)
	return g.Middleware(echo)
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// headers returns those that a transport for base adds to a POST.
func (w *world) headers(h *holder, base, url, body string) (header http.Header) {
	transport, err := aae.NewTransport(aae.TransportConfig{
		URL: base, Credentials: h.chain, Signer: h.Signer, Clock: w.clock,
		Base: roundTripFunc(func(r *http.Request) (*http.Response, error) {
			header = r.Header
			return &http.Response{Body: http.NoBody}, nil
		}),
	})
	require.NoError(w.t, err)
	r := httptest.NewRequest(http.MethodPost, url, strings.NewReader(body))
	resp, err := transport.RoundTrip(r)
	require.NoError(w.t, err)
	resp.Body.Close()
	assert.Empty(w.t, r.Header, "the caller's request is left alone")
	return header
}

func serve(h http.Handler, method, target, body string, header http.Header) *httptest.ResponseRecorder {
	r, w := httptest.NewRequest(method, target, strings.NewReader(body)), httptest.NewRecorder()
	r.Header = header.Clone()
	h.ServeHTTP(w, r)
	return w
}

func denied(t *testing.T, w *httptest.ResponseRecorder, status int, reason aae.Reason) {
	t.Helper()
	var d aae.Decision
	require.NoError(t, json.Unmarshal(w.Body.Bytes(), &d), w.Body.String())
	assert.Equal(t, []any{status, reason}, []any{w.Code, d.Reason})
}

func TestGateAndTransportOverHTTP(t *testing.T) {
	w := newWorld(t)
	h := w.grant(w.grant(w.top(), func(c *aae.Terms) { c.Constraints.Limits.AutonomousThreshold = "100" }))
	elsewhere := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, len(r.Header["Aae-Credential"])+len(r.Header["Aae-Proof"]))
	}))
	defer elsewhere.Close()
	mux := http.NewServeMux()
	server := httptest.NewServer(mux)
	defer server.Close()
	mux.Handle("/api/", http.StripPrefix("/api", w.gate(func(c *aae.GateConfig) { c.URL = server.URL + "/" })))
	mux.Handle("/old", http.RedirectHandler("/api/book", http.StatusTemporaryRedirect))
	mux.Handle("/away", http.RedirectHandler(elsewhere.URL, http.StatusTemporaryRedirect))

	transport, err := aae.NewTransport(aae.TransportConfig{URL: server.URL, Credentials: h.chain, Signer: h.Signer, Clock: w.clock})
	require.NoError(t, err)
	for _, c := range [][3]string{
		{"/api/book?night=1", "100", "200 " + h.DID() + " 100"},
		{"/api/read/caf%C3%A9", "", "200 " + h.DID() + " "},
		{"/old", "7", "200 " + h.DID() + " 7"},
		{"/away", "7", "200 0"},
		{"/api/book", "101", `403 {"reason":"denied:limit_exceeded","requires":"step_up","rule":"constraints.limits.autonomousThreshold","value":"100"}` + "\n"},
	} {
		resp, err := (&http.Client{Transport: transport}).Post(server.URL+c[0], "text/plain", strings.NewReader(c[1]))
		require.NoError(t, err)
		body, err := io.ReadAll(resp.Body)
		require.NoError(t, err)
		resp.Body.Close()
		assert.Equal(t, c[2], fmt.Sprint(resp.StatusCode, " ", string(body)))
	}
}

func TestAProofFitsOneRequestOnce(t *testing.T) {
	w := newWorld(t)
	h, gate := w.grant(w.top()), w.gate()
	header := w.headers(h, hotelURL, "https://HOTEL.example:443/book", "5")
	sameHolder := w.grant(w.top(), func(c *aae.Terms) { c.Validity.HolderBinding = h.DID() })
	swapped, unsigned, twice := header.Clone(), header.Clone(), header.Clone()
	swapped["Aae-Credential"] = w.headers(sameHolder, hotelURL, hotelURL+"/book", "5")["Aae-Credential"]
	unsigned.Del("Aae-Proof")
	twice.Add("Aae-Proof", header.Get("Aae-Proof"))
	for _, got := range []*httptest.ResponseRecorder{
		serve(gate, "PUT", "/book", "5", header),
		serve(gate, "POST", "/read/a", "5", header),
		serve(gate, "POST", "/book?suite", "5", header),
		serve(gate, "POST", "/book", "6", header),
		serve(gate, "POST", "/book", "5", swapped),
		serve(gate, "POST", "/book", "5", unsigned),
		serve(gate, "POST", "/book", "5", twice),
		serve(gate, "POST", "https://shop.example/book", "5", w.headers(h, "https://shop.example", "https://shop.example/book", "5")),
		serve(gate, "POST", "/book", "5", w.headers(&holder{Signer: w.signer(), chain: h.chain}, hotelURL, hotelURL+"/book", "5")),
	} {
		denied(t, got, 403, aae.HolderBindingMismatch)
	}
	for _, w.now = range []time.Time{noon.Add(-61 * time.Second), noon.Add(61 * time.Second)} {
		denied(t, serve(gate, "POST", "/book", "5", header), 403, aae.HolderBindingMismatch)
	}
	w.now = noon.Add(-time.Minute)
	assert.Equal(t, 200, serve(gate, "POST", "/book", "5", header).Code)
	w.now = noon.Add(time.Minute)
	denied(t, serve(gate, "POST", "/book", "5", header), 403, aae.HolderBindingMismatch)

	down := w.gate(func(c *aae.GateConfig) {
		c.Verifier = w.verifier(func(c *aae.Config) { c.State = brokenState{errDown} })
	})
	got := serve(down, "POST", "/book", "5", header)
	denied(t, got, 503, aae.Unavailable)
	assert.NotContains(t, got.Body.String(), errDown.Error())
}

func TestBehindAProxy(t *testing.T) {
	w := newWorld(t)
	h := w.grant(w.grant(w.top()))
	header := w.headers(h, hotelURL+"/v1", hotelURL+"/v1/book", "")
	header.Set("Aae-Credential", strings.Join(header["Aae-Credential"], ", "))
	assert.Equal(t, 200, serve(w.gate(func(c *aae.GateConfig) { c.URL += "/v1" }), "POST", "/book", "", header).Code)
	// The proxy hands on both "/v1" and "/v1/" as "/".
	root := w.gate(func(c *aae.GateConfig) {
		c.URL += "/v1"
		c.Call = func(*http.Request, []byte) (aae.Call, error) { return aae.Call{Action: "book"}, nil }
	})
	for _, c := range [][3]string{{"", "/", "200"}, {"/", "/", "200"}, {"?a", "/?a", "200"}, {"?a", "/?b", "403"}, {"/a", "/a/", "403"}} {
		assert.Equal(t, c[2], fmt.Sprint(serve(root, "POST", c[1], "", w.headers(h, hotelURL+"/v1", hotelURL+"/v1"+c[0], "")).Code), c)
	}
	for _, other := range []string{hotelURL + "/v10", hotelURL + ".example/v1", "http://hotel.example/v1"} {
		assert.Empty(t, w.headers(h, hotelURL+"/v1", other, ""), other)
	}
}

func TestAProvenCallerWithTheCallInTheBody(t *testing.T) {
	w := newWorld(t)
	h := w.grant(w.top())
	caller := h
	gate := w.gate(func(c *aae.GateConfig) {
		c.URL, c.Presenter = "", func(_ *http.Request, key ed25519.PublicKey) bool { return caller.owns(key) }
		c.Call = func(r *http.Request, _ []byte) (call aae.Call, err error) {
			return call, json.NewDecoder(r.Body).Decode(&call)
		}
		c.Deny = func(w http.ResponseWriter, _ *http.Request, d *aae.Denial) { fmt.Fprint(w, d.Reason) }
	})
	body, err := json.MarshalIndent(aae.Call{Credentials: h.chain, Action: "book", Amount: "1.50"}, "", " ")
	require.NoError(t, err)
	assert.Equal(t, h.DID()+" "+string(body), serve(gate, "POST", "/", string(body), nil).Body.String())
	assert.Equal(t, "denied:malformed", serve(gate, "POST", "/", "{", nil).Body.String())
	caller = w.top()
	assert.Equal(t, "denied:holder_binding_mismatch", serve(gate, "POST", "/", string(body), nil).Body.String())
}

func TestBadRequests(t *testing.T) {
	w := newWorld(t)
	gate := w.gate(func(c *aae.GateConfig) { c.MaxBodyBytes = 3 })
	denied(t, serve(gate, "POST", "/book", "123", nil), 403, aae.CredentialMissing)
	denied(t, serve(gate, "POST", "/book", "1234", nil), 413, aae.Malformed)
	denied(t, serve(gate, "POST", "/book", "", http.Header{"Aae-Credential": {"!"}}), 400, aae.Malformed)
	denied(t, serve(gate, "POST", "/book", "", http.Header{"Aae-Credential": {strings.Repeat("e30,", 10_000)}}), 403, aae.DelegationInvalid)
	denied(t, serve(new(aae.Gate).Middleware(echo), "POST", "/book", "", nil), 503, aae.Unavailable)
	for _, body := range []io.Reader{http.NoBody, iotest.ErrReader(errDown)} {
		denied(t, serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			r.Body = io.NopCloser(body)
			gate.ServeHTTP(w, r)
		}), "POST", "/book", "1", nil), 400, aae.Malformed)
	}
	for want, h := range map[string]*holder{
		`permits \"cancel\"`: w.grant(w.grant(w.top()), func(c *aae.Terms) { c.Mandate.AllowedActions = []string{"cancel"} }),
		"at most a day":      w.grant(w.top(), func(c *aae.Terms) { c.Validity.ExpiresAt = noon.AddDate(0, 0, 2) }),
	} {
		assert.Contains(t, serve(gate, "POST", "/book", "", w.headers(h, hotelURL, hotelURL+"/book", "")).Body.String(), want)
	}
}

func TestAnAdvisoryGateRecordsAndLetsThrough(t *testing.T) {
	w := newWorld(t)
	h := w.grant(w.top())
	var (
		log     bytes.Buffer
		reasons []aae.Reason
	)
	gate := w.gate(func(c *aae.GateConfig) {
		c.Advisory, c.MaxBodyBytes, c.Logger = true, 3, slog.New(slog.NewTextHandler(&log, nil))
		c.Record = func(_ *http.Request, grant *aae.Grant, err error) {
			assert.Equal(t, err == nil, grant != nil)
			reasons = append(reasons, aae.ReasonOf(err))
		}
	})
	for _, c := range [][3]string{{"/book", "1", h.DID() + " 1"}, {"/cancel", "2", "2"}, {"/book", "123456789", "123456789"}} {
		assert.Equal(t, c[2], serve(gate, "POST", c[0], c[1], w.headers(h, hotelURL, hotelURL+c[0], c[1])).Body.String())
	}
	assert.Equal(t, []aae.Reason{aae.Allowed, aae.ActionNotPermitted, aae.Malformed}, reasons)
	assert.Contains(t, log.String(), "reason=denied:action_not_permitted enforced=false")
}

func TestAnAdvisoryGateSpendsNothing(t *testing.T) {
	for _, advisoryFirst := range []bool{true, false} {
		w := newWorld(t)
		h, v := w.grant(w.top(), singleUse(true), hourly(1), budget("5")), w.verifier()
		var advice []aae.Reason
		newGate := func(advisory bool) *aae.Gate {
			gate, err := aae.NewGate(aae.GateConfig{
				Verifier: v, URL: hotelURL, Advisory: advisory,
				Call: func(*http.Request, []byte) (aae.Call, error) {
					return aae.Call{Action: "book", Amount: "5", Currency: "USD", Reserve: true}, nil
				},
				Record: func(_ *http.Request, _ *aae.Grant, err error) { advice = append(advice, aae.ReasonOf(err)) },
			})
			require.NoError(t, err)
			return gate
		}
		header := w.headers(h, hotelURL, hotelURL+"/book", "")
		serve(newGate(true).Middleware(echo), "POST", "/book", "", header)
		both := newGate(advisoryFirst).Middleware(newGate(!advisoryFirst).Middleware(echo))
		assert.Equal(t, 200, serve(both, "POST", "/book", "", header).Code)
		assert.Equal(t, []aae.Reason{aae.Allowed, aae.Allowed}, advice[:2])
		expect(t, aae.AlreadyUsed, h.pay(v, "0"))
	}
}

func TestGateAndTransportRefuseGaps(t *testing.T) {
	w := newWorld(t)
	for want, edit := range map[string]func(*aae.GateConfig){
		"Verifier":      func(c *aae.GateConfig) { c.Verifier = nil },
		"Call":          func(c *aae.GateConfig) { c.Call = nil },
		"either":        func(c *aae.GateConfig) { c.URL = "" },
		"must be a URL": func(c *aae.GateConfig) { c.URL = "hotel.example" },
		"advisory":      func(c *aae.GateConfig) { c.Advisory = true },
		"negative":      func(c *aae.GateConfig) { c.MaxBodyBytes = -1 },
	} {
		c := aae.GateConfig{Verifier: w.verifier(), Call: callOf, URL: hotelURL}
		edit(&c)
		_, err := aae.NewGate(c)
		assert.ErrorContains(t, err, want)
	}
	for want, c := range map[string]aae.TransportConfig{
		"must be a URL":  {},
		"1 to 8":         {URL: hotelURL},
		"credentials[0]": {URL: hotelURL, Credentials: []json.RawMessage{[]byte("{")}},
	} {
		_, err := aae.NewTransport(c)
		assert.ErrorContains(t, err, want)
	}
	transport, err := aae.NewTransport(aae.TransportConfig{URL: hotelURL, Credentials: w.grant(w.top()).chain, Signer: w.principal, Base: roundTripFunc(nil)})
	require.NoError(t, err)
	for _, rt := range []*aae.Transport{transport, {}} {
		_, err = rt.RoundTrip(httptest.NewRequest(http.MethodPost, hotelURL, iotest.ErrReader(errDown))) //nolint:bodyclose // there is no response
		assert.Error(t, err)
	}
}

func FuzzGateHeaders(f *testing.F) {
	f.Add("e30", "1774440000."+strings.Repeat("0", 32)+"."+strings.Repeat("A", 86))
	f.Fuzz(func(t *testing.T, credential, proof string) {
		w := newWorld(t)
		gate := w.gate()
		assert.NotEqual(t, 200, serve(gate, "POST", "/book", "", http.Header{"Aae-Credential": {credential}, "Aae-Proof": {proof}}).Code)
		header := w.headers(w.grant(w.top()), hotelURL, hotelURL+"/book", "")
		header.Set("Aae-Proof", proof)
		assert.Equal(t, 403, serve(gate, "POST", "/book", "", header).Code)
	})
}

// A target that is no path would run on from the gate's URL into another service's.
func TestAProofForALongerURLIsNotOurs(t *testing.T) {
	w := newWorld(t)
	h := w.grant(w.top())
	for _, c := range [][2]string{{hotelURL, ".example/book"}, {hotelURL, ":8443/book"}, {hotelURL + "/v1", "0/book"}} {
		gate := w.gate(func(config *aae.GateConfig) {
			config.URL = c[0]
			config.Call = func(*http.Request, []byte) (aae.Call, error) { return aae.Call{Action: "book"}, nil }
		})
		other := c[0] + c[1]
		denied(t, serve(gate, "POST", "x:"+c[1], "", w.headers(h, other, other, "")), 403, aae.HolderBindingMismatch)
	}
}
