// Package multibase reads and writes keys and signatures in base58btc.
package multibase

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"strings"

	"github.com/mr-tron/base58"
)

// keyPrefix is the multicodec header of an Ed25519 public key.
const keyPrefix = "\xed\x01"

// maxLength is ample for a signature, and bounds base58's quadratic decoding.
const maxLength = 128

// Encode returns "z" and the base58btc form of data.
func Encode(data []byte) string { return "z" + base58.Encode(data) }

// Decode reverses Encode.
func Decode(s string) ([]byte, error) {
	digits, ok := strings.CutPrefix(s, "z")
	if !ok || len(s) > maxLength {
		return nil, fmt.Errorf(`is not "z" followed by at most %d base58btc digits`, maxLength-1)
	}
	data, err := base58.Decode(digits)
	if err != nil {
		return nil, errors.New("is not base58btc")
	}
	return data, nil
}

// DecodeSignature decodes an Ed25519 signature.
func DecodeSignature(s string) ([]byte, error) {
	sig, err := Decode(s)
	if err == nil && len(sig) != ed25519.SignatureSize {
		return nil, fmt.Errorf("holds %d bytes, not the %d of an Ed25519 signature", len(sig), ed25519.SignatureSize)
	}
	return sig, err
}

// EncodeKey encodes a public key with its multicodec header.
func EncodeKey(pub ed25519.PublicKey) string { return Encode(append([]byte(keyPrefix), pub...)) }

// CutKeyPrefix strips the multicodec header, and reports whether it was there.
func CutKeyPrefix(data []byte) ([]byte, bool) {
	if len(data) != len(keyPrefix)+ed25519.PublicKeySize {
		return data, false
	}
	return bytes.CutPrefix(data, []byte(keyPrefix))
}
