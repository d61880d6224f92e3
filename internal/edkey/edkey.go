// Package edkey holds the checks around the standard library's Ed25519.
// ed25519.Verify panics on a key of the wrong length, and under a small-order
// key one signature fits many messages, so every parsed key passes [Check].
package edkey

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"reflect"
)

// smallOrder lists the y coordinates of the eight points of small order, and the
// two that can also be written with the field's prime added.
var smallOrder = func() map[[32]byte]bool {
	set := map[[32]byte]bool{}
	for _, y := range []string{
		"0000000000000000000000000000000000000000000000000000000000000000", // order 4
		"0100000000000000000000000000000000000000000000000000000000000000", // order 1
		"26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05", // order 8
		"c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a", // order 8
		"ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f", // order 2
		"edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f", // p
		"eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f", // p + 1
	} {
		b, _ := hex.DecodeString(y)
		set[[32]byte(b)] = true
	}
	return set
}()

// Check refuses a public key of the wrong length, and every encoding of a point
// of small order.
func Check(public []byte) error {
	if len(public) != ed25519.PublicKeySize {
		return fmt.Errorf("an Ed25519 public key has %d bytes, not %d", ed25519.PublicKeySize, len(public))
	}
	y := [32]byte(public)
	y[31] &= 0x7f // the sign of x
	if smallOrder[y] {
		return errors.New("the Ed25519 public key is a point of small order, for which anyone can sign")
	}
	return nil
}

// Public returns the signer's key, if it is a sound Ed25519 key.
func Public(signer crypto.Signer) (ed25519.PublicKey, error) {
	if v := reflect.ValueOf(signer); !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil() {
		return nil, errors.New("no signing key")
	}
	if private, ok := signer.(ed25519.PrivateKey); ok && len(private) != ed25519.PrivateKeySize {
		return nil, fmt.Errorf("an Ed25519 private key has %d bytes, not %d", ed25519.PrivateKeySize, len(private))
	}
	switch public := signer.Public().(type) {
	case nil:
		return nil, errors.New("no signing key")
	case ed25519.PublicKey:
		if err := Check(public); err != nil {
			return nil, err
		}
		return public, nil
	default:
		return nil, fmt.Errorf("the signing key is a %T, not Ed25519", public)
	}
}

// Sign signs message with pure Ed25519.
func Sign(signer crypto.Signer, message []byte) ([]byte, error) {
	if _, err := Public(signer); err != nil {
		return nil, err
	}
	signature, err := signer.Sign(rand.Reader, message, crypto.Hash(0))
	if err != nil {
		return nil, fmt.Errorf("signing: %w", err)
	}
	if len(signature) != ed25519.SignatureSize {
		return nil, fmt.Errorf("the signer returned %d bytes, not an Ed25519 signature", len(signature))
	}
	return signature, nil
}
