package registry

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/eth"
	"github.com/molt-go/molt/registry/internal/x402"
	"github.com/molt-go/molt/registry/ledger"
	"github.com/molt-go/molt/registry/wallet"
)

// TransferConfig says which payments a registry reads from a chain (§8.5.1, §9.5).
type TransferConfig struct {
	// Chain is required, with its ChainID. A transfer counts once it is as final
	// as the chain's settings demand, and then for good.
	Chain *ledger.EVM
	// Token is the address of USDC. Empty means Circle's, on Base, Base Sepolia and Ethereum.
	Token string
	// Recipients are the 1 to 100 wallets whose incoming transfers count.
	Recipients []string
	// FromBlock is where reading begins for a recipient that is new. Zero means the present.
	FromBlock uint64
}

const maxRecipients = 100

// chainSettings checks what has to do with a chain, and copies it for the handlers.
func (c *Config) chainSettings(s *core.Config) error {
	for _, sender := range c.FormerSenders {
		address, err := eth.ParseAddress(sender)
		if err != nil {
			return fmt.Errorf("a former sender: %w", err)
		}
		s.FormerSenders = append(s.FormerSenders, address.String())
	}
	for chain := range c.ContractWallets {
		if chain != wallet.Ethereum && chain != wallet.Base {
			return errors.New("contract wallets are on ethereum or base")
		}
	}
	s.ContractWallets = maps.Clone(c.ContractWallets)
	s.Fees = (*x402.Seller)(c.Fees)
	if s.Fees != nil && len(s.Fees.Paths()) == 0 {
		return errors.New("Config.Fees must come from fee.New")
	}
	if c.Transfers == nil {
		return nil
	}
	transfers, err := c.Transfers.settings()
	if err != nil {
		return fmt.Errorf("transfers: %w", err)
	}
	s.Transfers = transfers
	return nil
}

func (c *TransferConfig) settings() (*core.Transfers, error) {
	chain := (*eth.Chain)(c.Chain)
	if chain == nil || chain.PinnedID() == 0 {
		return nil, errors.New("they need a chain, with its chain id")
	}
	if len(c.Recipients) == 0 || len(c.Recipients) > maxRecipients {
		return nil, fmt.Errorf("they need 1 to %d recipients", maxRecipients)
	}
	token, err := eth.USDC(c.Token, chain.PinnedID())
	if err != nil {
		return nil, fmt.Errorf("the token: %w", err)
	}
	s := &core.Transfers{Chain: chain, Token: token, FromBlock: c.FromBlock}
	for _, recipient := range c.Recipients {
		address, err := eth.ParseAddress(recipient)
		if err != nil {
			return nil, fmt.Errorf("a recipient: %w", err)
		}
		if !slices.Contains(s.Recipients, address) {
			s.Recipients = append(s.Recipients, address)
		}
	}
	return s, nil
}
