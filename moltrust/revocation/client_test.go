package revocation_test

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
	"github.com/molt-go/molt/moltrust/revocation"
)

const (
	goodBody    = `{"credentialId":"c1","revoked":false}`
	revokedBody = `{"credentialId":"c1","revoked":true,"revokedAt":"2026-03-22T11:00:00Z","reason":"key_compromise"}`
)

// endpoint is a loopback server that gives one answer to every request.
type endpoint struct {
	*httptest.Server
	mu     sync.Mutex
	status int
	body   string
	asked  []string
}

func newEndpoint(t *testing.T, body string) *endpoint {
	e := &endpoint{status: http.StatusOK, body: body}
	e.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		e.mu.Lock()
		defer e.mu.Unlock()
		e.asked = append(e.asked, r.URL.RequestURI())
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(e.status)
		_, _ = io.WriteString(w, e.body)
	}))
	t.Cleanup(e.Close)
	return e
}

func (e *endpoint) answer(status int, body string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.status, e.body = status, body
}

func (e *endpoint) requests() []string {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.asked
}

func loopback() []netip.Prefix { return []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")} }

func newClient(t *testing.T, c revocation.Config) *revocation.Client {
	client, err := revocation.NewClient(c)
	require.NoError(t, err)
	return client
}

func at(endpoint string) revocation.Ref {
	return revocation.Ref{ID: "c1", Issuer: "did:a:b", Location: revocation.Location{Endpoint: endpoint}}
}

func TestARevocationShowsWhenTheCacheEnds(t *testing.T) {
	for ttl, lasts := range map[time.Duration]time.Duration{0: time.Minute, 300 * time.Second: 300 * time.Second} {
		e, clock := newEndpoint(t, goodBody), new(trusttest.Clock)
		client := newClient(t, revocation.Config{AllowedNetworks: loopback(), Clock: clock.Now, CacheTTL: ttl})
		assert.Equal(t, revocation.Good, stateOf(t, client, at(e.URL)))
		e.answer(http.StatusOK, revokedBody)
		clock.Advance(lasts - 1)
		assert.Equal(t, revocation.Good, stateOf(t, client, at(e.URL)))
		clock.Advance(1)
		_, err := revocation.Check(t.Context(), client, at(e.URL))
		assert.EqualError(t, err, `revoked: c1, since 2026-03-22T11:00:00Z, for "key_compromise"`)
		assert.Len(t, e.requests(), 2)
	}
}

func TestACachedAnswerIsAboutOneCredential(t *testing.T) {
	client, ref := newClient(t, revocation.Config{AllowedNetworks: loopback()}), at(newEndpoint(t, goodBody).URL)
	assert.Equal(t, revocation.Good, stateOf(t, client, ref))
	ref.ID = "c2"
	assert.Equal(t, revocation.Unreachable, stateOf(t, client, ref))
}

func TestAStaleGoodAnswerIsNeverServed(t *testing.T) {
	e, clock := newEndpoint(t, `{"credentialId":"c1","revoked":false,"checkedAt":"2026-03-22T11:55:10Z"}`), new(trusttest.Clock)
	client := newClient(t, revocation.Config{AllowedNetworks: loopback(), Clock: clock.Now})
	assert.Equal(t, revocation.Good, stateOf(t, client, at(e.URL)))
	e.answer(http.StatusServiceUnavailable, "")
	clock.Advance(10 * time.Second)
	assert.Equal(t, revocation.Unreachable, stateOf(t, client, at(e.URL)))
	e.answer(http.StatusOK, goodBody)
	assert.Equal(t, revocation.Good, stateOf(t, client, at(e.URL)), "nor is a failure")
}

func TestOnlyAnOutageCanBeTolerated(t *testing.T) {
	e := newEndpoint(t, "")
	client := newClient(t, revocation.Config{AllowedNetworks: loopback(), CacheTTL: -1, Clock: trusttest.Start})
	outage := func(ref revocation.Ref) bool {
		require.Equal(t, revocation.Unreachable, stateOf(t, client, ref))
		_, err := client.Status(t.Context(), ref)
		return errors.Is(err, moltrust.ErrUnreachable)
	}
	for status, want := range map[int]bool{500: true, 503: true, 404: false, 302: false, 429: false} {
		e.answer(status, goodBody)
		assert.Equal(t, want, outage(at(e.URL)), status)
	}
	for _, body := range []string{
		"", "null", "{}", `{"credentialId":"c1"}`, `{"credentialId":"c1","revoked":null}`, `{"credentialId":"c1","revoked":"false"}`,
		`{"credentialId":"c2","revoked":false}`, `{"credentialId":"c1","revoked":true,"revoked":false}`,
		`{"credentialId":"c1","revoked":false,"Revoked":true}`, `{"credentialId":"c1","revoked":false,"revokedAt":"2026-03-22T11:00:00Z"}`,
		`{"credentialId":"c1","revoked":false,"checkedAt":"2026-03-22T11:54:00Z"}`, goodBody + strings.Repeat(" ", moltrust.MaxArtifactBytes),
	} {
		e.answer(http.StatusOK, body)
		assert.False(t, outage(at(e.URL)), "%.80s", body)
	}
	for _, address := range []string{"", "::", "file:///status", strings.Replace(e.URL, "//", "//user@", 1)} {
		assert.False(t, outage(at(address)), address)
	}
	hangsUp := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer hangsUp.Close()
	assert.True(t, outage(at(hangsUp.URL)))
	untrusted := httptest.NewTLSServer(nil)
	defer untrusted.Close()
	assert.False(t, outage(at(untrusted.URL)))

	e.answer(http.StatusOK, `{"credentialId":"envelope-7","revoked":false}`)
	assert.Equal(t, revocation.Good, stateOf(t, client, at(e.URL+"/revocation/aae/envelope-7")))
}

func TestACredentialCannotPointIntoPrivateNetworks(t *testing.T) {
	e := newEndpoint(t, goodBody)
	for _, c := range []revocation.Config{{}, {RegistryURL: e.URL}} {
		for _, address := range []string{e.URL + "/admin", e.URL + "/revocation/%2e%2e/admin", strings.Replace(e.URL, "http", "https", 1) + "/admin"} {
			_, err := newClient(t, c).Status(t.Context(), at(address))
			assert.ErrorContains(t, err, "allowed networks")
			assert.NotErrorIs(t, err, moltrust.ErrUnreachable)
		}
	}
	assert.NotContains(t, strings.Join(e.requests(), " "), "admin")
}

func TestTheRegistryIsAlwaysAsked(t *testing.T) {
	registry, own := newEndpoint(t, revokedBody), newEndpoint(t, goodBody)
	client := newClient(t, revocation.Config{RegistryURL: registry.URL, AllowedNetworks: loopback()})
	for _, address := range []string{"", own.URL, registry.URL + "/revocation/c1"} {
		assert.Equal(t, revocation.Revoked, stateOf(t, client, at(address)))
	}
	assert.Equal(t, []string{"/revocation/c1?issuer=did%3Aa%3Ab"}, registry.requests())
	assert.Equal(t, revocation.Unchecked, stateOf(t, client, revocation.Ref{Issuer: "did:a:b"}))
}

func TestClientReadsStatusLists(t *testing.T) {
	issuer, registry, clock := trusttest.Signer(t, "issuer"), trusttest.Signer(t, "registry"), new(trusttest.Clock)
	e := newEndpoint(t, "")
	address := e.URL + "/list"
	publish := func(signer *did.Signer, age time.Duration, revoked ...int) {
		data, err := revocation.IssueStatusList(signer, address, bitsWith(t, revoked...), clock.Now().Add(-age))
		require.NoError(t, err)
		e.answer(http.StatusOK, string(data))
	}
	config := revocation.Config{Resolver: did.NewStatic(issuer.Document(), registry.Document()), AllowedNetworks: loopback(), Clock: clock.Now}
	client := newClient(t, config)
	state := func(issuer string, index int) revocation.State {
		return stateOf(t, client, revocation.Ref{Issuer: issuer, Location: revocation.Location{List: address, Index: index}})
	}
	assert.Equal(t, revocation.Unreachable, state(issuer.DID(), 0))

	publish(issuer, 290*time.Second, 5)
	assert.Equal(t, revocation.Revoked, state(issuer.DID(), 5))
	assert.Equal(t, revocation.Good, state(issuer.DID(), 6))
	assert.Equal(t, revocation.Unreachable, state(issuer.DID(), 131072))
	assert.Len(t, e.requests(), 2)
	assert.Equal(t, revocation.Unreachable, state("did:a:other", 6), "the cached list speaks only for its issuer")
	clock.Advance(10 * time.Second)
	assert.Equal(t, revocation.Unreachable, state(issuer.DID(), 6), "the list ended before the cache did")

	publish(registry, 0)
	assert.Equal(t, revocation.Unreachable, state(issuer.DID(), 6))
	config.Registry = registry.DID()
	client = newClient(t, config)
	assert.Equal(t, revocation.Good, state(issuer.DID(), 6))

	address, config.RegistryURL = e.URL+"/revocation/status-list/tier0", e.URL
	client = newClient(t, config)
	publish(registry, 0)
	before := len(e.requests())
	assert.Equal(t, revocation.Good, state(issuer.DID(), 6))
	assert.Equal(t, revocation.Good, state("did:a:other", 6))
	assert.Len(t, e.requests(), before+1, "a registry's list serves every issuer")
}

func TestNewClientRefuses(t *testing.T) {
	for _, c := range []revocation.Config{{CacheTTL: 301 * time.Second}, {RegistryURL: "http://registry.example"}, {Registry: "registry"}} {
		_, err := revocation.NewClient(c)
		assert.Error(t, err)
	}
}

func TestARegistryIsToldWhoseCredentialIsMeant(t *testing.T) {
	e := newEndpoint(t, goodBody)
	client := newClient(t, revocation.Config{AllowedNetworks: loopback()})
	for _, path := range []string{"/v1/revocation/c1", "/revocation/c1?token=7", "/status/c1"} {
		assert.Equal(t, revocation.Good, stateOf(t, client, at(e.URL+path)))
	}
	assert.Equal(t, []string{"/v1/revocation/c1?issuer=did%3Aa%3Ab", "/revocation/c1?token=7", "/status/c1"}, e.requests())
}

func TestAnEnvelopeCanNameARegistryOnPlainHTTP(t *testing.T) {
	e := newEndpoint(t, goodBody)
	client := newClient(t, revocation.Config{RegistryURL: e.URL, CacheTTL: -1})
	secure := "https" + strings.TrimPrefix(e.URL, "http")
	assert.Equal(t, revocation.Good, stateOf(t, client, at(secure+"/revocation/c1")))
	assert.Equal(t, revocation.Good, stateOf(t, client, at(secure+"/revocation/aae/c1")))
	assert.Equal(t, []string{"/revocation/c1?issuer=did%3Aa%3Ab", "/revocation/c1?issuer=did%3Aa%3Ab"}, e.requests())
	assert.Equal(t, revocation.Unreachable, stateOf(t, client, at(secure+"/admin/c1")), "no other path passes the guard")
}

// A registry would call the id "{id}" good, whatever had been revoked.
func TestAPlaceholderThatWasSignedStandsForTheID(t *testing.T) {
	e := newEndpoint(t, goodBody)
	for _, c := range []revocation.Config{{AllowedNetworks: loopback()}, {RegistryURL: e.URL}} {
		assert.Equal(t, revocation.Good, stateOf(t, newClient(t, c), at(e.URL+"/revocation/{id}")))
	}
	assert.Equal(t, []string{"/revocation/c1?issuer=did%3Aa%3Ab", "/revocation/c1?issuer=did%3Aa%3Ab"}, e.requests())
}
