// Package hosted verifies what the hosted MolTrust service has signed in forms
// that are not the specification's. Begin with [VerifyCredential].
//
// It stands apart so that using it is a choice. No other package accepts these
// forms, nothing issues them, and its results are no artifact.Verified values.
// It checks no revocation, since the service publishes none for credentials.
package hosted

import (
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
	"github.com/molt-go/molt/moltrust/internal/vc"
)

// Form is a way in which the service has signed credentials.
type Form string

// The forms, oldest first.
const (
	// Legacy signs Python's sorted-key JSON.
	Legacy Form = "legacy"
	// Skeleton signs the RFC 8785 form with an empty proofValue in place. A
	// post-quantum proof beside it is not checked.
	Skeleton Form = "skeleton"
	// DataIntegrity is W3C eddsa-jcs-2022.
	DataIntegrity Form = "data-integrity"
	// MoltGuard is a JWS that covers only the subject and the dates.
	MoltGuard Form = "moltguard"
)

// Credential is the signed part of a credential from the hosted service.
type Credential struct {
	Form Form `json:"form"`
	// Signer is the service's DID.
	Signer string `json:"signer"`
	// Issuer is whom the service names as issuer. In an endorsement that is the
	// endorser, who has signed nothing.
	Issuer string `json:"issuer"`
	// Types is empty if the form leaves them unsigned.
	Types []string `json:"types"`
	// Subject is credentialSubject, in RFC 8785 form.
	Subject   json.RawMessage `json:"subject"`
	IssuedAt  time.Time       `json:"issued_at"`
	ExpiresAt time.Time       `json:"expires_at"`
}

// addedLater are the members that the service adds after signing.
func addedLater() []string { return []string{"renew_at", "ipfs_cid", "ipfs_url", "evidence"} }

// VerifyCredential checks that signer, the DID of the service that you trust,
// signed a credential in any [Form], and that it is valid now. The service signs
// as did:web:api.moltrust.ch, and MoltGuard as did:web:moltrust.ch.
func VerifyCredential(ctx context.Context, r did.Resolver, signer string, data []byte, now time.Time) (*Credential, error) {
	// Two forms sign numbers as they are written, which rounding would change.
	o, err := object.ParseExact(data)
	if err != nil {
		return nil, err
	}
	proofs := o.Values(signing.Member)
	if len(proofs) == 0 || len(proofs) > 2 {
		return nil, fault.Malformed(signing.Member, "has %d proofs, not 1 or 2", len(proofs))
	}
	p := o.AsObject(signing.Member, proofs[0])
	c := &Credential{Signer: signer, Issuer: vc.Issuer(o)}
	period := vc.ReadPeriod(o, math.MaxInt64)
	var sig signing.Signature
	if kind := p.String("type"); kind == "JsonWebSignature2020" {
		sig, period = c.readJWS(o, data, period)
	} else {
		c.Types, c.Subject = o.Strings("type"), json.RawMessage(o.Object("credentialSubject").Text())
		switch {
		case kind == signing.DataIntegrityType:
			c.Form, sig = DataIntegrity, signing.Read(o, signing.Member, addedLater()...)
		case p.Has("canonicalizationAlgorithm"):
			object.OneOf(p, "canonicalizationAlgorithm", "JCS")
			c.Form, sig = Skeleton, readHex(p, skeleton(o, proofs))
		default:
			c.Form, sig = Legacy, readHex(o.Object(signing.Member), legacyText(data))
		}
	}
	if err := o.Err(); err != nil {
		return nil, err
	}
	if err := sig.Verify(ctx, withKeyAlias(r), signer, now, time.Time{}); err != nil {
		return nil, err
	}
	if err := period.Check(now); err != nil {
		return nil, err
	}
	c.IssuedAt, c.ExpiresAt = period.From.Time, period.Until.Time
	return c, nil
}

func readHex(p *object.Object, message []byte) signing.Signature {
	object.OneOf(p, "type", signing.ProfileType)
	value, err := hex.DecodeString(p.String("proofValue"))
	if err != nil || len(value) != ed25519.SignatureSize {
		p.Fail("proofValue", "is not an Ed25519 signature in hex")
	}
	return signing.Signature{Member: signing.Member, KeyID: p.String("verificationMethod"), Message: message, Value: value}
}

// skeleton returns the credential with every proofValue emptied.
func skeleton(o *object.Object, proofs []string) []byte {
	blank := make([]string, len(proofs))
	for i, value := range proofs {
		p, err := o.AsObject(signing.Member, value).With("proofValue", "")
		if o.Check(signing.Member, err); err != nil {
			return nil
		}
		blank[i] = p.Text()
	}
	text := strings.Join(blank, ",")
	if strings.HasPrefix(o.Raw(signing.Member), "[") {
		text = "[" + text + "]"
	}
	whole, err := o.With(signing.Member, json.RawMessage(text))
	if o.Check(signing.Member, err); err != nil {
		return nil
	}
	return whole.Without(addedLater()...)
}

// withKeyAlias lets "#key-1", which the oldest credentials name, stand for the
// same key under its later id, in a document that no longer lists both.
func withKeyAlias(r did.Resolver) did.Resolver {
	return did.ResolverFunc(func(ctx context.Context, id string) (*did.Document, error) {
		doc, err := did.Resolve(ctx, r, id)
		if err != nil {
			return nil, err
		}
		find := func(fragment string) int {
			return slices.IndexFunc(doc.Keys, func(k did.Key) bool { return k.ID == id+fragment })
		}
		if i := find("#key-ed25519"); i >= 0 && find("#key-1") < 0 {
			doc = doc.Clone()
			alias := doc.Keys[i]
			alias.ID = id + "#key-1"
			doc.Keys = append(doc.Keys, alias)
		}
		return doc, nil
	})
}

func mismatch(member string) error {
	return fault.New(moltrust.ErrBadSignature, member, "differs from what the JWS signs")
}
