package registry_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/ledger"
)

func TestViolations(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a := w.agent()
	claims := artifact.Violation{ID: artifact.GenerateID(), Agent: a.DID(), Principal: "did:example:owner", Type: artifact.ViolationSybil, AdjudicatorReference: "case <7>"}
	refused(t, errorOf(w.anyone.RecordViolation(ctx, claims)), "401 unauthenticated")
	refused(t, errorOf(a.client.RecordViolation(ctx, claims)), "403 forbidden")
	refused(t, errorOf(w.client(registry.ClientConfig{AdminKey: reporterKey}).RecordViolation(ctx, claims)), "403 forbidden")
	refused(t, errorOf(w.client(registry.ClientConfig{AdminKey: "a guess"}).RecordViolation(ctx, claims)), "401 unauthenticated: wrong")
	for want, change := range map[string]func(*artifact.Violation){
		"400 malformed: type":                 func(v *artifact.Violation) { v.Type = "rudeness" },
		"400 malformed: adjudicatorReference": func(v *artifact.Violation) { v.AdjudicatorReference = "" },
		"404 not_found":                       func(v *artifact.Violation) { v.Agent = nobody },
		"422 not_yet_valid":                   func(v *artifact.Violation) { v.ConfirmedAt = w.now().Add(time.Hour) },
	} {
		bad := claims
		change(&bad)
		refused(t, errorOf(w.operator.RecordViolation(ctx, bad)), want)
	}

	recorded := must(w.operator.RecordViolation(ctx, claims))(t)
	refused(t, errorOf(w.operator.RecordViolation(ctx, claims)), "409 duplicate")
	assert.Equal(t, recorded, must(w.anyone.Violation(ctx, claims.ID))(t))
	assert.Nil(t, recorded.Reversal)
	assert.NotContains(t, w.get(w.anyone, "/violation/"+claims.ID), "reversed")

	refused(t, errorOf(a.client.ReverseViolation(ctx, claims.ID, "appeal")), "403 forbidden")
	refused(t, errorOf(w.operator.ReverseViolation(ctx, claims.ID, "")), "400 malformed: adjudicatorReference")
	refused(t, errorOf(w.operator.ReverseViolation(ctx, "unknown", "appeal")), "404 not_found")
	reversed := must(w.operator.ReverseViolation(ctx, claims.ID, "appeal"))(t)
	assert.Equal(t, claims.ID, reversed.Reversal.Claims().RecordID)
	assert.Equal(t, true, w.get(w.anyone, "/violation/"+claims.ID)["reversed"])
	refused(t, errorOf(w.operator.ReverseViolation(ctx, claims.ID, "again")), "409 duplicate")

	claims.ID = ""
	w.refuses(w.operator, "/violation/record", must(artifact.IssueViolation(a.Signer, claims, artifact.WithClock(w.now)))(t), "401 bad_signature")
	signed := must(artifact.IssueViolation(w.config.Signer, claims, artifact.WithClock(w.now)))(t)
	standing := w.post(w.operator, "/violation/record", json.RawMessage(signed))["id"].(string)
	all := collect(t, w.anyone.Violations(ctx, "did:example:owner"))
	require.Len(t, all, 2)
	assert.Equal(t, []bool{true, false}, []bool{all[0].Reversal != nil, all[1].Reversal != nil})

	first := recorded.Record.Claims().ID
	assert.ErrorIs(t, errorOf(w.replacing("/violation/"+standing, "sybil", "behavioral-fraud").Violation(ctx, standing)), moltrust.ErrBadSignature)
	assert.ErrorContains(t, errorOf(w.swapping("/violation/"+standing, "/violation/"+first).Violation(ctx, standing)), "another violation")
	assert.ErrorContains(t, firstError(w.replacing("/violation/agent/", string(signed), string(signed)+`,"reversal":`+string(reversed.Reversal.JSON())).Violations(ctx, a.DID())),
		"reversal is that of another")
}

// flaky is a publisher that a test can take down.
type flaky struct {
	*ledger.Log
	down   bool
	during func()
	calls  int
}

func (f *flaky) Publish(ctx context.Context, calldata []byte) (ledger.Receipt, error) {
	if f.calls++; f.during != nil {
		f.during()
	}
	if f.down {
		return ledger.Receipt{}, errors.New("the chain is down")
	}
	return f.Log.Publish(ctx, calldata)
}

func TestAnchoringSurvivesAChainThatIsDown(t *testing.T) {
	w, ctx := newWorld(t, func(c *registry.Config) { c.Publisher = nil }), t.Context()
	ids := []string{w.agent().DID(), w.agent().DID(), w.agent().DID()}
	status := func(id string) any { return w.get(w.anyone, "/anchors/"+id)["status"] }
	require.NoError(t, w.RunOnce(ctx))
	assert.Equal(t, "queued", status(ids[0]))

	chain := &flaky{Log: w.log, down: true}
	w = w.replica(func(c *registry.Config) { c.Publisher = chain })
	assert.ErrorContains(t, w.RunOnce(ctx), "the chain is down")
	assert.Equal(t, "batched", status(ids[0]))
	assert.ErrorIs(t, errorOf(w.anyone.VerifyAnchor(ctx, ids[0], w.log)), registry.ErrPending)
	for range 2 {
		ids = append(ids, w.agent().DID())
		assert.Error(t, w.RunOnce(ctx))
	}
	violation := w.violate(ids[0])
	ids = append(ids, violation, must(w.operator.ReverseViolation(ctx, violation, "appeal"))(t).Reversal.Claims().ID)
	assert.Equal(t, 1.0, w.get(w.anyone, "/swarm/stats")["pending_batches"])

	w = w.replica()
	other := w.replica()
	chain.down, chain.calls, chain.during = false, 0, func() { assert.NoError(t, other.RunOnce(ctx)) }
	require.NoError(t, errors.Join(w.RunOnce(ctx), w.RunOnce(ctx)))
	assert.Equal(t, 4, chain.calls, "each batch once, whatever the other replica does meanwhile")
	for _, id := range ids {
		assert.Equal(t, ledger.NoChain, must(w.anyone.VerifyAnchor(ctx, id, w.log))(t).Receipt.Chain)
	}
	anchored := must(w.anyone.VerifyAnchor(ctx, violation, w.log))(t)
	assert.Equal(t, anchor.EventViolation, anchored.Event)
	assert.Equal(t, must(anchor.HashJSON(must(w.anyone.Violation(ctx, violation))(t).Record.JSON()))(t), anchored.Hash)
}

func TestABatchIsTakenOverAfterACrash(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	id := w.agent().DID()
	crashing := w.replica(func(c *registry.Config) { c.Publisher = &flaky{Log: w.log, during: func() { panic("crash") }} })
	require.Panics(t, func() { _ = crashing.RunOnce(ctx) })
	require.NoError(t, w.RunOnce(ctx))
	assert.ErrorIs(t, errorOf(w.anyone.VerifyAnchor(ctx, id, w.log)), registry.ErrPending)
	w.wait(time.Minute)
	require.NoError(t, w.RunOnce(ctx))
	assert.NoError(t, errorOf(w.anyone.VerifyAnchor(ctx, id, w.log)))
}

func TestTheOperatorsOwnAnchorsAndFullBatches(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	hash := func(i int) string { return fmt.Sprintf("%064x", i) }
	w.post(w.operator, "/anchors", object{"event": "ScoreSnapshot", "hash": hash(0)})
	for i := 1; i <= 1024; i++ {
		require.NoError(t, w.Client().Call(ctx, "POST", "/anchors", object{"event": "ScoreSnapshot", "hash": hash(i)}, nil))
	}
	require.NoError(t, w.RunOnce(ctx))
	for i, line := range map[int]uint64{0: 1, 1023: 1, 1024: 2} {
		assert.Equal(t, line, must(w.anyone.VerifyAnchor(ctx, "sha256:"+hash(i), w.log))(t).Receipt.Block)
	}
	w.refuses(w.operator, "/anchors", object{"event": "ScoreSnapshot", "hash": hash(0)}, "409 duplicate")
	w.refuses(w.operator, "/anchors", object{"event": "Violation", "hash": hash(9999)}, "403 forbidden")
	w.refuses(w.operator, "/anchors", object{"event": "a/b", "hash": hash(9999)}, "400 malformed")
	w.refuses(w.operator, "/anchors", object{"event": "A"}, "400 malformed: hash")
	w.refuses(w.anyone, "/anchors/"+nobody, nil, "404 not_found")
}

func TestVerifyAnchorBelievesOnlyTheLedger(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, b := w.agent().DID(), w.agent().DID()
	require.NoError(t, w.RunOnce(ctx))
	receipt := must(w.anyone.VerifyAnchor(ctx, a, w.log))(t).Receipt
	for cause, c := range map[string]*registry.Client{
		"bad signature":       w.replacing("/anchors/", "2026-03-22T10:00:00Z", "2020-01-01T00:00:00Z"),
		"Violation":           w.replacing("/anchors/", `"event":"AgentRegistration"`, `"event":"Violation"`),
		"anchor of":           w.swapping("/anchors/", "/anchors/"+b),
		"no such transaction": w.replacing("/anchors/", receipt.TxHash, strings.Repeat("0", 64)),
		"0x1111":              w.replacing("/.well-known/", ledger.NoSender, "0x"+strings.Repeat("1", 40)),
		"names no wallet":     w.replacing("/.well-known/", "MolTrustAnchorWallet", "Other"),
	} {
		assert.ErrorContains(t, errorOf(c.VerifyAnchor(ctx, a, w.log)), cause)
	}
	assert.ErrorContains(t, errorOf(w.anyone.VerifyAnchor(ctx, a, nil)), "needs a ledger")
}
