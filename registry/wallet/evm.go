package wallet

import (
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"
	"golang.org/x/crypto/sha3"
)

const (
	evmAddressSize   = 20
	evmSignatureSize = 65 // r, s, v
)

func keccak(data []byte) []byte {
	h := sha3.NewLegacyKeccak256()
	h.Write(data)
	return h.Sum(nil)
}

// checksummed spells an address as EIP-55 does.
func checksummed(address []byte) string {
	digits := []byte(hex.EncodeToString(address))
	hash := keccak(digits)
	for i, c := range digits {
		if c >= 'a' && hash[i/2]&(0x80>>(i%2*4)) != 0 {
			digits[i] = c - 'a' + 'A'
		}
	}
	return "0x" + string(digits)
}

func decodeHex(text string, size int) ([]byte, bool) {
	digits, ok := strings.CutPrefix(text, "0x")
	if !ok || len(digits) != 2*size {
		return nil, false
	}
	raw, err := hex.DecodeString(digits)
	return raw, err == nil
}

func parseEVMAddress(address string) (string, error) {
	raw, ok := decodeHex(address, evmAddressSize)
	if !ok {
		return "", fmt.Errorf("%w: an Ethereum or Base address is 0x and 40 hex digits", errMalformed)
	}
	canonical, digits := checksummed(raw), address[2:]
	if address != canonical && digits != strings.ToLower(digits) && digits != strings.ToUpper(digits) {
		return "", fmt.Errorf("%w: the address fails its EIP-55 checksum", errMalformed)
	}
	return canonical, nil
}

func verifyEVM(address, message, signature string) error {
	raw, ok := decodeHex(signature, evmSignatureSize)
	if !ok {
		raw, ok = decodeBase58(signature, evmSignatureSize)
	}
	if !ok {
		return fmt.Errorf("%w: an EIP-191 signature is 65 bytes, in hex with 0x or in base58", errMalformed)
	}
	v := raw[64]
	if v < 2 { // hardware wallets leave out the 27
		v += 27
	}
	if v != 27 && v != 28 {
		return fmt.Errorf("%w: the signature's last byte must be 0, 1, 27 or 28", errMalformed)
	}
	// No wallet makes a high s (EIP-2), but anyone can derive one from a signature they saw.
	var s secp256k1.ModNScalar
	if overflow := s.SetByteSlice(raw[32:64]); overflow || s.IsOverHalfOrder() {
		return errBadSignature
	}
	digest := keccak([]byte("\x19Ethereum Signed Message:\n" + strconv.Itoa(len(message)) + message))
	key, _, err := ecdsa.RecoverCompact(append([]byte{v}, raw[:64]...), digest)
	if err != nil || checksummed(keccak(key.SerializeUncompressed()[1:])[12:]) != address {
		return errBadSignature
	}
	return nil
}
