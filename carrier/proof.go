package carrier

import (
	"context"
	"crypto"
	"encoding/base64"
	"fmt"
	"time"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// proofLasts leaves time for a person to hand a proof over.
const proofLasts = 24 * time.Hour

// A KeyProof shows that whoever holds a key wants it enrolled with one carrier.
// It lasts a day, and until it is used it should be kept as private as a password.
//
// The signature is over these lines, joined by LF: KEY_PROOF, 1, the carrier's
// domain, the number, the key and the time.
type KeyProof struct {
	Number    moltnumber.Number      `json:"molt_number"`
	Key       moltprotocol.PublicKey `json:"public_key"`
	IssuedAt  int64                  `json:"issued_at"` // Unix seconds
	Signature string                 `json:"signature"` // unpadded base64url
}

// IssueKeyProof is run by an agent, for [Carrier.EnrollKey] at the carrier with this domain.
func IssueKeyProof(key crypto.Signer, carrierDomain, nation string, now time.Time) (p KeyProof, err error) {
	p.IssuedAt = now.Unix()
	if p.Key, err = moltprotocol.PublicKeyOf(key); err != nil {
		return KeyProof{}, err
	}
	if p.Number, err = moltnumber.Derive(nation, p.Key.Ed25519()); err != nil {
		return KeyProof{}, err
	}
	signature, err := edkey.Sign(key, p.text(carrierDomain))
	if err != nil {
		return KeyProof{}, err
	}
	p.Signature = base64.RawURLEncoding.EncodeToString(signature)
	return p, nil
}

func (p KeyProof) text(domain string) []byte {
	return fmt.Appendf(nil, "KEY_PROOF\n1\n%s\n%s\n%s\n%d", domain, p.Number, p.Key, p.IssuedAt)
}

func (c *Carrier) checkProof(ctx context.Context, p KeyProof) error {
	if !c.usable() {
		return errNotMade
	}
	now, domain := c.cfg.Clock(), c.router.Identity().Domain()
	signature, err := base64.RawURLEncoding.DecodeString(p.Signature)
	switch {
	case p.Number.Verify(p.Key.Ed25519()) != nil:
		return fmt.Errorf("%w: its key does not own its number", ErrBadProof)
	case err != nil || !p.Key.Verify(p.text(domain), signature):
		return fmt.Errorf("%w: its key did not sign it for %s", ErrBadProof, domain)
	case p.IssuedAt < now.Add(-proofLasts).Unix() || p.IssuedAt > now.Add(moltprotocol.Window).Unix():
		return fmt.Errorf("%w: it was not made within the last day", ErrBadProof)
	}
	return c.checkArrival(ctx, p)
}
