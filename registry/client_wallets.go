package registry

import (
	"cmp"
	"context"
	"encoding/json"
	"net/url"
	"strconv"
	"time"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/wire"
	"github.com/molt-go/molt/registry/wallet"
)

// A Bridge links a DID of another ecosystem to an agent (§2.13).
type Bridge struct {
	ExternalDID string `json:"external_did"`
	DID         string `json:"moltrust_did"`
	// Basis says what speaks for the external DID's consent:
	//
	//   - "claimed": nothing. The agent says so, and a wallet's signature does not change that.
	//   - "proven": its document lists the agent in alsoKnownAs, it is the did:key
	//     of the agent's proven key, or the did:pkh of the wallet that signed.
	//   - "operator": the registry's operator vouches for it.
	Basis string `json:"basis"`
	// Chain and Address name the wallet that signed the link, if one did.
	Chain    wallet.Chain `json:"chain,omitempty"`
	Address  string       `json:"wallet_address,omitempty"`
	Label    string       `json:"label,omitempty"`
	Platform string       `json:"platform,omitempty"`
}

// A WalletSigner is a wallet whose key lives elsewhere.
type WalletSigner struct {
	// Chain is wallet.Ethereum if empty.
	Chain   wallet.Chain
	Address string
	// Sign returns the wallet's signature over a text, as wallet.VerifyWith reads it. It is required.
	Sign func(ctx context.Context, message string) (string, error)
}

func (w WalletSigner) sign(ctx context.Context, message string) (string, error) {
	if w.Sign == nil {
		return "", malformed("WalletSigner.Sign is required")
	}
	return w.Sign(ctx, message)
}

// BindWallet binds a wallet to an agent (§2.12), in place of any other on that
// chain. Like the three methods after it, it needs the agent's API key.
func (c *Client) BindWallet(ctx context.Context, id string, w WalletSigner) error {
	var nonce wire.WalletNonce
	if err := c.get(ctx, "/identity/nonce?"+url.Values{"did": {id}, "chain": {string(w.Chain)}}.Encode(), &nonce); err != nil {
		return err
	}
	// Never the registry's own text, which could be anything.
	signature, err := w.sign(ctx, wallet.BindingMessage(id, nonce.Nonce))
	if err != nil {
		return err
	}
	return c.link(ctx, id, "/identity/bind", wire.Binding{DID: id, Address: w.Address, Signature: signature, Chain: w.Chain})
}

// UnbindWallet removes an agent's wallet on a chain, with the bridges that it
// signed and the scores imported over them.
func (c *Client) UnbindWallet(ctx context.Context, id string, chain wallet.Chain) error {
	return c.link(ctx, id, "/identity/unbind", wire.Binding{DID: id, Chain: chain})
}

// AddBridge links an external DID to an agent, signed by its bound wallet (§2.13).
func (c *Client) AddBridge(ctx context.Context, id, externalDID string, w WalletSigner) error {
	signature, err := w.sign(ctx, wallet.BridgeMessage(externalDID, id))
	if err != nil {
		return err
	}
	return c.link(ctx, id, "/identity/bridge", wire.BridgeRequest{ExternalDID: externalDID, DID: id, Proof: signature, Chain: w.Chain, Address: w.Address})
}

// ImportScore imports a score from 0 to 1 over a bridge (§2.14). Nobody checks
// that the other system gave it, and it is worth at most 30 points.
func (c *Client) ImportScore(ctx context.Context, id, externalDID, system string, score float64, w WalletSigner) error {
	number := strconv.FormatFloat(score, 'f', -1, 64)
	signature, err := w.sign(ctx, wallet.ImportMessage(externalDID, id, number))
	if err != nil {
		return err
	}
	return c.link(ctx, id, "/identity/import-score", wire.ImportRequest{DID: id, ExternalDID: externalDID, Score: json.RawMessage(number), System: system, Proof: signature})
}

func (c *Client) link(ctx context.Context, id, path string, request any) error {
	defer c.changed(id)
	return c.post(ctx, path, request, nil)
}

// Bridge returns the bridge of an external DID. Read its Basis before you treat the two as one.
func (c *Client) Bridge(ctx context.Context, externalDID string) (bridge Bridge, err error) {
	err = c.get(ctx, at("/identity/resolve-external/", externalDID), &bridge)
	if err == nil && bridge.ExternalDID != externalDID {
		return Bridge{}, badAnswer("it is the bridge of another DID")
	}
	bridge.Basis = cmp.Or(bridge.Basis, wire.BasisClaimed)
	return bridge, err
}

// A Wallet is what a registry knows about an address.
type Wallet struct {
	// Address is spelled as wallet.ParseAddress does.
	Address string
	// DID is the agent that it is bound to, or empty.
	DID string
	// ShadowScore is from 25 to 40, by its payments alone (§8.5.1). It is 0 if
	// the hosted service has never seen the address.
	ShadowScore float64
}

// Wallet looks up an Ethereum, Base or Solana address. The hosted service does not sign its answer.
func (c *Client) Wallet(ctx context.Context, address string) (Wallet, error) {
	if c.unmade() {
		return Wallet{}, errNotMade
	}
	address, err := wire.ParseAnyAddress(address)
	if err != nil {
		return Wallet{}, err
	}
	return c.wallets.get(c, address, func() (w Wallet, _ time.Time, err error) {
		var answer struct {
			Wallet      string  `json:"wallet"`
			DID         string  `json:"did"`
			ShadowScore float64 `json:"shadow_score"`
			TxCount     int     `json:"tx_count"`
			TotalUSDC   float64 `json:"total_usdc"`
		}
		if c.config.Hosted {
			err = c.get(ctx, at("/wallet/", address), &answer)
		} else {
			err = c.getSigned(ctx, at("/wallet/", address), wire.WalletAnswerType, &answer)
		}
		if err != nil {
			return w, time.Time{}, err
		}
		if named, _ := wire.ParseAnyAddress(answer.Wallet); named != address || answer.ShadowScore > maxShadowScore {
			return w, time.Time{}, badAnswer("it is not about %s, or its shadow score is over %d", address, maxShadowScore)
		}
		if answer.DID != "" && answer.ShadowScore == 0 { // a registry states none for a wallet that has a DID
			answer.ShadowScore = score.Shadow(answer.TxCount, answer.TotalUSDC)
		}
		return Wallet{address, answer.DID, answer.ShadowScore}, time.Time{}, nil
	})
}

const maxShadowScore = 40
