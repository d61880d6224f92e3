// Package signing is the one path by which every artifact is signed and verified.
package signing

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/multibase"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/vc"
)

const (
	// Member is where a proof stands unless its artifact says otherwise.
	Member = "proof"
	// ProfileType is the type of the §2.1 proof.
	ProfileType = "Ed25519Signature2020"
	// DataIntegrityType is the type of an eddsa-jcs-2022 proof.
	DataIntegrityType = "DataIntegrityProof"

	cryptosuite = "eddsa-jcs-2022"
)

// Sign returns o with a proof added under member.
func Sign(signer *did.Signer, o *object.Object, member string, dataIntegrity bool, created time.Time) ([]byte, error) {
	if o.Raw(member) != "" {
		o.Fail(member, "is present already")
	}
	proof := map[string]any{
		"type": ProfileType, "created": object.FormatTime(created.Truncate(time.Second)),
		"verificationMethod": signer.KeyID(), "proofPurpose": string(did.Assertion),
	}
	message := []byte(o.Text())
	if dataIntegrity {
		proof["type"], proof["cryptosuite"] = DataIntegrityType, cryptosuite
		if o.Has("@context") {
			proof["@context"] = json.RawMessage(o.Raw("@context"))
		}
		options, err := object.Build(proof)
		if err != nil {
			return nil, err
		}
		message = hashes([]byte(options.Text()), message)
	}
	if err := o.Err(); err != nil {
		return nil, err
	}
	sig, err := signer.Sign(nil, message, nil)
	if err != nil {
		return nil, err
	}
	proof["proofValue"] = multibase.Encode(sig)
	signed, err := o.With(member, proof)
	if err != nil {
		return nil, err
	}
	return []byte(signed.Text()), nil
}

// hashes is what eddsa-jcs-2022 signs.
func hashes(options, payload []byte) []byte {
	first, second := sha256.Sum256(options), sha256.Sum256(payload)
	return append(first[:], second[:]...)
}

// Signature is a proof that has been read but not verified.
type Signature struct {
	// Member is the path of the proof, for errors.
	Member string
	KeyID  string
	// Message is what was signed.
	Message, Value []byte
	// Expires is nil unless the proof has a signed end of its own.
	Expires *time.Time
}

// Read reads the proof under member, which covers the rest of o without the
// members in unsigned. A fault goes to o.Err.
func Read(o *object.Object, member string, unsigned ...string) Signature {
	p := o.Object(member)
	s := Signature{Member: member, Message: o.Without(append(unsigned, member)...)}
	if object.OneOf(p, "type", ProfileType, DataIntegrityType) == DataIntegrityType {
		object.OneOf(p, "cryptosuite", cryptosuite)
		object.OneOf(p, "proofPurpose", did.Assertion)
		p.OptionalTime("created")
		if p.Has("expires") {
			expires := p.Time("expires")
			s.Expires = &expires
		}
		// W3C lets contexts be appended after signing. §2.1 lets nothing be.
		if p.Has("@context") && p.Raw("@context") != o.Raw("@context") {
			p.Fail("@context", "differs from the document's")
		}
		for _, name := range []string{"domain", "challenge", "previousProof"} {
			if p.Has(name) {
				p.Fail(name, "restricts the proof in a way that is not supported")
			}
		}
		s.Message = hashes(p.Without("proofValue"), s.Message)
	} else if p.Has("proofPurpose") {
		object.OneOf(p, "proofPurpose", did.Assertion)
	}
	s.KeyID = p.String("verificationMethod")
	var err error
	s.Value, err = multibase.DecodeSignature(p.String("proofValue"))
	p.Check("proofValue", err)
	return s
}

// Limit returns p, ended early if the proof has an earlier end of its own.
func (s Signature) Limit(p vc.Period) vc.Period {
	if s.Expires != nil && (p.Until.Member == "" || s.Expires.Before(p.Until.Time)) {
		p.Until = vc.Date{Time: *s.Expires, Member: s.Member + ".expires"}
	}
	return p
}

var errMismatch = errors.New("the signature does not match")

// Verify checks that an assertion key of the DID signer made the signature. The
// proof only says which of that DID's keys to try. received is as for
// [did.Document.KeyAt].
func (s Signature) Verify(ctx context.Context, r did.Resolver, signer string, now, received time.Time) error {
	if owner, _, _ := strings.Cut(s.KeyID, "#"); owner != "" && owner != signer {
		return fault.New(moltrust.ErrBadSignature, s.Member+".verificationMethod", "%.200q is not a key of %.200q", s.KeyID, signer)
	}
	err := did.Verify(ctx, r, signer, func(doc *did.Document) error {
		pub, err := doc.KeyAt(s.KeyID, did.Assertion, received)
		if err == nil && !ed25519.Verify(pub, s.Message, s.Value) {
			return errMismatch
		}
		return err
	})
	if errors.Is(err, errMismatch) {
		return fault.New(moltrust.ErrBadSignature, s.Member+".proofValue", "does not match the signed members under key %s", s.KeyID)
	} else if err != nil {
		return fault.At(s.Member+".verificationMethod", err)
	}
	if s.Expires != nil && !now.Before(*s.Expires) {
		return fault.New(moltrust.ErrExpired, s.Member+".expires", "the proof ended at %s", object.FormatTime(*s.Expires))
	}
	return nil
}
