package registry_test

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry"
)

func inVertical(i int) func(*artifact.Endorsement) {
	return func(e *artifact.Endorsement) { e.Vertical = fmt.Sprint("acme/v", i) }
}

// dealing is [world.proof] with the claims of one's choice.
func (w *world) dealing(initiator, responder agent, both bool, in artifact.Interaction) []byte {
	clock := artifact.WithClock(w.now)
	in.Session, in.Outcome = "booking", cmp.Or(in.Outcome, artifact.OutcomeCompleted)
	in.Initiator, in.Responder = artifact.Party{Vertical: vertical}, artifact.Party{DID: responder.DID(), Vertical: vertical}
	proposal, _, err := artifact.ProposeInteraction(initiator.Signer, in, "booked", clock)
	require.NoError(w, err)
	verified := must(w.verifier(w.Client()).VerifyProposal(w.Context(), proposal))(w)
	if both {
		return must(artifact.Countersign(responder.Signer, verified, clock))(w)
	}
	return must(artifact.SignOneSided(initiator.Signer, verified, clock))(w)
}

// copyProof adds n copies of the first stored proof, which saves signing them.
func (w *world) copyProof(n int) {
	must(w.config.DB.Exec(fmt.Sprintf(`WITH RECURSIVE c(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM c WHERE x < %d)
		INSERT INTO registry_proofs (id, initiator, responder, outcome, single_sig, happened_at, received_at, body)
		SELECT 'copy ' || x, initiator, responder, outcome, single_sig, happened_at, received_at, body
		FROM c, registry_proofs WHERE seq = (SELECT MIN(seq) FROM registry_proofs)`, n)))(w)
}

func nested(levels int) map[string]json.RawMessage {
	return map[string]json.RawMessage{"note": []byte(strings.Repeat("[", levels) + strings.Repeat("]", levels))}
}

func TestAStrangerCannotBreakAList(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	victim, stranger := w.agent(), w.agent()
	deep := func(levels int) func(*artifact.Endorsement) {
		return func(e *artifact.Endorsement) { e.Extra = nested(levels) }
	}
	tooDeep := w.endorsement(stranger.Signer, victim.DID(), deep(62))
	w.refuses(w.anyone, "/skill/endorse", tooDeep, "400 malformed: 56 levels")
	w.refuses(w.anyone, "/interaction/proof", w.dealing(stranger, victim, false, artifact.Interaction{Extra: nested(56)}), "400 malformed: 56 levels")
	sub := newSigner(t)
	chain := []json.RawMessage{w.authorization(stranger.Signer, sub.DID(), func(a *artifact.Authorization) { a.Extra = nested(56) })}
	refused(t, errorOf(w.anyone.Register(ctx, sub, registry.Registration{Credentials: chain})), "400 malformed: 56 levels")

	w.endorse(stranger, victim.DID(), deep(55))
	assert.Len(t, w.items(w.anyone, "/skill/endorsements/"+victim.DID()), 1, "even a strict reader takes the page")
	must(w.config.DB.Exec(`UPDATE registry_endorsements SET body = $1`, tooDeep))(t) // as the first release stored it
	assert.Len(t, collect(t, w.anyone.Endorsements(ctx, victim.DID())), 1)

	// The registry allows for 30 s of skew, and so does a reader whose clock is behind.
	w.endorse(stranger, victim.DID(), inVertical(1), func(e *artifact.Endorsement) { e.IssuedAt = w.now().Add(30 * time.Second) })
	behind := must(registry.NewClient(registry.ClientConfig{URL: w.config.URL, Clock: func() time.Time { return w.now().Add(-time.Second) }}))(t)
	assert.Len(t, collect(t, behind.Endorsements(ctx, victim.DID())), 1)
}

func TestAnAbsentPartysDeactivationLeavesAListReadable(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	behind := w.replica(func(c *registry.Config) { c.Clock = func() time.Time { return w.now().Add(-time.Second) } })
	reporter, absent := w.agent(), w.agent()
	require.NoError(t, w.anyone.SubmitProof(ctx, w.proof(reporter.Signer, absent.Signer, false)))
	require.NoError(t, behind.operator.Deactivate(ctx, absent.DID(), ""))
	assert.Len(t, collect(t, w.anyone.Proofs(ctx, reporter.DID())), 1)
}

func TestNobodyCanBuryAProofUnderItsID(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	customer, hotel, puppet := w.agent(), w.agent(), w.agent()
	id := artifact.GenerateID()
	as := func(outcome artifact.Outcome) artifact.Interaction {
		return artifact.Interaction{ID: id, Outcome: outcome}
	}
	require.NoError(t, w.anyone.SubmitProof(ctx, w.dealing(puppet, customer, false, as(artifact.OutcomeFailed))))

	// Each of these takes the place of the one before it, which cannot come back.
	var earlier [][]byte
	for _, signed := range [][]byte{
		w.dealing(customer, hotel, false, as(artifact.OutcomeFailed)),
		w.dealing(customer, hotel, true, as(artifact.OutcomeCompleted)),
		w.dealing(customer, hotel, true, as(artifact.OutcomeDisputed)),
		w.dealing(customer, hotel, true, as(artifact.OutcomeFailed)),
	} {
		require.NoError(t, w.anyone.SubmitProof(ctx, signed))
		earlier = append(earlier, signed)
		for _, again := range earlier {
			w.refuses(w.anyone, "/interaction/proof", again, "409 duplicate")
		}
		listed := collect(t, w.anyone.Proofs(ctx, hotel.DID()))
		require.Len(t, listed, 1)
		assert.Equal(t, signed, listed[0].JSON())
	}
	assert.Equal(t, 2.0, w.get(w.anyone, "/swarm/stats")["total_interactions"])
}

func TestNobodyCanTakeAnEndorsementsID(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	issuer, subject, stranger := w.agent(), w.agent(), w.agent()
	id := artifact.GenerateID()
	for _, signer := range []agent{stranger, issuer} {
		w.endorse(signer, subject.DID(), func(e *artifact.Endorsement) { e.ID = id })
	}
	require.NoError(t, w.anyone.RevokeID(ctx, issuer.Signer, id, ""))
	left := collect(t, w.anyone.Endorsements(ctx, subject.DID()))
	require.Len(t, left, 1)
	assert.Equal(t, stranger.DID(), left[0].Claims().Issuer)
}

func TestOneKeyAddsLittleToAnothersRecord(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	victim, stranger := w.agent(), w.agent()
	w.endorse(stranger, victim.DID(), func(e *artifact.Endorsement) { e.ExpiresAt = w.now().Add(time.Hour) })
	for i := range 31 {
		w.endorse(stranger, victim.DID(), inVertical(i))
	}
	w.refuses(w.anyone, "/skill/endorse", w.endorsement(stranger.Signer, victim.DID(), inVertical(31)), "409 conflict: 32 verticals")
	w.endorse(stranger, victim.DID(), inVertical(0))
	w.wait(time.Hour)
	w.endorse(stranger, victim.DID(), inVertical(31))
	w.refuses(w.anyone, "/skill/endorse", w.endorsement(stranger.Signer, victim.DID()), "409 conflict: 32 verticals")

	require.NoError(t, w.anyone.SubmitProof(ctx, w.proof(stranger.Signer, victim.Signer, false)))
	w.copyProof(998)
	require.NoError(t, w.anyone.SubmitProof(ctx, w.proof(stranger.Signer, victim.Signer, false)))
	refused(t, w.anyone.SubmitProof(ctx, w.proof(stranger.Signer, victim.Signer, false)), "409 conflict: 1000 one-sided")
	assert.NoError(t, w.anyone.SubmitProof(ctx, w.proof(stranger.Signer, victim.Signer, true)))
}

func TestAStrangerCannotShortenAScore(t *testing.T) {
	w := newWorld(t)
	victim, _ := w.scored()
	reputable, _ := w.scored()
	require.NoError(t, w.RunOnce(t.Context()))
	response := func() score.Response { return must(w.anyone.ScoreResponse(t.Context(), victim.DID()))(t) }
	lasting := func(d time.Duration) func(*artifact.Endorsement) {
		return func(e *artifact.Endorsement) { e.Weight, e.ExpiresAt = 0.5, w.now().Add(d) }
	}

	w.endorse(w.agent(), victim.DID(), lasting(time.Second))
	assert.Equal(t, w.now().Add(time.Hour), response().CacheValidUntil)
	assert.Equal(t, 4, response().Result.Endorsers)
	w.wait(time.Second)
	assert.Equal(t, 3, response().Result.Endorsers, "the registry's own answer follows the expiry")

	w.endorse(reputable, victim.DID(), lasting(10*time.Minute))
	assert.Equal(t, w.now().Add(10*time.Minute), response().CacheValidUntil)
	w.endorse(reputable, victim.DID(), lasting(time.Second))
	assert.Equal(t, w.now().Add(time.Minute), response().CacheValidUntil)
}

// The reference is the library's score of all the evidence.
func TestABusyAgentsScoreIsThatOfAllItsProofs(t *testing.T) {
	slow := score.DefaultParams()
	slow.BilateralBonus = 0.01
	anchors := []*did.Signer{newSigner(t), newSigner(t), newSigner(t)}
	for name, options := range map[string][]score.Option{
		"plain":      nil,
		"slow bonus": {score.WithParams(slow)},
		"bounded":    {score.WithAnchors(anchors[0].DID(), anchors[1].DID(), anchors[2].DID()), score.WithBoundedGain()},
	} {
		t.Run(name, func(t *testing.T) {
			w, ctx := newWorld(t, func(c *registry.Config) { c.ScoreOptions = options }), t.Context()
			busy, partner := w.agent(), w.agent()
			var all score.Graph
			verifier := w.verifier(w.Client())
			for _, anchor := range anchors {
				signed := w.endorse(w.register(anchor), busy.DID())
				require.NoError(t, all.Add(score.FromEndorsement(must(verifier.VerifyEndorsement(ctx, signed))(t))))
			}
			deal := func(outcome artifact.Outcome, age time.Duration) score.Interaction {
				at := w.now().Add(-age)
				require.NoError(t, w.anyone.SubmitProof(ctx, w.dealing(busy, partner, true, artifact.Interaction{Outcome: outcome, Timestamp: at})))
				return score.Interaction{Initiator: busy.DID(), Responder: partner.DID(), Outcome: string(outcome), Timestamp: at}
			}
			// What is stored last happened first, and the hundredth newest is one of many in its second.
			good := deal(artifact.OutcomeCompleted, time.Minute)
			for range 5 {
				require.NoError(t, all.Add(deal(artifact.OutcomeFailed, time.Minute)))
			}
			w.copyProof(299)
			for range 300 {
				require.NoError(t, all.Add(good))
			}
			require.NoError(t, all.Add(deal(artifact.OutcomeFailed, time.Hour)))

			require.NoError(t, w.RunOnce(ctx))
			want, _ := must(all.Compute(ctx, w.now(), options...))(t).Lookup(busy.DID())
			got := must(w.anyone.ScoreResponse(ctx, busy.DID()))(t).Result
			require.False(t, want.Withheld)
			assert.Equal(t, want.Published(), got.Score)
			assert.InDelta(t, *want.Consistency, *got.Consistency, 1e-4)
		})
	}
}

func TestWritesThatShareACommitAreJudgedOneByOne(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	replicas := []*world{w, w.replica()}
	issuer, subject := w.agent(), w.agent()
	const rivals = 20
	var signed [][]byte
	for range rivals {
		one := w.endorsement(issuer.Signer, subject.DID())
		signed = append(signed, one, one, w.endorsement(issuer.Signer, nobody))
	}
	var mu sync.Mutex
	answers := map[string]int{}
	var wg sync.WaitGroup
	for i, endorsement := range signed {
		wg.Go(func() {
			refusal := &registry.Error{Code: "stored"}
			if err := replicas[i%2].anyone.SubmitEndorsement(ctx, endorsement); err != nil {
				assert.ErrorAs(t, err, &refusal)
			}
			mu.Lock()
			defer mu.Unlock()
			answers[refusal.Code]++
		})
	}
	wg.Wait()
	assert.Equal(t, map[string]int{"stored": rivals, "duplicate": rivals, "not_found": rivals}, answers)
	assert.Len(t, collect(t, w.anyone.Endorsements(ctx, subject.DID())), 1)
	assert.Len(t, collect(t, w.anyone.Revocations(ctx)), rivals-1)
	stats := w.get(w.anyone, "/swarm/stats")
	assert.Equal(t, []any{20.0, 19.0}, []any{stats["total_endorsements"], stats["total_revocations"]})
}

func TestAskingForAChallengeStoresNothing(t *testing.T) {
	w, s := newWorld(t), newSigner(t)
	before := w.dump()
	challenge := w.get(w.anyone, "/identity/register-challenge")["challenge"].(string)
	assert.Equal(t, before, w.dump())

	answer := func(challenge string) object {
		signature := must(s.Sign(nil, []byte("moltrust-possession/v1\n"+w.config.URL+"\n"+s.DID()+"\n"+challenge), nil))(t)
		return object{"public_key": publicKey(s), "challenge": challenge, "audience": w.config.URL, "signature": base64.RawURLEncoding.EncodeToString(signature)}
	}
	for _, madeUp := range []string{"1" + challenge[1:], challenge[:48], challenge + "0", "short"} {
		w.refuses(w.anyone, "/identity/register", answer(madeUp), "422 expired: unknown")
	}
	w.post(w.replica().anyone, "/identity/register", answer(challenge))
}
