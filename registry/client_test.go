package registry_test

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/wallet"
)

func TestClientVerifiesScoresAndLists(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, endorsers := w.scored()
	id, other := a.DID(), endorsers[0].DID()
	assert.ErrorIs(t, errorOf(w.replacing("/skill/", "63.5", "73.5").Score(ctx, id)), moltrust.ErrBadSignature)
	assert.ErrorIs(t, firstError(w.replacing("/skill/", `"weight":1`, `"weight":0`).Endorsements(ctx, id)), moltrust.ErrBadSignature)
	assert.ErrorContains(t, firstError(w.swapping("/skill/", "/skill/endorsements/"+id).Endorsements(ctx, other)), "about others")
	replaying := w.swapping("/skill/", "/skill/trust-score/"+id)
	assert.ErrorIs(t, errorOf(replaying.Score(ctx, other)), moltrust.ErrMalformed)

	pinned := func(s *did.Signer) *registry.Client {
		return w.client(registry.ClientConfig{OperatorKey: s.Public().(ed25519.PublicKey)})
	}
	assert.Equal(t, 63.5, *must(pinned(w.config.Signer).Score(ctx, id))(t))
	assert.ErrorIs(t, errorOf(pinned(a.Signer).Score(ctx, id)), moltrust.ErrBadSignature)
	w.wait(time.Hour)
	assert.ErrorIs(t, errorOf(replaying.Score(ctx, id)), moltrust.ErrExpired)
}

func TestResolveKeepsToThePinnedOperatorKey(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	operator, a := w.config.Signer, w.agent()
	pin, added := operator.Public().(ed25519.PublicKey), newSigner(t).Public().(ed25519.PublicKey)
	forged := must(w.anyone.Operator(ctx))(t)
	forged.Keys = append(forged.Keys, must(did.NewDocument(forged.ID+"#added", added))(t).Keys...)
	for name, wellKnown := range map[string]*did.Document{
		"under its own name": forged,
		"under another name": must(did.NewDocument("did:moltrust:another", pin))(t),
	} {
		transport := roundTripper(func(r *http.Request) (*http.Response, error) {
			document := wellKnown
			if strings.HasSuffix(r.URL.Path, forged.ID) {
				document = forged
			} else if !strings.HasSuffix(r.URL.Path, "/did.json") {
				return http.DefaultTransport.RoundTrip(r)
			}
			return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader(string(must(document.MarshalJSON())(t))))}, nil
		})
		config := registry.ClientConfig{HTTPClient: &http.Client{Transport: transport}}
		assert.Len(t, must(w.client(config).Resolve(ctx, forged.ID))(t).Keys, 2, name)
		config.OperatorKey = pin
		pinned := w.client(config)
		assert.ErrorIs(t, errorOf(did.ResolveKey(ctx, pinned, forged.ID+"#added", did.Assertion)), moltrust.ErrBadSignature, name)
		assert.Equal(t, pin, must(did.ResolveKey(ctx, pinned, operator.KeyID(), did.Assertion))(t), name)
		assert.Equal(t, a.DID(), must(pinned.Resolve(ctx, a.DID()))(t).ID, name)
	}
	_, err := w.client(registry.ClientConfig{OperatorKey: added}).Resolve(ctx, forged.ID)
	assert.ErrorIs(t, err, moltrust.ErrUnresolvable)
	assert.NotErrorIs(t, err, did.ErrNotFound)
}

func TestClientCache(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, endorsers := w.scored()
	c := w.client(registry.ClientConfig{})
	score := func() float64 { return *must(c.Score(ctx, a.DID()))(t) }
	*must(c.Score(ctx, a.DID()))(t) = 100 // a caller's own copy
	require.NoError(t, w.anyone.SubmitProof(ctx, w.proof(a.Signer, endorsers[0].Signer, true)))
	assert.Equal(t, 63.5, score())
	w.wait(30 * time.Second)
	assert.Equal(t, 64.0, score())
	require.NoError(t, c.SubmitProof(ctx, w.proof(endorsers[0].Signer, a.Signer, true)))
	assert.Equal(t, 64.5, score(), "its own writes show at once")
}

func TestClientConfig(t *testing.T) {
	for cause, config := range map[string]registry.ClientConfig{
		"URL":         {},
		"https":       {URL: "http://registry.example"},
		"CacheTTL":    {URL: "https://registry.example", CacheTTL: 301 * time.Second},
		"OperatorKey": {URL: "https://registry.example", OperatorKey: make([]byte, 32)},
	} {
		assert.ErrorContains(t, errorOf(registry.NewClient(config)), cause)
	}
	c := must(registry.NewClient(registry.ClientConfig{URL: "http://127.0.0.1", AdminKey: "secret-1"}))(t).WithAPIKey("secret-2")
	for _, verb := range []string{"%v", "%+v", "%#v", "%s"} {
		assert.NotContains(t, fmt.Sprintf(verb+verb, c, *c), "secret")
	}
	assert.ErrorIs(t, c.Call(t.Context(), http.MethodGet, "@elsewhere/", nil, nil), moltrust.ErrMalformed)
}

func TestClientKeepsKeysFromRedirects(t *testing.T) {
	w := newWorld(t)
	redirecting := httptest.NewServer(http.RedirectHandler(w.config.URL+"/health", http.StatusTemporaryRedirect))
	defer redirecting.Close()
	c := w.client(registry.ClientConfig{URL: redirecting.URL, AdminKey: adminKey})
	assert.ErrorContains(t, c.Call(t.Context(), http.MethodGet, "/health", nil, nil), "307")

	redirecting.Close()
	assert.ErrorIs(t, errorOf(c.Score(t.Context(), nobody)), registry.ErrUnavailable)
	assert.ErrorIs(t, errorOf(c.Status(t.Context(), revocation.Ref{ID: "x", Issuer: nobody})), moltrust.ErrUnreachable)
}

func TestZeroValuesFailWithoutPanic(t *testing.T) {
	for _, receiver := range []any{(*registry.Client)(nil), new(registry.Client), (*registry.Registry)(nil), new(registry.Registry)} {
		value := reflect.ValueOf(receiver)
		for i := range value.NumMethod() {
			method, name := value.Method(i), value.Type().Method(i).Name
			if name == "ServeHTTP" || name == "Client" || strings.HasPrefix(name, "With") {
				continue
			}
			args := []reflect.Value{reflect.ValueOf(t.Context())}
			for j := 1; j < method.Type().NumIn(); j++ {
				args = append(args, reflect.Zero(method.Type().In(j)))
			}
			call := method.Call
			if method.Type().IsVariadic() {
				call = method.CallSlice
			}
			results := call(args)
			last := results[len(results)-1]
			if last.Kind() == reflect.Func {
				for _, err := range last.Seq2() {
					last = err
				}
			}
			assert.Error(t, last.Interface().(error), name)
		}
	}
	answer := httptest.NewRecorder()
	new(registry.Registry).ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/health", nil))
	assert.Equal(t, http.StatusServiceUnavailable, answer.Code)
}

// hostedService answers in the hosted service's forms, as its published source
// writes them. No real signed score is public, so the key is our own.
type hostedService struct {
	key   *did.Signer
	pages map[string]string
}

func (h hostedService) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if page, ok := h.pages[r.URL.Path]; ok {
		fmt.Fprint(w, page)
	} else {
		http.Error(w, `{"detail":"Not Found"}`, http.StatusNotFound)
	}
}

// score signs the canonical spelling of a number, and sends Python's.
func (h hostedService) score(t testing.TB, id, signed, sent, from, until string) string {
	payload := fmt.Sprintf(`{"computed_at":%q,"did":%q,"policy_version":"phase2","trust_score":%s,"valid_until":%q}`, from, id, signed, until)
	signature := base64.RawURLEncoding.EncodeToString(must(h.key.Sign(nil, []byte(payload), nil))(t))
	return fmt.Sprintf(`{"did": %q, "trust_score": %s, "grade": "A", "endorser_count": 99, "withheld": false, "computed_at": %q, "valid_until": %q,
		"evaluation_context": {"policy_version": "phase2", "cache_valid_seconds": 3600}, "registry_signature": %q}`, id, sent, from, until, signature)
}

func newHosted(t testing.TB) (hostedService, *registry.Client) {
	h := hostedService{key: fixedSigner(t, 1), pages: map[string]string{}}
	h.pages["/.well-known/registry-key.json"] = fmt.Sprintf(`{"kid":"k","kty":"OKP","crv":"Ed25519","x":%q}`, publicKey(h.key))
	direct := &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
		answer := httptest.NewRecorder()
		h.ServeHTTP(answer, r)
		return answer.Result(), nil
	})}
	now := func() time.Time { return time.Date(2026, 10, 1, 12, 30, 0, 0, time.UTC) }
	return h, must(registry.NewClient(registry.ClientConfig{URL: "http://127.0.0.1", HTTPClient: direct, Hosted: true, CacheTTL: -1, Clock: now}))(t)
}

const hostedFrom, hostedUntil = "2026-10-01T12:00:00.123456+00:00", "2026-10-01T13:00:00.123456"

func TestHostedService(t *testing.T) {
	h, c := newHosted(t)
	ctx, key, address := t.Context(), newSigner(t), walletOn(wallet.Base, 1).Address
	h.pages["/identity/resolve/"+nobody] = fmt.Sprintf(`{"@context":"https://www.w3.org/ns/did/v1","id":%q,"controller":"did:web:api.moltrust.ch",
		"verificationMethod":[{"id":"%[1]s#key-1","type":"Ed25519VerificationKey2020","controller":%[1]q,"publicKeyHex":"%x"}],
		"authentication":["%[1]s#key-1"],"assertionMethod":["%[1]s#key-1"],"metadata":{"created":"2026-03-01 10:00:00.5"}}`, nobody, key.Public())
	assert.Equal(t, key.Public(), must(did.ResolveKey(ctx, c, nobody+"#key-1", did.Assertion))(t))

	path, genuine := "/skill/trust-score/"+nobody, h.score(t, nobody, "70", "70.0", hostedFrom, hostedUntil)
	h.pages[path] = genuine
	result := must(c.ScoreResponse(ctx, nobody))(t).Result
	assert.Equal(t, []any{70.0, "B", 0, "hosted"}, []any{result.Score, result.Grade(), result.Endorsers, result.Method}, "nothing unsigned is passed on")

	h.pages["/wallet/"+address] = fmt.Sprintf(`{"wallet":%q,"registered":true,"did":%q,"trust_score":99,"shadow_score":31}`, strings.ToLower(address), nobody)
	assert.Equal(t, registry.Caller{DID: nobody, Wallet: address, Score: 70}, through(ctx, t, registry.GateConfig{Client: c, MinScore: 60, X402: true}, "X-Payment", x402(address)))

	h.pages[path] = h.score(t, nobody, "null", "null", hostedFrom, hostedUntil)
	assert.Nil(t, must(c.Score(ctx, nobody))(t))
	for page, want := range map[string]error{
		h.score(t, nobody, "70", "90.0", hostedFrom, hostedUntil):                      moltrust.ErrBadSignature,
		strings.Replace(genuine, "registry_signature", "unsigned", 1):                  moltrust.ErrBadSignature,
		strings.Replace(genuine, `"grade": "A"`, `"Trust_Score": 99`, 1):               moltrust.ErrMalformed,
		h.score(t, key.DID(), "70", "70", hostedFrom, hostedUntil):                     moltrust.ErrMalformed,
		h.score(t, nobody, "170", "170", hostedFrom, hostedUntil):                      moltrust.ErrMalformed,
		h.score(t, nobody, "70", "70", "yesterday", hostedUntil):                       moltrust.ErrMalformed,
		h.score(t, nobody, "70", "70", hostedFrom, "2026-10-01T12:30:00Z"):             moltrust.ErrExpired,
		h.score(t, nobody, "70", "70", "2026-10-01T11:00:00Z", "2030-01-01T00:00:00Z"): moltrust.ErrExpired,
		h.score(t, nobody, "70", "70", "2026-10-01T12:45:00Z", hostedUntil):            moltrust.ErrNotYetValid,
	} {
		h.pages[path] = page
		assert.ErrorIs(t, errorOf(c.Score(ctx, nobody)), want, page)
	}
	h.pages[path] = genuine
	delete(h.pages, "/.well-known/registry-key.json")
	assert.ErrorContains(t, errorOf(c.Score(ctx, nobody)), "not published")
	assert.Error(t, errorOf(c.Status(ctx, revocation.Ref{ID: "x", Issuer: nobody})))
}

func TestHostedServicesRealKeyIsRead(t *testing.T) {
	h, c := newHosted(t)
	h.pages["/.well-known/registry-key.json"] = string(must(os.ReadFile(testenv.Data(t, "public/moltrust-live/registry-key.json")))(t))
	h.pages["/skill/trust-score/"+nobody] = h.score(t, nobody, "70", "70", hostedFrom, hostedUntil)
	assert.ErrorIs(t, errorOf(c.Score(t.Context(), nobody)), moltrust.ErrBadSignature, "the key parses, and is not ours")
}

func FuzzHostedScore(f *testing.F) {
	h, c := newHosted(f)
	f.Add(h.score(f, nobody, "70", "70.0", hostedFrom, hostedUntil))
	f.Fuzz(func(t *testing.T, page string) {
		h.pages["/skill/trust-score/"+nobody] = page
		if score, _ := c.Score(context.Background(), nobody); score != nil {
			assert.Equal(t, 70.0, *score)
		}
	})
}
