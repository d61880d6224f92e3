// Booking is the worked example of MolTrust §15, over both protocols. A travel
// agent calls a hotel through a carrier and presents its envelope. The hotel
// decides, both sign the interaction proof, and the agent's score moves.
//
// The hotel's checks are in hotel.go.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"os"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/registry"
)

func main() { run(context.Background(), os.Stdout) }

func run(ctx context.Context, out io.Writer) {
	w := new(world)
	defer w.close()
	w.startCarrier()
	w.startRegistry(ctx)

	traveller := must(did.GenerateSigner())
	must(w.registry.Register(ctx, traveller, registry.Registration{DisplayName: "Traveller"}))
	hotel, agent, thief := w.openHotel(ctx, traveller.DID()), w.join(ctx, "Travel agent", ""), w.join(ctx, "Thief", "")
	check(w.operator.SetBootstrapWeight(ctx, agent.signer.DID(), 65)) // a new agent has no score of its own
	fmt.Fprintf(out, "travel agent  %s  %s\nhotel         %s  %s\n\n", agent.sim.Number, agent.signer.DID(), hotel.sim.Number, hotel.signer.DID())

	// The traveller lets the agent book rooms of up to 2,000 EUR, for an hour.
	envelope := must(aae.New(aae.Terms{
		Mandate:     aae.Mandate{Purpose: []string{"commerce"}, AllowedActions: []string{"book"}, Resources: []string{"rooms/*"}},
		Constraints: aae.Constraints{Limits: aae.Limits{ApprovalThreshold: "2000", Currency: "EUR"}},
		Validity: aae.Validity{
			Issuer: traveller.DID(), HolderBinding: agent.signer.DID(), IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour),
			RevocationEndpoint: w.registryURL + "/revocation/{id}",
		},
	}))
	credential := must(aae.IssueAuthorization(traveller, envelope, artifact.Authorization{Actions: []string{artifact.ActionTransact}, Vertical: vertical}))

	send := func(from party, intent string, data any) moltua.Result {
		return must(must(moltua.NewClient(from.sim)).Send(ctx, hotel.sim.Number, moltua.NewTask(intent, must(moltprotocol.DataPart(data)))))
	}
	book := func(story string, from party, room string) (reference string) {
		result := send(from, intentBook, aae.Call{Credentials: []json.RawMessage{credential}, Resource: room})
		fmt.Fprintf(out, "%-42s %s\n", story, result.Message.Text())
		return result.Metadata.Text("booking")
	}
	score := func() float64 { return *must(w.registry.Score(ctx, agent.signer.DID())) }

	reference := book("the agent books a room for 180 EUR", agent, "rooms/double")

	before := score()
	proposal, record, err := artifact.ProposeInteraction(agent.signer, artifact.Interaction{
		Session: reference, Outcome: artifact.OutcomeCompleted,
		Initiator: artifact.Party{Vertical: vertical}, Responder: artifact.Party{DID: hotel.signer.DID(), Vertical: vertical},
	}, "one room booked")
	check(err)
	signed := send(agent, intentSign, proofRequest{proposal, record})
	fmt.Fprintf(out, "  interaction proof %s; the agent's score moves from %.1f to %.1f\n", signed.Message.Text(), before, score())

	book("the agent books a suite for 2,400 EUR", agent, "rooms/suite")
	book("a thief presents the stolen envelope", thief, "rooms/double")
	check(w.registry.Revoke(ctx, traveller, credential, revocation.IssuerRevocation))
	book("the traveller revokes; the agent books", agent, "rooms/double")
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}
