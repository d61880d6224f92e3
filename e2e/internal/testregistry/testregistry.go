// Package testregistry makes the agents and signed evidence that tests of a registry need.
package testregistry

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
)

// Vertical is the one that all evidence here is for.
const Vertical = "moltrust/travel"

// Must unwraps a result: Must(f())(t).
func Must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		require.NoError(t, err)
		return v
	}
}

// An Agent is a registered key.
type Agent struct {
	*did.Signer
	APIKey string
}

// Register registers a new key.
func Register(t testing.TB, c *registry.Client) Agent {
	t.Helper()
	signer := Must(did.GenerateSigner())(t)
	return Agent{signer, Must(c.Register(t.Context(), signer, registry.Registration{}))(t)}
}

// Endorsement returns a signed endorsement of full weight.
func Endorsement(t testing.TB, issuer *did.Signer, subject string, clock func() time.Time) []byte {
	t.Helper()
	evidence := Must(artifact.SummarizeEvidence(artifact.GenerateID()))(t)
	return Must(artifact.IssueEndorsement(issuer, artifact.Endorsement{Subject: subject, Vertical: Vertical, Weight: 1, Evidence: evidence}, artifact.WithClock(clock)))(t)
}

// Proof returns a completed interaction that both have signed.
func Proof(t testing.TB, initiator, responder *did.Signer, clock func() time.Time) []byte {
	t.Helper()
	proposal, _, err := artifact.ProposeInteraction(initiator, artifact.Interaction{
		Session: "s", Outcome: artifact.OutcomeCompleted,
		Initiator: artifact.Party{Vertical: Vertical}, Responder: artifact.Party{DID: responder.DID(), Vertical: Vertical},
	}, "", artifact.WithClock(clock))
	require.NoError(t, err)
	documents := did.NewStatic(initiator.Document(), responder.Document())
	verifier := Must(artifact.NewVerifier(artifact.Config{Resolver: documents, Revocation: revocation.SkipChecks(), Clock: clock}))(t)
	return Must(artifact.Countersign(responder, Must(verifier.VerifyProposal(t.Context(), proposal))(t), artifact.WithClock(clock)))(t)
}
