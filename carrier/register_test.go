package carrier_test

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
)

// A numberRegistry keeps the rules of the stand-alone number registry.
type numberRegistry struct {
	net     *network
	skipped atomic.Int64 // is added to the time, since sleeping through a day is slow

	mu       sync.Mutex
	carriers map[string]moltprotocol.Route
	bound    map[string]string // domains by number
	nonces   map[string]bool
	writes   []time.Time
	outage   http.HandlerFunc
}

func withRegistry(t *testing.T, f func(t *testing.T, reg *numberRegistry)) {
	synctest.Test(t, func(t *testing.T) {
		reg := &numberRegistry{net: new(network), nonces: map[string]bool{}}
		reg.forget()
		reg.net.hosts.Store("registry.example", reg)
		f(t, reg)
	})
}

func (reg *numberRegistry) now() time.Time { return time.Now().Add(time.Duration(reg.skipped.Load())) }

func (reg *numberRegistry) config(domain string) carrier.Config {
	cfg := config(domain)
	cfg.Directory = carrier.HTTPDirectory{URL: "http://registry.example/", HTTPClient: &http.Client{Transport: reg.net}}
	cfg.KeepRegistered, cfg.Clock = true, reg.now
	return cfg
}

func (reg *numberRegistry) forget() {
	reg.mu.Lock()
	defer reg.mu.Unlock()
	reg.carriers, reg.bound = map[string]moltprotocol.Route{}, map[string]string{}
}

func (reg *numberRegistry) fail(outage http.HandlerFunc) {
	reg.mu.Lock()
	defer reg.mu.Unlock()
	reg.outage = outage
}

// after returns the bindings, the entries and the count of writes once some time has passed.
func (reg *numberRegistry) after(d time.Duration) (map[string]string, map[string]moltprotocol.Route, int) {
	pass(d)
	reg.mu.Lock()
	defer reg.mu.Unlock()
	return maps.Clone(reg.bound), maps.Clone(reg.carriers), len(reg.writes)
}

// binds expects exactly these agents, each at its own carrier, once some time has passed.
func (reg *numberRegistry) binds(t *testing.T, d time.Duration, agents ...*peer) {
	t.Helper()
	want := map[string]string{}
	for _, a := range agents {
		want[a.Number.String()] = a.Carrier
	}
	got, _, _ := reg.after(d)
	assert.Equal(t, want, got)
}

func (reg *numberRegistry) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	reg.mu.Lock()
	outage := reg.outage
	status, answer := 0, any(nil)
	if outage == nil {
		status, answer = reg.serve(r)
	}
	reg.mu.Unlock()
	if outage != nil {
		outage(w, r)
		return
	}
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(answer)
}

func (reg *numberRegistry) serve(r *http.Request) (int, any) {
	type object = map[string]any
	if number, ok := strings.CutPrefix(r.URL.Path, "/api/registry/lookup/"); ok && reg.bound[number] != "" {
		return 200, object{"moltNumber": number, "carrier": reg.carriers[reg.bound[number]]}
	}
	if r.URL.Path == "/api/registry/carriers" {
		route, known := reg.carriers[r.URL.Query().Get("domain")]
		if !known {
			return 200, object{"carrier": nil}
		}
		return 200, object{"carrier": object{"publicKey": route.CarrierKey, "callBaseUrl": route.CallBase, "status": "active"}}
	}
	if r.Method == http.MethodGet {
		return 404, object{"error": "Not found"}
	}

	var in struct {
		moltprotocol.Route
		MoltNumber string
		Numbers    []struct{ MoltNumber, NationCode string }
	}
	if json.NewDecoder(r.Body).Decode(&in) != nil {
		return 400, object{"error": "Bad body"}
	}
	domain, at, nonce := r.Header.Get("X-Registry-Carrier"), r.Header.Get("X-Registry-Timestamp"), r.Header.Get("X-Registry-Nonce")
	signature, _ := base64.RawURLEncoding.DecodeString(r.Header.Get("X-Registry-Signature"))
	key := cmp.Or(reg.carriers[domain].CarrierKey, in.CarrierKey)
	fresh := at == strconv.FormatInt(reg.now().Unix(), 10) && !reg.nonces[nonce]
	if !fresh || !key.Verify([]byte(strings.Join([]string{"REGISTRY", domain, at, nonce}, "\n")), signature) {
		return 403, object{"error": "Bad signature"}
	}
	reg.nonces[nonce] = true
	if n := len(reg.writes); n >= 120 && time.Since(reg.writes[n-120]) < time.Minute {
		return 429, object{"error": "Too many"}
	}
	reg.writes = append(reg.writes, time.Now())
	switch route := r.Method + " " + r.URL.Path; {
	case route == "POST /api/registry/self-register" && in.Carrier == domain:
		reg.carriers[domain] = in.Route
		for _, n := range in.Numbers {
			reg.bound[n.NationCode+n.MoltNumber[4:]] = domain
		}
		return 200, object{"ok": true, "numbersRegistered": len(in.Numbers)}
	case route == "DELETE /api/registry/bind" && cmp.Or(reg.bound[in.MoltNumber], domain) == domain:
		delete(reg.bound, in.MoltNumber)
		return 200, object{"ok": true}
	}
	return 403, object{"error": "Not yours"}
}

func answering(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func TestACarrierRegistersOnlyWhenAsked(t *testing.T) {
	withRegistry(t, func(t *testing.T, reg *numberRegistry) {
		cfg := reg.config("alpha.example")
		cfg.KeepRegistered = false
		s := reg.net.start(t, cfg)
		alice := s.poller(none)
		_, _, writes := reg.after(5 * time.Minute)
		assert.Zero(t, writes)

		require.NoError(t, s.Register(t.Context()))
		s.poller(none)
		reg.binds(t, time.Minute, alice)

		for _, directory := range []carrier.Directory{nil, carrier.StaticDirectory{}} {
			cfg.Directory, cfg.KeepRegistered = directory, true
			_, err := carrier.New(cfg)
			assert.ErrorIs(t, err, carrier.ErrMalformed)
			cfg.KeepRegistered = false
			assert.ErrorIs(t, reg.net.start(t, cfg).Register(t.Context()), carrier.ErrMalformed)
		}
	})
}

func TestRegistrationStaysCurrent(t *testing.T) {
	withRegistry(t, func(t *testing.T, reg *numberRegistry) {
		cfg := reg.config("alpha.example")
		s := reg.net.start(t, cfg)
		alice, bob, carol := s.poller(none), s.poller(none), s.poller(none)
		reg.binds(t, 2*time.Second, alice, bob, carol)
		_, entries, before := reg.after(0)
		assert.Equal(t, s.Route(), entries["alpha.example"])
		_, _, writes := reg.after(11 * time.Minute)
		assert.Equal(t, before, writes)
		reg.skipped.Add(int64(24 * time.Hour))
		_, _, writes = reg.after(time.Minute)
		assert.Equal(t, before+1, writes, "one sign of life a day")

		// Another process changes the store during an outage, and the server restarts.
		reg.fail(answering(503, ""))
		command, err := carrier.New(cfg)
		require.NoError(t, err)
		require.NoError(t, command.Retire(t.Context(), bob.Number))
		sim, err := command.Reissue(t.Context(), carol.Number)
		require.NoError(t, err)
		pass(5 * time.Minute)
		assert.Contains(t, strings.Join(s.Warnings(), "\n"), "directory")
		s.stop()
		s = reg.net.start(t, cfg)
		pass(5 * time.Minute)
		reg.fail(nil)
		carol = s.adopt(sim)
		reg.binds(t, time.Minute, alice, carol)
		assert.NotContains(t, strings.Join(s.Warnings(), "\n"), "directory")

		reg.forget()
		reg.binds(t, 11*time.Minute, alice, carol)
	})
}

func TestOnlyARegistrysWordSettlesAChange(t *testing.T) {
	for name, outage := range map[string]http.HandlerFunc{
		"a page":       answering(200, "<html>"),
		"empty JSON":   answering(200, "{}"),
		"no such site": answering(404, ""),
		"forbidden":    answering(403, ""),
		"silence":      func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		"a redirect": func(w http.ResponseWriter, r *http.Request) {
			assert.NotEqual(t, "/elsewhere", r.URL.Path)
			http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
		},
	} {
		t.Run(name, func(t *testing.T) {
			withRegistry(t, func(t *testing.T, reg *numberRegistry) {
				s := reg.net.start(t, reg.config("alpha.example"))
				alice, bob := s.poller(none), s.poller(none)
				reg.binds(t, 2*time.Second, alice, bob)
				reg.fail(outage)
				require.NoError(t, s.Retire(t.Context(), bob.Number))
				pass(5 * time.Minute)
				reg.fail(nil)
				reg.binds(t, 2*time.Minute, alice)
			})
		})
	}
}

func TestRegistrationWaitsForTheRateLimit(t *testing.T) {
	withRegistry(t, func(t *testing.T, reg *numberRegistry) {
		cfg := reg.config("alpha.example")
		cfg.KeepRegistered = false
		s := reg.net.start(t, cfg)
		var agents []*peer
		for range 400 {
			agents = append(agents, s.poller(none))
		}
		require.NoError(t, s.Register(t.Context()))
		for _, a := range agents[:130] {
			require.NoError(t, s.Retire(t.Context(), a.Number))
		}
		require.NoError(t, s.Register(t.Context()))
		reg.binds(t, 0, agents[130:]...)
	})
}

func TestTheRegistryFollowsARotation(t *testing.T) {
	withRegistry(t, func(t *testing.T, reg *numberRegistry) {
		cfg := reg.config("alpha.example")
		rotate := func() (old moltprotocol.PublicKey) {
			old = cfg.Certificate.CarrierKey
			key, certificate := moltprotocol.GenerateKey(), cfg.Certificate
			certificate.CarrierKey = key.PublicKey()
			certificate, err := certchain.IssueCarrier(certificate, rootKey)
			require.NoError(t, err)
			require.NoError(t, cfg.RotateKey(key, certificate))
			return old
		}
		filed := func(d time.Duration) moltprotocol.PublicKey {
			_, entries, _ := reg.after(d)
			return entries["alpha.example"].CarrierKey
		}
		s, lagging := reg.net.start(t, cfg), reg.net.start(t, cfg)
		pass(0)
		rotate()
		require.NoError(t, s.UseKeys(cfg))
		assert.Equal(t, cfg.Certificate.CarrierKey, filed(2*time.Second))
		alice := s.poller(none)
		reg.binds(t, 2*time.Second, alice)
		assert.ErrorContains(t, lagging.Register(t.Context()), "does not hold")
		lagging.stop()

		// The key on file is replaced and withdrawn during an outage.
		reg.fail(answering(503, ""))
		require.NoError(t, cfg.WithdrawKey(rotate()))
		require.NoError(t, s.UseKeys(cfg))
		pass(5 * time.Minute)
		reg.fail(nil)
		assert.Equal(t, cfg.Certificate.CarrierKey, filed(time.Minute))

		// Two rotations pass while nothing runs.
		s.stop()
		rotate()
		rotate()
		reg.net.start(t, cfg)
		assert.Equal(t, cfg.Certificate.CarrierKey, filed(0))
	})
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func FuzzRegistryAnswer(f *testing.F) {
	f.Add(200, `{"carrier":null,"ok":true,"numbersRegistered":0}`)
	f.Add(200, `{"carrier":{"publicKey":"","status":"active"}}`)
	f.Add(403, `{"error":["a"]}`)
	cfg := config("alpha.example")
	f.Fuzz(func(t *testing.T, status int, body string) {
		if status < 200 || status > 599 || status == http.StatusTooManyRequests {
			t.Skip()
		}
		cfg.Directory = carrier.HTTPDirectory{URL: "http://registry.example", HTTPClient: &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
			w := httptest.NewRecorder()
			answering(status, body)(w, r)
			return w.Result(), nil
		})}}
		c, err := carrier.New(cfg)
		require.NoError(t, err)
		if c.Register(t.Context()) == nil {
			assert.Equal(t, 2, status/100)
			assert.Contains(t, body, "true")
		}
	})
}
