package registry_test

import (
	"context"
	"database/sql"
	"net/http"
	"os"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/fee"
	"github.com/molt-go/molt/registry/ledger"
	"github.com/molt-go/molt/registry/stake"
	"github.com/molt-go/molt/registry/wallet"
)

// A registry on Base, with anchors, stakes, a fee, contract wallets and transfers.
func ExampleConfig_onAChain() {
	ctx := context.Background()
	config := registry.Config{DB: check(sql.Open("sqlite", "registry.db")), Signer: check(did.GenerateSigner()), URL: "https://registry.example"}
	contract, till := os.Getenv("STAKE_CONTRACT"), os.Getenv("FEE_WALLET")

	base := check(ledger.NewEVM(ledger.EVMConfig{
		URL: os.Getenv("MOLT_EVM_URL"), ChainID: 8453, Signer: check(ledger.LoadKey("chain.key")), Finality: "safe",
	}))
	config.Publisher = base
	config.Stakes = check(stake.Open(base, contract))
	config.Fees = check(fee.New(fee.Config{
		Prices: map[string]string{"/identity/register": "0.50"}, PayTo: till, Facilitator: "https://facilitator.example", Chain: base,
	}))
	config.ContractWallets = map[wallet.Chain]wallet.Contracts{wallet.Base: base}
	config.Transfers = &registry.TransferConfig{Chain: base, Recipients: []string{till}}

	_ = check(registry.New(ctx, config)).Run(ctx)
}

// An agent pays a registry's fees from its wallet.
func ExampleClientConfig_paying() {
	paying := check(fee.NewTransport(fee.TransportConfig{Signer: check(ledger.LoadKey("wallet.key")), ChainID: 8453, Limit: "1"}))
	client := check(registry.NewClient(registry.ClientConfig{URL: "https://registry.example", HTTPClient: &http.Client{Transport: paying}}))

	check(client.Register(context.Background(), check(did.GenerateSigner()), registry.Registration{}))
}
