package registry_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
)

// operations returns "METHOD path" for each operation of the served OpenAPI file, with its security.
func (w *world) operations() map[string]string {
	operations := map[string]string{}
	for path, item := range w.get(w.anyone, "/openapi.json")["paths"].(object) {
		for method, operation := range item.(object) {
			operations[strings.ToUpper(method)+" "+path] = string(must(json.Marshal(operation.(object)["security"]))(w))
		}
	}
	return operations
}

var parameter = regexp.MustCompile(`\{[^}]*\}`)

func TestOpenAPIListsExactlyTheRoutes(t *testing.T) {
	assert.Equal(t, registry.Operations(), newWorld(t).operations())
}

func TestEveryRouteOfTheSpecification(t *testing.T) {
	var served []string
	for operation := range registry.Operations() {
		served = append(served, parameter.ReplaceAllString(operation, "*"))
	}
	section51 := strings.Split(`GET /identity/did/*, POST /identity/register, POST /identity/revoke, GET /skill/trust-score/*, `+
		`POST /skill/endorse, GET /skill/endorsements/*, GET /skill/endorsements/given/*, POST /interaction/proof, GET /interaction/proofs/*, `+
		`POST /violation/record, GET /violation/*, GET /revocation/*, GET /revocation/status-list/*, GET /swarm/stats, GET /health, `+
		`GET /identity/nonce, POST /identity/bind, POST /identity/bridge, GET /identity/resolve-external/*, POST /identity/import-score`, ", ")
	require.Len(t, section51, 20)
	assert.Subset(t, served, section51)
}

func TestBadInputOnEveryRoute(t *testing.T) {
	w := newWorld(t, func(c *registry.Config) { c.MaxBodyBytes = 4096 })
	a := w.agent()
	before := w.dump()
	for operation, security := range w.operations() {
		method, pattern, _ := strings.Cut(operation, " ")
		status := func(value string, body io.Reader, header ...string) int {
			answer, status, text := w.raw(method, parameter.ReplaceAllLiteralString(pattern, value), body, header...)
			assert.Equal(t, "application/json", answer.Get("Content-Type"))
			assert.True(t, json.Valid([]byte(text)), text)
			return status
		}
		keys := []string{"X-Admin-Key", adminKey, "X-API-Key", a.apiKey}
		if security != "null" {
			assert.Equal(t, 401, status(nobody, nil, "X-API-Key", "wrong"), operation)
		}
		if strings.HasPrefix(security, `[{"`) {
			assert.Equal(t, 401, status(nobody, nil), operation)
		}
		if strings.Contains(pattern, "{") {
			for _, value := range []string{"a%00b", "%ff", strings.Repeat("x", 513)} {
				assert.Equal(t, 400, status(value, nil, keys...), operation)
			}
		}
		if method != http.MethodPost || pattern == "/a2a" {
			continue
		}
		for _, body := range []string{"", "null", "[]", `{"did":1`, `{"a":1,"a":2}`, "{} {}", "{\"a\":\"\xff\"}", strings.Repeat("[", 100), "{}"} {
			assert.Equal(t, 400, status("x", strings.NewReader(body), keys...), "%s %s", operation, body)
		}
		large := strings.Repeat(" ", 4097)
		assert.Equal(t, 413, status("x", strings.NewReader(large), keys...), operation)
		assert.Equal(t, 413, status("x", io.MultiReader(strings.NewReader(large)), keys...), "%s, of unknown length", operation)
	}
	assert.Equal(t, before, w.dump())

	w.refuses(w.anyone, "/nowhere", nil, "404 not_found: openapi.json")
	w.refuses(w.anyone, "/skill/endorse", nil, "405 method_not_allowed: POST")
}

func FuzzRequest(f *testing.F) {
	w := newWorld(f, func(c *registry.Config) { c.NoRateLimit = true })
	a, b := w.register(fixedSigner(f, 1)), w.register(fixedSigner(f, 2))
	operations := slices.Sorted(maps.Keys(registry.Operations()))
	seed := func(path string, body []byte) { f.Add(uint8(slices.Index(operations, "POST "+path)), a.DID(), body) }
	seed("/skill/endorse", w.endorsement(a.Signer, b.DID()))
	seed("/interaction/proof", w.proof(a.Signer, b.Signer, true))
	for i := range operations {
		f.Add(uint8(i), a.DID(), fmt.Appendf(nil, `{"moltrust_did":%q,"external_did":"did:example:x","public_key":%q,"type":"aae","aae_id":"x","aae_jws":"a.b.c",`+
			`"subject":{"agentDid":%[1]q},"violation":{"type":"sybil"},"adjudication":{"adjudicatorReference":"c"},"external_score":1,"event":"E"}`, a.DID(), publicKey(newSigner(f))))
	}
	f.Fuzz(func(t *testing.T, i uint8, value string, body []byte) {
		method, pattern, _ := strings.Cut(operations[int(i)%len(operations)], " ")
		path := parameter.ReplaceAllLiteralString(pattern, url.PathEscape(value))
		assert.NotErrorIs(t, w.Client().Call(t.Context(), method, path, json.RawMessage(body), nil), registry.ErrUnavailable)
	})
}

func TestRateLimits(t *testing.T) {
	w := newWorld(t, func(c *registry.Config) { c.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")} })
	call := func(w *world, method, path, from string) *httptest.ResponseRecorder {
		request, answer := httptest.NewRequest(method, path, nil), httptest.NewRecorder()
		request.RemoteAddr = "127.0.0.1:1"
		request.Header.Set("X-Forwarded-For", from)
		w.ServeHTTP(answer, request)
		return answer
	}
	admitted := func(w *world, method, path string) (n int) {
		for n < 21_000 && call(w, method, path, "127.0.0.2").Code != http.StatusTooManyRequests {
			n++
		}
		return n
	}
	assert.Equal(t, 5000, admitted(w, http.MethodPost, "/swarm/seed"))
	assert.Equal(t, "1", call(w, http.MethodGet, "/identity/register-challenge", "127.0.0.2").Header().Get("Retry-After"))
	assert.Equal(t, 20_000, admitted(w, http.MethodGet, "/.well-known/kyc-providers.json"))
	assert.Equal(t, http.StatusOK, call(w, http.MethodGet, "/health", "127.0.0.3").Code)
	w.wait(time.Second)
	assert.Equal(t, 100, admitted(w, http.MethodPost, "/swarm/seed"))
	assert.Equal(t, 21_000, admitted(w.replica(func(c *registry.Config) { c.NoRateLimit = true }), http.MethodPost, "/swarm/seed"))
}

func TestADIDWebIsServedWhereItSays(t *testing.T) {
	for _, c := range []struct{ url, id, route string }{
		{"https://a.example/trust", "did:web:a.example:trust", "/did.json"},
		{"https://a.example/trust", "did:web:a.example:trust:e%20u", "/e%20u/did.json"},
		{"https://a.example/trust", "did:web:a.example:trustee", "/trustee/did.json"},
		{"https://a.example", "did:web:a.example:violation", "/violation/did.json"},
		{"https://a.example", "did:web:a.example:%2Ewell-known", "/.well-known/did.json"},
		{"https://a.example", "did:web:a.example:..::a", "/did.json"},
	} {
		operator := must(did.NewSigner(newSigner(t), c.id))(t)
		w := newWorld(t, func(config *registry.Config) { config.Signer, config.URL = operator, c.url })
		answer := httptest.NewRecorder()
		w.ServeHTTP(answer, httptest.NewRequest(http.MethodGet, c.route, nil))
		assert.Equal(t, c.id, must(did.ParseDocument(answer.Body.Bytes()))(t).ID)
	}
}

func TestWellKnownDocuments(t *testing.T) {
	operator := must(did.NewSigner(newSigner(t), "did:web:registry.example"))(t)
	w := newWorld(t, func(c *registry.Config) { c.Signer, c.KYCProviders = operator, []string{"did:example:provider"} })
	ctx := t.Context()
	assert.Equal(t, operator.Public(), must(must(w.anyone.Operator(ctx))(t).Key(operator.KeyID(), did.Assertion))(t))
	assert.Equal(t, w.get(w.anyone, "/.well-known/did.json"), w.get(w.anyone, "/identity/did/"+operator.DID()))
	assert.Equal(t, w.get(w.anyone, "/.well-known/did.json"), w.get(w.anyone, "/did.json"))
	assert.ErrorIs(t, errorOf(w.anyone.Resolve(ctx, operator.DID())), did.ErrNotFound, "a registry does not speak for did:web")
	_, _, providers := w.raw(http.MethodGet, "/.well-known/kyc-providers.json", nil)
	assert.Equal(t, []string{"did:example:provider"}, must(artifact.ParseProviders([]byte(providers)))(t))
	assert.Equal(t, object{"status": "ok"}, w.get(w.anyone, "/health"))

	card := w.get(w.anyone, "/.well-known/agent-card.json")
	assert.Equal(t, card, w.get(w.anyone, "/.well-known/agent.json"))
	assert.Equal(t, w.config.URL+"/a2a", card["url"])
}

func TestConfig(t *testing.T) {
	w := newWorld(t)
	for cause, change := range map[string]func(*registry.Config){
		"Config.DB":               func(c *registry.Config) { c.DB = nil },
		"Config.Signer":           func(c *registry.Config) { c.Signer = nil },
		"URL":                     func(c *registry.Config) { c.URL = "" },
		"16 characters":           func(c *registry.Config) { c.AdminKey = "admin" },
		"must differ":             func(c *registry.Config) { c.ReporterKey = c.AdminKey },
		"retention":               func(c *registry.Config) { c.Retention = 30 * day },
		"negative":                func(c *registry.Config) { c.Interval = -1 },
		"KYC provider":            func(c *registry.Config) { c.KYCProviders = []string{"a bank"} },
		"belongs to the operator": func(c *registry.Config) { c.Signer = must(did.NewSigner(newSigner(t), c.Signer.DID()))(t) },
	} {
		config := w.config
		change(&config)
		assert.ErrorContains(t, errorOf(registry.New(t.Context(), config)), cause)
	}
	assert.NotContains(t, fmt.Sprintf("%+v", w.Registry), adminKey)

	closed := w.replica(func(c *registry.Config) { c.AdminKey, c.ReporterKey = "", "" })
	a := closed.agent()
	refused(t, closed.operator.SetBootstrapWeight(t.Context(), a.DID(), 1), "401 unauthenticated")
	refused(t, closed.Client().WithAPIKey(a.apiKey).SetBootstrapWeight(t.Context(), a.DID(), 1), "403 forbidden")
	refused(t, closed.Client().WithAPIKey("").SetBootstrapWeight(t.Context(), a.DID(), 1), "401 unauthenticated")
	assert.NoError(t, closed.Client().SetBootstrapWeight(t.Context(), a.DID(), 1))

	must(w.config.DB.Exec("UPDATE molt_schema SET version = 99 WHERE component = 'registry'"))(t)
	assert.ErrorContains(t, errorOf(registry.New(t.Context(), w.config)), "newer")
}

func TestRun(t *testing.T) {
	w := newWorld(t, func(c *registry.Config) { c.Interval = 5 * time.Millisecond })
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- w.Run(ctx) }()
	id := w.agent().DID()
	assert.Eventually(t, func() bool { return errorOf(w.anyone.VerifyAnchor(ctx, id, w.log)) == nil }, 20*time.Second, 10*time.Millisecond)
	stop()
	assert.NoError(t, <-ended)
}

// A fault of the database is never blamed on the caller, and never reads as good news.
func TestADatabaseThatIsDown(t *testing.T) {
	var log strings.Builder
	w, ctx := newWorld(t, func(c *registry.Config) { c.Logger = slog.New(slog.NewTextHandler(&log, nil)) }), t.Context()
	a, b := w.agent(), w.agent()
	endorsement, proof, envelope := w.endorsement(a.Signer, b.DID()), w.proof(a.Signer, b.Signer, true), w.envelope(a, b)
	require.NoError(t, w.config.DB.Close())

	c := w.Client()
	for _, err := range []error{
		c.SubmitEndorsement(ctx, endorsement), c.SubmitProof(ctx, proof), c.Revoke(ctx, a.Signer, endorsement, ""), errorOf(c.Score(ctx, a.DID())),
		c.Call(ctx, http.MethodPost, "/vc/aae/submit", object{"aae_jws": envelope, "subject_challenge_jws": "x"}, nil),
	} {
		refused(t, err, "503 unavailable: try again")
	}
	for operation := range registry.Operations() {
		path, isGet := strings.CutPrefix(operation, "GET ")
		needsNoDatabase := strings.HasPrefix(path, "/.well-known/") ||
			path == "/did.json" || path == "/openapi.json" || path == "/identity/register-challenge"
		if isGet && !needsNoDatabase {
			path = strings.NewReplacer("{type}", "aae", "{address}", "0x"+strings.Repeat("1", 40)).Replace(path)
			refused(t, c.Call(ctx, http.MethodGet, parameter.ReplaceAllLiteralString(path, a.DID())+"?did="+a.DID(), nil, nil), "503 unavailable")
		}
	}
	assert.ErrorContains(t, w.RunOnce(ctx), "refreshing scores")
	assert.Contains(t, log.String(), "database is closed")
}
