package jws_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"time"

	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/moltrust/did"
)

func Example() {
	ctx := context.Background()
	principal, agent, hotel := must(did.GenerateSigner()), must(did.GenerateSigner()), must(did.GenerateSigner())

	envelope := must(jws.Issue(principal, jws.Envelope{
		ID: "urn:example:trip-7", Subject: agent.DID(), Actions: []string{"book"},
		Constraints: jws.Constraints{MaxValue: &jws.MaxValue{Value: "500", Currency: "EUR"}},
		NotBefore:   time.Now(), NotAfter: time.Now().Add(time.Hour),
	}))
	verifier := must(jws.NewVerifier(jws.Config{
		Principals: []string{principal.DID()},
		Resolver:   did.NewStatic(principal.Document(), agent.Document()),
		Audience:   hotel.DID(),
	}))

	challenge := must(verifier.Challenge("urn:example:trip-7"))
	response := must(jws.Respond(agent, challenge, hotel.DID(), time.Now()))
	signed := must(verifier.IssueVerdict(ctx, hotel,
		jws.Presentation{Envelope: envelope, Response: response},
		jws.Action{Name: "book", Value: "650", Currency: "EUR", RailVerified: true, Nonce: "booking-1"}))

	verdict := must(jws.VerifyVerdict(signed, hotel.Public().(ed25519.PublicKey)))
	fmt.Println(verdict.Outcome, verdict.Reason())
	// Output: DENY max_transaction_value_exceeded
}
