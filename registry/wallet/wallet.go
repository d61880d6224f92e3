// Package wallet checks that a text was signed by an Ethereum, Base or Solana
// wallet, and builds the three texts that MolTrust has wallets sign. Begin with
// [Verify]. Its errors are [moltrust.ErrMalformed] and [moltrust.ErrBadSignature].
//
// Verify does no I/O, so it checks only wallets that have a private key. Some
// wallets are contracts instead, and [VerifyWith] asks those on their chain
// (EIP-1271). "§" refers to the MolTrust specification.
package wallet

import (
	"crypto/ed25519"
	"fmt"

	"github.com/mr-tron/base58"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltrust"
)

// A Chain decides a wallet's address format and signature scheme.
type Chain string

// These are the chains of §2.12. Ethereum and Base share their addresses and signatures.
const (
	Ethereum Chain = "ethereum"
	Base     Chain = "base"
	Solana   Chain = "solana"
)

var (
	errMalformed    = fmt.Errorf("wallet: %w", moltrust.ErrMalformed)
	errBadSignature = fmt.Errorf("wallet: %w: it is not this wallet's over this text", moltrust.ErrBadSignature)
)

// ParseChain reads a chain's name. The empty name is [Ethereum], as in §2.12.
func ParseChain(name string) (Chain, error) {
	switch chain := Chain(name); chain {
	case "":
		return Ethereum, nil
	case Ethereum, Base, Solana:
		return chain, nil
	}
	return "", fmt.Errorf("%w: the chain must be ethereum, base or solana", errMalformed)
}

// ParseAddress returns the canonical spelling of an address on a chain: with its
// EIP-55 checksum on Ethereum and Base, and in base58 on Solana. Hex digits of
// mixed case must already carry the right checksum.
func ParseAddress(chain Chain, address string) (string, error) {
	chain, err := ParseChain(string(chain))
	if err != nil {
		return "", err
	}
	if chain == Solana {
		_, err = solanaKey(address)
	} else {
		address, err = parseEVMAddress(address)
	}
	if err != nil {
		return "", err
	}
	return address, nil
}

// Verify checks a wallet's signature over message. On Ethereum and Base that is
// EIP-191's personal_sign, in hex with 0x or in base58. On Solana it is Ed25519
// over the message itself, in base58.
func Verify(chain Chain, address, message, signature string) error {
	address, err := ParseAddress(chain, address)
	if err != nil {
		return err
	}
	if chain != Solana {
		return verifyEVM(address, message, signature)
	}
	key, _ := solanaKey(address)
	raw, ok := decodeBase58(signature, ed25519.SignatureSize)
	if !ok {
		return fmt.Errorf("%w: a Solana signature is 64 bytes in base58", errMalformed)
	}
	if !ed25519.Verify(key, []byte(message), raw) {
		return errBadSignature
	}
	return nil
}

// BindingMessage is the text that binds a wallet to a DID (§2.12).
func BindingMessage(did, nonce string) string {
	return "MolTrust wallet binding\nDID: " + did + "\nNonce: " + nonce
}

// BridgeMessage is the text that links an external DID to a DID (§2.13).
func BridgeMessage(externalDID, did string) string {
	return "DID Bridge: " + externalDID + " -> " + did
}

// ImportMessage is the text that imports a score (§2.14). The score is spelled
// as the number is in the request, such as "0.83".
func ImportMessage(externalDID, did, score string) string {
	return "Score Import: " + externalDID + " -> " + did + " score=" + score
}

func solanaKey(address string) (ed25519.PublicKey, error) {
	key, ok := decodeBase58(address, ed25519.PublicKeySize)
	if !ok {
		return nil, fmt.Errorf("%w: a Solana address is 32 bytes in base58", errMalformed)
	}
	if err := edkey.Check(key); err != nil {
		return nil, fmt.Errorf("%w: %w", errMalformed, err)
	}
	return key, nil
}

func decodeBase58(text string, size int) ([]byte, bool) {
	if len(text) > 2*size { // decoding takes quadratic time
		return nil, false
	}
	raw, err := base58.Decode(text)
	return raw, err == nil && len(raw) == size
}
