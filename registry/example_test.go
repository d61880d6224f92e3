package registry_test

import (
	"context"
	"crypto/ed25519"
	"database/sql"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
)

func check[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

// startRegistry mounts a throwaway registry in a service on loopback.
func startRegistry(ctx context.Context) (*registry.Registry, string) {
	db := check(sql.Open("sqlite", ":memory:"))
	db.SetMaxOpenConns(1) // each connection would have its own memory
	operator := check(did.GenerateSigner())
	mux := http.NewServeMux()
	server := httptest.NewServer(mux)
	context.AfterFunc(ctx, server.Close)

	reg := check(registry.New(ctx, registry.Config{DB: db, Signer: operator, URL: server.URL + "/trust"}))
	mux.Handle("/trust/", http.StripPrefix("/trust", reg))
	go func() { _ = reg.Run(ctx) }()
	return reg, server.URL + "/trust"
}

func Example() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	_, url := startRegistry(ctx)

	client := check(registry.NewClient(registry.ClientConfig{URL: url}))
	hotel := check(did.GenerateSigner())
	check(client.Register(ctx, hotel, registry.Registration{DisplayName: "Hotel"}))
	for range 3 {
		guest := check(did.GenerateSigner())
		check(client.Register(ctx, guest, registry.Registration{}))
		endorsement := check(artifact.IssueEndorsement(guest, artifact.Endorsement{
			Subject: hotel.DID(), Vertical: "moltrust/travel", Weight: 0.9,
			Evidence: check(artifact.SummarizeEvidence(artifact.GenerateID())),
		}))
		check(0, client.SubmitEndorsement(ctx, endorsement))
	}
	fmt.Println(*check(client.Score(ctx, hotel.DID())))
	// Output: 57.5
}

func ExampleClient() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	reg, url := startRegistry(ctx)
	client := check(registry.NewClient(registry.ClientConfig{URL: url}))
	principal, agent := check(did.GenerateSigner()), check(did.GenerateSigner())
	check(client.Register(ctx, principal, registry.Registration{}))
	check(client.Register(ctx, agent, registry.Registration{}))
	check(0, reg.Client().SetBootstrapWeight(ctx, agent.DID(), 70))

	credential := check(aae.IssueCredential(principal, check(aae.New(aae.Terms{
		Mandate: aae.Mandate{Purpose: []string{"commerce"}, AllowedActions: []string{"rooms/book"}},
		Validity: aae.Validity{
			Issuer: principal.DID(), HolderBinding: agent.DID(), IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour),
			RevocationEndpoint: strings.Replace(url, "http:", "https:", 1) + "/revocation/{id}",
		},
	}))))

	verifier := check(aae.NewVerifier(aae.Config{
		Principals: []string{principal.DID()},
		Resolver:   client,
		Revocation: client,
		Score:      client.Score,
		MinScore:   60,
	}))
	call := aae.Call{Credentials: []json.RawMessage{credential}, Action: "rooms/book"}
	owns := func(key ed25519.PublicKey) bool { return key.Equal(agent.Public()) } // as the agent has proven
	fmt.Println(check(verifier.Authorize(ctx, call, owns)).Decision.Reason)

	check(0, client.Revoke(ctx, principal, credential, revocation.IssuerRevocation))
	var denial *aae.Denial
	if _, err := verifier.Authorize(ctx, call, owns); errors.As(err, &denial) {
		fmt.Println(denial.Reason)
	}
	// Output:
	// allowed
	// denied:credential_revoked
}

func ExampleRequireScore() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	reg, _ := startRegistry(ctx)
	client := reg.Client()
	// A real one verifies the payment, and that its payer is the Wallet of registry.FromContext.
	verifyPaymentAndServe := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "booked") })

	gate := check(registry.RequireScore(registry.GateConfig{Client: client, MinScore: 60, X402: true, MPP: true}))
	handler := gate(verifyPaymentAndServe)

	request, answer := httptest.NewRequest(http.MethodPost, "/book", nil), httptest.NewRecorder()
	request.Header.Set("X-Payment", base64.StdEncoding.EncodeToString([]byte(`{"from":"0x1111111111111111111111111111111111111111"}`)))
	handler.ServeHTTP(answer, request)
	fmt.Print(answer.Code, " ", answer.Body)
	// Output: 403 {"error":"trust_score_withheld","message":"the caller is not registered, or has no score yet","wallet":"0x1111111111111111111111111111111111111111","required":60}
}
