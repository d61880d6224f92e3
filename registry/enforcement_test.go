package registry_test

import (
	"encoding/json"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/aaetest"
	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/registry"
)

func (w *world) envelope(issuer, subject agent, changes ...func(*jws.Envelope)) string {
	e := jws.Envelope{Subject: subject.DID(), Actions: []string{"book"}, NotBefore: w.now(), NotAfter: w.now().Add(time.Hour)}
	for _, change := range changes {
		change(&e)
	}
	return must(jws.Issue(issuer.Signer, e))(w)
}

var book = jws.Action{Name: "book"}

func TestAcceptanceGate(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	principal, a, thief := w.agent(), w.unproven(newSigner(t)), w.agent()
	envelope := w.envelope(principal, a, func(e *jws.Envelope) { e.ID = "urn:example:trip" })
	request := object{"aae_jws": envelope}
	w.refuses(w.anyone, "/vc/aae/submit", request, "401 unauthenticated")
	w.refuses(a.client, "/vc/aae/submit", request, "401 unauthenticated: proof of possession")
	w.refuses(thief.client, "/vc/aae/submit", request, "422 envelope_rejected: step 4")
	own := w.envelope(principal, thief)
	forged := own[:strings.LastIndex(own, ".")] + envelope[strings.LastIndex(envelope, "."):]
	w.refuses(thief.client, "/vc/aae/submit", object{"aae_jws": forged}, "422 envelope_rejected: invalid_signature")
	w.refuses(thief.client, "/vc/aae/submit", object{"aae_jws": own, "ancestor_jws": []string{envelope}}, "400 malformed: not an ancestor")

	respond := func() string {
		var challenge jws.Challenge
		require.NoError(t, w.anyone.Call(ctx, http.MethodPost, "/vc/aae/challenge", object{"aae_id": "urn:example:trip"}, &challenge))
		return must(jws.Respond(a.Signer, challenge, w.config.Signer.DID(), w.now()))(t)
	}
	request["subject_challenge_jws"] = respond()
	ref := w.post(w.replica().anyone, "/vc/aae/submit", request)["aae_ref"].(string)
	w.refuses(w.anyone, "/vc/aae/submit", request, "422 envelope_rejected: step 4")
	request["subject_challenge_jws"] = respond()
	w.refuses(w.anyone, "/vc/aae/submit", request, "409 duplicate: "+ref)
	assert.Equal(t, envelope, w.get(principal.client, "/vc/aae/envelope/"+ref)["aae_jws"])
	w.refuses(thief.client, "/vc/aae/envelope/"+ref, nil, "403 forbidden")

	evaluation := object{"aae_ref": ref, "action_context": object{"action": "book", "nonce": "1"}, "subject_challenge_jws": respond()}
	assert.Equal(t, "ALLOW", w.post(w.anyone, "/vc/aae/evaluate", evaluation)["verdict"])
	w.wait(2 * time.Hour)
	w.refuses(thief.client, "/vc/aae/submit", object{"aae_jws": own}, "422 envelope_rejected: expired")
}

func TestVerdicts(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	principal, a, thief := w.agent(), w.agent(), w.agent()
	ref := must(a.client.SubmitEnvelope(ctx, w.envelope(principal, a, func(e *jws.Envelope) {
		e.Constraints.MaxValue = &jws.MaxValue{Value: "500", Currency: "EUR"}
	})))(t)
	action := jws.Action{Name: "book", Value: "499.50", Currency: "EUR"}
	asserted := must(a.client.Evaluate(ctx, ref, a.DID(), action))(t)
	assert.False(t, asserted.Allowed(), "the agent's own word for the amount is not enough")
	action.RailVerified, action.Nonce = true, "once"
	refused(t, errorOf(a.client.Evaluate(ctx, ref, a.DID(), action)), "403 forbidden: rail_verified")
	allowed := must(w.operator.Evaluate(ctx, ref, a.DID(), action))(t)
	assert.True(t, allowed.Allowed())
	refused(t, errorOf(w.operator.Evaluate(ctx, ref, a.DID(), action)), "409 duplicate: nonce")

	refused(t, errorOf(w.anyone.Evaluate(ctx, ref, a.DID(), book)), "401 unauthenticated")
	refused(t, errorOf(thief.client.Evaluate(ctx, ref, a.DID(), book)), "422 envelope_rejected: step 4")
	refused(t, errorOf(w.operator.Evaluate(ctx, ref, thief.DID(), book)), "422 envelope_rejected: agent_did")
	refused(t, errorOf(w.operator.Evaluate(ctx, ref, "", book)), "400 malformed: agent_did")
	refused(t, errorOf(a.client.Evaluate(ctx, "sha256:00", a.DID(), book)), "404 not_found")

	denials := w.items(a.client, "/vc/aae/denials/"+a.DID())
	require.Len(t, denials, 1, "a stranger's attempts are not on the agent's record")
	assert.Equal(t, w.get(w.anyone, "/vc/aae/verdict/"+asserted.ID), denials[0].(object)["record"])
	assert.Equal(t, "advisory", w.get(w.anyone, "/vc/aae/verdict/"+allowed.ID)["mode"])
	w.refuses(thief.client, "/vc/aae/denials/"+a.DID(), nil, "403 forbidden")
	w.refuses(w.anyone, "/vc/aae/verdict/eval_0", nil, "404 not_found")

	assert.ErrorIs(t, errorOf(w.replacing("/vc/", "DENY", "ALLOW").WithAPIKey(a.apiKey).Evaluate(ctx, ref, a.DID(), book)), moltrust.ErrBadSignature)
	assert.ErrorContains(t, errorOf(w.swapping("/vc/", "/vc/aae/verdict/"+allowed.ID).WithAPIKey(a.apiKey).Evaluate(ctx, ref, a.DID(),
		jws.Action{Name: "book", Value: "5000", Currency: "EUR", Nonce: "fresh"})), "another envelope, agent or action")

	enforcing := w.replica(func(c *registry.Config) { c.Enforce = true })
	assert.Equal(t, "max_transaction_value_exceeded", must(enforcing.operator.Evaluate(ctx, ref, a.DID(), jws.Action{Name: "book", Value: "501", Currency: "EUR", RailVerified: true}))(t).Reason())
	body := must(json.Marshal(object{"aae_ref": ref, "action_context": object{"action": "cancel", "nonce": "2"}}))(t)
	_, status, _ := enforcing.raw(http.MethodPost, "/vc/aae/evaluate", strings.NewReader(string(body)), "X-API-Key", a.apiKey)
	assert.Equal(t, http.StatusForbidden, status)
}

func TestARevokedAncestorEndsItsChain(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	principal, a, sub := w.agent(), w.agent(), w.agent()
	root := w.envelope(principal, a, func(e *jws.Envelope) {
		e.MaxDepth, e.RevocationCheck = 1, strings.Replace(w.config.URL, "http", "https", 1)+"/revocation/{id}"
	})
	child := must(jws.Delegate(a.Signer, root, jws.Envelope{Subject: sub.DID(), Actions: []string{"book"}, NotBefore: w.now(), NotAfter: w.now().Add(time.Minute)}))(t)
	refused(t, errorOf(sub.client.SubmitEnvelope(ctx, child)), "422 envelope_rejected: ancestor_missing")
	ref := must(sub.client.SubmitEnvelope(ctx, child, root))(t)
	assert.True(t, must(sub.client.Evaluate(ctx, ref, sub.DID(), book))(t).Allowed())

	require.NoError(t, w.anyone.Revoke(ctx, principal.Signer, []byte(root), ""))
	assert.Equal(t, "ancestor_revoked", must(sub.client.Evaluate(ctx, ref, sub.DID(), book))(t).Reason())
	assert.Len(t, w.items(sub.client, "/vc/aae/denials/"+sub.DID()), 1)
	unnamed := w.envelope(principal, a)
	require.NoError(t, w.anyone.Revoke(ctx, principal.Signer, []byte(unnamed), ""))
	refused(t, errorOf(a.client.SubmitEnvelope(ctx, unnamed)), "422 envelope_rejected: revoked")
}

func TestReplicasAcceptAProofAndASingleUseOnce(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	replicas := []*world{w, w.replica()}
	principal, a := w.agent(), w.agent()
	ref := must(a.client.SubmitEnvelope(ctx, w.envelope(principal, a, func(e *jws.Envelope) { e.SingleUse = true })))(t)
	proof := w.proof(principal.Signer, a.Signer, true)
	var uses, proofs atomic.Int32
	var wg sync.WaitGroup
	for i := range 20 {
		wg.Go(func() {
			c := replicas[i%2].anyone.WithAPIKey(a.apiKey)
			if verdict, err := c.Evaluate(ctx, ref, a.DID(), book); assert.NoError(t, err) && verdict.Allowed() {
				uses.Add(1)
			}
			if err := c.SubmitProof(ctx, proof); err == nil {
				proofs.Add(1)
			} else {
				assert.ErrorIs(t, err, moltrust.ErrDuplicate)
			}
		})
	}
	wg.Wait()
	assert.Equal(t, []int32{1, 1}, []int32{uses.Load(), proofs.Load()})
	assert.Len(t, w.items(a.client, "/vc/aae/denials/"+a.DID()), 19)
}

func TestState(t *testing.T) {
	db := newDB(t)
	state := must(registry.NewState(t.Context(), db))(t)
	require.NoError(t, aaetest.TestState(t.Context(), state))

	later := time.Now().Add(24 * time.Hour)
	for range 5 {
		must(state.Take(t.Context(), later, []aae.Claim{{Key: strings.Repeat("0", 64), Limit: 5, Expires: later.Add(time.Hour)}}))(t)
	}
	var places int
	require.NoError(t, db.QueryRow("SELECT COUNT(*) FROM aae_places").Scan(&places))
	assert.Equal(t, 6, places, "only these and the one that never expires are left")

	require.NoError(t, db.Close())
	assert.Error(t, errorOf(state.Take(t.Context(), later, []aae.Claim{{Limit: 1}})))
	assert.ErrorContains(t, errorOf(registry.NewState(t.Context(), nil)), "no database")
}
