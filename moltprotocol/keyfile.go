package moltprotocol

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/internal/textfile"
)

const maxKeyFileBytes = 64 << 10

// ParsePrivateKey reads PKCS #8, as PEM or as base64url, from text that an
// editor may have saved. Its errors never repeat the input.
func ParsePrivateKey(data []byte) (PrivateKey, error) {
	der, err := keyDER(data)
	if err != nil {
		return PrivateKey{}, fmt.Errorf("%w private key: %w", ErrMalformed, err)
	}
	return privateFromDER(der)
}

func privateFromDER(der []byte) (PrivateKey, error) {
	if strings.HasPrefix(string(der), edkey.SPKIPrefix) {
		return PrivateKey{}, fmt.Errorf("%w private key: this is a public key", ErrMalformed)
	}
	parsed, _ := x509.ParsePKCS8PrivateKey(der) // its error could quote the secret
	key, ok := parsed.(ed25519.PrivateKey)
	if !ok {
		return PrivateKey{}, fmt.Errorf("%w private key: not an Ed25519 key in PKCS #8", ErrMalformed)
	}
	return NewPrivateKey(key)
}

// LoadPrivateKey is [ParsePrivateKey] for a file.
func LoadPrivateKey(path string) (PrivateKey, error) {
	return loadKey(path, ParsePrivateKey)
}

// LoadPublicKey reads a file that holds a public or a private key, as PEM or as base64url.
func LoadPublicKey(path string) (PublicKey, error) {
	return loadKey(path, func(data []byte) (PublicKey, error) {
		der, err := keyDER(data)
		if err != nil {
			return PublicKey{}, fmt.Errorf("%w key: %w", ErrMalformed, err)
		}
		if point, ok := strings.CutPrefix(string(der), edkey.SPKIPrefix); ok {
			return NewPublicKey([]byte(point))
		}
		private, err := privateFromDER(der)
		return private.PublicKey(), err
	})
}

func loadKey[K any](path string, parse func([]byte) (K, error)) (key K, err error) {
	data, err := textfile.Read(path, maxKeyFileBytes)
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

func keyDER(data []byte) ([]byte, error) {
	data, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	// Package pem allows no indentation or blank line.
	var lines []string
	for _, line := range strings.FieldsFunc(string(data), func(r rune) bool { return r == '\n' || r == '\r' }) {
		line = strings.TrimSpace(line)
		if line != "" {
			lines = append(lines, line)
		}
	}
	text := strings.Join(lines, "\n")
	if !strings.Contains(text, "-----BEGIN") {
		der, err := base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_", "=", "").Replace(text))
		if err != nil || len(der) == 0 {
			return nil, errors.New("want PEM, or DER in base64url")
		}
		return der, nil
	}
	block, rest := pem.Decode([]byte(text + "\n"))
	switch {
	case block == nil:
		return nil, errors.New("the PEM block is damaged")
	case strings.Contains(string(rest), "-----BEGIN"):
		return nil, errors.New("there is more than one PEM block")
	case block.Type != "PRIVATE KEY" && block.Type != "PUBLIC KEY":
		return nil, fmt.Errorf("the PEM type is %.40q; want an unencrypted PRIVATE KEY or a PUBLIC KEY", block.Type)
	}
	return block.Bytes, nil
}
