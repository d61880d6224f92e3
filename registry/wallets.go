package registry

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/wallet"
)

const nonceLife = 300 * time.Second // §2.12

func walletScope(id string, chain wallet.Chain) string { return string(chain) + " " + id }

type walletNonce struct {
	Nonce        string       `json:"nonce"`
	Chain        wallet.Chain `json:"chain"`
	Message      string       `json:"message"`
	Instructions string       `json:"instructions"`
	ExpiresIn    int          `json:"expires_in"`
}

// walletNonce needs no key, and the request to bind does not repeat its nonce.
// So a nonce is never displaced, and is handed out again for half of its life:
// a stranger can neither spoil one nor pile them up.
func (r *Registry) walletNonce(c *call) (any, error) {
	id := c.query.Get("did")
	chain, err := wallet.ParseChain(c.query.Get("chain"))
	if err != nil {
		return nil, err
	}
	var nonce store.Nonce
	err = r.write(c.ctx, func(w *store.Writer) error {
		if _, err := activeAgent(c.ctx, w.Reader, id); err != nil {
			return err
		}
		young, err := w.Nonces(c.ctx, walletScope(id, chain), store.Time{Time: c.now.Add(nonceLife / 2)})
		if err != nil {
			return err
		} else if len(young) > 0 {
			nonce = young[0]
			return nil
		}
		nonce = newNonce(c)
		return w.AddNonce(c.ctx, walletScope(id, chain), nonce)
	})
	scheme := "personal_sign, EIP-191"
	if chain == wallet.Solana {
		scheme = "ed25519"
	}
	return walletNonce{
		nonce.Value, chain, wallet.BindingMessage(id, nonce.Value),
		"Sign this message with your " + string(chain) + " wallet (" + scheme + ")", int(nonce.ExpiresAt.Sub(c.now.Time).Seconds()),
	}, err
}

func newNonce(c *call) store.Nonce {
	return store.Nonce{Value: did.GenerateNonce(), ExpiresAt: store.Time{Time: c.now.Add(nonceLife)}}
}

type binding struct {
	DID       string       `json:"did"`
	Address   string       `json:"wallet_address,omitempty"`
	Signature string       `json:"signature,omitempty"`
	Chain     wallet.Chain `json:"chain"`
}

func (c *call) readBinding() (b binding, err error) {
	if err := c.decode(&b); err != nil {
		return b, err
	}
	b.Chain, err = wallet.ParseChain(string(b.Chain))
	return b, cmp.Or(err, checkDID("did", b.DID), c.actsFor(b.DID))
}

func (r *Registry) bind(c *call) (any, error) {
	b, err := c.readBinding()
	if err != nil {
		return nil, err
	}
	if b.Address, err = wallet.ParseAddress(b.Chain, b.Address); err != nil {
		return nil, err
	}
	nonce, err := r.signedNonce(c, b)
	if err != nil {
		return nil, err
	}
	answer := map[string]any{"success": true, "did": b.DID, "wallet": b.Address, "chain": b.Chain, "payment_ready": true}
	return answer, r.write(c.ctx, func(w *store.Writer) error {
		if err := spendNonce(c, w, walletScope(b.DID, b.Chain), nonce); err != nil {
			return err
		}
		other, err := w.WalletAt(c.ctx, b.Address)
		if taken, err := exists(err); err != nil {
			return err
		} else if taken && other.DID != b.DID {
			return conflict.errorf("%s is bound to %s, which has to unbind it first", b.Address, other.DID)
		}
		return setWallet(c, w, store.Wallet{DID: b.DID, Chain: string(b.Chain), Address: b.Address})
	})
}

// signedNonce returns the live nonce that the wallet signed.
func (r *Registry) signedNonce(c *call, b binding) (string, error) {
	nonces, err := r.store.Nonces(c.ctx, walletScope(b.DID, b.Chain), c.now)
	if err != nil {
		return "", err
	}
	err = expired.errorf("%s has no live nonce on %s: each from /identity/nonce works once, for 300 seconds", b.DID, b.Chain)
	for _, nonce := range nonces {
		if err = wallet.Verify(b.Chain, b.Address, wallet.BindingMessage(b.DID, nonce.Value), b.Signature); err == nil {
			return nonce.Value, nil
		}
	}
	return "", err
}

func spendNonce(c *call, w *store.Writer, scope, nonce string) error {
	live, err := exists(w.UseNonce(c.ctx, scope, nonce, c.now))
	if err == nil && !live {
		return expired.errorf("the challenge is unknown, used or more than 300 seconds old")
	}
	return err
}

func (r *Registry) unbind(c *call) (any, error) {
	b, err := c.readBinding()
	if err != nil {
		return nil, err
	}
	return map[string]any{"success": true, "did": b.DID, "chain": b.Chain}, r.write(c.ctx, func(w *store.Writer) error {
		return setWallet(c, w, store.Wallet{DID: b.DID, Chain: string(b.Chain)})
	})
}

// setWallet replaces an agent's wallet on a chain, or removes it if next has no address.
func setWallet(c *call, w *store.Writer, next store.Wallet) error {
	wallets, err := w.Wallets(c.ctx, next.DID)
	if err != nil || slices.Contains(wallets, next) {
		return err
	}
	if slices.ContainsFunc(wallets, func(old store.Wallet) bool { return old.Chain == next.Chain }) {
		err = w.Unbind(c.ctx, next)
	} else if next.Address == "" {
		err = notFound.errorf("%s has no wallet on %s", next.DID, next.Chain)
	}
	if err == nil && next.Address != "" {
		err = w.Bind(c.ctx, next)
	}
	if err != nil {
		return err
	}
	return showLinks(c, w, next.DID)
}

// unlink removes all of an agent's wallets and bridges.
func unlink(c *call, w *store.Writer, id string) error {
	if err := w.Unlink(c.ctx, id); err != nil {
		return err
	}
	return showLinks(c, w, id)
}

// showLinks writes an agent's wallets and proven bridges into its document.
func showLinks(c *call, w *store.Writer, id string) error {
	wallets, err := w.Wallets(c.ctx, id)
	if err != nil {
		return err
	}
	bridges, err := w.Bridges(c.ctx, id)
	if err != nil {
		return err
	}
	_, err = editDocument(c, w, id, func(d *did.Document) (*did.Document, error) {
		d.Services, d.AlsoKnownAs = nil, nil
		for i, bound := range wallets {
			service := did.Service{
				ID: id + "#payment", Types: []string{"EthereumPaymentService"}, Endpoint: quoted(bound.Address),
				Extra: map[string]json.RawMessage{"chain": quoted(bound.Chain)},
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
			if bridge.Basis != basisClaimed {
				d.AlsoKnownAs = append(d.AlsoKnownAs, bridge.External)
			}
		}
		return d, nil
	})
	return err
}

func quoted(text string) json.RawMessage {
	data, _ := json.Marshal(text) // a string always marshals
	return data
}

// parseAnyAddress reads an address whose chain is not named.
func parseAnyAddress(address string) (string, error) {
	if strings.HasPrefix(address, "0x") {
		return wallet.ParseAddress(wallet.Ethereum, address)
	}
	return wallet.ParseAddress(wallet.Solana, address)
}

const walletAnswerType = "WalletStatus"

// A walletAnswer is signed, since it ties an address to a DID.
type walletAnswer struct {
	signedAnswer
	Wallet      string   `json:"wallet"`
	Registered  bool     `json:"registered"`
	DID         *string  `json:"did"`
	TrustScore  *float64 `json:"trust_score"`
	ShadowScore float64  `json:"shadow_score"`
	TxCount     int      `json:"tx_count"`
	TotalUSDC   float64  `json:"total_usdc"`
}

func (r *Registry) walletStatus(c *call) (any, error) {
	address, err := parseAnyAddress(c.path("address"))
	if err != nil {
		return nil, err
	}
	answer := walletAnswer{signedAnswer: signedAnswer{walletAnswerType, c.now.Time}, Wallet: address}
	if r.config.Payments != nil {
		if answer.TxCount, answer.TotalUSDC, err = r.config.Payments(c.ctx, address); err != nil {
			return nil, ownFault{err}
		}
	}
	answer.ShadowScore = score.Shadow(answer.TxCount, answer.TotalUSDC)
	bound, err := r.store.WalletAt(c.ctx, address)
	if answer.Registered, err = exists(err); err != nil {
		return nil, err
	}
	if answer.Registered {
		signed, err := r.signedScore(c, bound.DID)
		if err != nil {
			return nil, err
		}
		if err := json.Unmarshal(signed, &answer); err != nil { // its did and trust_score
			return nil, err
		}
	}
	return r.sign(answer)
}
