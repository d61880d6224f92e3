package aae_test

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

// authorize lets agent book for principal, for an hour.
func authorize(principal, agent *did.Signer) (*aae.Envelope, []byte) {
	envelope := must(aae.New(aae.Terms{
		Mandate: aae.Mandate{
			Purpose:        []string{"commerce"},
			AllowedActions: []string{"https://hotel.example/actions/*"},
			DeniedActions:  []string{"https://hotel.example/actions/refund"},
			Delegation:     aae.Delegation{Allowed: true, MaxSubAgents: 2, MaxDepth: 1},
		},
		Constraints: aae.Constraints{Limits: aae.Limits{ApprovalThreshold: "500", TotalBudget: "800", Currency: "EUR"}},
		Validity: aae.Validity{
			Issuer: principal.DID(), HolderBinding: agent.DID(),
			IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour),
			RevocationEndpoint: "https://registry.example/revocation/{id}",
		},
	}))
	credential := must(aae.IssueCredential(principal, envelope))
	return envelope, credential
}

// A principal authorizes an agent, and a service decides its calls.
func Example() {
	ctx, principal, agent := context.Background(), must(did.GenerateSigner()), must(did.GenerateSigner())
	_, credential := authorize(principal, agent)
	resolver, revoked := did.NewStatic(principal.Document(), agent.Document()), new(revocation.List)
	// The service has authenticated its caller, and knows its key.
	callerOwns := func(key ed25519.PublicKey) bool { return key.Equal(agent.Public()) }

	verifier := must(aae.NewVerifier(aae.Config{
		Principals: []string{principal.DID()},
		Resolver:   resolver,
		Revocation: revoked,
	}))
	for _, price := range []aae.Amount{"499.99", "500.01"} {
		_, err := verifier.Authorize(ctx, aae.Call{
			Credentials: []json.RawMessage{credential},
			Action:      "https://hotel.example/actions/book",
			Amount:      price, Currency: "EUR",
		}, callerOwns)
		fmt.Println(aae.ReasonOf(err))
	}
	// Output:
	// allowed
	// denied:limit_exceeded
}

// A booking that fails costs the agent nothing of its budget of 800.
func ExampleVerifier_Settle() {
	ctx, principal, agent := context.Background(), must(did.GenerateSigner()), must(did.GenerateSigner())
	_, credential := authorize(principal, agent)
	verifier := must(aae.NewVerifier(aae.Config{
		Principals: []string{principal.DID()},
		Resolver:   did.NewStatic(principal.Document(), agent.Document()),
		Revocation: new(revocation.List),
	}))
	callerOwns := func(key ed25519.PublicKey) bool { return key.Equal(agent.Public()) }

	reserveAndBook := func(book func() (aae.Amount, error)) error {
		grant, err := verifier.Authorize(ctx, aae.Call{
			Credentials: []json.RawMessage{credential},
			Action:      "https://hotel.example/actions/book",
			Amount:      "450", Currency: "EUR", Reserve: true,
		}, callerOwns)
		if err != nil {
			return err
		}
		price, err := book()
		ctx := context.WithoutCancel(ctx) // the books are kept even if the caller has gone
		if err != nil {
			return errors.Join(err, verifier.Release(ctx, grant.Reservation))
		}
		return verifier.Settle(ctx, grant.Reservation, price)
	}
	fmt.Println(reserveAndBook(func() (aae.Amount, error) { return "", errors.New("no room is free") }))
	for range 3 {
		fmt.Println(aae.ReasonOf(reserveAndBook(func() (aae.Amount, error) { return "350", nil })))
	}
	// Output:
	// no room is free
	// allowed
	// allowed
	// denied:limit_exceeded
}

func ExampleEnvelope_Evaluate() {
	agent := must(did.GenerateSigner())
	envelope, _ := authorize(must(did.GenerateSigner()), agent)

	decision := envelope.Evaluate(aae.Request{Time: time.Now(), Holder: agent.DID(), Action: "https://hotel.example/actions/refund"})
	fmt.Println(decision)
	// Output: denied:action_explicitly_denied by mandate.deniedActions "https://hotel.example/actions/refund"
}

func ExampleEnvelope_Delegate() {
	parent, _ := authorize(must(did.GenerateSigner()), must(did.GenerateSigner()))
	helper := must(did.GenerateSigner())

	_, err := parent.Delegate(helper.DID(), time.Now(), func(t *aae.Terms) {
		t.Validity.RevocationEndpoint = "https://registry.example/revocation/{id}"
		t.Constraints.Limits.ApprovalThreshold = "100"
		t.Mandate.DeniedActions = nil // too wide
	})
	if wide := new(aae.AttenuationError); errors.As(err, &wide) {
		fmt.Println(wide.Action)
	}
	// Output: https://hotel.example/actions/refund
}

func ExampleGate() {
	principal, agent := must(did.GenerateSigner()), must(did.GenerateSigner())
	_, credential := authorize(principal, agent)
	verifier := must(aae.NewVerifier(aae.Config{
		Principals: []string{principal.DID()},
		Resolver:   did.NewStatic(principal.Document(), agent.Document()),
		Revocation: new(revocation.List),
	}))
	mux := http.NewServeMux()
	server := httptest.NewServer(mux)
	defer server.Close()
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		grant, _ := aae.FromContext(r.Context())
		fmt.Fprintln(w, "done:", grant.Call.Action)
	})

	gate := must(aae.NewGate(aae.GateConfig{
		Verifier: verifier,
		URL:      server.URL,
		Call: func(r *http.Request, _ []byte) (aae.Call, error) {
			// The service names the price. With no amount, no threshold or budget applies.
			action := "https://hotel.example/actions/" + r.PathValue("name")
			return aae.Call{Action: action, Amount: "450", Currency: "EUR"}, nil
		},
	}))
	mux.Handle("POST /actions/{name}", gate.Middleware(handler))

	client := &http.Client{Transport: must(aae.NewTransport(aae.TransportConfig{
		URL: server.URL, Credentials: []json.RawMessage{credential}, Signer: agent,
	}))}
	for _, name := range []string{"book", "refund"} {
		resp, err := client.Post(server.URL+"/actions/"+name, "", nil)
		if err != nil {
			panic(err)
		}
		fmt.Printf("%d %s", resp.StatusCode, must(io.ReadAll(resp.Body)))
		resp.Body.Close()
	}
	// Output:
	// 200 done: https://hotel.example/actions/book
	// 403 {"reason":"denied:action_explicitly_denied","rule":"mandate.deniedActions","value":"https://hotel.example/actions/refund"}
}
