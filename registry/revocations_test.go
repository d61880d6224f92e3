package registry_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
)

func withID(id string, status revocation.Location) func(*artifact.Authorization) {
	return func(a *artifact.Authorization) { a.ID, a.Status = id, status }
}

func TestRevocationReachesVerifiersWithin60Seconds(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	issuer, subject, retiring := w.agent(), w.agent(), w.agent()
	credential, other := w.authorization(issuer.Signer, subject.DID()), w.authorization(retiring.Signer, subject.DID())
	id := idOf(t, credential)
	own, verifier := w.client(registry.ClientConfig{}), w.verifier(w.client(registry.ClientConfig{}))
	for _, v := range []*artifact.Verifier{w.verifier(own), verifier} {
		must(v.VerifyAuthorization(ctx, credential))(t)
		must(v.VerifyAuthorization(ctx, other))(t)
	}
	assert.Equal(t, object{"credentialId": id, "revoked": false, "revokedAt": nil, "reason": nil, "checkedAt": "2026-03-22T10:00:00Z"}, w.get(w.anyone, "/revocation/"+id))

	require.NoError(t, own.Revoke(ctx, issuer.Signer, credential, revocation.KeyCompromise))
	require.NoError(t, retiring.client.Deactivate(ctx, retiring.DID(), ""))
	assert.ErrorIs(t, errorOf(w.verifier(own).VerifyAuthorization(ctx, credential)), moltrust.ErrRevoked, "at once for whoever revoked")
	assert.NoError(t, errorOf(verifier.VerifyAuthorization(ctx, credential)), "the answer is cached")
	w.wait(31 * time.Second)
	assert.ErrorIs(t, errorOf(verifier.VerifyAuthorization(ctx, credential)), moltrust.ErrRevoked)
	assert.ErrorIs(t, errorOf(verifier.VerifyAuthorization(ctx, other)), moltrust.ErrBadSignature)

	require.NoError(t, own.Revoke(ctx, issuer.Signer, credential, revocation.SubjectRequest))
	for _, path := range []string{"/revocation/" + id, "/revocation/aae/" + id, "/revocation/urn:uuid:" + strings.ToUpper(id)} {
		answer := w.get(w.anyone, path)
		assert.Equal(t, []any{true, "key_compromise", "2026-03-22T10:00:00Z"}, []any{answer["revoked"], answer["reason"], answer["revokedAt"]})
	}
}

func TestOnlyTheIssuerRevokes(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	issuer, stranger := w.agent(), w.agent()
	credential, endorsement := w.authorization(issuer.Signer, stranger.DID()), w.endorse(issuer, stranger.DID())
	id := idOf(t, credential)
	refused(t, w.operator.Revoke(ctx, stranger.Signer, credential, ""), "403 forbidden: only its issuer")
	refused(t, w.anyone.RevokeID(ctx, stranger.Signer, idOf(t, endorsement), ""), "403 forbidden: only its issuer")
	refused(t, w.anyone.RevokeID(ctx, issuer.Signer, id, ""), "404 not_found: include it")
	refused(t, w.anyone.Revoke(ctx, issuer.Signer, credential, "boredom"), "400 malformed: reason")
	assert.ErrorIs(t, w.anyone.Revoke(ctx, issuer.Signer, []byte(`{"id":"x"}`), ""), moltrust.ErrMalformed)

	request := func(signer *did.Signer, kind, id string) []byte {
		unsigned := object{"type": kind, "credentialId": id, "issuer": issuer.DID(), "credential": json.RawMessage(credential)}
		return must(proof.Sign(signer, must(json.Marshal(unsigned))(t)))(t)
	}
	w.refuses(w.anyone, "/identity/revoke", request(stranger.Signer, "RevocationRequest", id), "401 bad_signature")
	w.refuses(w.anyone, "/identity/revoke", request(issuer.Signer, "Note", id), "400 malformed: type")
	w.refuses(w.anyone, "/identity/revoke", request(issuer.Signer, "RevocationRequest", "another"), "400 malformed: not the id")
	w.refuses(issuer.client, "/identity/revoke", object{"type": "RevocationRequest", "credentialId": id, "issuer": issuer.DID()}, "400 malformed: proof")
	w.refuses(w.anyone, "/revocation/"+id+"?issuer=me", nil, "400 malformed: issuer")
	assert.Empty(t, collect(t, w.anyone.Revocations(ctx)))
	assert.Equal(t, true, w.post(w.anyone, "/identity/revoke", json.RawMessage(request(issuer.Signer, "RevocationRequest", id)))["revoked"])
}

func TestAReusedIDNeitherRevokesNorShields(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	issuer, holder := w.agent(), w.agent()
	verify := func(credential []byte) error {
		return errorOf(w.verifier(w.anyone).VerifyAuthorization(ctx, credential))
	}
	lookalike := func(id string) []byte {
		return w.authorization(holder.Signer, issuer.DID(), withID(id, revocation.Location{}))
	}

	victim := w.authorization(issuer.Signer, holder.DID(), withID("", revocation.Location{Endpoint: w.config.URL + "/revocation/aae/{id}"}))
	require.NoError(t, w.anyone.Revoke(ctx, holder.Signer, lookalike(idOf(t, victim)), ""))
	assert.NoError(t, verify(victim))

	shielded := w.authorization(issuer.Signer, holder.DID())
	w.endorse(holder, issuer.DID(), func(e *artifact.Endorsement) { e.ID = idOf(t, shielded) })
	require.NoError(t, w.anyone.Revoke(ctx, issuer.Signer, shielded, ""))
	assert.ErrorIs(t, verify(shielded), moltrust.ErrRevoked)
	assert.Len(t, collect(t, w.anyone.Endorsements(ctx, issuer.DID())), 1)
	w.refuses(w.anyone, "/revocation/"+idOf(t, shielded), nil, "409 conflict: ?issuer=")

	reserved, _, err := issuer.client.Reserve(ctx, artifact.KindAuthorization)
	require.NoError(t, err)
	refused(t, w.anyone.Revoke(ctx, holder.Signer, lookalike(reserved), ""), "403 forbidden")
	assert.Equal(t, false, w.get(w.anyone, "/revocation/"+reserved)["revoked"])
}

func TestRevokingShowsAtTheEndpointOfEveryEnvelopeForm(t *testing.T) {
	w := newWorld(t)
	issuer, holder := w.agent(), newSigner(t).DID()
	validity := func(member, id string) object {
		return object{"validity": object{member: w.config.URL + "/revocation/" + id}}
	}
	for asked, subject := range map[string]object{
		"trip-1": {"authorizationEnvelope": validity("revocationEndpoint", "trip-1")},
		"trip-2": validity("revocationEndpoint", "trip-2"),
		"trip-3": {"aae": validity("revocation_check", "trip-3")},
		holder:   {"id": holder, "aae": validity("revocation_check", "{did}")},
	} {
		credential := must(json.Marshal(object{"id": artifact.GenerateID(), "issuer": issuer.DID(), "credentialSubject": subject}))(t)
		require.NoError(t, w.anyone.Revoke(t.Context(), issuer.Signer, credential, ""))
		assert.Equal(t, true, w.get(w.anyone, "/revocation/"+asked+"?issuer="+issuer.DID())["revoked"], asked)
	}
}

func TestStatusLists(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	issuer, subject := w.agent(), w.agent()
	var credentials []json.RawMessage
	for i := range 3 {
		id, status, err := issuer.client.Reserve(ctx, artifact.KindAuthorization)
		require.NoError(t, err)
		assert.Equal(t, revocation.Location{Endpoint: w.config.URL + "/revocation/" + id, List: w.config.URL + "/revocation/status-list/authorization", Index: i}, status)
		credentials = append(credentials, w.authorization(issuer.Signer, subject.DID(), withID("urn:uuid:"+id, status)))
	}
	state := func(name string, index int) revocation.State {
		_, _, body := w.raw(http.MethodGet, "/revocation/status-list/"+name, nil)
		operator := must(w.anyone.Operator(ctx))(t)
		list := must(revocation.VerifyStatusList(ctx, did.NewStatic(operator), []string{operator.ID}, w.config.URL+"/revocation/status-list/"+name, []byte(body), w.now()))(t)
		return must(list.Bits.State(index))(t)
	}
	assert.Equal(t, revocation.Good, state("authorization", 1))
	require.NoError(t, w.anyone.Revoke(ctx, issuer.Signer, credentials[1], ""))
	assert.Equal(t, []revocation.State{revocation.Good, revocation.Revoked, revocation.Good}, []revocation.State{state("authorization", 0), state("authorization", 1), state("authorization", 2)})
	w.wait(time.Hour)
	assert.Equal(t, revocation.Revoked, state("AuthorizationCredential", 1))
	assert.Equal(t, revocation.Good, state("tier0", 1))
	assert.NoError(t, errorOf(w.verifier(w.anyone).VerifyAuthorization(ctx, credentials[0])))
	assert.ErrorIs(t, errorOf(w.verifier(w.anyone).VerifyAuthorization(ctx, credentials[1])), moltrust.ErrRevoked)
	forged := w.replacing("/revocation/status-list/", `"revocation"`, `["revocation"]`)
	assert.ErrorContains(t, errorOf(w.verifier(forged).VerifyAuthorization(ctx, credentials[0])), "bad signature")

	w.refuses(w.anyone, "/revocation/status-list/other", nil, "404 not_found: tier0")
	w.refuses(issuer.client, "/revocations/reserve", object{"type": "other"}, "400 malformed: tier0")
	w.refuses(issuer.client, "/revocations/reserve", object{"type": "aae", "issuer": subject.DID()}, "403 forbidden")
	assert.Equal(t, 0.0, w.post(w.operator, "/revocations/reserve", object{"type": "tier0", "issuer": "did:example:provider"})["statusListIndex"])
}

func TestSignedRevocationList(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	issuer := w.agent()
	var want []registry.Revocation
	for i := range 101 {
		id := fmt.Sprint("urn:example:", i)
		require.NoError(t, w.Client().Revoke(ctx, issuer.Signer, fmt.Appendf(nil, `{"id":%q,"issuer":{"id":%q}}`, id, issuer.DID()), ""))
		want = append(want, registry.Revocation{CredentialID: id, Issuer: issuer.DID(), Reason: revocation.IssuerRevocation, RevokedAt: w.now()})
	}
	assert.Equal(t, want, collect(t, w.anyone.Revocations(ctx)))
	assert.ErrorIs(t, firstError(w.replacing("/revocations", "urn:example:7", "urn:example:x").Revocations(ctx)), moltrust.ErrBadSignature)
	assert.ErrorContains(t, firstError(w.swapping("/revocations", "/revocations?cursor=50").Revocations(ctx)), "another page")
}

func TestACredentialsOwnEndpointIsAskedToo(t *testing.T) {
	var asked atomic.Int32
	elsewhere := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked.Add(1)
		fmt.Fprintf(w, `{"credentialId":%q,"revoked":true}`, r.URL.Path[1:])
	}))
	defer elsewhere.Close()
	loopback := []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
	w, ctx := newWorld(t, func(c *registry.Config) { c.AllowedNetworks = loopback }), t.Context()
	issuer, s := w.agent(), newSigner(t)
	credential := w.authorization(issuer.Signer, s.DID(), withID("", revocation.Location{Endpoint: elsewhere.URL + "/{id}"}))

	// The client for the registry must not carry a credential's URL past the guard.
	guarded := w.client(registry.ClientConfig{HTTPClient: http.DefaultClient})
	secure := w.authorization(issuer.Signer, s.DID(), withID("", revocation.Location{Endpoint: strings.Replace(elsewhere.URL, "http", "https", 1) + "/{id}"}))
	assert.ErrorContains(t, errorOf(w.verifier(guarded).VerifyAuthorization(ctx, secure)), "not a public address")
	assert.ErrorIs(t, errorOf(w.verifier(guarded).VerifyAuthorization(ctx, credential)), moltrust.ErrUnreachable)
	assert.Zero(t, asked.Load())

	allowed := w.client(registry.ClientConfig{AllowedNetworks: loopback})
	assert.ErrorIs(t, errorOf(w.verifier(allowed).VerifyAuthorization(ctx, credential)), moltrust.ErrRevoked)
	refused(t, errorOf(w.anyone.Register(ctx, s, registry.Registration{Credentials: []json.RawMessage{credential}})), "422 revoked")
}
