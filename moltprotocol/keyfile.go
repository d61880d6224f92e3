package moltprotocol

import (
	"encoding/pem"
	"fmt"

	"github.com/molt-go/molt/internal/edkey/keyfile"
	"github.com/molt-go/molt/internal/textfile"
)

// ParsePrivateKey reads a key that a person saved or put in an environment
// variable: PKCS #8 as PEM, DER or base64, a JWK, an unencrypted OpenSSH key,
// Solana's array, or the 64 bytes of a seed and its public key, raw or as text.
// PEM may have lost its line ends. Its errors never repeat the input.
//
// 32 bare bytes could as well be a public key, so they are read as a seed only
// if "seed:" stands before them.
func ParsePrivateKey(data []byte) (PrivateKey, error) {
	key, err := keyfile.Parse(data)
	if err != nil {
		return PrivateKey{}, fmt.Errorf("%w private key: %w", ErrMalformed, err)
	}
	if key.Private == nil {
		return PrivateKey{}, fmt.Errorf("%w private key: this is a public key", ErrMalformed)
	}
	return NewPrivateKey(key.Private)
}

// LoadPrivateKey is [ParsePrivateKey] for a file. For one that holds a bare
// seed, put "seed:" before path.
func LoadPrivateKey(path string) (PrivateKey, error) {
	return loadKey(path, ParsePrivateKey)
}

// LoadPublicKey reads a file that [LoadPrivateKey] would, or one with a public
// key: SPKI as PEM, DER or base64, a JWK, an ssh-ed25519 line, a did:key or its
// multibase. For a file with the 32 bare bytes of a public key, put "public:" before path.
func LoadPublicKey(path string) (PublicKey, error) {
	return loadKey(path, func(data []byte) (PublicKey, error) {
		key, err := keyfile.Parse(data)
		if err != nil {
			return PublicKey{}, fmt.Errorf("%w key: %w", ErrMalformed, err)
		}
		return NewPublicKey(key.Public)
	})
}

func loadKey[K any](path string, parse func([]byte) (K, error)) (key K, err error) {
	data, err := keyfile.Read(path)
	if err != nil {
		return key, err
	}
	if key, err = parse(data); err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return key, err
}

// Save writes the key as PEM to a new file with mode 0600. It never overwrites.
func (k PrivateKey) Save(path string) error {
	if k.IsZero() {
		return ErrNoKey
	}
	return textfile.Create(path, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: k.der()}))
}
