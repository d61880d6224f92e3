package ledger_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/ledger"
)

// Anyone can check a registry's chain anchor against a node of their own choice.
// That takes no wallet.
func ExampleNewEVM() {
	base, err := ledger.NewEVM(ledger.EVMConfig{URL: os.Getenv("MOLT_EVM_URL"), ChainID: 8453, Finality: "finalized"})
	if err != nil {
		log.Fatal(err)
	}
	client, err := registry.NewClient(registry.ClientConfig{URL: "https://registry.example"})
	if err != nil {
		log.Fatal(err)
	}
	found, err := client.VerifyAnchor(context.Background(), "did:moltrust:21fe31dfa154a261", base)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("the agent's registration is in block", found.Receipt.Block)
}
