// Package geth compares our transactions with go-ethereum's. It is a package of
// its own, since go-ethereum is slow to compile and link.
package geth

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"math/big"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/core/types"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/registry/ledger"
)

// A node quotes the numbers that a test chose, and refuses the transaction after keeping it.
type node struct {
	chain, nonce, gas, tip, baseFee uint64
	sent                            chan []byte
}

func (n *node) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var call struct {
		Method string
		Params []json.RawMessage
	}
	_ = json.NewDecoder(r.Body).Decode(&call)
	if call.Method == "eth_sendRawTransaction" {
		var raw hexutil.Bytes
		_ = json.Unmarshal(call.Params[0], &raw)
		n.sent <- raw
		w.WriteHeader(http.StatusTeapot)
		return
	}
	_ = json.NewEncoder(w).Encode(map[string]any{"result": map[string]any{
		"eth_chainId":              hexutil.Uint64(n.chain),
		"eth_getTransactionCount":  hexutil.Uint64(n.nonce),
		"eth_estimateGas":          hexutil.Uint64(n.gas),
		"eth_maxPriorityFeePerGas": hexutil.Uint64(n.tip),
		"eth_getBlockByNumber":     map[string]any{"number": "0x1", "hash": crypto.Keccak256Hash(), "baseFeePerGas": hexutil.Uint64(n.baseFee)},
	}[call.Method]})
}

func TestTransactionsAreThoseOfGoEthereum(t *testing.T) {
	source := rand.NewChaCha8([32]byte{1})
	random := rand.New(source)
	number := func() uint64 { return random.Uint64() >> (4 + random.IntN(61)) } // of any length, zero included
	sizes := []int{0, 1, 1, 55, 56, 92, 255, 256, 70_000}                       // where RLP changes its form
	shortScalars := 0
	for i := range 500 {
		secret, data := make([]byte, 32), make([]byte, sizes[i%len(sizes)])
		_, _ = source.Read(secret)
		_, _ = source.Read(data)
		n := &node{chain: number() + 1, nonce: number(), gas: number(), tip: number(), baseFee: number(), sent: make(chan []byte, 1)}
		ours := send(t, n, secret, data)

		key, err := crypto.ToECDSA(secret)
		require.NoError(t, err)
		wallet := crypto.PubkeyToAddress(key.PublicKey)
		tx, err := types.SignNewTx(key, types.NewLondonSigner(wide(n.chain)), &types.DynamicFeeTx{
			ChainID: wide(n.chain), Nonce: n.nonce, Gas: n.gas + n.gas/4, GasTipCap: wide(n.tip), GasFeeCap: wide(2*n.baseFee + n.tip), To: &wallet, Data: data,
		})
		require.NoError(t, err)
		theirs, err := tx.MarshalBinary()
		require.NoError(t, err)
		require.True(t, bytes.Equal(theirs, ours), "case %d:\n%.400x\n%.400x", i, theirs, ours)
		if _, r, s := tx.RawSignatureValues(); len(r.Bytes()) < 32 || len(s.Bytes()) < 32 {
			shortScalars++
		}
	}
	assert.Positive(t, shortScalars, "some signature began with a zero byte")
}

func send(t *testing.T, n *node, secret, data []byte) []byte {
	server := httptest.NewServer(n)
	defer server.Close()
	key, err := ledger.ParseKey(hex.AppendEncode(nil, secret))
	require.NoError(t, err)
	evm, err := ledger.NewEVM(ledger.EVMConfig{URL: server.URL, Signer: key, ChainID: n.chain, MaxFeePerGas: 1 << 62})
	require.NoError(t, err)
	_, err = evm.Publish(t.Context(), data)
	require.ErrorContains(t, err, "HTTP 418")
	return <-n.sent
}

func wide(n uint64) *big.Int { return new(big.Int).SetUint64(n) }
