// Package wallets binds wallets, bridges and imported scores to agents, and
// scores wallets by their payments.
package wallets

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/scores"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
	"github.com/molt-go/molt/registry/wallet"
)

// Handlers serve the routes for wallets, bridges and imports.
type Handlers struct {
	*core.Registry
	Scores *scores.Handlers
}

func walletScope(id string, chain wallet.Chain) string { return string(chain) + " " + id }

// Nonce needs no key, and the request to bind does not repeat its nonce.
// So a nonce is never displaced, and is handed out again for half of its life:
// a stranger can neither spoil one nor pile them up.
func (h *Handlers) Nonce(c *api.Call) (any, error) {
	id := c.Query.Get("did")
	chain, err := wallet.ParseChain(c.Query.Get("chain"))
	if err != nil {
		return nil, err
	}
	nonce, err := h.youngNonce(c, id, chain)
	scheme := "personal_sign, EIP-191"
	if chain == wallet.Solana {
		scheme = "ed25519"
	}
	return wire.WalletNonce{
		Nonce: nonce.Value, Chain: chain, Message: wallet.BindingMessage(id, nonce.Value),
		Instructions: "Sign this message with your " + string(chain) + " wallet (" + scheme + ")", ExpiresIn: int(nonce.ExpiresAt.Sub(c.Now.Time).Seconds()),
	}, err
}

// youngNonce takes the write lock only if it has to make a nonce.
func (h *Handlers) youngNonce(c *api.Call, id string, chain wallet.Chain) (nonce store.Nonce, err error) {
	if _, err := standing.ActiveAgent(c.Ctx, h.Store.Reader, id); err != nil {
		return nonce, err
	}
	find := func(db store.Reader) (bool, error) {
		young, err := db.Nonces(c.Ctx, walletScope(id, chain), store.Time{Time: c.Now.Add(core.NonceLife / 2)})
		if len(young) > 0 {
			nonce = young[0]
		}
		return len(young) > 0, err
	}
	if found, err := find(h.Store.Reader); found || err != nil {
		return nonce, err
	}
	err = h.Store.Write(c.Ctx, func(w *store.Writer) error {
		if found, err := find(w.Reader); found || err != nil {
			return err
		}
		nonce = core.NewNonce(c)
		return w.AddNonce(c.Ctx, walletScope(id, chain), nonce)
	})
	return nonce, err
}

func readBinding(c *api.Call) (b wire.Binding, err error) {
	if err := c.Decode(&b); err != nil {
		return b, err
	}
	b.Chain, err = wallet.ParseChain(string(b.Chain))
	return b, cmp.Or(err, api.CheckDID("did", b.DID), c.ActsFor(b.DID))
}

// Bind serves POST /identity/bind.
func (h *Handlers) Bind(c *api.Call) (any, error) {
	b, err := readBinding(c)
	if err != nil {
		return nil, err
	}
	if b.Address, err = wallet.ParseAddress(b.Chain, b.Address); err != nil {
		return nil, err
	}
	nonce, err := h.signedNonce(c, b)
	if err != nil {
		return nil, err
	}
	answer := map[string]any{"success": true, "did": b.DID, "wallet": b.Address, "chain": b.Chain, "payment_ready": true}
	return answer, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		if err := core.SpendNonce(c, w, walletScope(b.DID, b.Chain), nonce); err != nil {
			return err
		}
		other, err := w.WalletAt(c.Ctx, b.Address)
		if taken, err := api.Exists(err); err != nil {
			return err
		} else if taken && other.DID != b.DID {
			return api.Conflict.Errorf("%s is bound to %s, which has to unbind it first", b.Address, other.DID)
		}
		return setWallet(c, w, store.Wallet{DID: b.DID, Chain: string(b.Chain), Address: b.Address})
	})
}

// signedNonce returns the live nonce that the wallet signed.
func (h *Handlers) signedNonce(c *api.Call, b wire.Binding) (string, error) {
	nonces, err := h.Store.Nonces(c.Ctx, walletScope(b.DID, b.Chain), c.Now)
	if err != nil {
		return "", err
	}
	err = api.Expired.Errorf("%s has no live nonce on %s: each from /identity/nonce works once, for 300 seconds", b.DID, b.Chain)
	for _, nonce := range nonces {
		err = h.verify(c, b.Chain, b.Address, wallet.BindingMessage(b.DID, nonce.Value), b.Signature)
		if err == nil || api.IsFault(err) {
			return nonce.Value, err
		}
	}
	return "", err
}

// verify checks a wallet's signature. It may call the wallet's chain, so never call it within a write.
func (h *Handlers) verify(c *api.Call, chain wallet.Chain, address, message, signature string) error {
	const timeout = 8 * time.Second // within a client's patience
	ctx, cancel := context.WithTimeout(c.Ctx, timeout)
	defer cancel()
	err := wallet.VerifyWith(ctx, h.Config.ContractWallets[chain], chain, address, message, signature)
	if errors.Is(err, wallet.ErrUnchecked) {
		return api.Fault(err)
	}
	return err
}

// Unbind serves POST /identity/unbind.
func (h *Handlers) Unbind(c *api.Call) (any, error) {
	b, err := readBinding(c)
	if err != nil {
		return nil, err
	}
	return map[string]any{"success": true, "did": b.DID, "chain": b.Chain}, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		return setWallet(c, w, store.Wallet{DID: b.DID, Chain: string(b.Chain)})
	})
}

// setWallet replaces an agent's wallet on a chain, or removes it if next has no address.
func setWallet(c *api.Call, w *store.Writer, next store.Wallet) error {
	wallets, err := w.Wallets(c.Ctx, next.DID)
	if err != nil || slices.Contains(wallets, next) {
		return err
	}
	if slices.ContainsFunc(wallets, func(old store.Wallet) bool { return old.Chain == next.Chain }) {
		err = w.Unbind(c.Ctx, next)
	} else if next.Address == "" {
		err = api.NotFound.Errorf("%s has no wallet on %s", next.DID, next.Chain)
	}
	if err == nil && next.Address != "" {
		err = w.Bind(c.Ctx, next)
	}
	if err != nil {
		return err
	}
	return showLinks(c, w, next.DID)
}

// Unlink removes all of an agent's wallets and bridges.
func Unlink(c *api.Call, w *store.Writer, id string) error {
	if err := w.Unlink(c.Ctx, id); err != nil {
		return err
	}
	return showLinks(c, w, id)
}

// showLinks writes an agent's wallets and proven bridges into its document.
func showLinks(c *api.Call, w *store.Writer, id string) error {
	wallets, err := w.Wallets(c.Ctx, id)
	if err != nil {
		return err
	}
	bridges, err := w.Bridges(c.Ctx, id)
	if err != nil {
		return err
	}
	_, err = core.EditDocument(c, w, id, func(d *did.Document) (*did.Document, error) {
		d.Services, d.AlsoKnownAs = nil, nil
		for i, bound := range wallets {
			service := did.Service{
				ID: id + "#payment", Types: []string{"EthereumPaymentService"}, Endpoint: wire.Quoted(bound.Address),
				Extra: map[string]json.RawMessage{"chain": wire.Quoted(bound.Chain)},
			}
			if i > 0 { // §2.12 has one id, and allows a wallet on each chain
				service.ID += "-" + bound.Chain
			}
			if bound.Chain == string(wallet.Solana) {
				service.Types = []string{"SolanaPaymentService"}
			}
			d.Services = append(d.Services, service)
		}
		for _, bridge := range bridges {
			if bridge.Basis != wire.BasisClaimed {
				d.AlsoKnownAs = append(d.AlsoKnownAs, bridge.External)
			}
		}
		return d, nil
	})
	return err
}
