// Package keyfile reads an Ed25519 key in the forms in which people keep one:
// PEM, DER, JWK, OpenSSH, multibase, Solana's array and raw bytes. No key that
// a peer presents passes through it, and no error repeats any part of a key.
//
// Every form says which half it holds, except 32 bare bytes. A public key that is
// taken for a seed gives a private key that everyone knows, and a seed that is
// taken for a public key gets published. So these are refused, unless the label
// "seed:" or "public:" stands before them or before the name of their file.
package keyfile

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/internal/textfile"
)

// A Key is a sound public key, with its private half if the input had that.
type Key struct {
	Public  ed25519.PublicKey
	Private ed25519.PrivateKey
}

// ErrUnknownForm means that the input does not even resemble a key.
var ErrUnknownForm = errors.New("want PEM, DER, a JWK, an OpenSSH key, a did:key, Solana's array or raw bytes")

// ErrBare means that the input is 32 bytes without a label.
var ErrBare = errors.New(`32 raw bytes can be a private seed or a public key: say which, with "seed:" or "public:" before the key or its file name`)

var (
	errSeveral = errors.New("there is more than one key: keep only the one to use")
	errHalves  = errors.New("the public half does not belong to the private half")
)

const anotherKey = "a key of another algorithm"

func otherAlgorithm(name string) error { return fmt.Errorf("this is %s, not an Ed25519 key", name) }

func encrypted(command string) error {
	return fmt.Errorf("the key is encrypted: make an unencrypted copy with %q", command)
}

// A label says what 32 bare bytes are.
type label string

const (
	noLabel     label = ""
	seedLabel   label = "seed:"
	publicLabel label = "public:"
)

func cutLabel(text string) (label, string) {
	for _, l := range []label{seedLabel, publicLabel} {
		if rest, ok := strings.CutPrefix(text, string(l)); ok {
			return l, rest
		}
	}
	return noLabel, text
}

// Parse reads the one key in data.
func Parse(data []byte) (Key, error) {
	if len(data) > maxBytes {
		return Key{}, errTooLarge
	}
	said, rest := cutLabel(string(data))
	data = []byte(rest)
	text, err := asText(data)
	if err == nil {
		return fromText(text, said)
	}
	key, binaryErr := fromBytes(data, said)
	if errors.Is(binaryErr, ErrUnknownForm) {
		return Key{}, fmt.Errorf("%d bytes are neither DER nor a raw key of 32 or 64, and as text: %w", len(data), err)
	}
	return key, binaryErr
}

// asText decodes data, unless it is binary.
func asText(data []byte) (string, error) {
	decoded, err := textfile.Decode(data)
	if err != nil {
		return "", err
	}
	// A raw key with a zero near its start passes for UTF-16, but not for ASCII in it.
	mayBeRaw := hasRawSize(data) && !bytes.Equal(decoded, data)
	// Copying from a page brings invisible characters along.
	decoded = bytes.Map(func(r rune) rune {
		if unicode.Is(unicode.Cf, r) {
			return -1
		}
		return r
	}, decoded)
	if bytes.Contains(decoded, []byte(pemBegin)) { // anything may stand around the block
		return string(decoded), nil
	}
	for _, r := range string(decoded) {
		if !unicode.IsSpace(r) && (unicode.IsControl(r) || mayBeRaw && r > unicode.MaxASCII) {
			return "", errors.New("it has characters that no key has")
		}
	}
	return string(decoded), nil
}

// fromBytes reads the forms that are not text.
func fromBytes(data []byte, said label) (Key, error) {
	if hasRawSize(data) {
		return fromRaw(data, said)
	}
	if !resemblesDER(data) {
		return Key{}, ErrUnknownForm
	}
	return fromDER(data)
}

func hasRawSize(data []byte) bool {
	return len(data) == ed25519.SeedSize || len(data) == ed25519.PrivateKeySize
}

// fromRaw reads 32 bare bytes, or the seed and public key that libsodium, Go and Solana join into 64.
func fromRaw(data []byte, said label) (Key, error) {
	switch {
	case len(data) == ed25519.PrivateKeySize:
		key, err := fromPair(data[:ed25519.SeedSize], data[ed25519.SeedSize:])
		if err != nil {
			return Key{}, fmt.Errorf("64 bytes should be a seed and its public key, but %w", err)
		}
		return key, nil
	case len(data) != ed25519.SeedSize:
		return Key{}, fmt.Errorf("a raw key has 32 or 64 bytes, not %d", len(data))
	case said == seedLabel:
		return fromSeed(data)
	case said == publicLabel:
		return fromPublic(data)
	}
	return Key{}, ErrBare
}

func fromPublic(public []byte) (Key, error) {
	if err := edkey.Check(public); err != nil {
		return Key{}, err
	}
	return Key{Public: bytes.Clone(public)}, nil
}

func fromSeed(seed []byte) (Key, error) {
	if len(seed) != ed25519.SeedSize {
		return Key{}, fmt.Errorf("the seed of an Ed25519 key has %d bytes, not %d", ed25519.SeedSize, len(seed))
	}
	private := ed25519.NewKeyFromSeed(seed)
	return Key{Public: private.Public().(ed25519.PublicKey), Private: private}, nil
}

// fromPair is fromSeed for a form that also states the public key.
func fromPair(seed, public []byte) (Key, error) {
	key, err := fromSeed(seed)
	if err == nil && !bytes.Equal(key.Public, public) {
		return Key{}, errHalves
	}
	return key, err
}
