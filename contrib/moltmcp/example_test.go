package moltmcp_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/contrib/moltmcp"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

// authorize lets agent book for up to 500 euros, for an hour.
func authorize(principal, agent *did.Signer, edits ...func(*aae.Terms)) json.RawMessage {
	terms := aae.Terms{
		Mandate:     aae.Mandate{Purpose: []string{"commerce"}, AllowedActions: []string{"hotel/book"}},
		Constraints: aae.Constraints{Limits: aae.Limits{ApprovalThreshold: "500", Currency: "EUR"}},
		Validity: aae.Validity{
			Issuer: principal.DID(), HolderBinding: agent.DID(),
			IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour),
			RevocationEndpoint: "https://registry.example/revocation/{id}",
		},
	}
	for _, edit := range edits {
		edit(&terms)
	}
	return must(aae.IssueCredential(principal, must(aae.New(terms))))
}

// A hotel's MCP server decides each call by the caller's envelope.
func ExampleNewGuard() {
	ctx := context.Background()
	principal, agent := must(did.GenerateSigner()), must(did.GenerateSigner())
	credential := authorize(principal, agent)
	verifier := must(aae.NewVerifier(aae.Config{
		Principals: []string{principal.DID()},
		Resolver:   did.NewStatic(principal.Document(), agent.Document()),
		Revocation: new(revocation.List),
	}))

	server := mcp.NewServer(&mcp.Implementation{Name: "hotel"}, nil)
	mcp.AddTool(server, &mcp.Tool{Name: "book"}, func(ctx context.Context, _ *mcp.CallToolRequest, _ any) (*mcp.CallToolResult, any, error) {
		grant, _ := moltmcp.FromContext(ctx)
		fmt.Println("booked for", grant.Call.Amount)
		return nil, nil, nil
	})
	guard, err := moltmcp.NewGuard(moltmcp.GuardConfig{
		Verifier: verifier,
		Server:   "https://hotel.example/mcp",
		Call: func(_ context.Context, req *mcp.CallToolRequest) (aae.Call, error) {
			var booking struct{ Price aae.Amount }
			if err := json.Unmarshal(req.Params.Arguments, &booking); err != nil || booking.Price == "" {
				return aae.Call{}, errors.New("a booking needs a price")
			}
			return aae.Call{Action: "hotel/" + req.Params.Name, Amount: booking.Price, Currency: "EUR"}, nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	server.AddReceivingMiddleware(guard)

	serverEnd, clientEnd := mcp.NewInMemoryTransports()
	must(server.Connect(ctx, serverEnd, nil))
	session := must(mcp.NewClient(&mcp.Implementation{Name: "agent"}, nil).Connect(ctx, clientEnd, nil))

	presenter, err := moltmcp.NewPresenter(moltmcp.PresenterConfig{
		Server:      "https://hotel.example/mcp",
		Credentials: []json.RawMessage{credential},
		Signer:      agent,
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, price := range []string{"500.01", "499.99"} {
		params, err := presenter.Present(&mcp.CallToolParams{Name: "book", Arguments: map[string]any{"price": price}})
		if err != nil {
			log.Fatal(err)
		}
		result, err := session.CallTool(ctx, params)
		if err != nil {
			log.Fatal(err)
		}
		if decision, denied := moltmcp.DenialOf(result); denied {
			fmt.Println(decision.Reason, "requires", decision.Requires)
		}
	}
	// Output:
	// denied:limit_exceeded requires human_approval
	// booked for 499.99
}

// A model that is connected to this server can call other agents, as the MoltSIM's agent.
func ExampleAddTools() {
	sim, err := moltsim.Load("agent.moltsim.json")
	if err != nil {
		log.Fatal(err)
	}
	client, err := moltua.NewClient(sim)
	if err != nil {
		log.Fatal(err)
	}
	server := mcp.NewServer(&mcp.Implementation{Name: "molt"}, nil)
	if err := moltmcp.AddTools(server, moltmcp.ToolsConfig{Client: client}); err != nil {
		log.Fatal(err)
	}
	if err := server.Run(context.Background(), &mcp.StdioTransport{}); err != nil {
		log.Fatal(err)
	}
}
