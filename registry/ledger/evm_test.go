package ledger_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry/ledger"
)

const sender = "0x90F8bf6A479f320ead074411a4B0e7944Ea8c9C1" // the first wallet of ganache's fixed seed

var txHash = "0x" + strings.Repeat("ab", 32)

func TestEVMOnADevelopmentChain(t *testing.T) {
	url := testenv.Service(t, "MOLT_TEST_EVM")
	publisher, err := ledger.NewEVM(ledger.EVMConfig{URL: url, Sender: strings.ToLower(sender), ChainID: 1337})
	require.NoError(t, err)
	assert.Equal(t, sender, publisher.Sender())
	receipt, err := publisher.Publish(t.Context(), []byte("an anchor"))
	require.NoError(t, err)
	assert.Equal(t, "eip155:1337", receipt.Chain)

	reader, err := ledger.NewEVM(ledger.EVMConfig{URL: url})
	require.NoError(t, err)
	tx, err := reader.Transaction(t.Context(), receipt)
	require.NoError(t, err)
	assert.Equal(t, anchor.Transaction{From: strings.ToLower(sender), Input: fmt.Sprintf("0x%x", "an anchor")}, tx)

	for _, wrong := range []ledger.Receipt{
		{Chain: "eip155:8453", Block: receipt.Block, TxHash: receipt.TxHash},
		{Chain: receipt.Chain, Block: receipt.Block + 1, TxHash: receipt.TxHash},
		{Chain: receipt.Chain, Block: receipt.Block, TxHash: txHash},
	} {
		_, err = reader.Transaction(t.Context(), wrong)
		assert.ErrorIs(t, err, ledger.ErrNotFound)
	}

	stranger, err := ledger.NewEVM(ledger.EVMConfig{URL: url, Sender: "0x" + strings.Repeat("1", 40)})
	require.NoError(t, err)
	_, err = stranger.Publish(t.Context(), []byte("an anchor"))
	assert.ErrorContains(t, err, "the node refused")
}

// node answers each method with a result that a test can change.
type node struct {
	mu      sync.Mutex
	results map[string]string
	sends   int
}

func (n *node) set(method, result string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.results[method] = result
}

func (n *node) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	n.mu.Lock()
	defer n.mu.Unlock()
	var call struct{ Method string }
	_ = json.NewDecoder(r.Body).Decode(&call)
	if call.Method == "eth_sendTransaction" {
		n.sends++
	}
	fmt.Fprintf(w, `{"jsonrpc":"2.0","id":1,"result":%s}`, n.results[call.Method])
}

func newNode(changed map[string]string) *node {
	n := &node{results: map[string]string{
		"eth_chainId":               `"0x2105"`,
		"eth_estimateGas":           `"0x5208"`,
		"eth_sendTransaction":       `"` + txHash + `"`,
		"eth_getTransactionReceipt": `{"blockNumber":"0x10","status":"0x1"}`,
		"eth_getTransactionByHash":  `{"from":"` + sender + `","input":"0x61","blockNumber":"0x10"}`,
	}}
	maps.Copy(n.results, changed)
	return n
}

func dial(t *testing.T, handler http.Handler) *ledger.EVM {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	evm, err := ledger.NewEVM(ledger.EVMConfig{URL: server.URL + "/secret-token", Sender: sender, ChainID: 8453, PollInterval: time.Hour})
	require.NoError(t, err)
	return evm
}

func TestEVMDoesNotPayTwiceForASlowBlock(t *testing.T) {
	n := newNode(map[string]string{"eth_getTransactionReceipt": "null"})
	evm := dial(t, n)
	giveUp := func() {
		ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
		defer cancel()
		_, err := evm.Publish(ctx, []byte("a"))
		require.ErrorIs(t, err, context.DeadlineExceeded)
	}
	giveUp()
	n.set("eth_getTransactionByHash", "null") // the node dropped it, so it is sent again
	giveUp()
	n.set("eth_getTransactionByHash", `{"blockNumber":null}`)
	_, err := evm.Transaction(t.Context(), ledger.Receipt{Chain: "eip155:8453", TxHash: txHash})
	assert.ErrorIs(t, err, ledger.ErrNotFound, "a pending transaction anchors nothing")

	n.set("eth_getTransactionReceipt", `{"blockNumber":"0x10","status":"0x1"}`)
	receipt, err := evm.Publish(t.Context(), []byte("a"))
	require.NoError(t, err)
	assert.Equal(t, ledger.Receipt{Chain: "eip155:8453", Block: 16, TxHash: txHash}, receipt)
	assert.Equal(t, 2, n.sends)
}

func TestEVMFaults(t *testing.T) {
	answer := func(status int, body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status); _, _ = io.WriteString(w, body) }
	}
	for cause, handler := range map[string]http.Handler{
		"on chain 1, not 8453": newNode(map[string]string{"eth_chainId": `"0x1"`}),
		"a number that":        newNode(map[string]string{"eth_estimateGas": `"12"`}),
		"data that":            newNode(map[string]string{"eth_sendTransaction": `"0xzz"`}),
		"no transaction hash":  newNode(map[string]string{"eth_sendTransaction": `null`}),
		"failed":               newNode(map[string]string{"eth_getTransactionReceipt": `{"blockNumber":"0x1","status":"0x0"}`}),
		"HTTP 502":             answer(502, "<html>"),
		"not JSON-RPC":         answer(200, "{}"),
		"insufficient funds":   answer(200, `{"error":{"code":-32000,"message":"insufficient funds"}}`),
		"too large":            answer(200, strings.Repeat(" ", 2<<20)),
		"EOF":                  http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }),
	} {
		_, err := dial(t, handler).Publish(t.Context(), []byte("a"))
		require.ErrorContains(t, err, cause)
		assert.NotContains(t, err.Error(), "secret-token")
	}

	_, err := ledger.NewEVM(ledger.EVMConfig{URL: "node:8545"})
	assert.ErrorContains(t, err, "http://")
	_, err = ledger.NewEVM(ledger.EVMConfig{URL: "http://127.0.0.1", Sender: "me"})
	assert.ErrorContains(t, err, "the sender")
	_, err = new(ledger.EVM).Publish(t.Context(), nil)
	assert.ErrorContains(t, err, "Sender")
	_, err = new(ledger.EVM).Transaction(t.Context(), ledger.Receipt{})
	assert.ErrorContains(t, err, "NewEVM")
}
