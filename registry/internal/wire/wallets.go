package wire

import (
	"encoding/json"
	"strings"

	"github.com/molt-go/molt/registry/wallet"
)

// A BridgeRequest links an external DID to an agent.
type BridgeRequest struct {
	ExternalDID string       `json:"external_did"`
	DID         string       `json:"moltrust_did"`
	Proof       string       `json:"proof,omitempty"`
	Chain       wallet.Chain `json:"chain,omitempty"`
	Address     string       `json:"wallet_address,omitempty"`
	Label       string       `json:"label,omitempty"`
	Platform    string       `json:"platform,omitempty"`
}

// An ImportRequest brings a score over a bridge.
type ImportRequest struct {
	DID         string          `json:"moltrust_did"`
	ExternalDID string          `json:"external_did"`
	Score       json.RawMessage `json:"external_score"` // as spelled, for the signed text
	System      string          `json:"external_system"`
	Proof       string          `json:"proof"`
}

// A WalletNonce is the challenge that a wallet signs to be bound.
type WalletNonce struct {
	Nonce        string       `json:"nonce"`
	Chain        wallet.Chain `json:"chain"`
	Message      string       `json:"message"`
	Instructions string       `json:"instructions"`
	ExpiresIn    int          `json:"expires_in"`
}

// A Binding binds a wallet, or unbinds the one on a chain.
type Binding struct {
	DID       string       `json:"did"`
	Address   string       `json:"wallet_address,omitempty"`
	Signature string       `json:"signature,omitempty"`
	Chain     wallet.Chain `json:"chain"`
}

// ParseAnyAddress reads an address whose chain is not named.
func ParseAnyAddress(address string) (string, error) {
	if strings.HasPrefix(address, "0x") {
		return wallet.ParseAddress(wallet.Ethereum, address)
	}
	return wallet.ParseAddress(wallet.Solana, address)
}

// WalletAnswerType is the type of the signed answer about an address.
const WalletAnswerType = "WalletStatus"

// Bridge is what the client reads as a registry.Bridge, which describes the fields.
type Bridge struct {
	ExternalDID string       `json:"external_did"`
	DID         string       `json:"moltrust_did"`
	Basis       string       `json:"basis"`
	Chain       wallet.Chain `json:"chain,omitempty"`
	Address     string       `json:"wallet_address,omitempty"`
	Label       string       `json:"label,omitempty"`
	Platform    string       `json:"platform,omitempty"`
}

// What speaks for a bridge.
const (
	BasisClaimed  = "claimed"
	BasisProven   = "proven"
	BasisOperator = "operator"
)
