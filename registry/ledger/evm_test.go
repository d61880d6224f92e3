package ledger_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testchain"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry/ledger"
)

const gwei = 1_000_000_000

// A rig is a funded wallet that reaches a chain of its own through a gateway.
type rig struct {
	*testchain.Chain
	*ledger.EVM
	t       *testing.T
	gateway *testchain.Gateway
	config  ledger.EVMConfig
	notes   []byte
}

func newRig(t *testing.T, change func(*ledger.EVMConfig)) *rig {
	key, err := ledger.GenerateKey()
	require.NoError(t, err)
	r := &rig{t: t, Chain: testchain.Start(t)}
	r.gateway = r.Gateway()
	r.Fund(key.Address(), 0)
	r.config = ledger.EVMConfig{URL: r.gateway.URL, Signer: key, ChainID: testchain.ID, PollInterval: time.Millisecond}
	if change != nil {
		change(&r.config)
	}
	r.restart()
	return r
}

func (r *rig) restart() {
	evm, err := ledger.NewEVM(r.config)
	require.NoError(r.t, err)
	r.EVM = evm
}

// submit keeps the notes, as a registry's database would.
func (r *rig) submit(ctx context.Context) (ledger.Receipt, error) {
	return r.Submit(ctx, []byte("an anchor"), r.notes, func(notes []byte) error {
		r.notes = notes
		return nil
	})
}

// stalls gives try some rounds of polling, after which it must still be waiting.
func (r *rig) stalls(rule testchain.Rule, try func(context.Context) (ledger.Receipt, error)) {
	r.t.Helper()
	ctx, cancel := context.WithCancel(r.t.Context())
	defer cancel()
	var rounds atomic.Int32
	r.gateway.Set(func(call testchain.Call) string {
		if call.Method == "eth_getTransactionCount" && rounds.Add(1) == 6 {
			cancel()
		}
		if rule == nil {
			return ""
		}
		return rule(call)
	})
	defer r.gateway.Set(nil)
	_, err := try(ctx)
	require.ErrorIs(r.t, err, context.Canceled)
}

type pooled struct{ Hash, Type, MaxFeePerGas string }

// pending returns the wallet's transaction that waits in the node's pool.
func (r *rig) pending() pooled {
	r.t.Helper()
	var pool map[string]map[string]map[string]pooled
	r.Ask(&pool, "txpool_content")
	waiting := pool["pending"][strings.ToLower(r.Sender())]
	if waiting == nil {
		waiting = pool["pending"][r.Sender()]
	}
	require.Len(r.t, waiting, 1)
	return waiting[fmt.Sprint(r.Sent(r.Sender()))]
}

func (r *rig) stage(receipt ledger.Receipt) ledger.Stage {
	r.t.Helper()
	standings, err := r.Track(r.t.Context(), receipt)
	require.NoError(r.t, err)
	return standings[0].Stage
}

func (r *rig) setBaseFee(wei uint64) {
	r.Ask(nil, "anvil_setNextBlockBaseFeePerGas", fmt.Sprintf("%#x", wei))
	r.Mine(1)
}

func TestEVMSignsForANodeThatHoldsNoAccount(t *testing.T) {
	r, ctx := newRig(t, nil), t.Context()
	receipt, err := r.Publish(ctx, []byte("an anchor"))
	require.NoError(t, err)
	assert.Equal(t, "eip155:31337", receipt.Chain)
	var sent struct{ Type, To, Value string }
	r.Ask(&sent, "eth_getTransactionByHash", receipt.TxHash)
	wallet := strings.ToLower(r.Sender())
	assert.Equal(t, []string{"0x2", wallet, "0x0"}, []string{sent.Type, sent.To, sent.Value})

	reader, err := ledger.NewEVM(ledger.EVMConfig{URL: r.gateway.URL})
	require.NoError(t, err)
	r.Mine(1)
	for _, rule := range []testchain.Rule{nil, testchain.Pruned} {
		r.gateway.Set(rule)
		tx, err := reader.Transaction(ctx, receipt)
		require.NoError(t, err)
		assert.Equal(t, anchor.Transaction{From: wallet, Input: fmt.Sprintf("0x%x", "an anchor")}, tx)
		assert.Equal(t, ledger.Final, r.stage(receipt))
	}
	for _, wrong := range []ledger.Receipt{
		{Chain: "eip155:8453", Block: receipt.Block, TxHash: receipt.TxHash},
		{Chain: receipt.Chain, Block: receipt.Block + 1, TxHash: receipt.TxHash},
		{Chain: receipt.Chain, Block: receipt.Block + 1000, TxHash: receipt.TxHash},
		{Chain: receipt.Chain, Block: receipt.Block, TxHash: "0x" + strings.Repeat("ab", 32)},
		{Chain: receipt.Chain, Block: receipt.Block, TxHash: "latest"},
	} {
		_, err = reader.Transaction(ctx, wrong)
		assert.ErrorIs(t, err, ledger.ErrNotFound)
	}
}

func TestEVMThroughANodeThatSigns(t *testing.T) {
	const sender = "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266" // the first of anvil's own wallets
	url := testenv.Service(t, "MOLT_TEST_EVM")
	publisher, err := ledger.NewEVM(ledger.EVMConfig{URL: url, Sender: strings.ToLower(sender), PollInterval: time.Millisecond})
	require.NoError(t, err)
	assert.Equal(t, sender, publisher.Sender())
	receipt, err := publisher.Publish(t.Context(), []byte("an anchor"))
	require.NoError(t, err)
	_, err = publisher.Transaction(t.Context(), receipt)
	assert.NoError(t, err)

	stranger, err := ledger.NewEVM(ledger.EVMConfig{URL: url, Sender: "0x" + strings.Repeat("1", 40)})
	require.NoError(t, err)
	_, err = stranger.Publish(t.Context(), []byte("an anchor"))
	assert.ErrorContains(t, err, "the node refused")
}

func TestEVMNamesTheFeesForASignerThatFillsInNone(t *testing.T) {
	r := newRig(t, func(c *ledger.EVMConfig) { c.Sender, c.Signer = c.Signer.Address(), nil })
	r.Ask(nil, "anvil_impersonateAccount", r.Sender())
	for _, c := range []struct{ hidden, fee string }{{"nothing", "maxFeePerGas"}, {"baseFeePerGas", "gasPrice"}} {
		var sent atomic.Value
		r.gateway.Set(func(call testchain.Call) string {
			if call.Method == "eth_sendTransaction" {
				sent.Store(string(call.Params[0]))
			}
			return strings.ReplaceAll(call.Forward(), c.hidden, "hidden")
		})
		_, err := r.Publish(t.Context(), []byte("an anchor"))
		require.NoError(t, err)
		for _, member := range []string{c.fee, "nonce", "gas", "chainId"} {
			assert.Contains(t, sent.Load(), `"`+member+`":"0x`)
		}
	}
}

func TestEVMDoesNotPayTwiceForASlowBlock(t *testing.T) {
	r := newRig(t, nil)
	r.Ask(nil, "evm_setAutomine", false)
	publish := func(ctx context.Context) (ledger.Receipt, error) { return r.Publish(ctx, []byte("an anchor")) }
	r.stalls(nil, publish)
	first := r.pending()
	r.Ask(nil, "anvil_dropAllTransactions")
	r.stalls(nil, publish)
	assert.Equal(t, first, r.pending(), "one that the node has lost is sent again")

	r.Mine(1)
	receipt, err := publish(t.Context())
	require.NoError(t, err)
	assert.Equal(t, first.Hash, receipt.TxHash)
	assert.EqualValues(t, 1, r.Sent(r.Sender()))
}

func TestEVMGoesOnFromItsNotes(t *testing.T) {
	r := newRig(t, nil)
	full := errors.New("the disk is full")
	_, err := r.Submit(t.Context(), []byte("an anchor"), nil, func([]byte) error { return full })
	require.ErrorIs(t, err, full)
	assert.Zero(t, r.Number("eth_getTransactionCount", r.Sender(), "pending"), "nothing is sent that is not noted")

	r.gateway.Set(func(call testchain.Call) string {
		if answer := call.Forward(); call.Method != "eth_sendRawTransaction" {
			return answer
		}
		return testchain.Down
	})
	_, err = r.submit(t.Context())
	require.ErrorContains(t, err, "HTTP 502")
	r.gateway.Set(nil)
	r.restart()
	_, err = r.submit(t.Context())
	require.NoError(t, err)
	assert.EqualValues(t, 1, r.Number("eth_getTransactionCount", r.Sender(), "pending"))
}

func TestEVMWaitsForAReceiptThatComesAfterItsNonce(t *testing.T) {
	r := newRig(t, nil)
	r.stalls(testchain.Answering("eth_getTransactionReceipt", testchain.Null), r.submit)
	_, err := r.submit(t.Context())
	require.NoError(t, err)
	assert.EqualValues(t, 1, r.Number("eth_getTransactionCount", r.Sender(), "pending"))
}

func TestEVMOutbidsAStuckTransactionUnderItsCeiling(t *testing.T) {
	r := newRig(t, func(c *ledger.EVMConfig) { c.MaxFeePerGas = 30 * gwei })
	r.Ask(nil, "evm_setAutomine", false)
	r.stalls(nil, r.submit)
	first := r.pending()

	r.setBaseFee(200 * gwei)
	_, err := r.submit(t.Context())
	require.ErrorContains(t, err, "200 gwei is above 30 gwei")

	r.setBaseFee(20 * gwei)
	r.stalls(nil, r.submit)
	second := r.pending()
	assert.NotEqual(t, first.Hash, second.Hash)
	assert.Equal(t, fmt.Sprintf("%#x", 30*gwei), second.MaxFeePerGas)
	r.Mine(1)
	receipt, err := r.submit(t.Context())
	require.NoError(t, err)
	assert.Equal(t, second.Hash, receipt.TxHash)
	assert.EqualValues(t, 1, r.Sent(r.Sender()))
}

func TestEVMDoesNotOutbidAnOfferThatTheNodeNeverTook(t *testing.T) {
	for _, failure := range []string{testchain.Refusal("insufficient funds"), testchain.Down} {
		r := newRig(t, nil)
		market := r.Number("eth_maxPriorityFeePerGas")
		r.gateway.Set(testchain.Answering("eth_sendRawTransaction", failure))
		for range 10 {
			_, err := r.submit(t.Context())
			require.Error(t, err)
			r.Mine(10)
		}
		r.gateway.Set(nil)
		receipt, err := r.submit(t.Context())
		require.NoError(t, err)
		var sent struct{ MaxPriorityFeePerGas string }
		r.Ask(&sent, "eth_getTransactionByHash", receipt.TxHash)
		var tip uint64
		_, err = fmt.Sscan(sent.MaxPriorityFeePerGas, &tip)
		require.NoError(t, err)
		assert.Less(t, tip, 2*market, failure)
	}
}

func TestEVMLetsAnotherTransactionOfItsWalletGoFirstForTenBlocks(t *testing.T) {
	r := newRig(t, nil)
	r.Ask(nil, "evm_setAutomine", false)
	r.stalls(nil, func(ctx context.Context) (ledger.Receipt, error) { return r.Publish(ctx, []byte("another")) })
	other := r.pending()
	r.stalls(nil, r.submit)
	assert.Equal(t, other, r.pending())

	blocksLater := func(blocks uint64) testchain.Rule {
		number := fmt.Sprintf(`"number":"%#x"`, r.Height()+blocks)
		return func(call testchain.Call) string {
			return regexp.MustCompile(`"number":"\w+"`).ReplaceAllString(call.Forward(), number)
		}
	}
	r.stalls(blocksLater(10), r.submit)
	assert.Equal(t, other, r.pending(), "the first offer is no higher than the other, and is refused")
	r.stalls(blocksLater(20), r.submit)
	assert.NotEqual(t, other.Hash, r.pending().Hash)
}

func TestEVMSendsFromOneWalletAtOnce(t *testing.T) {
	r := newRig(t, nil)
	var wg sync.WaitGroup
	for i := range 3 {
		replica, err := ledger.NewEVM(r.config)
		require.NoError(t, err)
		for j := range 3 {
			wg.Go(func() {
				_, err := replica.Publish(t.Context(), fmt.Append(nil, "anchor ", i, j))
				assert.NoError(t, err)
			})
		}
	}
	wg.Wait()
	assert.EqualValues(t, 9, r.Sent(r.Sender()))
}

func TestEVMWaitsForAPreconfirmedBlockToBeSealed(t *testing.T) {
	r := newRig(t, nil)
	blockHash := regexp.MustCompile(`"blockHash":"\w+"`)
	r.stalls(func(call testchain.Call) string {
		return blockHash.ReplaceAllString(call.Forward(), fmt.Sprintf(`"blockHash":"0x%064x"`, 0))
	}, r.submit)
	_, err := r.submit(t.Context())
	require.NoError(t, err)
	assert.EqualValues(t, 1, r.Sent(r.Sender()))
}

func TestEVMFinality(t *testing.T) {
	for finality, blocks := range map[string]int{"3": 2, "safe": 4, "finalized": 8} {
		r := newRig(t, func(c *ledger.EVMConfig) { c.Finality = finality })
		receipt, err := r.submit(t.Context())
		require.NoError(t, err)
		r.Mine(blocks - 1)
		assert.Equal(t, ledger.Included, r.stage(receipt), finality)
		r.Mine(1)
		assert.GreaterOrEqual(t, r.stage(receipt), ledger.Final, finality)
		assert.Equal(t, blocks == 8, r.stage(receipt) == ledger.Lasting, finality)
	}
}

func TestEVMFollowsAReorganisation(t *testing.T) {
	r := newRig(t, func(c *ledger.EVMConfig) { c.Finality = "3" })
	reorganise := r.Fork()
	first, err := r.submit(t.Context())
	require.NoError(t, err)
	r.Mine(2)
	require.Equal(t, ledger.Final, r.stage(first))

	r.gateway.Set(func(call testchain.Call) string {
		if call.Method == "eth_getBlockByNumber" && strings.HasPrefix(string(call.Params[0]), `"0x`) {
			return testchain.Null
		}
		return testchain.Pruned(call)
	})
	assert.Equal(t, ledger.Included, r.stage(first), "a node that lags has dropped nothing")
	r.gateway.Set(nil)

	reorganise()
	assert.Equal(t, ledger.Dropped, r.stage(first))
	second, err := r.submit(t.Context())
	require.NoError(t, err)
	standings, err := r.Track(t.Context(), first, ledger.Receipt{Chain: "eip155:1", TxHash: first.TxHash})
	require.NoError(t, err)
	assert.Equal(t, ledger.Standing{Receipt: second, Stage: ledger.Included}, standings[0], "the same transaction, in a later block")
	assert.Equal(t, ledger.Dropped, standings[1].Stage)
}

func TestPublishOutlastsAReorganisation(t *testing.T) {
	r := newRig(t, func(c *ledger.EVMConfig) { c.Finality = "3" })
	publish := func(ctx context.Context) (ledger.Receipt, error) { return r.Publish(ctx, []byte("an anchor")) }
	reorganise := r.Fork()
	r.stalls(nil, publish)
	reorganise()
	r.Mine(5)
	r.stalls(nil, publish)
	r.Mine(2)
	receipt, err := publish(t.Context())
	require.NoError(t, err)
	assert.Equal(t, r.Height()-2, receipt.Block)
	assert.EqualValues(t, 1, r.Sent(r.Sender()))
}

func TestEVMWithANodeThatMisbehaves(t *testing.T) {
	r := newRig(t, nil)
	for cause, rule := range map[string]testchain.Rule{
		"on chain 1, not 31337": testchain.Answering("eth_chainId", testchain.Result("0x1")),
		"gave no number":        testchain.Answering("eth_getTransactionCount", testchain.Null),
		"a number that":         testchain.Answering("eth_estimateGas", testchain.Result("12")),
		"no such block":         testchain.Answering("eth_getBlockByNumber", testchain.Null),
		"HTTP 502":              testchain.Answering("eth_maxPriorityFeePerGas", testchain.Down),
		"not JSON-RPC":          testchain.Answering("eth_chainId", "{}"),
		"too large":             testchain.Answering("eth_chainId", strings.Repeat(" ", 9<<20)),
		"insufficient funds":    testchain.Answering("eth_sendRawTransaction", testchain.Refusal("insufficient funds")),
		"no base fee":           func(call testchain.Call) string { return strings.ReplaceAll(call.Forward(), "baseFeePerGas", "x") },
	} {
		r.gateway.Set(rule)
		_, err := r.Submit(t.Context(), []byte("an anchor"), nil, nil)
		require.ErrorContains(t, err, cause)
		assert.NotContains(t, err.Error(), "secret-token")
	}
	assert.Zero(t, r.Sent(r.Sender()))

	r.gateway.Set(func(call testchain.Call) string {
		return strings.ReplaceAll(call.Forward(), `"status":"0x1"`, `"status":"0x0"`)
	})
	_, err := r.submit(t.Context())
	require.ErrorContains(t, err, "failed")

	// A tip out of all reason stays under the ceiling, and a node need not know the method.
	for _, tip := range []string{testchain.Result("0x7fffffffffffffff"), testchain.Refusal("no such method")} {
		r.gateway.Set(testchain.Answering("eth_maxPriorityFeePerGas", tip))
		receipt, err := r.Submit(t.Context(), []byte("an anchor"), nil, nil)
		require.NoError(t, err)
		var sent pooled
		r.Ask(&sent, "eth_getTransactionByHash", receipt.TxHash)
		var most uint64
		_, err = fmt.Sscan(sent.MaxFeePerGas, &most)
		require.NoError(t, err)
		assert.LessOrEqual(t, most, uint64(100*gwei))
	}
}

func TestEVMWithNoNode(t *testing.T) {
	for cause, handler := range map[string]http.HandlerFunc{
		"limits our rate": func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusTooManyRequests)
			_, _ = io.WriteString(w, testchain.Refusal("slow down"))
		},
		"EOF": func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		server := httptest.NewServer(handler)
		evm, err := ledger.NewEVM(ledger.EVMConfig{URL: server.URL + "/secret-token"})
		require.NoError(t, err)
		_, err = evm.Track(t.Context())
		require.ErrorContains(t, err, cause)
		assert.NotContains(t, err.Error(), "secret-token")
		server.Close()
	}
}

func TestEVMConfig(t *testing.T) {
	key, err := ledger.GenerateKey()
	require.NoError(t, err)
	const node = "http://127.0.0.1"
	for cause, config := range map[string]ledger.EVMConfig{
		"http://":                 {URL: "node:8545"},
		"the sender":              {URL: node, Sender: "me"},
		"needs the chain id":      {URL: node, Signer: key},
		"not the signer's wallet": {URL: node, Signer: key, ChainID: 1, Sender: ledger.NoSender},
		"40 hex digits":           {URL: node, Signer: (*ledger.Key)(nil), ChainID: 1},
		"safe, finalized":         {URL: node, Finality: "0"},
	} {
		_, err := ledger.NewEVM(config)
		assert.ErrorContains(t, err, cause)
	}
	_, err = new(ledger.EVM).Publish(t.Context(), nil)
	assert.ErrorContains(t, err, "Sender")
	_, err = new(ledger.EVM).Transaction(t.Context(), ledger.Receipt{})
	assert.ErrorContains(t, err, "NewEVM")
	_, err = new(ledger.EVM).Submit(t.Context(), nil, json.RawMessage(`[]`), nil)
	assert.ErrorContains(t, err, "notes")
}
