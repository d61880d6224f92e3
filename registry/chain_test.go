package registry_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testchain"
	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/ledger"
	"github.com/molt-go/molt/registry/stake"
	"github.com/molt-go/molt/registry/wallet"
)

const usdc = uint64(1_000_000)

// A chain is a development chain on which a transaction counts in its third block.
type chain struct {
	*testchain.Chain
	t       testing.TB
	gateway *testchain.Gateway
	evm     *ledger.EVM // the operator's, behind the gateway
}

func newChain(t testing.TB) *chain {
	c := &chain{Chain: testchain.Start(t), t: t}
	c.gateway = c.Gateway()
	c.evm = c.connect(c.gateway.URL, c.key(0))
	return c
}

func (c *chain) key(units uint64) *ledger.Key {
	key := must(ledger.GenerateKey())(c.t)
	c.Fund(key.Address(), units)
	return key
}

func (c *chain) connect(url string, key *ledger.Key) *ledger.EVM {
	return must(ledger.NewEVM(ledger.EVMConfig{URL: url, Signer: key, ChainID: testchain.ID, Finality: "3", PollInterval: time.Millisecond}))(c.t)
}

func (c *chain) publishing(config *registry.Config) { config.Publisher = c.evm }

// finish runs the registry's work, before and after the blocks that make it final.
func (c *chain) finish(w *world) {
	w.Helper()
	require.NoError(w, w.RunOnce(w.Context()))
	c.Mine(2)
	require.NoError(w, w.RunOnce(w.Context()))
}

func (w *world) keyAnchor(id string) any {
	return w.get(w.anyone, "/identity/did/"+id)["verificationMethod"].([]any)[0].(object)["keyAnchor"]
}

func TestAnAnchorCountsOnceFinalAndOutlastsAReorganisation(t *testing.T) {
	c := newChain(t)
	w, ctx := newWorld(t, c.publishing), t.Context()
	id := w.agent().DID()
	violation := w.violate(id)
	status := func() any { return w.get(w.anyone, "/anchors/"+violation)["status"] }
	reorganise := c.Fork()
	require.NoError(t, w.RunOnce(ctx))
	assert.Equal(t, "sent", status())
	assert.ErrorIs(t, errorOf(w.anyone.VerifyAnchor(ctx, violation, c.evm)), registry.ErrPending)
	assert.Nil(t, w.keyAnchor(id))

	c.finish(w)
	first := must(w.anyone.VerifyAnchor(ctx, id, c.evm))(t).Receipt
	assert.Equal(t, object{"chain": "eip155:31337", "block": float64(first.Block), "txHash": first.TxHash}, w.keyAnchor(id))
	stricter := must(ledger.NewEVM(ledger.EVMConfig{URL: c.URL, Finality: "finalized"}))(t)
	assert.ErrorIs(t, errorOf(w.anyone.VerifyAnchor(ctx, id, stricter)), ledger.ErrNotFinal)

	reorganise()
	assert.ErrorIs(t, errorOf(w.anyone.VerifyAnchor(ctx, violation, c.evm)), ledger.ErrNotFound)
	require.NoError(t, w.RunOnce(ctx))
	assert.Equal(t, "batched", status())
	assert.Nil(t, w.keyAnchor(id))
	assert.Equal(t, 2.0, w.get(w.anyone, "/swarm/stats")["pending_batches"])

	c.finish(w)
	second := must(w.anyone.VerifyAnchor(ctx, id, c.evm))(t).Receipt
	assert.Greater(t, second.Block, first.Block)
	assert.Equal(t, float64(second.Block), w.keyAnchor(id).(object)["block"])
	assert.EqualValues(t, 2, c.Sent(c.evm.Sender()))
	backdating := w.replacing("/anchors/", fmt.Sprintf(`"block":%d`, second.Block), `"block":1`)
	assert.Equal(t, second, must(backdating.VerifyAnchor(ctx, id, c.evm))(t).Receipt)

	c.gateway.Set(testchain.Pruned)
	assert.NoError(t, errorOf(w.anyone.VerifyAnchor(ctx, violation, c.evm)))
	c.Mine(8)
	require.NoError(t, w.RunOnce(ctx))
	c.gateway.Set(func(testchain.Call) string { return testchain.Down })
	assert.NoError(t, w.RunOnce(ctx), "a finalized anchor costs no more calls")
}

func TestAnchorsMoveFromTheLogToAChainAndOutliveTheirWallet(t *testing.T) {
	c := newChain(t)
	w, ctx := newWorld(t), t.Context()
	var ids []string
	for range 25 {
		ids = append(ids, w.agent().DID())
		require.NoError(t, w.RunOnce(ctx))
	}
	ids = append(ids, w.violate(ids[0]))
	require.NoError(t, w.RunOnce(ctx))
	assert.Nil(t, w.keyAnchor(ids[0]), "a log is no chain")

	w = w.replica(c.publishing)
	c.gateway.Set(testchain.Answering("eth_chainId", testchain.Result("0x1")))
	assert.ErrorContains(t, w.RunOnce(ctx), "on chain 1")
	c.gateway.Set(nil)
	c.finish(w)
	assert.EqualValues(t, 2, c.Sent(c.evm.Sender()), "one batch, and the violation")
	stats := w.get(w.anyone, "/swarm/stats")
	assert.Equal(t, []any{2.0, 0.0}, []any{stats["published_batches"], stats["pending_batches"]})

	former := c.evm.Sender()
	c.evm = c.connect(c.URL, c.key(0))
	assert.ErrorContains(t, errorOf(w.replica(c.publishing).anyone.VerifyAnchor(ctx, ids[0], c.evm)), "not the operator's wallet")
	w = w.replica(c.publishing, func(config *registry.Config) { config.FormerSenders = []string{former} })
	for _, id := range ids {
		assert.Equal(t, "eip155:31337", must(w.anyone.VerifyAnchor(ctx, id, c.evm))(t).Receipt.Chain)
	}
}

func TestReplicasSendEachAnchorOnce(t *testing.T) {
	c := newChain(t)
	key := c.key(0)
	own := func(config *registry.Config) { config.Publisher = c.connect(c.URL, key) }
	w := newWorld(t, own)
	id := w.agent().DID()
	for range 5 {
		w.violate(id)
	}
	var wg sync.WaitGroup
	for _, replica := range []*world{w, w.replica(own), w.replica(own)} {
		wg.Go(func() { assert.NoError(t, replica.RunOnce(t.Context())) })
	}
	wg.Wait()
	c.finish(w)
	assert.EqualValues(t, 6, c.Sent(key.Address()))
}

func TestAViolationIsAnchoredWithItsOwnHash(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	id := w.agent().DID()
	first, second := w.violate(id), w.violate(id)
	reversal := must(w.operator.ReverseViolation(ctx, second, "appeal"))(t).Reversal.Claims().ID
	require.NoError(t, w.RunOnce(ctx))
	for _, id := range []string{first, second, reversal} {
		found, answer := must(w.anyone.VerifyAnchor(ctx, id, w.log))(t), w.get(w.anyone, "/anchors/"+id)
		assert.Equal(t, fmt.Sprintf("MolTrust/%s/1 SHA256:%s", found.Event, must(anchor.HashJSON(found.Artifact))(t)), answer["calldata"])
		assert.NotContains(t, answer, "proof")
	}
	assert.ErrorContains(t, errorOf(w.replacing("/anchors/", "case-1", "case-2").VerifyAnchor(ctx, first, w.log)), "bad signature")
}

// Earlier clients take an answer without a proof for a pending one.
func TestPostedHashesShareATransactionAndHaveAProof(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	for event, hashes := range map[string][]anchor.Hash{"Credential": {{1}, {2}, {3}}, "FlagScore": {{4}}} {
		for _, hash := range hashes {
			w.post(w.operator, "/anchors", object{"event": event, "hash": hash})
		}
		require.NoError(t, w.RunOnce(ctx))
		for _, hash := range hashes {
			id := "sha256:" + hash.String()
			assert.Contains(t, w.get(w.anyone, "/anchors/"+id), "proof")
			assert.Equal(t, hash, must(w.anyone.VerifyAnchor(ctx, id, w.log))(t).Hash)
		}
	}
	assert.Equal(t, 2.0, w.get(w.anyone, "/swarm/stats")["published_batches"])
}

func TestStakesInAContract(t *testing.T) {
	c, ctx := newChain(t), t.Context()
	keeper := must(stake.Deploy(ctx, c.evm, stake.Terms{Token: c.Token, ExitDelay: day}))(t)
	w := newWorld(t, func(config *registry.Config) { config.Stakes = keeper })
	owner := c.key(30 * usdc)
	contract := must(stake.Open(c.connect(c.URL, owner), keeper.Address()))(t)
	cheat, honest, leaver := w.agent(), w.agent(), w.agent()
	for _, a := range []agent{cheat, honest, leaver} {
		reference := must(contract.Deposit(ctx, a.DID(), "10"))(t)
		assert.ErrorIs(t, errorOf(a.client.AddStake(ctx, a.DID(), reference)), ledger.ErrNotFinal)
		c.Mine(2)
		assert.Equal(t, "10 USDC", must(a.client.AddStake(ctx, a.DID(), reference))(t).Amount)
	}
	of := func(a agent) *registry.Stake { return must(w.anyone.Agent(ctx, a.DID()))(t).Stake }
	balances := func() []uint64 { return []uint64{c.Balance(c.evm.Sender()), c.Balance(owner.Address())} }

	violation := must(w.anyone.Violation(ctx, w.violate(cheat.DID())))(t).Record.JSON()
	require.NoError(t, honest.client.Deactivate(ctx, honest.DID(), "done"))
	c.gateway.Set(func(testchain.Call) string { return testchain.Down })
	assert.ErrorContains(t, w.RunOnce(ctx), "HTTP 502")
	c.gateway.Set(nil)
	reorganise := c.Fork()
	require.NoError(t, w.RunOnce(ctx))
	assert.False(t, of(cheat).Settled, "it is paid, and not final")
	c.finish(w)
	assert.True(t, of(cheat).Settled && of(honest).Settled)

	reorganise() // deeper than the finality that was demanded
	require.Equal(t, []uint64{0, 0}, balances())
	c.finish(w)
	assert.Equal(t, []uint64{10 * usdc, 10 * usdc}, balances())
	assert.True(t, of(cheat).Settled && of(honest).Settled)
	hash := must(anchor.HashJSON(violation))(t).String()
	assert.Equal(t, []string{hash, hash}, []string{of(cheat).Violation, must(contract.Inspect(ctx, of(cheat).Reference))(t).Violation})

	notice := must(contract.Exit(ctx, leaver.DID()))(t)
	w.wait(time.Hour)
	require.NoError(t, w.RunOnce(ctx))
	assert.Equal(t, notice.ExitAt, of(leaver).ExitAt)
	c.Ask(nil, "evm_mine", notice.ExitAt.Unix())
	must(contract.Exit(ctx, leaver.DID()))(t)
	w.violate(leaver.DID())
	assert.ErrorContains(t, w.RunOnce(ctx), "since it is withdrawn")
	require.NoError(t, w.RunOnce(ctx))
	assert.Equal(t, "withdrawn", of(leaver).State, "it is not shown as forfeited")
	assert.Equal(t, []uint64{10 * usdc, 20 * usdc}, balances())
}

func TestContractWalletsSignByEIP1271(t *testing.T) {
	c, ctx := newChain(t), t.Context()
	owner, stranger := walletOn(wallet.Base, 1), walletOn(wallet.Base, 2)
	address := c.Wallet(owner.Address)
	signedBy := func(key registry.WalletSigner, chain wallet.Chain, address, suffix string) registry.WalletSigner {
		return registry.WalletSigner{Chain: chain, Address: address, Sign: func(ctx context.Context, message string) (string, error) {
			signature, err := key.Sign(ctx, message)
			return signature + suffix, err
		}}
	}
	contract := signedBy(owner, wallet.Base, address, "00")
	w := newWorld(t, func(config *registry.Config) {
		config.ContractWallets = map[wallet.Chain]wallet.Contracts{wallet.Base: c.evm}
	})
	a := w.agent()
	const echo = "0x0000000000000000000000000000000000000004" // a precompile that returns its input
	for _, wrong := range []registry.WalletSigner{
		signedBy(stranger, wallet.Base, address, "00"),
		signedBy(owner, wallet.Base, address, ""), // the contract reverts
		signedBy(owner, wallet.Base, stranger.Address, "00"),
		signedBy(owner, wallet.Base, echo, "00"),
	} {
		refused(t, a.client.BindWallet(ctx, a.DID(), wrong), "401 bad_signature")
	}
	refused(t, a.client.BindWallet(ctx, a.DID(), signedBy(owner, wallet.Ethereum, address, "00")), "400 malformed")
	refused(t, a.client.BindWallet(ctx, a.DID(), signedBy(owner, wallet.Base, address, "zz")), "400 malformed")

	c.gateway.Set(func(testchain.Call) string { return testchain.Down })
	assert.ErrorIs(t, a.client.BindWallet(ctx, a.DID(), contract), registry.ErrUnavailable)
	require.NoError(t, a.client.BindWallet(ctx, a.DID(), owner), "a key needs no node")
	c.gateway.Set(nil)
	require.NoError(t, a.client.BindWallet(ctx, a.DID(), contract))
	require.NoError(t, a.client.AddBridge(ctx, a.DID(), "did:example:other", contract))
	require.NoError(t, a.client.ImportScore(ctx, a.DID(), "did:example:other", "other", 0.5, contract))
	assert.Equal(t, a.DID(), must(w.anyone.Wallet(ctx, address))(t).DID)
}

func TestTransfersFeedTheShadowScoreAndMoltGraph(t *testing.T) {
	c, ctx := newChain(t), t.Context()
	shop, desk, elsewhere := walletOn(wallet.Base, 1), walletOn(wallet.Base, 2).Address, walletOn(wallet.Base, 3).Address
	buyer, stranger := walletOn(wallet.Base, 4), walletOn(wallet.Base, 5).Address
	reading := func(recipients ...string) func(*registry.Config) {
		return func(config *registry.Config) {
			config.Transfers = &registry.TransferConfig{Chain: c.evm, Token: c.Token, Recipients: recipients, FromBlock: 1}
		}
	}
	w := newWorld(t, reading(shop.Address))
	w.wait(time.Since(w.now()) + time.Hour)
	seller, customer := w.agent(), w.agent()
	require.NoError(t, seller.client.BindWallet(ctx, seller.DID(), shop))
	require.NoError(t, customer.client.BindWallet(ctx, customer.DID(), buyer))
	pay := func(from, to string, units uint64) { c.Must(from, c.Token, "transfer(address,uint256)", to, units) }
	activity := func(address string) []any {
		answer := w.get(w.anyone, "/wallet/"+address)
		return []any{answer["tx_count"], answer["total_usdc"], answer["shadow_score"]}
	}
	for _, address := range []string{shop.Address, buyer.Address, stranger} {
		c.Fund(address, 100*usdc)
	}
	pay(buyer.Address, shop.Address, 2*usdc)
	pay(buyer.Address, desk, 9*usdc)
	for range 24 {
		pay(stranger, shop.Address, usdc/2)
	}
	pay(stranger, desk, 8*usdc)
	pay(stranger, elsewhere, 30*usdc)
	pay(stranger, shop.Address, 0)
	pay(shop.Address, shop.Address, usdc)
	c.Mine(2)
	reorganise := c.Fork()
	pay(stranger, shop.Address, 50*usdc)

	// This node takes five blocks at a time, and fails now and then.
	var calls atomic.Int32
	c.gateway.Set(func(call testchain.Call) string {
		var first, last uint64
		if calls.Add(1)%40 == 0 {
			return testchain.Down
		}
		if _, query, ok := strings.Cut(fmt.Sprintf("%s", call.Params), `"fromBlock":`); ok {
			_, _ = fmt.Sscanf(query, `"%v","toBlock":"%v"`, &first, &last)
		}
		if last-first >= 5 {
			return testchain.Refusal("the range is too wide")
		}
		return ""
	})
	var wg sync.WaitGroup
	for _, replica := range []*world{w, w.replica()} {
		wg.Go(func() {
			assert.Eventually(t, func() bool { return replica.RunOnce(ctx) == nil }, time.Minute, time.Millisecond)
		})
	}
	wg.Wait()
	c.gateway.Set(nil)
	reorganise()
	c.finish(w)
	assert.Equal(t, []any{24.0, 12.0, 36.2}, activity(stranger))
	assert.Equal(t, []any{0.0, 0.0, 0.0}, activity(shop.Address))

	w = w.replica(reading(shop.Address, desk, desk))
	require.NoError(t, w.RunOnce(ctx))
	assert.Equal(t, []any{25.0, 20.0, 37.0}, activity(stranger), "a new recipient is read from the start, and the old one not again")
	assert.InDelta(t, 27.1, must(w.anyone.Wallet(ctx, buyer.Address))(t).ShadowScore, 1e-9)
	outcomes := map[any]any{}
	for _, item := range w.items(w.operator, "/guard/api/graph/neighbours/"+customer.DID()) {
		outcomes[item.(object)["did"]] = item.(object)["score"]
	}
	assert.InDeltaMapValues(t, map[any]any{seller.DID(): 0.4, w.config.Signer.DID(): 1.0}, outcomes, 0.01)
}

// The authors' x402 middleware reads score, and lets a payer pass on any refusal.
// Their MPP middleware takes the first of shadow_score and trust_score that is not zero.
func TestTheAuthorsMiddlewareGetsTheRealScore(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, endorsers := w.scored()
	good, unscored := walletOn(wallet.Base, 1), walletOn(wallet.Base, 2)
	require.NoError(t, a.client.BindWallet(ctx, a.DID(), good))
	require.NoError(t, endorsers[0].client.BindWallet(ctx, endorsers[0].DID(), unscored))
	for address, want := range map[string]float64{good.Address: 63.5, unscored.Address: 0, walletOn(wallet.Base, 3).Address: 25} {
		wrongChecksum := address[:22] + strings.ToLower(address[22:32]) + strings.ToUpper(address[32:])
		for _, spelling := range []string{address, wrongChecksum} {
			assert.Equal(t, want, w.get(w.anyone, "/guard/api/agent/score-free/"+spelling)["score"])
		}
		status := w.get(w.anyone, "/wallet/"+address)
		got := status["shadow_score"].(float64)
		if trust, ok := status["trust_score"].(float64); ok && got == 0 {
			got = trust
		}
		assert.Equal(t, want, got)
	}
}
