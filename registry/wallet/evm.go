package wallet

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/registry/internal/eth"
)

// maxContractSignature has room for a passkey's signature, or those of many owners.
const maxContractSignature = 8192

// Contracts asks the contract wallets of one chain about their signatures
// (EIP-1271). A *ledger.EVM implements it.
type Contracts interface {
	// CheckSignature reports whether the contract at address takes signature for
	// its own over digest. An error means that it could not be asked.
	CheckSignature(ctx context.Context, address string, digest [32]byte, signature []byte) (bool, error)
}

// ErrUnchecked means that a contract wallet could not be asked. Trying again may help.
var ErrUnchecked = errors.New("wallet: the wallet's chain cannot be asked")

// VerifyWith is [Verify] for a wallet that may be a contract. If the signature
// is not that of a key, it asks contracts, which must be connected to chain. If
// contracts is nil, it is the same as Verify.
//
// A contract's signature is 0x and the hex of at most 8,192 bytes. Its answer can
// change, as when the wallet gets a new owner.
func VerifyWith(ctx context.Context, contracts Contracts, chain Chain, address, message, signature string) error {
	notByKey := Verify(chain, address, message, signature)
	if notByKey == nil || contracts == nil || chain == Solana {
		return notByKey
	}
	address, err := ParseAddress(chain, address)
	if err != nil {
		return err
	}
	var raw eth.Data
	if len(signature) > 2+2*maxContractSignature || raw.UnmarshalText([]byte(signature)) != nil {
		if errors.Is(notByKey, moltrust.ErrBadSignature) { // a key's signature in base58
			return notByKey
		}
		return fmt.Errorf("%w: a signature is 0x and the hex of at most %d bytes", errMalformed, maxContractSignature)
	}
	valid, err := contracts.CheckSignature(ctx, address, personalDigest(message), raw)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnchecked, err)
	}
	if !valid {
		return errBadSignature
	}
	return nil
}

func parseEVMAddress(address string) (string, error) {
	parsed, err := eth.ParseAddress(address)
	if err != nil {
		return "", fmt.Errorf("%w: %w", errMalformed, err)
	}
	return parsed.String(), nil
}

// personalDigest is what personal_sign signs (EIP-191).
func personalDigest(message string) eth.Word {
	return eth.Keccak([]byte("\x19Ethereum Signed Message:\n" + strconv.Itoa(len(message)) + message))
}

func parseEVMSignature(text string) (eth.Signature, error) {
	const size = len(eth.Signature{})
	var raw eth.Data
	ok := len(text) == 2+2*size && raw.UnmarshalText([]byte(text)) == nil
	if !ok {
		raw, ok = decodeBase58(text, size)
	}
	if !ok {
		return eth.Signature{}, fmt.Errorf("%w: an EIP-191 signature is 65 bytes, in hex with 0x or in base58", errMalformed)
	}
	signature := eth.Signature(raw)
	if signature[64] < 2 { // hardware wallets leave out the 27
		signature[64] += 27
	}
	if signature[64] != 27 && signature[64] != 28 {
		return eth.Signature{}, fmt.Errorf("%w: the signature's last byte must be 0, 1, 27 or 28", errMalformed)
	}
	return signature, nil
}

func verifyEVM(address, message, text string) error {
	signature, err := parseEVMSignature(text)
	if err != nil {
		return err
	}
	signer, err := signature.Recover(personalDigest(message))
	if err != nil || signer.String() != address {
		return errBadSignature
	}
	return nil
}
