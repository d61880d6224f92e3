package registry_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/ledger"
)

const (
	adminKey    = "an admin key for tests"
	reporterKey = "a reporter key for tests"
	vertical    = "moltrust/travel"
	prefix      = "/trust" // every test runs under one
	day         = 24 * time.Hour
	nobody      = "did:moltrust:0000000000000000"
)

type object = map[string]any

// A world is a registry on loopback, with a clock that only the test moves.
type world struct {
	testing.TB
	*registry.Registry
	config registry.Config
	log    *ledger.Log
	offset *atomic.Int64

	anyone, operator *registry.Client // without caches
}

func newWorld(t testing.TB, changes ...func(*registry.Config)) *world {
	log, err := ledger.NewLog(filepath.Join(t.TempDir(), "anchors.log"))
	require.NoError(t, err)
	w := &world{TB: t, log: log, offset: new(atomic.Int64)}
	w.config = registry.Config{DB: newDB(t), Signer: newSigner(t), Publisher: log, AdminKey: adminKey, ReporterKey: reporterKey, Clock: w.now}
	return w.replica(changes...)
}

// replica starts another registry on the same database, as a restart would too.
func (w *world) replica(changes ...func(*registry.Config)) *world {
	next := *w
	server := httptest.NewUnstartedServer(nil)
	next.config.URL = "http://" + server.Listener.Addr().String() + prefix
	for _, change := range changes {
		change(&next.config)
	}
	var err error
	next.Registry, err = registry.New(w.Context(), next.config)
	require.NoError(w, err)
	server.Config.Handler = http.StripPrefix(prefix, observe(w.TB, next.Registry))
	server.Start()
	w.Cleanup(server.Close)
	next.anyone = next.client(registry.ClientConfig{CacheTTL: -1})
	next.operator = next.client(registry.ClientConfig{CacheTTL: -1, AdminKey: adminKey})
	return &next
}

func (w *world) now() time.Time {
	return time.Date(2026, 3, 22, 10, 0, 0, 0, time.UTC).Add(time.Duration(w.offset.Load()))
}

func (w *world) wait(d time.Duration) { w.offset.Add(int64(d)) }

func (w *world) client(config registry.ClientConfig) *registry.Client {
	if config.Clock = w.now; config.URL == "" {
		config.URL = w.config.URL
	}
	return must(registry.NewClient(config))(w)
}

// must unwraps a result: must(f())(t).
func must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		require.NoError(t, err)
		return v
	}
}

func collect[T any](t testing.TB, list iter.Seq2[T, error]) (all []T) {
	t.Helper()
	for v, err := range list {
		require.NoError(t, err)
		all = append(all, v)
	}
	return all
}

func firstError[T any](list iter.Seq2[T, error]) error {
	for _, err := range list {
		if err != nil {
			return err
		}
	}
	return nil
}

func newSigner(t testing.TB) *did.Signer { return must(did.GenerateSigner())(t) }

// fixedSigner is for fuzz targets, whose seeds are signed in another process than the one that checks them.
func fixedSigner(t testing.TB, seed byte) *did.Signer {
	return must(did.NewSigner(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize)), ""))(t)
}

func publicKey(s *did.Signer) string {
	return base64.RawURLEncoding.EncodeToString(s.Public().(ed25519.PublicKey))
}

type agent struct {
	*did.Signer
	client *registry.Client
	apiKey string
}

func (w *world) agent() agent { return w.register(newSigner(w)) }

func (w *world) register(s *did.Signer, credentials ...json.RawMessage) agent {
	w.Helper()
	key := must(w.anyone.Register(w.Context(), s, registry.Registration{DisplayName: "An agent", Credentials: credentials}))(w)
	return agent{s, w.anyone.WithAPIKey(key), key}
}

// unproven registers by the DID method's plain request.
func (w *world) unproven(s *did.Signer) agent {
	key := w.post(w.anyone, "/identity/register", object{"display_name": "My Agent", "platform": "moltrust", "public_key": publicKey(s)})["api_key"].(string)
	return agent{s, w.anyone.WithAPIKey(key), key}
}

func (w *world) endorsement(issuer *did.Signer, subject string, changes ...func(*artifact.Endorsement)) []byte {
	e := artifact.Endorsement{Subject: subject, Vertical: vertical, Weight: 1, Evidence: must(artifact.SummarizeEvidence(artifact.GenerateID()))(w)}
	for _, change := range changes {
		change(&e)
	}
	return must(artifact.IssueEndorsement(issuer, e, artifact.WithClock(w.now)))(w)
}

func (w *world) endorse(issuer agent, subject string, changes ...func(*artifact.Endorsement)) []byte {
	w.Helper()
	signed := w.endorsement(issuer.Signer, subject, changes...)
	require.NoError(w, w.anyone.SubmitEndorsement(w.Context(), signed))
	return signed
}

// scored returns an agent that three new agents endorse, for 63.5 points.
func (w *world) scored() (subject agent, endorsers [3]agent) {
	subject = w.agent()
	for i := range endorsers {
		endorsers[i] = w.agent()
		w.endorse(endorsers[i], subject.DID())
	}
	return subject, endorsers
}

// proof returns a completed interaction, which is one-sided unless both sign.
func (w *world) proof(initiator, responder *did.Signer, both bool) []byte {
	clock := artifact.WithClock(w.now)
	proposal, _, err := artifact.ProposeInteraction(initiator, artifact.Interaction{
		Session: "booking", Initiator: artifact.Party{Vertical: vertical}, Responder: artifact.Party{DID: responder.DID(), Vertical: vertical},
		Outcome: artifact.OutcomeCompleted,
	}, "booked", clock)
	require.NoError(w, err)
	offline := must(artifact.NewVerifier(artifact.Config{
		Resolver: did.NewStatic(initiator.Document(), responder.Document()), Revocation: revocation.SkipChecks(), Clock: w.now,
	}))(w)
	verified := must(offline.VerifyProposal(w.Context(), proposal))(w)
	if both {
		return must(artifact.Countersign(responder, verified, clock))(w)
	}
	return must(artifact.SignOneSided(initiator, verified, clock))(w)
}

func (w *world) authorization(issuer *did.Signer, subject string, changes ...func(*artifact.Authorization)) []byte {
	a := artifact.Authorization{Subject: subject, Actions: []string{"transact", "delegate"}, Vertical: vertical, ExpiresAt: w.now().Add(30 * day)}
	for _, change := range changes {
		change(&a)
	}
	return must(artifact.IssueAuthorization(issuer, a, artifact.WithClock(w.now)))(w)
}

func (w *world) violate(id string) string {
	w.Helper()
	v := must(w.operator.RecordViolation(w.Context(), artifact.Violation{Agent: id, Type: artifact.ViolationBehavioralFraud, AdjudicatorReference: "case-1"}))(w)
	return v.Record.Claims().ID
}

func (w *world) verifier(c *registry.Client) *artifact.Verifier {
	return must(artifact.NewVerifier(artifact.Config{Resolver: c, Revocation: c, Clock: w.now}))(w)
}

const withheld = -1.0

func (w *world) score(id string) float64 {
	w.Helper()
	if score := must(w.anyone.Score(w.Context(), id))(w); score != nil {
		return *score
	}
	return withheld
}

func (w *world) get(c *registry.Client, path string) (answer object) {
	w.Helper()
	require.NoError(w, c.Call(w.Context(), http.MethodGet, path, nil, &answer))
	return answer
}

func (w *world) items(c *registry.Client, path string) []any {
	w.Helper()
	return w.get(c, path)["items"].([]any)
}

func (w *world) post(c *registry.Client, path string, request any) (answer object) {
	w.Helper()
	require.NoError(w, c.Call(w.Context(), http.MethodPost, path, request, &answer))
	return answer
}

// raw makes a request as curl would.
func (w *world) raw(method, path string, body io.Reader, header ...string) (http.Header, int, string) {
	request := must(http.NewRequestWithContext(w.Context(), method, w.config.URL+path, body))(w)
	for i := 0; i < len(header); i += 2 {
		request.Header.Set(header[i], header[i+1])
	}
	response, err := http.DefaultClient.Do(request)
	require.NoError(w, err)
	defer response.Body.Close()
	return response.Header, response.StatusCode, string(must(io.ReadAll(response.Body))(w))
}

// refuses makes a request, which is a POST unless request is nil, and expects
// "STATUS code: words of the cause". It also checks that nothing was stored.
func (w *world) refuses(c *registry.Client, path string, request any, want string) {
	w.Helper()
	method := http.MethodPost
	if request == nil {
		method = http.MethodGet
	} else if signed, ok := request.([]byte); ok {
		request = json.RawMessage(signed)
	}
	before := w.dump()
	refused(w, c.Call(w.Context(), method, path, request, nil), want)
	assert.Equal(w, before, w.dump(), "a refusal stores nothing")
}

func refused(t testing.TB, err error, want string) {
	t.Helper()
	var refusal *registry.Error
	require.ErrorAs(t, err, &refusal, want)
	kind, cause, _ := strings.Cut(want, ": ")
	assert.Equal(t, kind, fmt.Sprint(refusal.Status, " ", refusal.Code), refusal.Message)
	assert.Contains(t, refusal.Message, cause)
}

// dump returns the text of the registry's tables.
func (w *world) dump() string {
	var text strings.Builder
	for table := range strings.FieldsSeq("agents stakes endorsements proofs violations reservations revocations wallets bridges imports edges records leaves batches fees counts nonces changes") {
		rows, err := w.config.DB.Query("SELECT * FROM registry_" + table + " ORDER BY 1, 2")
		require.NoError(w, err)
		for values := make([]any, len(must(rows.Columns())(w))); rows.Next(); {
			pointers := make([]any, len(values))
			for i := range values {
				pointers[i] = &values[i]
			}
			require.NoError(w, rows.Scan(pointers...))
			fmt.Fprintf(&text, "%s %s\n", table, values)
		}
		require.NoError(w, rows.Err())
	}
	return text.String()
}

// tampering returns a client behind a proxy that edits the registry's answers.
func (w *world) tampering(edit func(path string, body []byte) []byte) *registry.Client {
	return w.client(registry.ClientConfig{CacheTTL: -1, HTTPClient: &http.Client{Transport: roundTripper(func(r *http.Request) (*http.Response, error) {
		response, err := http.DefaultTransport.RoundTrip(r)
		require.NoError(w, err)
		defer response.Body.Close()
		edited := *response
		edited.Body = io.NopCloser(bytes.NewReader(edit(strings.TrimPrefix(r.URL.Path, prefix), must(io.ReadAll(response.Body))(w))))
		return &edited, nil
	})}})
}

// replacing is tampering that replaces a text on the routes under a path.
func (w *world) replacing(under, old, replacement string) *registry.Client {
	return w.tampering(func(path string, body []byte) []byte {
		if !strings.HasPrefix(path, under) {
			return body
		}
		require.Contains(w, string(body), old)
		return bytes.ReplaceAll(body, []byte(old), []byte(replacement))
	})
}

// swapping is tampering that answers the routes under a path with another route's genuine answer.
func (w *world) swapping(under, other string) *registry.Client {
	_, _, answer := w.raw(http.MethodGet, other, nil)
	return w.tampering(func(path string, body []byte) []byte {
		if strings.HasPrefix(path, under) {
			return []byte(answer)
		}
		return body
	})
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func idOf(t testing.TB, signed []byte) string { return must(artifact.Peek(signed))(t).ID }

func errorOf[T any](_ T, err error) error { return err }
