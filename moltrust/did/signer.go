package did

import (
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/internal/edkey/keyfile"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/fault"
)

// Signer is a private key together with the id that it has in a DID document.
// It is a [crypto.Signer], and never shows the key.
type Signer struct {
	keyID string
	pub   ed25519.PublicKey
	// A closure, so that no amount of reflection in fmt or slog reaches the key.
	sign func(message []byte) ([]byte, error)
}

// NewSigner joins an Ed25519 key, which may live in a KMS, to a DID. id is
//
//   - empty, for the did:moltrust identifier that derives from the key;
//   - a DID, for its first key: "#keys-1", or the one key of a did:key;
//   - or "DID#fragment", as after a rotation.
func NewSigner(key crypto.Signer, id string) (*Signer, error) {
	pub, err := edkey.Public(key)
	if err != nil {
		return nil, fault.At("", err)
	}
	if id == "" {
		if id, err = Derive(pub); err != nil {
			return nil, err
		}
	}
	keyID := firstKeyID(id)
	if id, err = splitKeyID(keyID); err != nil {
		return nil, err
	}
	if own, _ := FromKey(pub); strings.HasPrefix(id, keyPrefix) && keyID != firstKeyID(own) {
		return nil, fault.Malformed("", "%s is not this key, which is %s", keyID, own)
	}
	return &Signer{keyID, slices.Clone(pub), func(message []byte) ([]byte, error) { return edkey.Sign(key, message) }}, nil
}

// LoadSigner is [NewSigner] for a private key in a file: PKCS #8 as PEM or DER,
// a JWK, an unencrypted OpenSSH key, Solana's array, or the 64 bytes of a seed and
// its public key. 32 bare bytes could as well be a public key, so they are read as
// a seed only if "seed:" stands before path.
func LoadSigner(path, id string) (*Signer, error) {
	data, err := keyfile.Read(path)
	if err != nil {
		return nil, err
	}
	key, err := keyfile.Parse(data)
	if err != nil {
		return nil, fault.Malformed("", "%s: %w", path, err)
	}
	if key.Private == nil {
		return nil, fault.Malformed("", "%s: this is a public key, which cannot sign", path)
	}
	return NewSigner(key.Private, id)
}

// GenerateSigner returns a signer with a new key and its did:moltrust
// identifier. The key cannot be saved, which suits tests and short-lived
// sub-agents; for a lasting identity use [NewSigner] or [LoadSigner].
func GenerateSigner() (*Signer, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	return NewSigner(key, "")
}

// DID returns the signer's DID.
func (s *Signer) DID() string {
	id, _, _ := strings.Cut(s.KeyID(), "#")
	return id
}

// KeyID returns the id of the signer's verification method, "DID#fragment".
func (s *Signer) KeyID() string {
	if s == nil {
		return ""
	}
	return s.keyID
}

// String returns the key's id.
func (s *Signer) String() string { return s.KeyID() }

// Document returns a new DID document that holds this key alone.
func (s *Signer) Document() *Document {
	if s.KeyID() == "" {
		return nil
	}
	return &Document{ID: s.DID(), Keys: []Key{newKey(s.keyID, s.pub)}}
}

// Public returns the [ed25519.PublicKey].
func (s *Signer) Public() crypto.PublicKey {
	if s == nil {
		return ed25519.PublicKey(nil)
	}
	return slices.Clone(s.pub)
}

// Sign signs a whole message with pure Ed25519. Never pass it bytes that
// someone else chose: they could be an artifact in the signer's name.
func (s *Signer) Sign(_ io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
	if s == nil || s.sign == nil {
		return nil, errors.New("the signer has no key: make it with did.NewSigner")
	}
	if o, ok := opts.(*ed25519.Options); ok && o != nil && (o.Context != "" || o.Hash != 0) || !ok && opts != nil && opts.HashFunc() != 0 {
		return nil, errors.New("only pure Ed25519 is supported")
	}
	return s.sign(message)
}

// SignRotation authorizes a registry to replace the signer's key with next. It
// returns the base64url signature of the DID method's rotate-key request.
func (s *Signer) SignRotation(next ed25519.PublicKey) (string, error) {
	if err := edkey.Check(next); err != nil {
		return "", fault.At("", err)
	}
	current, _ := s.Public().(ed25519.PublicKey)
	sig, err := s.Sign(nil, rotationMessage(s.DID(), current, next), nil)
	return base64.RawURLEncoding.EncodeToString(sig), err
}

// VerifyRotation checks that an authentication key in force made signature with
// [Signer.SignRotation]. Call it before [Document.Rotate] on another's behalf.
func (d *Document) VerifyRotation(next ed25519.PublicKey, signature string) error {
	sig, err := base64.RawURLEncoding.Strict().DecodeString(signature)
	if err != nil || len(sig) != ed25519.SignatureSize {
		return fault.Malformed("signature", "is not an Ed25519 signature in unpadded base64url")
	}
	if !d.signedBy(Authentication, sig, func(current ed25519.PublicKey) []byte { return rotationMessage(d.ID, current, next) }) {
		return fault.New(moltrust.ErrBadSignature, "signature", "no authentication key in force signed this rotation")
	}
	return nil
}

func rotationMessage(id string, current, next ed25519.PublicKey) []byte {
	return fmt.Appendf(nil, "moltrust-rotate-key/v1\n%s\n%x\n%x", id, []byte(current), []byte(next))
}

// maxKeysTried bounds the work for a signature that does not name its key.
const maxKeysTried = 16

// signedBy reports whether one of the keys in force made sig.
func (d *Document) signedBy(purpose Purpose, sig []byte, message func(ed25519.PublicKey) []byte) bool {
	if d == nil {
		return false
	}
	tried := 0
	for _, key := range d.Keys {
		if key.revoked() || !slices.Contains(key.Purposes, purpose) {
			continue
		}
		if pub, err := d.Key(key.ID, purpose); err == nil && ed25519.Verify(pub, message(pub), sig) {
			return true
		}
		if tried++; tried == maxKeysTried {
			break
		}
	}
	return false
}
