// Package wallettest makes throwaway wallets for tests. Begin with [New].
package wallettest

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"fmt"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"
	"github.com/mr-tron/base58"
	"golang.org/x/crypto/sha3"

	"github.com/molt-go/molt/registry/wallet"
)

// A Wallet signs texts as its chain's wallet software does.
type Wallet struct {
	Chain   wallet.Chain
	Address string
	Sign    func(message string) string
}

// New returns the wallet that a non-zero seed stands for.
func New(chain wallet.Chain, seed byte) Wallet {
	secret := bytes.Repeat([]byte{seed}, 32)
	if chain == wallet.Solana {
		key := ed25519.NewKeyFromSeed(secret)
		return Wallet{chain, base58.Encode(key[32:]), func(message string) string {
			return base58.Encode(ed25519.Sign(key, []byte(message)))
		}}
	}
	digest := func(format string, args ...any) []byte {
		h := sha3.NewLegacyKeccak256()
		_, _ = fmt.Fprintf(h, format, args...)
		return h.Sum(nil)
	}
	key := secp256k1.PrivKeyFromBytes(secret)
	address, _ := wallet.ParseAddress(chain, fmt.Sprintf("0x%x", digest("%s", key.PubKey().SerializeUncompressed()[1:])[12:]))
	return Wallet{chain, address, func(message string) string {
		vrs := ecdsa.SignCompact(key, digest("\x19Ethereum Signed Message:\n%d%s", len(message), message), false)
		return "0x" + hex.EncodeToString(append(vrs[1:], vrs[0]))
	}}
}
