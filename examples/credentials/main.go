// Credentials walks through §15 of the MolTrust specification with no network:
// a travel agent books a hotel that wants a trust score of at least 60.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltrust/score"
)

const (
	travel   = "moltrust/travel"
	minScore = 60
)

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer) error {
	w, err := newWorld(ctx)
	if err != nil {
		return err
	}
	credential, err := artifact.IssueAuthorization(w.traveler, artifact.Authorization{
		Subject:     w.agent.DID(),
		Actions:     []string{artifact.ActionTransact},
		Vertical:    travel,
		Constraints: json.RawMessage(`{"maxTransactionValue": 2000}`),
		ExpiresAt:   time.Now().Add(30 * 24 * time.Hour),
	})
	if err != nil {
		return err
	}
	if err := w.admit(ctx, out, credential, 450); err != nil {
		return err
	}
	fmt.Fprintln(out, "4. interaction: the hotel reserves a room for 450")
	if err := w.prove(ctx, out); err != nil {
		return err
	}

	// The traveler withdraws the credential, and the next booking fails.
	issued, err := artifact.Peek(credential)
	if err != nil {
		return err
	}
	w.revoked.Revoke(issued.ID, revocation.IssuerRevocation, time.Now())
	if err := w.admit(ctx, io.Discard, credential, 450); !errors.Is(err, moltrust.ErrRevoked) {
		return errors.Join(errors.New("the revoked credential was not refused as revoked"), err)
	}
	fmt.Fprintln(out, "after revocation: the next booking is refused")
	return nil
}

// admit is the hotel's check of a booking.
func (w *world) admit(ctx context.Context, out io.Writer, credential []byte, price float64) error {
	nonce := did.GenerateNonce()
	response, err := w.agent.Respond(nonce) // on the agent's side
	if err != nil {
		return err
	}
	caller, err := w.verifier.VerifyResponse(ctx, nonce, response)
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "1. identity: the caller holds the key of its DID")

	chain, err := w.verifier.VerifyChain(ctx, []json.RawMessage{credential}, artifact.Request{
		Principal: w.traveler.DID(), Agent: caller, Action: artifact.ActionTransact, Vertical: travel,
	})
	if err != nil {
		return err
	}
	// What constraints mean is up to the application. Module aae has a formal kind.
	for _, link := range chain {
		var limits struct{ MaxTransactionValue float64 }
		if err := json.Unmarshal(link.Claims().Constraints, &limits); err != nil || price > limits.MaxTransactionValue {
			return fmt.Errorf("credential %s does not allow a price of %v", link.Claims().ID, price)
		}
	}
	fmt.Fprintln(out, "2. authorization: the traveler lets it transact in", travel)

	signed, err := w.signedScore(ctx, caller) // on the registry's side
	if err != nil {
		return err
	}
	history, err := score.VerifyResponse(ctx, w.docs, w.registry.DID(), caller, signed, time.Now())
	if err != nil {
		return err
	}
	if history.Result.Withheld || history.Result.Score < minScore {
		return fmt.Errorf("the trust score of %s is below %d", caller, minScore)
	}
	fmt.Fprintf(out, "3. history: the registry signs a score of %.1f, grade %s\n", history.Result.Score, history.Result.Grade())
	return nil
}

// prove has both parties sign an interaction proof, which the registry then counts.
func (w *world) prove(ctx context.Context, out io.Writer) error {
	sent, _, err := artifact.ProposeInteraction(w.agent, artifact.Interaction{
		Session:   "booking-2026-0322-001",
		Initiator: artifact.Party{Vertical: travel},
		Responder: artifact.Party{DID: w.hotel.DID(), Vertical: travel},
		Outcome:   artifact.OutcomeCompleted,
	}, "Room reserved")
	if err != nil {
		return err
	}
	proposal, err := w.verifier.VerifyProposal(ctx, sent)
	if err != nil {
		return err
	}
	if p := proposal.Claims(); p.Initiator.DID != w.agent.DID() || p.Outcome != artifact.OutcomeCompleted {
		return errors.New("the proposal is not what happened")
	}
	signed, err := artifact.Countersign(w.hotel, proposal)
	if err != nil {
		return err
	}
	result, err := w.submit(ctx, signed)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "5. proof: both have signed, and the score is now %.1f\n", result.Published())
	return nil
}
