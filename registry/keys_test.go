package registry_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/wallet"
)

func TestAProofForALocalRegistryIsNoneForAPublicOne(t *testing.T) {
	register := func(w *world, audience string) error {
		s, challenge := newSigner(t), w.get(w.Client(), "/identity/register-challenge")["challenge"].(string)
		signature := must(s.Sign(nil, []byte("moltrust-possession/v1\n"+audience+"\n"+s.DID()+"\n"+challenge), nil))(t)
		return w.Client().Call(t.Context(), http.MethodPost, "/identity/register", object{
			"public_key": publicKey(s), "challenge": challenge, "audience": audience, "signature": base64.RawURLEncoding.EncodeToString(signature),
		}, nil)
	}
	local := newWorld(t)
	public := local.replica(func(c *registry.Config) { c.URL = "https://registry.example" }) // called in process only
	for _, audience := range []string{"http://localhost:8090", "http://127.0.0.1:8090"} {
		assert.NoError(t, register(local, audience))
		refused(t, register(public, audience), "401 bad_signature: this registry is https://registry.example")
	}
	assert.NoError(t, register(public, "https://registry.example"))
}

func TestRetiringAKeyLeavesOthersListsReadable(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	behind := w.replica(func(c *registry.Config) { c.Clock = func() time.Time { return w.now().Add(-time.Second) } })
	hotel, endorser, guest, leaver := w.agent(), w.agent(), w.agent(), w.agent()
	w.endorse(endorser, hotel.DID())
	require.NoError(t, w.anyone.SubmitProof(ctx, w.proof(guest.Signer, hotel.Signer, false)))
	require.NoError(t, w.anyone.SubmitProof(ctx, w.proof(hotel.Signer, leaver.Signer, true)))

	for _, a := range []agent{endorser, guest} {
		must(behind.anyone.WithAPIKey(a.apiKey).RotateKey(ctx, a.Signer, newSigner(t)))(t)
	}
	require.NoError(t, behind.operator.Deactivate(ctx, leaver.DID(), ""))
	assert.Len(t, collect(t, w.anyone.Endorsements(ctx, hotel.DID())), 1)
	assert.Len(t, collect(t, w.anyone.Proofs(ctx, hotel.DID())), 2)
}

func TestAKeyThatIsRetiredDuringVerificationStoresNothing(t *testing.T) {
	w, ctx := newWorld(t, func(c *registry.Config) { c.AllowedNetworks = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")} }), t.Context()
	// meanwhile is a revocation endpoint that does something before its nth answer.
	meanwhile := func(nth int32, do func() error) revocation.Location {
		var asked atomic.Int32
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if asked.Add(1) == nth {
				assert.NoError(t, do())
			}
			fmt.Fprintf(w, `{"credentialId":%q,"revoked":false}`, r.URL.Path[1:])
		}))
		t.Cleanup(server.Close)
		return revocation.Location{Endpoint: server.URL + "/{id}"}
	}
	issuer, parent, sub, next := w.agent(), w.agent(), newSigner(t), newSigner(t)

	rotating := meanwhile(1, func() error { return errorOf(issuer.client.RotateKey(ctx, issuer.Signer, next)) })
	endorsement := w.endorsement(issuer.Signer, parent.DID(), func(e *artifact.Endorsement) { e.Status = rotating })
	refused(t, w.anyone.SubmitEndorsement(ctx, endorsement), "401 bad_signature: "+issuer.DID())

	leaving := meanwhile(3, func() error { // a chain's only credential is read as root, as leaf and as link
		return w.operator.Call(ctx, http.MethodPost, "/identity/revoke", object{"did": parent.DID(), "cascade": true}, nil)
	})
	chain := []json.RawMessage{w.authorization(parent.Signer, sub.DID(), withID("", leaving))}
	refused(t, errorOf(w.anyone.Register(ctx, sub, registry.Registration{Credentials: chain})), "410 deactivated: "+parent.DID())
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestASlowBodyDoesNotOutliveItsAPIKey(t *testing.T) {
	w := newWorld(t)
	squatter := w.unproven(newSigner(t))
	takeOver := readerFunc(func([]byte) (int, error) {
		must(w.anyone.ReplaceAPIKey(t.Context(), squatter.Signer))(t)
		return 0, io.EOF
	})
	body := io.MultiReader(takeOver, strings.NewReader(`{"did":"`+squatter.DID()+`"}`))
	request, answer := httptest.NewRequest(http.MethodPost, "/identity/revoke", body), httptest.NewRecorder()
	request.Header.Set("X-API-Key", squatter.apiKey)
	w.ServeHTTP(answer, request)
	assert.Equal(t, http.StatusUnauthorized, answer.Code, answer.Body)
}

func TestProvingAKeyRemovesOnlyAStrangersWork(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	partner := w.agent()
	for i, withOldKey := range []bool{false, true} {
		a := w.unproven(newSigner(t))
		require.NoError(t, a.client.BindWallet(ctx, a.DID(), walletOn(wallet.Base, byte(1+i))))
		w.post(a.client, "/guard/api/graph/edge", object{"from_did": a.DID(), "to_did": partner.DID(), "outcome_score": 1, "interaction_at": w.now()})
		asking := w.anyone
		if withOldKey {
			asking = a.client
		}
		owner := w.anyone.WithAPIKey(must(asking.ReplaceAPIKey(ctx, a.Signer))(t))
		assert.Len(t, must(w.anyone.Resolve(ctx, a.DID()))(t).Services, i)
		assert.Len(t, w.items(owner, "/guard/api/graph/neighbours/"+a.DID()), i)
	}
}

func TestRotationEndsTheOldKeysBridge(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, asKey := w.agent(), func(s *did.Signer) string { return must(did.FromKey(s.Public().(ed25519.PublicKey)))(t) }
	for _, id := range []string{asKey(a.Signer), external} {
		w.post(a.client, "/identity/bridge-simple", object{"external_did": id})
	}
	require.Equal(t, []string{asKey(a.Signer)}, must(w.anyone.Resolve(ctx, a.DID()))(t).AlsoKnownAs)
	must(a.client.RotateKey(ctx, a.Signer, newSigner(t)))(t)
	assert.Empty(t, must(w.anyone.Resolve(ctx, a.DID()))(t).AlsoKnownAs)
	assert.ErrorIs(t, errorOf(w.anyone.Bridge(ctx, asKey(a.Signer))), registry.ErrNotFound)
	assert.Equal(t, a.DID(), must(w.anyone.Bridge(ctx, external))(t).DID)
}

func TestKeyHistoryIsBounded(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a := w.agent()
	document, key := a.Document(), a.Signer
	for len(document.Keys) < 255 {
		key = newSigner(t)
		document = must(document.Rotate(key.Public().(ed25519.PublicKey), w.now()))(t)
	}
	must(w.config.DB.Exec(`UPDATE registry_agents SET document = $1`, must(document.MarshalJSON())(t)))(t)

	last := must(a.client.RotateKey(ctx, must(did.NewSigner(key, a.DID()+"#keys-255"))(t), newSigner(t)))(t)
	refused(t, errorOf(a.client.RotateKey(ctx, last, newSigner(t))), "409 conflict: 256 keys")
	assert.NoError(t, w.operator.Deactivate(ctx, a.DID(), ""))
}

func TestAClientSeesItsOwnChangesAtOnce(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, b, own := w.agent(), w.agent(), walletOn(wallet.Base, 1)
	cached := w.client(registry.ClientConfig{}).WithAPIKey(a.apiKey)
	first := revocation.Ref{ID: idOf(t, w.endorse(a, b.DID())), Issuer: a.DID()}
	require.Equal(t, revocation.Good, must(cached.Status(ctx, first))(t).State)
	require.NoError(t, cached.SubmitEndorsement(ctx, w.endorsement(a.Signer, b.DID())))
	assert.Equal(t, revocation.Revoked, must(cached.Status(ctx, first))(t).State)

	require.NoError(t, cached.BindWallet(ctx, a.DID(), own))
	require.Equal(t, a.DID(), must(cached.Wallet(ctx, own.Address))(t).DID)
	require.NoError(t, cached.Deactivate(ctx, a.DID(), ""))
	assert.Empty(t, must(cached.Wallet(ctx, own.Address))(t).DID)

	must(cached.Operator(ctx))(t).Keys = nil
	assert.Len(t, must(cached.Operator(ctx))(t).Keys, 1, "the caller has a copy")
}
