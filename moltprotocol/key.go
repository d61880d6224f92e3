package moltprotocol

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io"
	"strings"

	"github.com/molt-go/molt/internal/edkey"
)

// A PublicKey is an Ed25519 key that is safe to verify with. Keys compare with
// ==. The zero PublicKey verifies nothing.
type PublicKey struct{ point [ed25519.PublicKeySize]byte }

// NewPublicKey refuses a key of the wrong length or of small order.
func NewPublicKey(key ed25519.PublicKey) (PublicKey, error) {
	if err := edkey.Check(key); err != nil {
		return PublicKey{}, fmt.Errorf("%w public key: %w", ErrMalformed, err)
	}
	return PublicKey{[ed25519.PublicKeySize]byte(key)}, nil
}

// PublicKeyOf returns the key that verifies signer's signatures.
func PublicKeyOf(signer crypto.Signer) (PublicKey, error) {
	key, err := edkey.Public(signer)
	if err != nil {
		return PublicKey{}, fmt.Errorf("%w: %w", ErrNoKey, err)
	}
	return NewPublicKey(key)
}

// ParsePublicKey reads SPKI DER in unpadded base64url, the one form that the
// protocol sends. [LoadPublicKey] also reads the forms that people save.
func ParsePublicKey(text string) (PublicKey, error) {
	var der [len(edkey.SPKIPrefix) + ed25519.PublicKeySize]byte
	if err := edkey.DecodeExact(der[:], text); err != nil {
		return PublicKey{}, fmt.Errorf("%w public key: want Ed25519 SPKI DER, starting MCow: %w", ErrMalformed, err)
	}
	point, ok := strings.CutPrefix(string(der[:]), edkey.SPKIPrefix)
	if !ok {
		return PublicKey{}, fmt.Errorf("%w public key: not Ed25519 SPKI DER", ErrMalformed)
	}
	return NewPublicKey([]byte(point))
}

// IsZero reports whether k is the zero PublicKey.
func (k PublicKey) IsZero() bool { return k == PublicKey{} }

// Ed25519 returns the key in the standard library's form, or nil for the zero key.
func (k PublicKey) Ed25519() ed25519.PublicKey {
	if k.IsZero() {
		return nil
	}
	return k.point[:]
}

// Verify reports whether signature is k's signature of message.
func (k PublicKey) Verify(message, signature []byte) bool {
	return !k.IsZero() && ed25519.Verify(k.point[:], message, signature)
}

// String returns what [ParsePublicKey] reads, or "" for the zero key.
func (k PublicKey) String() string {
	if k.IsZero() {
		return ""
	}
	return edkey.Text(k.point[:])
}

// MarshalText returns [PublicKey.String].
func (k PublicKey) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText is [ParsePublicKey], except that empty text gives the zero key.
func (k *PublicKey) UnmarshalText(text []byte) (err error) {
	if len(text) == 0 {
		*k = PublicKey{}
		return nil
	}
	*k, err = ParsePublicKey(string(text))
	return err
}

// pkcs8Prefix is the DER that precedes the seed of an Ed25519 private key.
const pkcs8Prefix = "\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20"

// A PrivateKey is an Ed25519 key and a [crypto.Signer]. Printing, logging or
// encoding one shows nothing secret; only Reveal and Save let the secret out.
type PrivateKey struct {
	// A closure, because fmt looks inside every other kind of unexported field.
	secret func() ed25519.PrivateKey
}

// GenerateKey returns a new random key.
func GenerateKey() PrivateKey {
	seed := make([]byte, ed25519.SeedSize)
	_, _ = rand.Read(seed) // never fails
	return keyFromSeed(seed)
}

// NewPrivateKey wraps a key of the standard library.
func NewPrivateKey(key ed25519.PrivateKey) (PrivateKey, error) {
	if len(key) != ed25519.PrivateKeySize {
		return PrivateKey{}, fmt.Errorf("%w private key: %d bytes, not %d", ErrMalformed, len(key), ed25519.PrivateKeySize)
	}
	return keyFromSeed(key.Seed()), nil
}

func keyFromSeed(seed []byte) PrivateKey {
	key := ed25519.NewKeyFromSeed(seed)
	return PrivateKey{func() ed25519.PrivateKey { return key }}
}

// IsZero reports whether k is the zero PrivateKey, which signs nothing.
func (k PrivateKey) IsZero() bool { return k.secret == nil }

// PublicKey returns the public half of k.
func (k PrivateKey) PublicKey() PublicKey {
	if k.IsZero() {
		return PublicKey{}
	}
	return PublicKey{[ed25519.PublicKeySize]byte(k.secret()[ed25519.SeedSize:])}
}

// Public returns an [ed25519.PublicKey], or nil for the zero key.
func (k PrivateKey) Public() crypto.PublicKey {
	if k.IsZero() {
		return nil
	}
	return k.secret().Public()
}

// Sign signs as [ed25519.PrivateKey.Sign] does. Nil opts mean pure Ed25519.
func (k PrivateKey) Sign(random io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
	if k.IsZero() {
		return nil, ErrNoKey
	}
	if opts == nil {
		opts = crypto.Hash(0)
	}
	return k.secret().Sign(random, message, opts)
}

// Reveal returns the secret as PKCS #8 DER in unpadded base64url, or "" for the zero key.
func (k PrivateKey) Reveal() string { return base64.RawURLEncoding.EncodeToString(k.der()) }

func (k PrivateKey) der() []byte {
	if k.IsZero() {
		return nil
	}
	return append([]byte(pkcs8Prefix), k.secret().Seed()...)
}

// String names the key by its public half.
func (k PrivateKey) String() string { return "PrivateKey(" + k.PublicKey().String() + ")" }

// MarshalText returns [PrivateKey.String], which holds no secret.
func (k PrivateKey) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText is [ParsePrivateKey], for keys in configuration files.
func (k *PrivateKey) UnmarshalText(text []byte) (err error) {
	*k, err = ParsePrivateKey(text)
	return err
}
