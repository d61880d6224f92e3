package registry_test

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/internal/wallettest"
	"github.com/molt-go/molt/registry/wallet"
)

const external = "did:example:dawn"

func walletOn(chain wallet.Chain, seed byte) registry.WalletSigner {
	w := wallettest.New(chain, seed)
	return registry.WalletSigner{Chain: chain, Address: w.Address, Sign: func(_ context.Context, m string) (string, error) { return w.Sign(m), nil }}
}

func TestBinding(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, b := w.agent(), w.agent()
	solana := wallettest.New(wallet.Solana, 1)
	nonce := func() object { return w.get(w.anyone, "/identity/nonce?chain=solana&did="+a.DID()) }
	request := func(n object) object {
		return object{"did": a.DID(), "chain": "solana", "wallet_address": solana.Address, "signature": solana.Sign(n["message"].(string))}
	}
	late := nonce()
	assert.Equal(t, fmt.Sprintf("MolTrust wallet binding\nDID: %s\nNonce: %s", a.DID(), late["nonce"]), late["message"])
	assert.Equal(t, late, nonce(), "asking again piles up nothing")
	w.wait(300 * time.Second)
	w.refuses(a.client, "/identity/bind", request(late), "422 expired: 300 seconds")

	signed := request(nonce())
	w.wait(200 * time.Second)
	nonce() // a stranger's, which must not spoil it
	w.refuses(w.anyone, "/identity/bind", signed, "401 unauthenticated")
	w.refuses(b.client, "/identity/bind", signed, "403 forbidden")
	assert.Equal(t, object{"success": true, "did": a.DID(), "wallet": solana.Address, "chain": "solana", "payment_ready": true}, w.post(a.client, "/identity/bind", signed))
	w.refuses(a.client, "/identity/bind", signed, "401 bad_signature")
	service := must(w.anyone.Resolve(ctx, a.DID()))(t).Services[0]
	assert.Equal(t, []string{a.DID() + "#payment", "SolanaPaymentService", `"` + solana.Address + `"`}, []string{service.ID, service.Types[0], string(service.Endpoint)})

	first, second := walletOn(wallet.Base, 1), walletOn(wallet.Base, 2)
	require.NoError(t, a.client.BindWallet(ctx, a.DID(), first))
	refused(t, b.client.BindWallet(ctx, b.DID(), walletOn("", 1)), "409 conflict: "+a.DID())
	require.NoError(t, a.client.BindWallet(ctx, a.DID(), second))
	assert.Len(t, must(w.anyone.Resolve(ctx, a.DID()))(t).Services, 2)
	require.NoError(t, b.client.BindWallet(ctx, b.DID(), first), "the new wallet replaced it")

	forged := registry.WalletSigner{Chain: wallet.Base, Address: walletOn(wallet.Base, 3).Address, Sign: first.Sign}
	refused(t, a.client.BindWallet(ctx, a.DID(), forged), "401 bad_signature")
	assert.ErrorIs(t, a.client.BindWallet(ctx, a.DID(), registry.WalletSigner{}), moltrust.ErrMalformed)
	refused(t, a.client.UnbindWallet(ctx, a.DID(), wallet.Ethereum), "404 not_found: no wallet")
	w.refuses(a.client, "/identity/bind", object{"did": a.DID(), "wallet_address": "0x1"}, "400 malformed: 40 hex")
	w.refuses(w.anyone, "/identity/nonce?chain=bitcoin&did="+a.DID(), nil, "400 malformed: chain")
	w.refuses(w.anyone, "/identity/nonce?did="+nobody, nil, "404 not_found")
}

func TestImportsRestOnBridgesAndBridgesOnWallets(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, b := w.agent(), w.agent()
	id, own := a.DID(), walletOn(wallet.Base, 1)
	refused(t, a.client.AddBridge(ctx, id, external, own), "403 forbidden: is not bound")
	setUp := func() {
		require.NoError(t, a.client.BindWallet(ctx, id, own))
		refused(t, a.client.ImportScore(ctx, id, external, "peers", 0.83, own), "403 forbidden: needs a bridge")
		require.NoError(t, a.client.AddBridge(ctx, id, external, own))
		require.NoError(t, a.client.ImportScore(ctx, id, external, "peers", 0.83, own))
		require.Equal(t, 24.9, must(w.anyone.ScoreResponse(ctx, id))(t).Result.Breakdown.Imported)
	}
	gone := func() {
		assert.ErrorIs(t, errorOf(w.anyone.Bridge(ctx, external)), registry.ErrNotFound)
		assert.Zero(t, must(w.anyone.ScoreResponse(ctx, id))(t).Result.Breakdown.Imported)
	}
	setUp()
	assert.Equal(t, registry.Bridge{ExternalDID: external, DID: id, Basis: "claimed", Chain: "base", Address: own.Address}, must(w.anyone.Bridge(ctx, external))(t))
	assert.Equal(t, id, w.get(w.anyone, "/identity/resolve-external/"+external)["document"].(object)["id"])
	w.refuses(b.client, "/identity/bridge-simple", object{"external_did": external}, "409 duplicate: "+id)
	w.refuses(a.client, "/identity/bridge-simple", object{"external_did": b.DID()}, "400 malformed: another method")
	refused(t, a.client.AddBridge(ctx, id, "did:example:x", registry.WalletSigner{Chain: own.Chain, Address: own.Address, Sign: walletOn(wallet.Base, 2).Sign}), "401 bad_signature")
	refused(t, a.client.ImportScore(ctx, id, external, "peers", 1, walletOn(wallet.Base, 2)), "401 bad_signature")
	refused(t, a.client.ImportScore(ctx, id, external, "peers", 1.5, own), "400 malformed: 0 to 1")
	refused(t, a.client.ImportScore(ctx, id, external, " padded ", 1, own), "400 malformed")
	refused(t, b.client.ImportScore(ctx, b.DID(), external, "peers", 1, own), "403 forbidden: needs a bridge")

	require.NoError(t, a.client.BindWallet(ctx, id, own))
	w.post(a.client, "/identity/bridge-simple", object{"external_did": external, "label": "Dawn"})
	request := object{"moltrust_did": id, "external_did": external, "external_system": "peers", "external_score": json.Number("0.50"),
		"proof": must(own.Sign(ctx, "Score Import: "+external+" -> "+id+" score=0.50"))(t)}
	assert.Equal(t, 15.0, w.post(a.client, "/identity/import-score", request)["mapped_score"], "binding and bridging again lose nothing")

	require.NoError(t, a.client.UnbindWallet(ctx, id, wallet.Base))
	gone()
	setUp()
	require.NoError(t, a.client.BindWallet(ctx, id, walletOn(wallet.Base, 2)))
	gone()
}

func TestAProvenBridgeDisplacesAClaim(t *testing.T) {
	documents := did.NewStatic()
	w, ctx := newWorld(t, func(c *registry.Config) { c.Resolver = documents }), t.Context()
	owner, squatter := w.agent(), w.agent()
	basis := func(c *registry.Client, request object) any {
		return w.post(c, "/identity/bridge-simple", request)["basis"]
	}
	known := func(a agent) []string { return must(w.anyone.Resolve(ctx, a.DID()))(t).AlsoKnownAs }
	document := must(did.NewDocument(external, newSigner(t).Public().(ed25519.PublicKey)))(t)
	document.AlsoKnownAs = []string{owner.DID()}
	documents.Put(document)

	assert.Equal(t, "claimed", basis(squatter.client, object{"external_did": external}))
	assert.Empty(t, known(squatter))
	assert.Equal(t, "proven", basis(owner.client, object{"external_did": external, "label": "Dawn", "platform": "moltbridge"}))
	assert.Equal(t, []string{external}, known(owner))
	assert.Equal(t, "operator", basis(w.operator, object{"external_did": external, "moltrust_did": squatter.DID()}))
	assert.Empty(t, known(owner))

	asKey := func(s *did.Signer) object {
		return object{"external_did": must(did.FromKey(s.Public().(ed25519.PublicKey)))(t)}
	}
	assert.Equal(t, "proven", basis(owner.client, asKey(owner.Signer)))
	unproven := w.unproven(newSigner(t))
	assert.Equal(t, "claimed", basis(unproven.client, asKey(unproven.Signer)))

	own := walletOn(wallet.Ethereum, 1)
	pkh := "did:pkh:eip155:1:" + strings.ToLower(own.Address)
	require.NoError(t, errors.Join(owner.client.BindWallet(ctx, owner.DID(), own), owner.client.AddBridge(ctx, owner.DID(), pkh, own)))
	assert.Equal(t, "proven", must(w.anyone.Bridge(ctx, pkh))(t).Basis)

	for i := range 31 {
		basis(unproven.client, object{"external_did": fmt.Sprint("did:example:host%3A", i)})
	}
	w.refuses(unproven.client, "/identity/bridge-simple", object{"external_did": "did:example:more"}, "409 conflict: at most 32")
	assert.Equal(t, unproven.DID(), must(w.anyone.Bridge(ctx, "did:example:host%3A7"))(t).DID)
}

func TestWalletRoute(t *testing.T) {
	own, stranger := walletOn(wallet.Base, 1), walletOn(wallet.Base, 2)
	w, ctx := newWorld(t, func(c *registry.Config) {
		c.Payments = func(_ context.Context, address string) (int, float64, error) {
			if address == stranger.Address {
				return 4, 10, nil
			}
			return 0, 0, nil
		}
	}), t.Context()
	a, _ := w.scored()
	require.NoError(t, a.client.BindWallet(ctx, a.DID(), own))
	assert.Equal(t, 63.5, w.get(w.anyone, "/wallet/"+strings.ToLower(own.Address))["trust_score"])
	assert.Equal(t, registry.Wallet{Address: own.Address, DID: a.DID(), ShadowScore: 25}, must(w.anyone.Wallet(ctx, own.Address))(t))
	assert.Equal(t, registry.Wallet{Address: stranger.Address, ShadowScore: 28}, must(w.anyone.Wallet(ctx, stranger.Address))(t))
	w.refuses(w.anyone, "/wallet/mine", nil, "400 malformed: address")

	assert.ErrorIs(t, errorOf(w.replacing("/wallet/", `"did":null`, `"did":"`+a.DID()+`"`).Wallet(ctx, stranger.Address)), moltrust.ErrBadSignature)
	assert.ErrorContains(t, errorOf(w.swapping("/wallet/", "/revocations").Wallet(ctx, own.Address)), "no WalletStatus")
	replaying := w.swapping("/wallet/", "/wallet/"+own.Address)
	assert.ErrorContains(t, errorOf(replaying.Wallet(ctx, stranger.Address)), "not about")
	w.wait(301 * time.Second)
	assert.ErrorIs(t, errorOf(replaying.Wallet(ctx, own.Address)), moltrust.ErrExpired)
}
