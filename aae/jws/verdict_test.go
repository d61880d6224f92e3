package jws_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
)

func TestTheSignedRecord(t *testing.T) {
	w := newWorld()
	public, private := must2(ed25519.GenerateKey(nil))
	judge := must(did.NewSigner(private, ""))
	p, a := present(w.agent, w.root(func(e *jws.Envelope) { e.ID = "one" })), book
	a.Nonce, a.Value = "<n>", "120.50"
	v := w.verifier()
	signed := must(v.IssueVerdict(t.Context(), judge, p, a))
	assert.True(t, ed25519.Verify(public, append([]byte("moltrust:aae-verdict:v1\x00"), signed.Record...), must(base64.RawURLEncoding.DecodeString(signed.Signature))))

	var received jws.SignedVerdict
	require.NoError(t, json.Unmarshal(must(json.MarshalIndent(signed, "", " ")), &received))
	verdict := must(jws.VerifyVerdict(&received, public))
	assert.True(t, verdict.Allowed())
	assert.Empty(t, verdict.Reason())
	assert.Regexp(t, "^eval_[0-9a-f]{32}$", verdict.ID)
	assert.JSONEq(t, fmt.Sprintf(`{
		"eval_id": %q, "aae_ref": %q, "agent_did": %[3]q, "nonce": "<n>", "timestamp": "2026-05-20T12:00:00Z",
		"action_context": {"action": "book", "agent_did": %[3]q, "vc_id": "one", "nonce": "<n>", "value": 120.5, "currency": "USD",
			"domain": "hotels.example", "value_source": "rail_verified", "timestamp": "2026-05-20T12:00:00Z"},
		"evaluations": [
			{"type": "validity", "threshold": "2026-05-20T16:00:00Z", "current_value": "2026-05-20T12:00:00Z", "delta": null, "verdict": "ALLOW", "reason": "passed"},
			{"type": "max_transaction_value", "threshold": 500, "current_value": 120.5, "delta": 379.5, "verdict": "ALLOW", "reason": "passed"},
			{"type": "allowed_domains", "threshold": ["hotels.example", "kayaks.example"], "current_value": "hotels.example", "delta": null, "verdict": "ALLOW", "reason": "passed"},
			{"type": "rate_limit", "threshold": 100, "current_value": 0, "delta": 100, "verdict": "ALLOW", "reason": "passed"}],
		"verdict": "ALLOW", "value_source": "rail_verified", "evaluator_version": "1.0"
	}`, verdict.ID, must(v.Accept(t.Context(), p)).Ref, w.agent.DID()), string(signed.Record))

	_, err := v.IssueVerdict(t.Context(), judge, p, a)
	assert.ErrorIs(t, err, jws.ErrReplayed)
	_, err = jws.VerifyVerdict(signed, w.agent.Public().(ed25519.PublicKey))
	assert.ErrorIs(t, err, moltrust.ErrBadSignature)
	_, err = jws.VerifyVerdict(signed, nil)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	_, err = jws.VerifyVerdict(nil, public)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	for i := range signed.Record {
		damaged := *signed
		damaged.Record = bytes.Clone(signed.Record)
		damaged.Record[i] ^= 1
		_, err := jws.VerifyVerdict(&damaged, public)
		require.Error(t, err, i)
	}
	for _, record := range []string{`{}`, `[]`} {
		signature := ed25519.Sign(private, []byte("moltrust:aae-verdict:v1\x00"+record))
		_, err := jws.VerifyVerdict(&jws.SignedVerdict{Record: []byte(record), Signature: base64.RawURLEncoding.EncodeToString(signature)}, public)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
	}
}

func must2[A, B any](a A, b B, err error) (A, B) { return must(a, err), b }

func TestDenialsAreSignedOnlyForTheSubject(t *testing.T) {
	w := newWorld()
	judge, root, v := w.signer(), w.root(), w.verifier()
	decide := func(p jws.Presentation, edit func(*jws.Action)) string {
		a := book
		a.Nonce = did.GenerateNonce()
		edit(&a)
		signed, err := v.IssueVerdict(t.Context(), judge, p, a)
		if err != nil {
			return "no verdict: " + outcome(err)
		}
		verdict := must(jws.VerifyVerdict(signed, judge.Public().(ed25519.PublicKey)))
		last := verdict.Evaluations[len(verdict.Evaluations)-1]
		return fmt.Sprintf("%s %s %s %s", verdict.Outcome, last.Type, verdict.Reason(), last.Delta)
	}
	p, same := present(w.agent, root), func(*jws.Action) {}
	assert.Equal(t, "DENY mandate action_not_in_mandate null", decide(p, func(a *jws.Action) { a.Name = "pay" }))
	assert.Equal(t, "DENY max_transaction_value max_transaction_value_exceeded -0.1", decide(p, func(a *jws.Action) { a.Value = "500.1" }))
	assert.Equal(t, `DENY max_transaction_value max_transaction_value_exceeded "-9007199254740993"`, decide(p, func(a *jws.Action) { a.Value = "9007199254741493" }))
	assert.Equal(t, "DENY max_transaction_value value_not_rail_verified 400", decide(p, func(a *jws.Action) { a.RailVerified = false }))
	wider := resign(w.agent, must(jws.Delegate(w.agent, root, envelope(w.sub))), "aae.mandate.actions", `["book","pay"]`)
	assert.Equal(t, "DENY delegation delegated_actions_not_subset null", decide(present(w.sub, wider, root), same))
	assert.Equal(t, "no verdict: 9 delegation_ancestor_missing", decide(present(w.sub, wider), same))
	assert.Contains(t, decide(p, func(a *jws.Action) { a.Nonce = "" }), "needs the action's nonce")
	assert.Contains(t, decide(p, func(a *jws.Action) { a.Domain = strings.Repeat("a", 257) }), "256 bytes")
	assert.Equal(t, "no verdict: 1 invalid_signature", decide(present(w.agent, resign(w.sub, root)), same))

	w.now = noon.Add(5 * time.Hour)
	assert.Equal(t, "DENY validity expired_not_after null", decide(p, same))
	assert.Equal(t, "no verdict: 4 subject_binding_failed", decide(present(w.sub, root), same))
	v = w.verifier(func(c *jws.Config) { c.State = brokenState{errDown} })
	assert.Equal(t, "no verdict: jws: the state: down", decide(p, same))
	judge = nil
	assert.Contains(t, decide(p, same), "no verdict")
}
