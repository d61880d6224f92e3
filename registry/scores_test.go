package registry_test

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry"
)

func TestScoreFormat(t *testing.T) {
	w := newWorld(t)
	a, endorsers := w.scored()
	answer := w.get(w.anyone, "/skill/trust-score/"+a.DID())
	assert.Equal(t, w.config.Signer.KeyID(), answer["registry_signature"].(object)["verificationMethod"])
	delete(answer, "registry_signature")
	assert.Equal(t, object{
		"did": a.DID(), "trust_score": 63.5, "grade": "B", "withheld": false, "endorser_count": 3.0,
		"breakdown": object{
			"direct_score": 100.0, "propagated_score": 10.0, "cross_vertical_bonus": 5.0, "interaction_bonus": 0.0, "sybil_penalty": 0.0,
			"bootstrap_contribution": 0.0, "imported_contribution": 0.0, "violation_penalty": 0.0, "computation_method": "moltrust-v0.7",
		},
		"consistency": nil, "anomaly_flag": false, "sybil_flag": false,
		"computed_at": "2026-03-22T10:00:00Z", "cache_valid_until": "2026-03-22T11:00:00Z",
	}, answer)
	assert.True(t, must(w.anyone.ScoreResponse(t.Context(), endorsers[0].DID()))(t).Result.Withheld, "a withheld score is signed too")
	w.refuses(w.anyone, "/skill/trust-score/"+nobody, nil, "404 not_found: "+nobody)
}

func TestOwnEvidenceShowsInTheNextAnswer(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, endorsers := w.scored()
	b, id := endorsers[0], a.DID()
	assert.Equal(t, 63.5, w.score(id))

	require.NoError(t, w.anyone.SubmitProof(ctx, w.proof(b.Signer, a.Signer, true)))
	assert.Equal(t, 64.0, w.score(id))
	require.NoError(t, w.anyone.SubmitProof(ctx, w.proof(b.Signer, a.Signer, false)))
	assert.Equal(t, 64.0, w.score(id), "a one-sided proof counts for its initiator alone")
	require.NoError(t, w.anyone.SubmitProof(ctx, w.proof(a.Signer, b.Signer, false)))
	assert.Equal(t, 64.2, w.score(id))

	violation := w.violate(id)
	assert.Equal(t, 39.2, w.score(id))
	must(w.operator.ReverseViolation(ctx, violation, "appeal"))(t)
	assert.Equal(t, 64.2, w.score(id))

	ahead := w.endorse(b, id, func(e *artifact.Endorsement) { e.Weight, e.IssuedAt = 0.5, w.now().Add(20*time.Second) })
	assert.Equal(t, 54.2, w.score(id), "also from a signer whose clock is a little ahead")
	require.NoError(t, w.anyone.RevokeID(ctx, b.Signer, idOf(t, ahead), ""))
	assert.Equal(t, withheld, w.score(id), "and the superseded one does not come back")
}

func TestTheGraphIsRefreshedOnlyInTheBackground(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	ring := []agent{w.agent(), w.agent(), w.agent(), w.agent()}
	for i, issuer := range ring {
		for j, subject := range ring {
			if i != j {
				w.endorse(issuer, subject.DID())
			}
		}
	}
	bystander, _ := w.scored()
	id := ring[0].DID()
	assert.Equal(t, 63.5, w.score(id), "its endorsers have no score until the graph is refreshed")
	_, _, before := w.raw(http.MethodGet, "/skill/trust-score/"+bystander.DID(), nil)

	w.wait(time.Minute)
	require.NoError(t, w.RunOnce(ctx))
	assert.Equal(t, 86.4, w.score(id))
	_, _, after := w.raw(http.MethodGet, "/skill/trust-score/"+bystander.DID(), nil)
	assert.Equal(t, before, after, "a score that did not move is not signed again")
	assert.Equal(t, 86.4, w.replica().score(id), "a restart needs no refresh")

	stats := w.get(w.anyone, "/swarm/stats")
	assert.Equal(t, []any{8.0, 15.0, 5.0, 81.8}, []any{stats["total_agents"], stats["total_endorsements"], stats["scored_agents"], stats["average_score"]})

	anchored := w.replica(scoredBy(score.WithAnchors(bystander.DID())), changingScoring)
	assert.Equal(t, withheld, anchored.score(id))
}

func TestScoresAgeAndExpire(t *testing.T) {
	w := newWorld(t)
	a, endorsers := w.scored()
	end := w.now().Add(90*time.Minute + 500*time.Millisecond)
	w.endorse(endorsers[0], a.DID(), func(e *artifact.Endorsement) { e.ExpiresAt = end })
	response := func() score.Response { return must(w.anyone.ScoreResponse(t.Context(), a.DID()))(t) }
	first := response()
	w.wait(49 * time.Minute)
	assert.Equal(t, first, response())
	w.wait(time.Minute)
	assert.Equal(t, end.Truncate(time.Second), response().CacheValidUntil, "an answer ends with its first endorsement")
	w.wait(40 * time.Minute)
	assert.True(t, response().Result.Withheld)
}

func TestEndorsements(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, b := w.agent(), w.agent()
	older, oldest := w.endorse(a, b.DID()), w.endorsement(a.Signer, b.DID())
	w.refuses(w.anyone, "/skill/endorse", older, "409 duplicate")
	w.wait(time.Second)
	newer := w.endorse(a, b.DID())
	w.endorse(a, b.DID(), func(e *artifact.Endorsement) { e.Vertical, e.ExpiresAt = "acme/other", w.now().Add(time.Hour) })
	assert.Len(t, collect(t, w.anyone.EndorsementsGiven(ctx, a.DID())), 2)
	assert.Equal(t, "superseded", w.get(w.anyone, "/revocation/"+idOf(t, older))["reason"])
	w.refuses(w.anyone, "/skill/endorse", older, "409 duplicate")
	w.refuses(w.anyone, "/skill/endorse", oldest, "409 conflict: supersedes")

	short := w.endorsement(b.Signer, a.DID(), func(e *artifact.Endorsement) { e.ExpiresAt = w.now().Add(time.Hour) })
	w.wait(time.Hour)
	received := collect(t, w.anyone.Endorsements(ctx, b.DID()))
	require.Len(t, received, 1)
	assert.Equal(t, newer, received[0].JSON())

	withdrawn := w.endorsement(b.Signer, a.DID())
	require.NoError(t, w.anyone.Revoke(ctx, b.Signer, withdrawn, revocation.IssuerRevocation))
	asOperator := func(e *artifact.Endorsement) { e.Basis = artifact.BasisOperator }
	for want, signed := range map[string][]byte{
		"422 expired":       short,
		"422 revoked":       withdrawn,
		"422 not_yet_valid": w.endorsement(b.Signer, a.DID(), func(e *artifact.Endorsement) { e.IssuedAt = w.now().Add(time.Hour) }),
		"422 unresolvable":  w.endorsement(newSigner(t), a.DID()),
		"404 not_found":     w.endorsement(b.Signer, nobody),
		"403 forbidden":     w.endorsement(b.Signer, a.DID(), asOperator),
		"401 bad_signature": bytes.Replace(w.endorsement(b.Signer, a.DID()), []byte(`"weight":1`), []byte(`"weight":0.5`), 1),
		"400 malformed":     w.authorization(b.Signer, a.DID()),
		"409 duplicate":     w.endorsement(a.Signer, b.DID(), func(e *artifact.Endorsement) { e.ID = "urn:uuid:" + idOf(t, newer) }),
		"413 too_large": w.endorsement(b.Signer, a.DID(), func(e *artifact.Endorsement) {
			e.Extra = map[string]json.RawMessage{"padding": []byte(`"` + strings.Repeat("x", 16<<10) + `"`)}
		}),
	} {
		w.refuses(w.anyone, "/skill/endorse", signed, want)
	}

	require.NoError(t, w.anyone.SubmitEndorsement(ctx, w.endorsement(w.config.Signer, a.DID(), asOperator)))
	assert.Len(t, collect(t, w.anyone.EndorsementsGiven(ctx, w.config.Signer.DID())), 1)
	require.NoError(t, w.operator.SetBootstrapWeight(ctx, b.DID(), 50))
	w.endorse(b, a.DID(), asOperator)
	w.wait(90 * day)
	w.refuses(w.anyone, "/skill/endorse", w.endorsement(b.Signer, a.DID(), asOperator), "403 forbidden: first 90 days")
}

func TestProofs(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, b := w.agent(), w.agent()
	inTime, late := w.proof(a.Signer, b.Signer, true), w.proof(a.Signer, b.Signer, true)
	w.wait(72*time.Hour - time.Second)
	require.NoError(t, w.anyone.SubmitProof(ctx, inTime))
	assert.ErrorIs(t, w.anyone.SubmitProof(ctx, inTime), moltrust.ErrDuplicate)
	w.wait(2 * time.Second)
	w.refuses(w.anyone, "/interaction/proof", late, "422 expired: 72")
	w.refuses(w.anyone, "/interaction/proof", w.proof(a.Signer, newSigner(t), true), "422 unresolvable")
	w.refuses(w.anyone, "/interaction/proof", w.proof(a.Signer, w.config.Signer, false), "404 not_found")
	w.refuses(w.anyone, "/interaction/proof", bytes.Replace(w.proof(a.Signer, b.Signer, true), []byte("completed"), []byte("disputed"), 1), "401 bad_signature")
	w.refuses(w.anyone, "/interaction/proof", object{"type": "InteractionProof"}, "400 malformed")
	w.refuses(w.anyone, "/interaction/proofs/"+nobody, nil, "404 not_found")
}

func TestPaging(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	pair := []agent{w.agent(), w.agent()}
	var want, got []string
	for i := range 101 {
		signed := w.proof(pair[i%2].Signer, pair[1-i%2].Signer, true)
		require.NoError(t, w.Client().SubmitProof(ctx, signed))
		want = append(want, idOf(t, signed))
	}
	for _, proof := range collect(t, w.client(registry.ClientConfig{}).Proofs(ctx, pair[0].DID())) {
		got = append(got, proof.Claims().ID)
	}
	assert.Equal(t, want, got)

	path := "/interaction/proofs/" + pair[0].DID()
	assert.Len(t, w.items(w.anyone, path), 100)
	assert.NotContains(t, w.get(w.anyone, path+"?limit=101"), "next_cursor")
	for _, query := range []string{"limit=0", "limit=501", "limit=x", "cursor=-1", "cursor=1&cursor=2", "cursor=%00", "%zz"} {
		w.refuses(w.anyone, path+"?"+query, nil, "400 malformed")
	}
	stuck := w.replacing("/interaction/", `"items":[`, `"items":[],"left out":[`)
	assert.ErrorContains(t, firstError(stuck.Proofs(ctx, pair[0].DID())), "does not advance")
}

func TestBootstrap(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a := w.agent()
	refused(t, a.client.SetBootstrapWeight(ctx, a.DID(), 80), "403 forbidden: operator")
	refused(t, w.anyone.SetBootstrapWeight(ctx, a.DID(), 80), "401 unauthenticated: X-Admin-Key")
	w.refuses(w.operator, "/swarm/seed", object{"did": a.DID()}, "400 malformed: bootstrap_weight")
	assert.Equal(t, withheld, w.score(a.DID()))
	require.NoError(t, w.operator.SetBootstrapWeight(ctx, a.DID(), 80))
	assert.Equal(t, 80.0, w.score(a.DID()))
	assert.Equal(t, []any{object{"did": a.DID(), "bootstrap_weight": 80.0, "registered_at": "2026-03-22T10:00:00Z"}}, w.items(w.anyone, "/swarm/seeds"))
	w.wait(45 * day)
	assert.Equal(t, 40.0, w.score(a.DID()))
}

func TestRetention(t *testing.T) {
	w, ctx := newWorld(t, func(c *registry.Config) { c.Retention = 365 * day }), t.Context()
	a, endorsers := w.scored()
	proof := w.proof(a.Signer, endorsers[0].Signer, true)
	require.NoError(t, w.anyone.SubmitProof(ctx, proof))
	violation := w.violate(a.DID())
	w.get(w.anyone, "/identity/register-challenge")
	bonus := func() float64 { return must(w.anyone.ScoreResponse(ctx, a.DID()))(t).Result.Breakdown.Interaction }

	w.wait(365 * day)
	require.NoError(t, w.RunOnce(ctx))
	w.wait(time.Second)
	require.NoError(t, w.replica(func(c *registry.Config) { c.Retention = -1 }).RunOnce(ctx))
	assert.Equal(t, 0.5, bonus())
	require.NoError(t, w.RunOnce(ctx))
	assert.Zero(t, bonus())
	assert.NotRegexp(t, `(?m)^(proofs|endorsements|nonces) `, w.dump())
	assert.NoError(t, errorOf(w.anyone.Violation(ctx, violation)))
	w.refuses(w.anyone, "/interaction/proof", proof, "422 expired")
}

// Readers fill the cache all the while, and none may leave an old score behind a write.
func TestNoStaleScoreUnderConcurrency(t *testing.T) {
	w := newWorld(t, func(c *registry.Config) { c.NoRateLimit = true })
	a, endorsers := w.scored()
	var readers sync.WaitGroup
	done := make(chan struct{})
	for range 3 {
		readers.Go(func() {
			for {
				select {
				case <-done:
					return
				case <-time.After(100 * time.Microsecond):
					assert.NoError(t, w.Client().Call(t.Context(), http.MethodGet, "/skill/trust-score/"+a.DID(), nil, nil))
				}
			}
		})
	}
	for i := 1; i <= 20; i++ {
		assert.NoError(t, w.anyone.SubmitProof(t.Context(), w.proof(a.Signer, endorsers[0].Signer, true)))
		assert.Equal(t, 63.5+float64(i)/2, w.score(a.DID()))
	}
	close(done)
	readers.Wait()
}

func TestAReplicaThatMissedManyChangesStartsAfresh(t *testing.T) {
	w := newWorld(t)
	a, _ := w.scored()
	require.Equal(t, 63.5, w.score(a.DID()))
	other := w.replica()
	other.violate(a.DID())
	must(w.config.DB.Exec("DELETE FROM registry_changes"))(t)
	require.NoError(t, w.operator.SetBootstrapWeight(t.Context(), w.agent().DID(), 1))
	assert.Equal(t, 38.5, w.score(a.DID()))
}
