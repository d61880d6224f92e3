package aae

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"slices"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/did"
)

// A seal is what has to stay true for a link's signature to count.
type seal struct {
	keyID string
	key   ed25519.PublicKey
	// The link was in date at from, and is before until.
	from, until time.Time
}

// newSeal reads the proof of a credential that has just verified under doc. If
// that fails the seal has no key, and never holds.
func newSeal(credential []byte, doc *did.Document, now, expires time.Time) seal {
	var proof struct {
		KeyID   string    `json:"verificationMethod"`
		Expires time.Time `json:"expires"`
	}
	if strictjson.Unmarshal(strictjson.Member(credential, "proof"), &proof) != nil {
		return seal{}
	}
	key, _ := doc.Key(proof.KeyID, did.Assertion)
	s := seal{keyID: proof.KeyID, key: slices.Clone(key), from: now.Round(0), until: expires}
	if end := proof.Expires; !end.IsZero() && end.Before(expires) {
		s.until = end
	}
	return s
}

// stillSealed reports whether verifying c's signatures again would succeed: every
// link is in date, and every issuer's document still holds the key that signed.
func (v *Verifier) stillSealed(ctx context.Context, c *chain) (bool, error) {
	now := v.config.Clock()
	for i := range c.seals {
		s := &c.seals[i]
		if s.key == nil || now.Before(s.from) || !now.Before(s.until) {
			return false, nil
		}
		doc, err := did.Resolve(ctx, v.config.Resolver, c.links[i].validity().Issuer)
		if err != nil {
			return false, classify(atLink(i, err))
		}
		if key, _ := doc.Key(s.keyID, did.Assertion); !bytes.Equal(key, s.key) {
			return false, nil
		}
	}
	return true, nil
}
