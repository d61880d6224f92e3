package eth

import (
	"context"
	"errors"
	"fmt"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"
)

// recoveryOffset is added to a signature's last byte outside transactions.
const recoveryOffset = 27

// A Signer is ledger.Signer, which documents it.
type Signer interface {
	Address() string
	SignDigest(ctx context.Context, digest [32]byte) ([]byte, error)
}

// A Signature is r, s, and a last byte of 27 or 28.
type Signature [65]byte

// KeyAddress returns the address of a public key.
func KeyAddress(key *secp256k1.PublicKey) Address {
	return Keccak(key.SerializeUncompressed()[1:]).Address()
}

// Recover returns the wallet that signed digest.
func (s Signature) Recover(digest Word) (Address, error) {
	// No wallet makes a high s (EIP-2), but anyone can derive one from a signature they saw.
	var scalar secp256k1.ModNScalar
	if overflow := scalar.SetByteSlice(s[32:64]); overflow || scalar.IsOverHalfOrder() {
		return Address{}, errors.New("the signature is not in its low form")
	}
	key, _, err := ecdsa.RecoverCompact(append([]byte{s[64]}, s[:64]...), digest[:])
	if err != nil {
		return Address{}, err
	}
	return KeyAddress(key), nil
}

// Sign has signer sign digest, and brings the answer into Ethereum's form. A key
// service gives neither the low s nor the recovery byte that a chain demands.
func Sign(ctx context.Context, signer Signer, digest Word) (Signature, error) {
	wallet, err := ParseAddress(signer.Address())
	if err != nil {
		return Signature{}, err
	}
	raw, err := signer.SignDigest(ctx, digest)
	if err != nil {
		return Signature{}, err
	}
	r, s, err := parseScalars(raw)
	if err != nil {
		return Signature{}, err
	}
	if s.IsOverHalfOrder() {
		s.Negate()
	}
	var signature Signature
	r.PutBytesUnchecked(signature[:32])
	s.PutBytesUnchecked(signature[32:64])
	for parity := range byte(2) {
		signature[64] = recoveryOffset + parity
		if recovered, err := signature.Recover(digest); err == nil && recovered == wallet {
			return signature, nil
		}
	}
	return Signature{}, fmt.Errorf("the signer's signature is not that of %s", wallet)
}

func parseScalars(raw []byte) (r, s secp256k1.ModNScalar, err error) {
	if der, err := ecdsa.ParseDERSignature(raw); err == nil {
		return der.R(), der.S(), nil
	}
	if len(raw) != 64 && len(raw) != 65 {
		return r, s, errors.New("the signer's signature is neither ASN.1 DER nor r and s of 32 bytes each")
	}
	r.SetByteSlice(raw[:32])
	s.SetByteSlice(raw[32:64])
	return r, s, nil
}
