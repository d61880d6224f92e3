package score_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltrust/score"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestEvidenceFromArtifacts(t *testing.T) {
	ctx, a, b := t.Context(), fixedSigner(3), fixedSigner(4)
	clock := func() time.Time { return now }
	at := artifact.WithClock(clock)
	v := must(artifact.NewVerifier(artifact.Config{
		Resolver: did.NewStatic(a.Document(), b.Document(), registry.Document()), Revocation: revocation.SkipChecks(),
		Registry: registry.DID(), Clock: clock,
	}))

	signed := must(artifact.IssueEndorsement(a, artifact.Endorsement{Subject: b.DID(), Vertical: "a/b", Weight: 0.75, Basis: artifact.BasisOperator}, at))
	endorsement := score.FromEndorsement(must(v.VerifyEndorsement(ctx, signed)))
	assert.Equal(t, score.Endorsement{
		Issuer: a.DID(), Subject: b.DID(), Vertical: "a/b", Weight: 0.75, Basis: "operator", IssuedAt: now, ExpiresAt: now.Add(90 * day),
	}, endorsement)

	signed, _, err := artifact.ProposeInteraction(b, artifact.Interaction{
		Session: "s", Initiator: artifact.Party{Vertical: "a/b"}, Responder: artifact.Party{DID: a.DID(), Vertical: "a/b"}, Outcome: artifact.OutcomePartial,
	}, "half done", at)
	require.NoError(t, err)
	proposal := must(v.VerifyProposal(ctx, signed))
	bilateral := score.FromInteraction(must(v.VerifyInteraction(ctx, must(artifact.Countersign(a, proposal, at)))))
	oneSided := score.FromInteraction(must(v.VerifyInteraction(ctx, must(artifact.SignOneSided(b, proposal, at)))))
	assert.Equal(t, score.Interaction{
		ID: proposal.Claims().ID, Initiator: b.DID(), Responder: a.DID(), Outcome: "partial", Timestamp: now, OneSided: true,
	}, oneSided)

	record := func(kind artifact.ViolationType) artifact.Verified[artifact.Violation] {
		claims := artifact.Violation{Agent: b.DID(), Principal: a.DID(), Type: kind, AdjudicatorReference: "case 1"}
		return must(v.VerifyViolation(ctx, must(artifact.IssueViolation(registry, claims, at))))
	}
	abuse, sybil := record(artifact.ViolationAuthorizationAbuse), record(artifact.ViolationSybil)
	signed = must(artifact.IssueReversal(registry, artifact.Reversal{RecordID: sybil.Claims().ID, AdjudicatorReference: "appeal 1"}, at))
	reversal := must(v.VerifyReversal(ctx, signed))

	r, _ := compute(t, []score.Evidence{
		endorsement, bilateral, oneSided, bilateral, score.FromViolation(abuse, reversal), score.FromViolation(sybil, reversal),
	}).Lookup(b.DID())
	assert.Equal(t, score.Breakdown{Direct: 75, Propagated: 10, CrossVertical: 5, Interaction: 0.5, Violation: 15}, r.Breakdown)

	assert.ErrorIs(t, new(score.Graph).Add(score.FromEndorsement(artifact.Verified[artifact.Endorsement]{})), moltrust.ErrMalformed)
}
