package artifact_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mr-tron/base58"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
	"github.com/molt-go/molt/moltrust/revocation"
)

func (w *world) interaction(in artifact.Interaction) artifact.Verified[artifact.Interaction] {
	w.t.Helper()
	proposal, _ := w.propose(in)
	v, err := w.VerifyInteraction(w.t.Context(), w.must(artifact.Countersign(w.hotel, proposal, w.opts...)))
	require.NoError(w.t, err)
	return v
}

func TestSequentialSigning(t *testing.T) {
	w := newWorld(t)
	proposal, _ := w.propose(w.booking())
	assert.Contains(t, proposal.Report().NotChecked, "whether the responder agrees, or took part at all")
	data := w.must(artifact.Countersign(w.hotel, proposal, w.opts...))

	var members map[string]json.RawMessage
	require.NoError(t, json.Unmarshal(data, &members))
	assert.Equal(t, strings.Fields("@context id initiator outcome outcomeHash proofInitiator proofResponder responder room session timestamp type"),
		slices.Sorted(maps.Keys(members)))
	assert.Contains(t, string(members["proofResponder"]), base58.Encode(ed25519.Sign(trusttest.Key("hotel"), proposal.JSON())))

	v, err := w.VerifyInteraction(t.Context(), data)
	require.NoError(t, err)
	assert.Equal(t, artifact.Interaction(proposal.Claims()), v.Claims())
}

func TestSigningOutOfOrderIsRefused(t *testing.T) {
	w := newWorld(t)
	proposal, _ := w.propose(w.booking())
	_, err := w.VerifyInteraction(t.Context(), proposal.JSON())
	trusttest.Refused(t, err, moltrust.ErrMalformed, "proofResponder")
	_, err = artifact.Countersign(w.agent, proposal)
	trusttest.Refused(t, err, moltrust.ErrMalformed, "responder.did")
	_, err = artifact.SignOneSided(w.hotel, proposal)
	trusttest.Refused(t, err, moltrust.ErrMalformed, "initiator.did")
	_, err = artifact.Countersign(w.hotel, artifact.Verified[artifact.Proposal]{})
	assert.ErrorContains(t, err, "did not come from a verifier")
	_, err = w.VerifyProposal(t.Context(), trusttest.Edit(t, proposal.JSON(), "outcome", "failed"))
	trusttest.Refused(t, err, moltrust.ErrBadSignature, "proofInitiator.proofValue")
}

func TestAResponderCannotRewriteTheProof(t *testing.T) {
	w := newWorld(t)
	_, err := w.VerifyInteraction(t.Context(), w.resigned(w.samples()["bilateral"], "outcome", "failed"))
	trusttest.Refused(t, err, moltrust.ErrBadSignature, "proofInitiator.proofValue")
}

func TestProposeInteractionRefuses(t *testing.T) {
	w := newWorld(t)
	for member, spoil := range map[string]func(*artifact.Interaction){
		"":              func(in *artifact.Interaction) { in.OneSided = true },
		"initiator.did": func(in *artifact.Interaction) { in.Initiator.DID = w.principal.DID() },
		"responder.did": func(in *artifact.Interaction) { in.Responder.DID = w.agent.DID() },
		"singleSig":     func(in *artifact.Interaction) { in.Extra = extra("singleSig", "true") },
		"session":       func(in *artifact.Interaction) { in.Session = "\xff" },
		"outcome":       func(in *artifact.Interaction) { in.Outcome = "" },
	} {
		in := w.booking()
		spoil(&in)
		_, _, err := artifact.ProposeInteraction(w.agent, in, "")
		trusttest.Refused(t, err, moltrust.ErrMalformed, member)
	}
	for _, summary := range []string{strings.Repeat("é", 257), "\xff"} {
		_, _, err := artifact.ProposeInteraction(w.agent, w.booking(), summary)
		trusttest.Refused(t, err, moltrust.ErrMalformed, "summary")
	}
}

func TestAOneSidedProofNeedsAnActiveResponder(t *testing.T) {
	w := newWorld(t)
	s := w.samples()["one-sided"]
	v, err := w.VerifyInteraction(t.Context(), s.data)
	require.NoError(t, err)
	assert.True(t, v.Claims().OneSided)

	_, err = w.VerifyInteraction(t.Context(), w.resigned(s, "responder.did", "did:moltrust:unknown"))
	trusttest.Refused(t, err, moltrust.ErrUnresolvable, "responder.did")
	w.docs.Put(w.hotel.Document().Deactivate(w.clock.Now().Add(time.Hour)))
	_, err = w.VerifyInteraction(t.Context(), s.data)
	trusttest.Refused(t, err, moltrust.ErrRevoked, "responder.did")
	_, err = w.ReceivedAt(w.clock.Now()).VerifyInteraction(t.Context(), s.data)
	assert.NoError(t, err)
}

func TestOutcomeRecords(t *testing.T) {
	w := newWorld(t)
	in := w.booking()
	in.ID = someID
	proposal, record := w.propose(in)
	twin, twinRecord := w.propose(in)
	assert.Equal(t, fmt.Sprintf("sha256:%x", sha256.Sum256(record)), proposal.Claims().OutcomeHash)
	assert.NotEqual(t, proposal.Claims().OutcomeHash, twin.Claims().OutcomeHash, "the salt differs")

	summary, err := proposal.Claims().VerifyOutcome(append([]byte(" "), record...))
	require.NoError(t, err)
	assert.Equal(t, "two nights", summary)
	_, err = proposal.Claims().VerifyOutcome(twinRecord)
	trusttest.Refused(t, err, moltrust.ErrBadSignature, "outcomeHash")
	_, err = proposal.Claims().VerifyOutcome(nil)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)

	// An initiator could commit to a record that tells another story.
	for member, value := range map[string]string{
		"outcome": "failed", "proofId": artifact.GenerateID(), "timestamp": "2020-01-01T00:00:00Z", "summary": strings.Repeat("a", 257),
	} {
		other, claims := trusttest.Edit(t, record, member, value), proposal.Claims()
		claims.OutcomeHash = fmt.Sprintf("sha256:%x", sha256.Sum256(other))
		_, err = claims.VerifyOutcome(other)
		trusttest.Refused(t, err, moltrust.ErrMalformed, member)
	}
}

func TestSubmissionWindow(t *testing.T) {
	w := newWorld(t)
	v := w.interaction(w.booking())
	assert.NoError(t, v.Claims().CheckSubmission(w.clock.Now().Add(72*time.Hour)))
	trusttest.Refused(t, v.Claims().CheckSubmission(w.clock.Now().Add(72*time.Hour+1)), moltrust.ErrExpired, "timestamp")
	trusttest.Refused(t, v.Claims().CheckSubmission(w.clock.Now().Add(-time.Minute)), moltrust.ErrNotYetValid, "timestamp")
	w.clock.Advance(-time.Minute)
	_, err := w.Verify(t.Context(), v.JSON())
	trusttest.Refused(t, err, moltrust.ErrNotYetValid, "timestamp")
}

func TestSeenProofsRefusesDuplicates(t *testing.T) {
	w := newWorld(t)
	in := w.booking()
	in.ID = someID
	first, sameID := w.interaction(in), w.interaction(in)
	seen := artifact.SeenProofs{MaxEntries: 2}
	var accepted atomic.Int32
	var wg sync.WaitGroup
	for range 50 {
		wg.Go(func() {
			if seen.Record(first) == nil {
				accepted.Add(1)
			}
		})
	}
	wg.Wait()
	assert.EqualValues(t, 1, accepted.Load())
	require.NoError(t, seen.Record(w.interaction(w.booking())))
	assert.ErrorIs(t, seen.Record(w.interaction(w.booking())), artifact.ErrTooManyProofs)
	trusttest.Refused(t, seen.Record(sameID), moltrust.ErrDuplicate, "id")

	assert.NoError(t, new(artifact.SeenProofs).Record(first))
	assert.Error(t, new(artifact.SeenProofs).Record(artifact.Verified[artifact.Interaction]{}))
	assert.Error(t, (*artifact.SeenProofs)(nil).Record(first))
}

// The initiator writes what the responder signs, and a signature does not say
// under which member it stood.
func TestAProposalCannotDoubleAsACredential(t *testing.T) {
	w := newWorld(t)
	in := w.booking()
	in.Extra = extra("issuer", `"`+w.hotel.DID()+`"`)
	proposal, _ := w.propose(in)
	s := sample{proposal.JSON(), w.agent, "proofInitiator"}
	_, err := w.VerifyProposal(t.Context(), w.resigned(s, "type", []string{"InteractionProof"}))
	require.NoError(t, err)
	_, err = w.VerifyProposal(t.Context(), w.resigned(s, "type", []string{"VerifiableCredential", "AgentAuthorizationEnvelope", "InteractionProof"}))
	trusttest.Refused(t, err, moltrust.ErrMalformed, "type")
}

func TestAReportSaysThatDIDsWereNotLookedUp(t *testing.T) {
	w := newWorld(t)
	w.reconfigure(func(c *artifact.Config) { c.Revocation = revocation.SkipChecks() })
	for name, s := range w.samples() {
		v, err := w.Verify(t.Context(), s.data)
		require.NoError(t, err)
		assert.Contains(t, strings.Join(v.Report().NotChecked, "\n"), "revoked", name)
	}
}
