package ledger

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"

	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/registry/internal/eth"
)

// A Signer holds a wallet's secp256k1 key. [Key] is one, and a key management
// service or hardware module can be another.
type Signer interface {
	// Address is the wallet: 0x and 40 hex digits.
	Address() string
	// SignDigest signs the 32 bytes as they are, without hashing them. The
	// signature is in ASN.1 DER, or r and s of 32 bytes each. It needs neither a
	// low s nor a recovery byte, and is checked against Address before it is used.
	SignDigest(ctx context.Context, digest [32]byte) ([]byte, error)
}

// A Key is a [Signer] in memory. Printing, logging or marshalling it never shows the secret.
type Key struct {
	address string
	secret  func() *secp256k1.PrivateKey // a closure, so that fmt cannot reach it
}

func newKey(secret *secp256k1.PrivateKey) *Key {
	return &Key{eth.KeyAddress(secret.PubKey()).String(), func() *secp256k1.PrivateKey { return secret }}
}

// GenerateKey makes the key of a new wallet.
func GenerateKey() (*Key, error) {
	secret, err := secp256k1.GeneratePrivateKey()
	if err != nil {
		return nil, wrap(err)
	}
	return newKey(secret), nil
}

// ParseKey reads 64 hex digits, with or without 0x, as wallets export them. Its
// errors never repeat the text.
func ParseKey(text []byte) (*Key, error) {
	text, err := textfile.Decode(text)
	if err != nil {
		return nil, wrap(err)
	}
	text = bytes.ToLower(bytes.Trim(bytes.TrimSpace(text), `"'`))
	if bytes.HasPrefix(text, []byte("{")) {
		return nil, errors.New("ledger: this is JSON, such as an encrypted keystore; export the key as 64 hex digits")
	}
	raw, err := hex.AppendDecode(nil, bytes.TrimPrefix(text, []byte("0x")))
	if err != nil || len(raw) != secp256k1.PrivKeyBytesLen {
		return nil, errors.New("ledger: a wallet's key is 64 hex digits, with or without 0x")
	}
	var scalar secp256k1.ModNScalar
	if overflow := scalar.SetByteSlice(raw); overflow || scalar.IsZero() {
		return nil, errors.New("ledger: the key is zero, or too large for secp256k1")
	}
	return newKey(secp256k1.NewPrivateKey(&scalar)), nil
}

var pastedKey = regexp.MustCompile(`^\W*(0[xX])?[0-9a-fA-F]{60,}\W*$`)

// LoadKey is [ParseKey] for a file.
func LoadKey(path string) (*Key, error) {
	if pastedKey.MatchString(path) { // the error of a missing file would repeat it
		return nil, errors.New("ledger: that looks like a key itself; put it in a file, and name the file")
	}
	text, err := textfile.Read(path, 64<<10)
	if err != nil {
		return nil, wrap(err)
	}
	key, err := ParseKey(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

var errNoKey = errors.New("ledger: use a Key from GenerateKey, ParseKey or LoadKey")

// Save writes the key to a new file that only its owner can read.
func (k *Key) Save(path string) error {
	if k.Address() == "" {
		return errNoKey
	}
	return wrap(textfile.Create(path, fmt.Appendf(nil, "0x%x\n", k.secret().Serialize())))
}

// Address returns the wallet's address, with its EIP-55 checksum.
func (k *Key) Address() string {
	if k == nil {
		return ""
	}
	return k.address
}

// SignDigest implements [Signer].
func (k *Key) SignDigest(_ context.Context, digest [32]byte) ([]byte, error) {
	if k.Address() == "" {
		return nil, errNoKey
	}
	return ecdsa.Sign(k.secret(), digest[:]).Serialize(), nil
}
