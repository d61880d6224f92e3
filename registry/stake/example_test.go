package stake_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/molt-go/molt/registry/ledger"
	"github.com/molt-go/molt/registry/stake"
)

// An agent's owner stakes ten tokens in the contract that the registry uses.
func ExampleContract_Deposit() {
	key, err := ledger.LoadKey("wallet.key")
	if err != nil {
		log.Fatal(err)
	}
	base, err := ledger.NewEVM(ledger.EVMConfig{URL: os.Getenv("MOLT_EVM_URL"), ChainID: 8453, Signer: key})
	if err != nil {
		log.Fatal(err)
	}
	contract, err := stake.Open(base, os.Getenv("STAKE_CONTRACT"))
	if err != nil {
		log.Fatal(err)
	}
	reference, err := contract.Deposit(context.Background(), "did:moltrust:21fe31dfa154a261", "10")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("pass this to registry.Client.AddStake:", reference)
}
