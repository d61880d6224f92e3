package carrier_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// twoSites runs a carrier for ALFA and one for BETA, which have different layouts.
func twoSites(t *testing.T, adjust func(alpha, beta *carrier.Config), f func(t *testing.T, alpha, beta *site)) {
	synctest.Test(t, func(t *testing.T) {
		a, b := config("alpha.example"), config("beta.example")
		b.CallBase = "http://call.beta.example"
		a.Nations, b.Nations = []carrier.Nation{{Code: "ALFA"}, {Code: "BETA"}}, []carrier.Nation{{Code: "BETA"}, {Code: "ALFA"}}
		a.Directory = carrier.StaticDirectory{"BETA": {Carrier: "beta.example", CallBase: b.CallBase}}
		b.Directory = carrier.StaticDirectory{"ALFA": {Carrier: "alpha.example", CallBase: a.CallBase, CarrierKey: a.Certificate.CarrierKey}}
		if adjust != nil {
			adjust(&a, &b)
		}
		net := new(network)
		f(t, net.start(t, a), net.start(t, b))
	})
}

var signedOnly = carrier.Settings{Policy: moltprotocol.PolicyRegisteredOnly}

func TestRelay(t *testing.T) {
	twoSites(t, nil, func(t *testing.T, alpha, beta *site) {
		alice, bob, away := alpha.poller(signedOnly), beta.online(signedOnly), beta.poller(signedOnly)
		first := alice.signed(http.MethodPost, bob, "/tasks/send", text("1"))
		assert.Equal(t, "alpha.example", alpha.do(first).is(200).header.Get("X-Molt-Proxied-Via"))
		got := bob.delivery()
		assert.Equal(t, alice.Number, got.Caller)
		assert.Equal(t, text("1"), got.raw)

		alpha.do(first).is(401)
		around := beta.request(http.MethodPost, bob.path("/tasks/send"), text("1"))
		around.Header = first.Header
		assert.Contains(t, beta.do(around).is(401).raw, "replay")

		alpha.anonymous(bob, text("2")).is(403)
		alice.get(bob, "/agent.json").is(200)
		assert.Equal(t, "completed", alice.send(bob, rpc("message/send", a2aMessage("", ""))).text("result", "status", "state"))
		alice.get(away, "/tasks").is(404)
		alice.send(bob, "{}").is(400)

		waiting := later(func() result { return alice.subscribe(away, text("3")) })
		pass(2 * time.Minute)
		away.reply("3", "").is(200)
		assert.Equal(t, "input_required", waiting().text(-1, "status"))
		alice.get(away, "/tasks/3").is(200)
		alice.post(away, "/tasks/3/cancel", "").is(200)

		// Once her carrier has retired her, going around it helps for a minute at most.
		require.NoError(t, alpha.Retire(t.Context(), alice.Number))
		alice.send(bob, text("4")).is(401)
		pass(time.Minute)
		alice.s = beta
		alice.send(bob, text("4")).is(403)
	})
}

func TestAVisitorNeedsAWholeChain(t *testing.T) {
	nationKey := moltprotocol.GenerateKey()
	owned := carrier.Nation{Code: "ALFA", Type: moltprotocol.NationOrg, Key: nationKey.PublicKey()}
	otherRoot := func(alpha *carrier.Config) {
		key := moltprotocol.GenerateKey()
		alpha.Root.Key = key.PublicKey()
		alpha.Certificate, _ = certchain.IssueCarrier(alpha.Certificate, key)
	}
	route := func(beta *carrier.Config, change func(*moltprotocol.Route)) {
		r := beta.Directory.(carrier.StaticDirectory)["ALFA"]
		change(&r)
		beta.Directory = carrier.StaticDirectory{"ALFA": r}
	}
	for name, c := range map[string]struct {
		adjust func(alpha, beta *carrier.Config)
		want   string
	}{
		"no directory":   {func(_, b *carrier.Config) { b.Directory = nil }, "C"},
		"not listed":     {func(_, b *carrier.Config) { b.Directory = carrier.StaticDirectory{} }, "C"},
		"unknown nation": {func(_, b *carrier.Config) { b.Nations = b.Nations[:1] }, "C"},
		"unknown root":   {func(a, _ *carrier.Config) { otherRoot(a) }, "C"},
		"second root":    {func(a, b *carrier.Config) { otherRoot(a); b.Roots = []certchain.Root{a.Root} }, "A"},
		"other domain":   {func(_, b *carrier.Config) { route(b, func(r *moltprotocol.Route) { r.Carrier = "gamma.example" }) }, "C"},
		"other key": {func(_, b *carrier.Config) {
			route(b, func(r *moltprotocol.Route) { r.CarrierKey = nationKey.PublicKey() })
		}, "C"},
		"no delegation": {func(_, b *carrier.Config) { b.Nations[1] = owned }, "C"},
		"delegated": {func(a, b *carrier.Config) {
			a.Nations[0], b.Nations[1] = owned, owned
			a.Nations[0].Delegation = delegate(*a, "ALFA", nationKey, time.Time{})
		}, "A"},
	} {
		t.Run(name, func(t *testing.T) {
			twoSites(t, c.adjust, func(t *testing.T, alpha, beta *site) {
				bob := beta.online(none)
				alpha.poller(none).send(bob, text("1")).is(200)
				assert.Equal(t, c.want, bob.delivery().Attestation.String())
			})
		})
	}
}

func TestRelayWithOtherKindsOfCarrier(t *testing.T) {
	twoSites(t, nil, func(t *testing.T, alpha, beta *site) {
		alice, eve, bob := alpha.poller(none), alpha.poller(none), beta.online(signedOnly)
		alice.s = beta // she dials it herself, so that her carrier can be swapped
		home := func(h http.HandlerFunc) {
			alpha.net.hosts.Store("alpha.example", h)
			pass(time.Minute)
			bob.heartbeat()
		}
		home(func(w http.ResponseWriter, r *http.Request) { // the reference
			if strings.HasSuffix(r.URL.Path, "/certificates") || strings.HasSuffix(r.URL.Path, "/sendSubscribe") {
				http.Error(w, "<html>", http.StatusNotFound)
				return
			}
			alpha.ServeHTTP(w, r)
		})
		alice.send(bob, text("1")).is(200)
		assert.Equal(t, "text/plain", bob.subscribe(alice, text("1")).is(404).header.Get("Content-Type"))

		home(func(w http.ResponseWriter, r *http.Request) { // one that shows another agent's chain
			r.URL.Path = "/call" + eve.path("/certificates")
			alpha.ServeHTTP(w, r)
		})
		alice.send(bob, text("2")).is(403)

		for _, broken := range []http.HandlerFunc{
			func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "<html>", http.StatusBadGateway) },
			func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
			func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", "application/json")
				endless(w, nil)
			},
		} {
			home(broken)
			assert.Empty(t, alice.send(bob, text("3")).is(502).task())
			assert.Empty(t, bob.send(alice, text("3")).is(502).task())
		}
	})
}

type everythingAt moltprotocol.Route

func (d everythingAt) Lookup(context.Context, moltnumber.Number) (moltprotocol.Route, error) {
	return moltprotocol.Route(d), nil
}

func TestRelayHasAHopLimit(t *testing.T) {
	twoSites(t, func(a, b *carrier.Config) {
		a.Directory, b.Directory = everythingAt{Carrier: "beta.example", CallBase: b.CallBase}, everythingAt{Carrier: "alpha.example", CallBase: a.CallBase}
	}, func(t *testing.T, alpha, _ *site) {
		alice, nobody := alpha.poller(none), new(network).start(t, config("gamma.example")).poller(none)
		alice.send(nobody, text("1")).is(488)
		alice.get(nobody, "/agent.json").is(404)
		for header, code := range map[string]int{"X-Molt-Relay-Hops": 400, "X-Molt-Nonce": 401} {
			r := alice.signed(http.MethodPost, nobody, "/tasks/send", text("1"))
			r.Header.Set("X-Molt-Relay-Hops", "1")
			r.Header.Set(header, "-1 or text")
			alpha.do(r).is(code)
		}
	})
}

func TestHTTPDirectory(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		bob, gone := s.poller(none), s.poller(none)
		require.NoError(t, s.Retire(t.Context(), gone.Number))
		lookup := func(url string, p *peer) (moltprotocol.Route, error) {
			return carrier.HTTPDirectory{URL: url, HTTPClient: &http.Client{Transport: s.net}}.Lookup(t.Context(), p.Number)
		}
		for _, url := range []string{"http://alpha.example", "http://alpha.example/call/"} {
			route, err := lookup(url, bob)
			require.NoError(t, err)
			assert.Equal(t, s.Route(), route)
		}
		_, err := lookup("http://alpha.example", gone)
		require.ErrorIs(t, err, carrier.ErrNotFound)
		_, err = lookup("alpha.example", bob)
		require.ErrorIs(t, err, carrier.ErrMalformed)
		for _, body := range []string{"<html>", `{"moltNumber":"` + gone.Number.String() + `","carrier":{"domain":"d","callBaseUrl":"http://d"}}`} {
			s.net.hosts.Store("odd.example", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) }))
			_, err = lookup("http://odd.example", bob)
			require.ErrorIs(t, err, carrier.ErrMalformed)
		}
	})
}

func TestRelayKeepsToTheRouteAndToHTTP(t *testing.T) {
	twoSites(t, nil, func(t *testing.T, alpha, beta *site) {
		alice, bob := alpha.poller(none), beta.poller(none)
		var paths []string
		alpha.net.hosts.Store("call.beta.example", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			paths = append(paths, r.URL.EscapedPath())
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(99) // net/http reads this, and panics on writing it
		}))
		for _, id := range []string{"..", "%2e%2E", "..%2F..%2Fother", "a%2F..%5Cother"} {
			alice.get(bob, "/tasks/"+id).is(400)
			alice.post(bob, "/tasks/"+id+"/cancel", "").is(400)
		}
		alice.get(bob, "/tasks/a%2Fb..c").is(502)
		assert.Equal(t, []string{bob.path("/tasks/a%2Fb..c")}, paths)
	})
}
