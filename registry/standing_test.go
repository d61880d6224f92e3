package registry_test

import (
	"crypto/sha256"
	"encoding/json"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mr-tron/base58"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
)

// secure is the registry's URL as an envelope has to spell it.
func (w *world) secure() string { return strings.Replace(w.config.URL, "http", "https", 1) }

func (w *world) revoked(id string) bool { return w.get(w.anyone, "/revocation/"+id)["revoked"].(bool) }

func (w *world) edge(from, to agent) object {
	return object{"from_did": from.DID(), "to_did": to.DID(), "outcome_score": 1, "interaction_at": w.now()}
}

func TestNoVerdictAllowsForADeactivatedAgent(t *testing.T) {
	for who, want := range map[int]string{0: "principal", 1: "delegator", 2: "subject"} {
		t.Run(want, func(t *testing.T) {
			w, ctx := newWorld(t), t.Context()
			chain := []agent{w.agent(), w.agent(), w.agent()}
			subject := chain[2]
			root := w.envelope(chain[0], chain[1], func(e *jws.Envelope) { e.MaxDepth = 1 })
			terms := jws.Envelope{Subject: subject.DID(), Actions: []string{"book"}, NotBefore: w.now(), NotAfter: w.now().Add(time.Minute)}
			ref := must(subject.client.SubmitEnvelope(ctx, must(jws.Delegate(chain[1].Signer, root, terms))(t), root))(t)
			require.True(t, must(w.operator.Evaluate(ctx, ref, subject.DID(), book))(t).Allowed())

			require.NoError(t, w.replica().operator.Deactivate(ctx, chain[who].DID(), "key stolen"))
			for _, asking := range []*registry.Client{w.operator, subject.client} {
				verdict, err := asking.Evaluate(ctx, ref, subject.DID(), book)
				assert.NotErrorIs(t, err, registry.ErrUnavailable)
				assert.False(t, verdict.Allowed())
			}
		})
	}
}

func TestNotEvenTheOperatorActsForADeactivatedAgent(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	gone, other := w.agent(), w.agent()
	require.NoError(t, w.operator.SetBootstrapWeight(ctx, gone.DID(), 50))
	require.NoError(t, w.operator.Deactivate(ctx, gone.DID(), ""))
	for path, request := range map[string]object{
		"/guard/api/action/check": {"did": gone.DID(), "proposed_action": object{"type": "READ", "resource": "/a"}},
		"/revocations/reserve":    {"type": "aae", "issuer": gone.DID()},
		"/guard/api/graph/edge":   w.edge(gone, other),
		"/identity/bridge-simple": {"moltrust_did": gone.DID(), "external_did": external},
		"/swarm/seed":             {"did": gone.DID(), "bootstrap_weight": 1},
		"/identity/revoke":        {"did": gone.DID()},
	} {
		w.refuses(w.operator, path, request, "410 deactivated")
	}
	assert.Empty(t, w.items(w.anyone, "/swarm/seeds"))
}

func TestNoTrustPassesThroughADeactivatedAgent(t *testing.T) {
	w := newWorld(t)
	a, between, b := w.agent(), w.agent(), w.agent()
	w.post(a.client, "/guard/api/graph/edge", w.edge(a, between))
	w.post(between.client, "/guard/api/graph/edge", w.edge(between, b))
	graphScore := func() any { return w.get(a.client, "/guard/api/graph/score/"+a.DID()+"/"+b.DID())["score"] }
	require.Equal(t, 1.0, graphScore())

	require.NoError(t, w.operator.Deactivate(t.Context(), between.DID(), ""))
	assert.Nil(t, graphScore())
	assert.Empty(t, w.items(a.client, "/guard/api/graph/neighbours/"+a.DID()))
}

// The replica that takes the evidence has the documents in its cache, and is not told of the changes.
func TestEvidenceIsJudgedByTheKeysOfNow(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, b, leaver := w.agent(), w.agent(), w.agent()
	for _, signer := range []agent{a, leaver} {
		w.endorse(signer, b.DID())
	}
	other := w.replica().operator
	require.NoError(t, other.Deactivate(ctx, leaver.DID(), ""))
	w.refuses(w.anyone, "/skill/endorse", w.endorsement(leaver.Signer, b.DID()), "401 bad_signature")

	second := must(other.RotateKey(ctx, a.Signer, newSigner(t)))(t)
	w.refuses(w.anyone, "/skill/endorse", w.endorsement(a.Signer, b.DID()), "401 bad_signature")
	third := must(other.RotateKey(ctx, second, newSigner(t)))(t)
	require.NoError(t, w.anyone.SubmitEndorsement(ctx, w.endorsement(third, b.DID())))

	// A party that does not sign may rotate its key, and must not be deactivated.
	must(other.RotateKey(ctx, third, newSigner(t)))(t)
	require.NoError(t, w.anyone.SubmitProof(ctx, w.proof(b.Signer, a.Signer, false)))
	require.NoError(t, other.Deactivate(ctx, a.DID(), ""))
	w.refuses(w.anyone, "/interaction/proof", w.proof(b.Signer, a.Signer, false), "422 revoked: deactivated")
}

func TestNoEvidenceOutlivesItsIssuersDeactivation(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	replicas := []*world{w, w.replica()}
	issuer, subject := w.agent(), w.agent()
	var wg sync.WaitGroup
	for i := range 24 {
		signed := w.endorsement(issuer.Signer, subject.DID(), inVertical(i))
		wg.Go(func() {
			assert.NotErrorIs(t, replicas[i%2].anyone.SubmitEndorsement(ctx, signed), registry.ErrUnavailable)
		})
		if i == 12 {
			wg.Go(func() { assert.NoError(t, w.operator.Deactivate(ctx, issuer.DID(), "")) })
		}
	}
	wg.Wait()
	assert.Empty(t, w.items(w.anyone, "/skill/endorsements/"+subject.DID()))
}

func TestOnlyItsIssuersRevocationEndsAnEnvelope(t *testing.T) {
	for _, route := range []string{"/revocation/{id}", "/revocation/aae/{id}"} {
		w, ctx := newWorld(t), t.Context()
		principal, a, stranger := w.agent(), w.agent(), w.agent()
		named := func(e *jws.Envelope) { e.ID, e.RevocationCheck = "urn:example:trip", w.secure()+route }
		envelope := w.envelope(principal, a, named)
		ref := must(a.client.SubmitEnvelope(ctx, envelope))(t)

		require.NoError(t, w.anyone.Revoke(ctx, stranger.Signer, []byte(w.envelope(stranger, a, named)), ""))
		assert.True(t, must(a.client.Evaluate(ctx, ref, a.DID(), book))(t).Allowed(), route)
		require.NoError(t, w.anyone.Revoke(ctx, principal.Signer, []byte(envelope), ""))
		assert.Equal(t, "revoked", must(a.client.Evaluate(ctx, ref, a.DID(), book))(t).Reason(), route)
	}
}

// A credential may have an id of its own, and name the place that was reserved for another.
func TestRevokingReachesTheReservedPlace(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	issuer, stranger := w.agent(), w.agent()
	credential := func(members object) []byte {
		members["id"], members["issuer"] = artifact.GenerateID(), issuer.DID()
		return must(json.Marshal(members))(t)
	}
	validity := func(name string, place revocation.Location) object {
		return object{"validity": object{name: strings.Replace(place.Endpoint, "http", "https", 1)}}
	}
	for name, members := range map[string]func(revocation.Location) object{
		"endpoint": func(p revocation.Location) object { return object{"credentialStatus": object{"id": p.Endpoint}} },
		"list": func(p revocation.Location) object {
			return object{"credentialStatus": []object{{"statusListCredential": p.List, "statusListIndex": strconv.Itoa(p.Index)}}}
		},
		"envelope": func(p revocation.Location) object {
			return object{"credentialSubject": object{"authorizationEnvelope": validity("revocationEndpoint", p)}}
		},
		"JWS envelope": func(p revocation.Location) object {
			return object{"credentialSubject": object{"aae": validity("revocation_check", p)}}
		},
	} {
		id, place, err := issuer.client.Reserve(ctx, "aae")
		require.NoError(t, err)
		signed := credential(members(place))
		require.NoError(t, w.anyone.Revoke(ctx, issuer.Signer, signed, ""), name)
		assert.True(t, w.revoked(id), name)
		bit := must(w.anyone.Status(ctx, revocation.Ref{Location: revocation.Location{List: place.List, Index: place.Index}}))(t)
		assert.Equal(t, revocation.Revoked, bit.State, name)

		id, place, err = stranger.client.Reserve(ctx, "aae")
		require.NoError(t, err)
		refused(t, w.anyone.Revoke(ctx, issuer.Signer, credential(members(place)), ""), "403 forbidden: only its issuer, "+stranger.DID())
		assert.False(t, w.revoked(id), name)
	}

	elsewhere := object{"id": "https://registry.example/revocation/x", "statusListCredential": "https://registry.example/revocation/status-list/aae", "statusListIndex": 1}
	require.NoError(t, w.anyone.Revoke(ctx, issuer.Signer, credential(object{"credentialStatus": elsewhere}), ""))
	assert.False(t, w.revoked("x"), "another registry's places are not this one's")
	unreserved := object{"statusListCredential": w.config.URL + "/revocation/status-list/aae", "statusListIndex": 99}
	refused(t, w.anyone.Revoke(ctx, issuer.Signer, credential(object{"credentialStatus": unreserved}), ""), "409 conflict: nobody has reserved")
}

func TestAnEndorsementAndItsReservedPlaceEndTogether(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	issuer, subject := w.agent(), w.agent()
	id, place, err := issuer.client.Reserve(ctx, artifact.KindEndorsement)
	require.NoError(t, err)
	w.refuses(w.anyone, "/skill/endorse", w.endorsement(issuer.Signer, subject.DID(), func(e *artifact.Endorsement) { e.Status = place }), "400 malformed: "+id)
	w.refuses(w.anyone, "/skill/endorse", w.endorsement(subject.Signer, issuer.DID(), func(e *artifact.Endorsement) { e.ID = id }), "403 forbidden: reserved")

	first := w.endorse(issuer, subject.DID(), func(e *artifact.Endorsement) { e.ID, e.Status = id, place })
	w.endorse(issuer, subject.DID())
	bit := must(w.anyone.Status(ctx, revocation.Ref{Location: revocation.Location{List: place.List, Index: place.Index}}))(t)
	assert.Equal(t, revocation.Revoked, bit.State)
	w.refuses(w.anyone, "/skill/endorse", first, "409 duplicate")
}

func TestADeactivatedDIDIsRevoked(t *testing.T) {
	w := newWorld(t)
	a := w.agent()
	require.False(t, w.revoked(a.DID()))
	require.NoError(t, a.client.Deactivate(t.Context(), a.DID(), "key stolen"))
	assert.True(t, w.revoked(a.DID()))
	assert.True(t, w.revoked(a.DID()+"?issuer="+a.DID()))
	assert.False(t, w.revoked(nobody))
}

// A delegator may well copy the endpoint that its own issuer reserved.
func TestAPlaceOutOfReachKeepsNoCredentialInForce(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	principal, issuer, a := w.agent(), w.agent(), w.agent()
	reserved, _, err := principal.client.Reserve(ctx, "aae")
	require.NoError(t, err)
	envelope := w.envelope(issuer, a, func(e *jws.Envelope) { e.RevocationCheck = w.secure() + "/revocation/" + reserved })
	ref := must(a.client.SubmitEnvelope(ctx, envelope))(t)

	refused(t, w.anyone.Revoke(ctx, issuer.Signer, []byte(envelope), ""), "403 forbidden: revoked under your name")
	assert.Equal(t, "revoked", must(a.client.Evaluate(ctx, ref, a.DID(), book))(t).Reason())
	assert.False(t, w.revoked(reserved))
}

// expiring replaces a signature of an artifact by a Data Integrity proof that ends in a minute.
func (w *world) expiring(signer *did.Signer, signed []byte, member string) []byte {
	hash := func(v object) []byte {
		sum := sha256.Sum256(must(moltrust.Canonicalize(must(json.Marshal(v))(w)))(w))
		return sum[:]
	}
	var document object
	require.NoError(w, json.Unmarshal(signed, &document))
	delete(document, member)
	proof := object{
		"type": "DataIntegrityProof", "cryptosuite": "eddsa-jcs-2022", "proofPurpose": "assertionMethod",
		"verificationMethod": signer.KeyID(), "expires": w.now().Add(time.Minute),
	}
	proof["proofValue"] = "z" + base58.Encode(must(signer.Sign(nil, append(hash(proof), hash(document)...), nil))(w))
	document[member] = proof
	return must(json.Marshal(document))(w)
}

func TestNoEvidenceCountsLongerThanItsSignature(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	subject, endorsers := w.scored()
	last := endorsers[2].Signer
	require.NoError(t, w.anyone.SubmitEndorsement(ctx, w.expiring(last, w.endorsement(last, subject.DID()), "proof")))
	require.Positive(t, w.score(subject.DID()))
	w.refuses(w.anyone, "/interaction/proof", w.expiring(subject.Signer, w.proof(last, subject.Signer, true), "proofResponder"),
		"400 malformed: proofResponder.expires")

	w.wait(time.Minute)
	assert.Equal(t, withheld, w.score(subject.DID()))
}
