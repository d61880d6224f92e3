package artifact_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func newSigner() *did.Signer {
	signer, err := did.GenerateSigner()
	check(err)
	return signer
}

// A principal authorizes an agent, and a service decides whether it may act.
func Example() {
	ctx, principal, agent := context.Background(), newSigner(), newSigner()

	credential, err := artifact.IssueAuthorization(principal, artifact.Authorization{
		Subject:   agent.DID(),
		Actions:   []string{artifact.ActionTransact},
		Vertical:  "moltrust/travel",
		ExpiresAt: time.Now().Add(30 * 24 * time.Hour),
	})
	check(err)

	revoked := new(revocation.List)
	verifier, err := artifact.NewVerifier(artifact.Config{
		Resolver:   did.NewStatic(principal.Document()),
		Revocation: revoked,
	})
	check(err)
	request := artifact.Request{
		Principal: principal.DID(), // whom you trust
		Agent:     agent.DID(),     // whom the presenter has proven to be
		Action:    artifact.ActionTransact,
		Vertical:  "moltrust/travel",
	}
	chain, err := verifier.VerifyChain(ctx, []json.RawMessage{credential}, request)
	check(err)
	fmt.Println(chain[0].Claims().Actions)

	revoked.Revoke(chain[0].Claims().ID, revocation.IssuerRevocation, time.Now())
	_, err = verifier.VerifyChain(ctx, []json.RawMessage{credential}, request)
	fmt.Println(errors.Is(err, moltrust.ErrRevoked))
	// Output:
	// [transact]
	// true
}

func ExampleProposeInteraction() {
	ctx, agent, hotel := context.Background(), newSigner(), newSigner()
	verifier, err := artifact.NewVerifier(artifact.Config{
		Resolver:   did.NewStatic(agent.Document(), hotel.Document()),
		Revocation: revocation.SkipChecks(),
	})
	check(err)

	// The initiator signs first, and sends both results.
	sent, record, err := artifact.ProposeInteraction(agent, artifact.Interaction{
		Session:   "booking-1",
		Initiator: artifact.Party{Vertical: "moltrust/travel"},
		Responder: artifact.Party{DID: hotel.DID(), Vertical: "moltrust/travel"},
		Outcome:   artifact.OutcomeCompleted,
	}, "Room reserved")
	check(err)

	// The responder can sign only what it has verified.
	proposal, err := verifier.VerifyProposal(ctx, sent)
	check(err)
	summary, err := proposal.Claims().VerifyOutcome(record)
	check(err)
	signed, err := artifact.Countersign(hotel, proposal)
	check(err)

	proof, err := verifier.VerifyInteraction(ctx, signed)
	check(err)
	fmt.Println(summary, proof.Claims().Outcome)
	// Output: Room reserved completed
}
