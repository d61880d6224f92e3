package main

import (
	"cmp"
	"net/http"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/fee"
	"github.com/molt-go/molt/registry/ledger"
	"github.com/molt-go/molt/registry/stake"
	"github.com/molt-go/molt/registry/wallet"
)

// registryChainFlags are the flags of "registry serve" for all that needs a chain.
type registryChainFlags struct {
	cmd *cobra.Command
	evm *evmFlags

	formerSenders, prices, recipients []string
	stakeContract, walletChain        string
	usdc, payTo, facilitator          string
	fromBlock                         uint64
}

func addRegistryChainFlags(cmd *cobra.Command) *registryChainFlags {
	f := &registryChainFlags{cmd: cmd, evm: addEVMFlags(cmd).withWallet(cmd)}
	flags := cmd.Flags()
	flags.StringVar(&f.evm.config.Sender, "evm-sender", "", "send from the wallet at this `ADDRESS`, whose key the node holds")
	flags.StringVar(&f.evm.config.Finality, "evm-finality", "", "`WHEN` a transaction is final: safe, finalized, or a number of blocks (default: safe, or 1 with --evm-sender)")
	flags.StringSliceVar(&f.formerSenders, "evm-former-sender", nil, "the `ADDRESS` of an earlier wallet, so that its chain anchors still verify")
	flags.StringVar(&f.stakeContract, "stake-contract", "", "take stakes in the contract at this `ADDRESS`, from 'molt stake deploy'")
	flags.StringArrayVar(&f.prices, "fee", nil, "charge for a write, as `PATH=USDC`, such as /identity/register=0.50")
	flags.StringVar(&f.payTo, "fee-pay-to", "", "the `ADDRESS` that fees are paid to")
	flags.StringVar(&f.facilitator, "facilitator", "", "the `URL` of the x402 facilitator that settles fees; MOLT_FACILITATOR_TOKEN is sent as its bearer token")
	flags.StringSliceVar(&f.recipients, "transfers-to", nil, "count USDC payments to this `ADDRESS` towards their payers' reputation")
	flags.Uint64Var(&f.fromBlock, "transfers-from-block", 0, "begin to read a new address's transfers at block `N` (default: the present)")
	flags.StringVar(&f.usdc, "usdc", "", "the `ADDRESS` of USDC (default: Circle's, on Base, Base Sepolia and Ethereum)")
	flags.StringVar(&f.walletChain, "contract-wallets", "", "accept signatures of wallets that are contracts (EIP-1271) on this `CHAIN`: base or ethereum")
	return f
}

// In each row of registryChainNeeds, the first flag means nothing without one of the others.
var registryChainNeeds = [][]string{
	{"stake-contract", "evm-key-file", "evm-sender"},
	{"evm-max-fee", "evm-key-file", "evm-sender"},
	{"fee", "fee-pay-to"},
	{"fee", "facilitator"},
	{"fee", "evm-chain-id"},
	{"fee-pay-to", "fee"},
	{"facilitator", "fee"},
	{"transfers-to", "evm-chain-id"},
	{"transfers-from-block", "transfers-to"},
	{"contract-wallets", "evm-chain-id"},
	{"usdc", "fee", "transfers-to"},
}

// given reports whether one of the flags has a value.
func (f *registryChainFlags) given(names ...string) bool {
	for _, name := range names {
		if flag := f.cmd.Flag(name); flag.Value.String() != flag.DefValue {
			return true
		}
	}
	return false
}

func (f *registryChainFlags) check() error {
	if err := refuseEmptyFlags(f.cmd, "evm-key-file", "evm-finality", "stake-contract", "usdc", "contract-wallets"); err != nil {
		return err
	}
	for _, rule := range registryChainNeeds {
		if f.given(rule[0]) && !f.given(rule[1:]...) {
			return usagef("--%s needs --%s", rule[0], strings.Join(rule[1:], " or --"))
		}
	}
	used := f.given("evm-key-file", "evm-sender", "fee", "transfers-to", "contract-wallets")
	if !used && (f.evm.url() != "" || f.given("evm-chain-id", "evm-finality")) {
		return usagef("anchoring on a chain needs --evm-url, and --evm-key-file or --evm-sender")
	}
	for flag, addresses := range map[string][]string{"evm-former-sender": f.formerSenders, "transfers-to": f.recipients, "usdc": strings.Fields(f.usdc)} {
		for _, address := range addresses {
			if _, err := wallet.ParseAddress(wallet.Ethereum, address); err != nil {
				return usagef("--%s: %w", flag, err)
			}
		}
	}
	return nil
}

// apply switches on in c what the flags ask for, and nothing else.
func (f *registryChainFlags) apply(c *registry.Config) error {
	if err := f.check(); err != nil {
		return err
	}
	c.FormerSenders = f.formerSenders
	if f.evm.url() == "" && !f.given("evm-chain-id", "evm-key-file", "evm-sender") {
		return nil
	}
	if !f.given("evm-sender") {
		f.evm.config.Finality = cmp.Or(f.evm.config.Finality, "safe")
	}
	evm, err := f.evm.open()
	if err != nil {
		return err
	}
	if evm.Sender() != "" {
		c.Publisher = evm
	}
	if len(f.recipients) > 0 {
		c.Transfers = &registry.TransferConfig{Chain: evm, Token: f.usdc, Recipients: f.recipients, FromBlock: f.fromBlock}
	}
	return cmp.Or(f.applyStakes(c, evm), f.applyFees(c, evm), f.applyWallets(c, evm))
}

func (f *registryChainFlags) applyStakes(c *registry.Config, evm *ledger.EVM) error {
	if f.stakeContract == "" {
		return nil
	}
	contract, err := stake.Open(evm, f.stakeContract)
	if err != nil {
		return usagef("--stake-contract: %w", err)
	}
	c.Stakes = contract
	return nil
}

func (f *registryChainFlags) applyFees(c *registry.Config, evm *ledger.EVM) error {
	if len(f.prices) == 0 {
		return nil
	}
	config := fee.Config{Prices: map[string]string{}, PayTo: f.payTo, Facilitator: f.facilitator, Chain: evm, Token: f.usdc}
	for _, text := range f.prices {
		path, price, ok := strings.Cut(text, "=")
		if _, twice := config.Prices[path]; twice || !ok {
			return usagef("--fee takes PATH=USDC, once for each path")
		}
		config.Prices[path] = price
	}
	if token := strings.TrimSpace(os.Getenv("MOLT_FACILITATOR_TOKEN")); token != "" {
		config.HTTPClient = &http.Client{Transport: bearer(token), CheckRedirect: netguard.NoRedirects}
	}
	schedule, err := fee.New(config)
	if err != nil {
		return usageError{err}
	}
	c.Fees = schedule
	return nil
}

// applyWallets refuses a node of the other main network, where the same address can have another owner.
func (f *registryChainFlags) applyWallets(c *registry.Config, evm *ledger.EVM) error {
	const ethereumID, baseID = 1, 8453
	chain, id := wallet.Chain(f.walletChain), f.evm.config.ChainID
	switch {
	case chain == "":
		return nil
	case chain != wallet.Base && chain != wallet.Ethereum:
		return usagef("--contract-wallets takes base or ethereum")
	case chain == wallet.Base && id == ethereumID, chain == wallet.Ethereum && id == baseID:
		return usagef("--contract-wallets: chain %d is not %s", id, chain)
	}
	c.ContractWallets = map[wallet.Chain]wallet.Contracts{chain: evm}
	return nil
}

// A bearer is a transport that sends its token.
type bearer string

func (b bearer) RoundTrip(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	request.Header.Set("Authorization", "Bearer "+string(b))
	return http.DefaultTransport.RoundTrip(request)
}
