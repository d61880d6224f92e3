package wallet_test

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/mr-tron/base58"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/registry/internal/wallettest"
	"github.com/molt-go/molt/registry/wallet"
)

func TestPublishedSignatures(t *testing.T) {
	for file, set := range map[string]struct {
		chain wallet.Chain
		count int
	}{"eip191-personal-sign.json": {wallet.Base, 9}, "solana-sign-message.json": {wallet.Solana, 3}} {
		data, err := os.ReadFile(testenv.Data(t, "public/wallet-signatures/"+file))
		require.NoError(t, err)
		var cases []struct {
			Message, Address, Signature string
			Base58                      string `json:"signature_base58"`
		}
		require.NoError(t, json.Unmarshal(data, &cases))
		require.Len(t, cases, set.count)
		for _, c := range cases {
			signature := c.Signature + c.Base58
			assert.NoError(t, wallet.Verify(set.chain, c.Address, c.Message, signature), c.Address)
			assert.ErrorIs(t, wallet.Verify(set.chain, c.Address, c.Message+" ", signature), moltrust.ErrBadSignature)
			assert.ErrorIs(t, wallet.Verify(set.chain, wallettest.New(set.chain, 1).Address, c.Message, signature), moltrust.ErrBadSignature)
			if set.chain == wallet.Base {
				address, err := wallet.ParseAddress(set.chain, strings.ToLower(c.Address))
				require.NoError(t, err)
				assert.Equal(t, c.Address, address)
			}
		}
	}
}

func TestEVMSignatureForms(t *testing.T) {
	w := wallettest.New(wallet.Ethereum, 1)
	raw, err := hex.DecodeString(w.Sign("text")[2:])
	require.NoError(t, err)
	verify := func(raw []byte) error { return wallet.Verify("", w.Address, "text", "0x"+hex.EncodeToString(raw)) }
	require.NoError(t, verify(raw))
	assert.NoError(t, wallet.Verify(wallet.Ethereum, w.Address, "text", base58.Encode(raw)))

	for i := range raw {
		damaged := append([]byte(nil), raw...)
		damaged[i] ^= 0x40
		assert.Error(t, verify(damaged), "byte %d", i)
	}

	var s secp256k1.ModNScalar
	s.SetByteSlice(raw[32:64])
	s.Negate().PutBytesUnchecked(raw[32:64])
	raw[64] = 27 + 28 - raw[64]
	assert.ErrorIs(t, verify(raw), moltrust.ErrBadSignature, "the mirror image of a signature")
}

func TestMalformed(t *testing.T) {
	evm, solana := wallettest.New(wallet.Base, 1), wallettest.New(wallet.Solana, 1)
	for _, c := range []struct {
		chain                     wallet.Chain
		address, signature, cause string
	}{
		{"bitcoin", evm.Address, evm.Sign("x"), "the chain"},
		{wallet.Base, solana.Address, evm.Sign("x"), "40 hex digits"},
		{wallet.Base, "0x2c7536E3605D9C16a7a3D7b1898e529396a65C23", evm.Sign("x"), "checksum"},
		{wallet.Base, evm.Address, solana.Sign("x"), "65 bytes"},
		{wallet.Base, evm.Address, strings.Repeat("2", 1<<20), "65 bytes"},
		{wallet.Solana, evm.Address, solana.Sign("x"), "32 bytes"},
		{wallet.Solana, strings.Repeat("1", 32), solana.Sign("x"), "small order"},
		{wallet.Solana, solana.Address, "", "64 bytes"},
	} {
		err := wallet.Verify(c.chain, c.address, "x", c.signature)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		assert.ErrorContains(t, err, c.cause)
	}
}

func TestMessages(t *testing.T) {
	assert.Equal(t, "DID Bridge: did:x:a -> did:moltrust:b", wallet.BridgeMessage("did:x:a", "did:moltrust:b"))
	assert.Equal(t, "Score Import: did:x:a -> did:moltrust:b score=0.83", wallet.ImportMessage("did:x:a", "did:moltrust:b", "0.83"))
}

func FuzzVerify(f *testing.F) {
	for _, chain := range []wallet.Chain{wallet.Base, wallet.Solana} {
		w := wallettest.New(chain, 1)
		f.Add(string(chain), w.Address, w.Sign("signed"))
	}
	f.Fuzz(func(t *testing.T, chain, address, signature string) {
		assert.Error(t, wallet.Verify(wallet.Chain(chain), address, "never signed", signature))
		if canonical, err := wallet.ParseAddress(wallet.Chain(chain), address); err == nil {
			again, err := wallet.ParseAddress(wallet.Chain(chain), canonical)
			require.NoError(t, err)
			assert.Equal(t, canonical, again)
		}
	})
}

func ExampleVerify() {
	agent := wallettest.New(wallet.Base, 1) // stands for the agent's own wallet software
	message := wallet.BindingMessage("did:moltrust:d34ed796a4dc4698", "9f2c")
	signature := agent.Sign(message)

	fmt.Println(message)
	fmt.Println(wallet.Verify(wallet.Base, agent.Address, message, signature))
	fmt.Println(wallet.Verify(wallet.Base, agent.Address, "another text", signature))
	// Output:
	// MolTrust wallet binding
	// DID: did:moltrust:d34ed796a4dc4698
	// Nonce: 9f2c
	// <nil>
	// wallet: bad signature: it is not this wallet's over this text
}
