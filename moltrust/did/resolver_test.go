package did_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
)

func TestResolveChecksTheDocumentsID(t *testing.T) {
	a, b := trusttest.Signer(t, "a"), trusttest.Signer(t, "b")
	liar := did.ResolverFunc(func(context.Context, string) (*did.Document, error) { return b.Document(), nil })
	for _, r := range []did.Resolver{liar, did.NewCache(liar), did.Multi(liar, did.NewStatic(a.Document()))} {
		_, err := did.Resolve(t.Context(), r, a.DID())
		trusttest.Refused(t, err, moltrust.ErrUnresolvable, "")
		assert.EqualError(t, err, `unresolvable DID: `+a.DID()+`: the document is that of "`+b.DID()+`"`)
	}
}

func TestEmptyResolversDeny(t *testing.T) {
	for _, r := range []did.Resolver{nil, did.ResolverFunc(nil), did.Multi(), new(did.Static), (*did.Static)(nil), new(did.Cache), did.NewCache(nil), did.KeyResolver{}} {
		_, err := did.ResolveKey(t.Context(), r, "did:a:b#k", did.Assertion)
		trusttest.Refused(t, err, moltrust.ErrUnresolvable, "")
	}
	_, err := did.ResolveKey(t.Context(), did.Multi(), "did:a:b", did.Assertion)
	assert.ErrorContains(t, err, "does not name a key")
	_, err = did.Resolve(t.Context(), did.Multi(), "b")
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	_, err = did.Resolve(t.Context(), did.KeyResolver{}, "did:key:z6LShs9GGnqk85isEBzzshkuVWrVKsRp24GnDuHk8QWkARMW")
	assert.ErrorContains(t, err, "not an Ed25519 did:key")
}

func TestMultiStopsAtAnOutage(t *testing.T) {
	a, outage := trusttest.Signer(t, "a"), errors.New("down")
	down := did.ResolverFunc(func(context.Context, string) (*did.Document, error) { return nil, outage })
	_, err := did.Multi(down, did.NewStatic(a.Document())).Resolve(t.Context(), a.DID())
	assert.ErrorIs(t, err, outage)
	_, err = did.Multi(did.KeyResolver{}, did.NewStatic(a.Document()), down).Resolve(t.Context(), a.DID())
	assert.NoError(t, err)
}

func TestCache(t *testing.T) {
	for ttl, lasts := range map[time.Duration]time.Duration{0: time.Minute, time.Second: time.Second, time.Hour: 300 * time.Second} {
		a, clock, docs := trusttest.Signer(t, "a"), new(trusttest.Clock), did.NewStatic()
		cache := did.NewCache(docs, did.WithClock(clock.Now), did.WithCacheTTL(ttl), did.WithMaxEntries(1), did.Option{})
		active := func() bool {
			doc, err := cache.Resolve(t.Context(), a.DID())
			return err == nil && !doc.Deactivated
		}
		assert.False(t, active())
		docs.Put(a.Document())
		assert.True(t, active(), "a failure is not kept")
		docs.Put(a.Document().Deactivate(clock.Now()))
		clock.Advance(lasts - 1)
		assert.True(t, active())
		clock.Advance(1)
		assert.False(t, active())
		docs.Put(a.Document())
		cache.Forget(a.DID())
		assert.True(t, active())
	}
}

func TestCacheMergesLookUps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls atomic.Int32
		cache := did.NewCache(did.ResolverFunc(func(context.Context, string) (*did.Document, error) {
			calls.Add(1)
			time.Sleep(time.Second)
			return did.ParseDocument([]byte(richDocument()))
		}))
		var wg sync.WaitGroup
		for range 100 {
			wg.Go(func() {
				_, err := cache.Resolve(t.Context(), "did:a:b")
				assert.NoError(t, err)
			})
		}
		wg.Wait()
		assert.EqualValues(t, 1, calls.Load())
	})
}

// recorder answers every request with 404, and opens no connection.
type recorder struct{ asked *url.URL }

func (r *recorder) RoundTrip(req *http.Request) (*http.Response, error) {
	r.asked = req.URL
	return &http.Response{StatusCode: http.StatusNotFound, Body: http.NoBody}, nil
}

func webAddress(ctx context.Context, id string) *url.URL {
	r := new(recorder)
	_, _ = did.NewWebResolver(did.WithHTTPClient(&http.Client{Transport: r})).Resolve(ctx, id)
	return r.asked
}

func TestWebAddresses(t *testing.T) {
	for id, want := range map[string]string{
		"did:web:a.example":                 "https://a.example/.well-known/did.json",
		"did:web:a.example%3A8443":          "https://a.example:8443/.well-known/did.json",
		"did:web:a.example:agents:dawn":     "https://a.example/agents/dawn/did.json",
		"did:web:a.example%3a8443:b%20c%3F": "https://a.example:8443/b%20c%3F/did.json",
	} {
		assert.Equal(t, want, webAddress(t.Context(), id).String())
	}
	for _, id := range []string{
		"did:key:a", "did:web:", "did:web::a", "did:web:a%40b.example", "did:web:a.example%2Fb", "did:web:a.example%3A", "did:web:a.example%3Ax",
		"did:web:a.example:..:b", "did:web:a.example:%2e%2E", "did:web:a.example:b%2Fc", "did:web:a.example::b", "did:web:a.example/b",
	} {
		assert.Nil(t, webAddress(t.Context(), id), id)
	}
}

func TestADIDWebNamesNoIPAddress(t *testing.T) {
	asked := func(host string, allow ...netip.Prefix) bool {
		r := new(recorder)
		_, err := did.NewWebResolver(did.WithHTTPClient(&http.Client{Transport: r}), did.WithAllowedNetworks(allow...)).Resolve(t.Context(), "did:web:"+host)
		assert.ErrorIs(t, err, moltrust.ErrUnresolvable)
		return r.asked != nil
	}
	loopback := netip.MustParsePrefix("127.0.0.0/8")
	for _, host := range []string{
		"192.0.2.1", "127.0.0.1.", "127.1", "2130706433", "0x7f000001", "0X7F.0.0.0x1", "0177.0.0.1", "127.0.0.%31", "%5B%3A%3A1%5D", "%3A%3A1", "::1",
	} {
		assert.False(t, asked(host, loopback), host)
	}
	assert.False(t, asked("127.0.0.1%3A8443:a"))
	assert.True(t, asked("127.0.0.1%3A8443:a", loopback))
	for _, host := range []string{"1.example", "127.0.0.1.example", "0x.example", "a.example:1", "a.example.", "node1"} {
		assert.True(t, asked(host), host)
	}
}

func FuzzWebAddress(f *testing.F) {
	f.Add("a.example%3A8443:b:c")
	f.Fuzz(func(t *testing.T, rest string) {
		if u := webAddress(t.Context(), "did:web:"+rest); u != nil {
			require.Equal(t, url.URL{Scheme: "https", Host: u.Host, Path: u.Path, RawPath: u.RawPath}, *u)
			require.True(t, strings.HasPrefix(rest, u.Hostname()))
			require.NotContains(t, u.Path, "/../")
		}
	})
}

func TestWebResolver(t *testing.T) {
	var requests atomic.Int32
	server := httptest.NewUnstartedServer(nil)
	base := "did:web:" + strings.Replace(server.Listener.Addr().String(), ":", "%3A", 1)
	document := trusttest.Marshal(t, trusttest.SignerAs(t, "a", base).Document())
	server.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		switch r.URL.Path {
		case "/.well-known/did.json", "/other/did.json":
			_, _ = w.Write(document)
		case "/moved/did.json":
			http.Redirect(w, r, "/.well-known/did.json", http.StatusFound)
		case "/huge/did.json":
			_, _ = io.WriteString(w, strings.Repeat(" ", moltrust.MaxArtifactBytes+1))
		case "/page/did.json":
			_, _ = io.WriteString(w, "<html>")
		default:
			http.NotFound(w, r)
		}
	})
	server.StartTLS()
	defer server.Close()

	loopback := did.WithAllowedNetworks(netip.MustParsePrefix("127.0.0.0/8"))
	_, err := did.NewWebResolver().Resolve(t.Context(), strings.Replace(base, "127.0.0.1", "localhost", 1))
	assert.ErrorIs(t, err, netguard.ErrForbidden, "loopback is private")
	_, err = did.NewWebResolver(loopback).Resolve(t.Context(), base)
	assert.ErrorContains(t, err, "certificate", "allowed, but the test server is not trusted")
	assert.Zero(t, requests.Load())

	r := did.NewWebResolver(did.WithHTTPClient(server.Client()), loopback)
	doc, err := r.Resolve(t.Context(), base)
	require.NoError(t, err)
	assert.Equal(t, trusttest.Public("a"), doc.Keys[0].Public)
	for path, want := range map[string]string{
		"other": "the document is that of", "moved": "status 302", "huge": "too large", "page": "malformed", "absent": did.ErrNotFound.Error(),
	} {
		_, err := r.Resolve(t.Context(), base+":"+path)
		trusttest.Refused(t, err, moltrust.ErrUnresolvable, "")
		assert.ErrorContains(t, err, want)
	}
}

func TestRegistryResolver(t *testing.T) {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /api/identity/resolve/{did}", func(w http.ResponseWriter, r *http.Request) {
		_, _ = w.Write(trusttest.Marshal(t, trusttest.SignerAs(t, "a", r.PathValue("did")).Document()))
	})
	server := httptest.NewServer(mux)
	defer server.Close()
	r, err := did.NewRegistryResolver(server.URL + "/api/")
	require.NoError(t, err)
	_, err = r.Resolve(t.Context(), "did:moltrust:a%2Fb")
	assert.NoError(t, err)
	_, err = r.Resolve(t.Context(), "did:web:bank.example")
	assert.ErrorIs(t, err, did.ErrNotFound, "a registry speaks only for did:moltrust")

	for address, ok := range map[string]bool{
		"https://r.example": true, "http://localhost:1": true, "http://[::1]:1": true, "http://10.1.2.3": true,
		"": false, "r.example": false, "http://r.example": false, "http://10.2.0.1": false, "ftp://localhost": false,
		"https://u:p@r.example": false, "https://r.example?a": false,
	} {
		_, err := did.NewRegistryResolver(address, did.WithAllowedNetworks(netip.MustParsePrefix("10.1.0.0/16")))
		assert.Equal(t, ok, err == nil, address)
	}
}

func TestANegativeTTLKeepsNothing(t *testing.T) {
	a := trusttest.Signer(t, "a")
	docs := did.NewStatic(a.Document())
	cache := did.NewCache(docs, did.WithCacheTTL(-1), did.WithClock(trusttest.Start))
	_, err := did.ResolveKey(t.Context(), cache, a.KeyID(), did.Assertion)
	require.NoError(t, err)
	docs.Put(a.Document().Deactivate(trusttest.Start()))
	_, err = did.ResolveKey(t.Context(), cache, a.KeyID(), did.Assertion)
	assert.ErrorIs(t, err, moltrust.ErrBadSignature)
}
