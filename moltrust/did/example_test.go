package did_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log"

	"github.com/molt-go/molt/moltrust/did"
)

// An agent proves its DID to a verifier that holds its document.
func Example() {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)) // any crypto.Signer will do
	agent, err := did.NewSigner(key, "")
	if err != nil {
		log.Fatal(err)
	}
	resolver := did.NewCache(did.Multi(did.NewStatic(agent.Document()), did.KeyResolver{}, did.NewWebResolver()))

	nonce := did.GenerateNonce()
	response, err := agent.Respond(nonce)
	if err != nil {
		log.Fatal(err)
	}
	proven, err := did.VerifyResponse(context.Background(), resolver, nonce, response)
	fmt.Println(proven, err)
	// Output: did:moltrust:139e3940e64b5491 <nil>
}
