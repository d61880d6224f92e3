// Package fee lets a registry charge USDC for chosen writes, and lets an agent pay.
// It uses x402, a protocol in which a server answers 402 until the request carries
// a signed payment. A service called a facilitator then settles the payment, which
// means that it puts it on the chain.
//
// An operator calls [New], and sets the [Schedule] as registry.Config.Fees. An
// agent pays with any x402 client, or gives [NewTransport] to its registry client.
//
// The registry speaks version 2 of x402, in the scheme "exact" with an EIP-3009
// authorization (MolTrust specification, §2.10.2).
//
// # When a write or a payment fails
//
// The registry tries a write before it settles anything, so a refused write costs
// nothing. It spends a payment in the database transaction of its write. Sending
// the payment again gets 409 "conflict", unless the write itself is a "duplicate".
//
// A crash or a lost answer can leave a payment settled but not spent. It is then
// credit, which is never paid back. The same wallet's next write on that route uses
// the credit, and its new payment is not settled. For a minute after a crash, only
// the very same request can use the credit.
//
// If the facilitator's answer is lost, the registry looks the payment up on the
// chain. To bound that search, an authorization must expire within an hour.
package fee

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/registry/internal/eth"
	"github.com/molt-go/molt/registry/internal/x402"
	"github.com/molt-go/molt/registry/ledger"
)

// Config sets up a [Schedule].
type Config struct {
	// Prices maps the path of one of the [Routes] to an amount of USDC, such as "0.25".
	Prices map[string]string
	// PayTo is the wallet that is paid, and is required.
	PayTo string
	// Facilitator is the URL under which /verify and /settle lie, and is
	// required. The registry believes its word that a payment was made, so use
	// HTTPS. The URL never appears in an error.
	Facilitator string
	// HTTPClient calls the facilitator, and can add its credentials. Nil means a default one.
	HTTPClient *http.Client
	// Chain is where payments are made, and is required with its ChainID. It is
	// only read: for the token's name, and when the facilitator's answer is lost.
	Chain *ledger.EVM
	// Token is the address of USDC. Empty means Circle's, on Base, Base Sepolia and Ethereum.
	Token string
}

// Routes lists the writes that can have a price. Those that take trust away, such
// as a revocation or a key rotation, are always free.
func Routes() []string {
	return []string{
		"/identity/register", "/identity/bind", "/identity/bridge", "/identity/bridge-simple", "/identity/import-score",
		"/skill/endorse", "/interaction/proof", "/revocations/reserve",
	}
}

// A Schedule is what a registry charges, and how.
type Schedule x402.Seller

// New checks the settings. It calls neither the node nor the facilitator, which may be down.
func New(config Config) (*Schedule, error) {
	seller, err := config.seller()
	if err != nil {
		return nil, fmt.Errorf("fee: %w", err)
	}
	return (*Schedule)(seller), nil
}

func (c Config) seller() (*x402.Seller, error) {
	chain := (*eth.Chain)(c.Chain)
	if chain == nil || chain.PinnedID() == 0 {
		return nil, errors.New("fees need a chain, with its chain id")
	}
	address, err := url.Parse(c.Facilitator)
	if err != nil || address.Host == "" || address.Scheme != "http" && address.Scheme != "https" {
		return nil, errors.New("the facilitator's URL must begin with http:// or https://")
	}
	payTo, err := eth.ParseAddress(c.PayTo)
	if err != nil {
		return nil, fmt.Errorf("the wallet to pay to: %w", err)
	}
	token, err := eth.USDC(c.Token, chain.PinnedID())
	if err != nil {
		return nil, fmt.Errorf("the token: %w", err)
	}
	if len(c.Prices) == 0 {
		return nil, errors.New("no write has a price")
	}
	prices := map[string]uint64{}
	for path, price := range c.Prices {
		if !slices.Contains(Routes(), path) {
			return nil, fmt.Errorf("%.40q can have no price; these can: %s", path, strings.Join(Routes(), ", "))
		}
		prices[path], err = parsePrice(price)
		if err != nil {
			return nil, fmt.Errorf("the price of %s: %w", path, err)
		}
	}
	client := cmp.Or(c.HTTPClient, &http.Client{CheckRedirect: netguard.NoRedirects})
	return x402.NewSeller(chain, token, payTo, x402.Facilitator{URL: address, Client: client}, prices), nil
}

func parsePrice(text string) (uint64, error) {
	units, err := eth.ParseAmount(text, eth.USDCDecimals)
	if err != nil {
		return 0, err
	}
	if units.Sign() == 0 || !units.IsInt64() {
		return 0, errors.New("it must be above zero, and below nine trillion")
	}
	return units.Uint64(), nil
}
