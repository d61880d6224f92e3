// Package artifact issues and verifies MolTrust's signed artifacts.
//
// To verify, begin with [NewVerifier]. [Verifier.VerifyChain] decides whether an
// agent may act for a principal, and there is a method for each kind of
// artifact. Each returns a [Verified] value or an error, whose kind is one of
// the sentinels of package moltrust.
//
// To issue, fill in the claims and call the function for their kind, such as
// [IssueAuthorization]. An interaction proof takes two parties, and begins with
// [ProposeInteraction]. Issuers refuse whatever a verifier would call malformed.
//
// # How an artifact is read
//
// A verifier reads values from the canonical bytes that were signed. Unknown members
// are signed and kept. A duplicate member, a known member in another case, invalid
// UTF-8, more than 64 levels or more than 1 MiB is malformed. An issuer refuses a
// number that RFC 8785 would round. JSON-LD contexts are never fetched or expanded.
//
// The members of a §2.1 proof are unsigned, so they only say which key to try. That
// key must be the issuer's, and be listed in its assertionMethod.
//
// The type of an interaction proof is InteractionProof alone, so that a responder is
// never led to sign something that would also read as a credential.
package artifact

import (
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/vc"
	"github.com/molt-go/molt/moltrust/revocation"
)

// Kind is the type of an artifact.
type Kind string

// The kinds of artifact.
const (
	KindAuthorization Kind = "AuthorizationCredential"
	KindEndorsement   Kind = "SkillEndorsementCredential"
	KindIdentity      Kind = "DeveloperIdentityCredential"
	KindInteraction   Kind = "InteractionProof"
	KindViolation     Kind = "ViolationRecord"
	KindReversal      Kind = "ViolationReversal"
	// KindCredential is a verifiable credential of any other type.
	KindCredential Kind = vc.Type
)

func isSpecific(name string) bool {
	switch Kind(name) {
	case KindAuthorization, KindEndorsement, KindIdentity, KindInteraction, KindViolation, KindReversal:
		return true
	default:
		return false
	}
}

// readKind refuses an artifact of two kinds, which one signature would serve.
func readKind(o *object.Object) Kind {
	var kind Kind
	types := o.Strings("type")
	for _, name := range types {
		if isSpecific(name) {
			if kind != "" {
				o.Fail("type", "names both %s and %s", kind, name)
			}
			kind = Kind(name)
		}
	}
	if kind != "" {
		return kind
	}
	if !slices.Contains(types, vc.Type) {
		o.Fail("type", "names no kind of MolTrust artifact")
	}
	return KindCredential
}

// Verified is an artifact that a [Verifier] accepted, with claims of type T.
// Only a verifier makes one. It speaks for the moment of verification, so keep
// it no longer than you would a revocation answer. The zero value has no claims.
// To store one, use [Verified.JSON], because json.Marshal writes an empty object.
type Verified[T any] struct {
	claims T
	text   string
	checks checks
}

// checks records how an artifact was verified, for its report.
type checks struct {
	kind       Kind
	id         string
	signatures []signedBy
	period     vc.Period
	revocable  bool
	revocation revocation.State
	backdated  bool
}

// Claims returns what the artifact says. Do not change its slices or maps.
func (v Verified[T]) Claims() T { return v.claims }

// JSON returns the signed artifact in RFC 8785 form, unknown members included.
// The members of a §2.1 proof are unsigned, so one artifact has many such forms:
// compare ids, not bytes. It is nil for the zero value.
func (v Verified[T]) JSON() []byte {
	if v.text == "" {
		return nil
	}
	return []byte(v.text)
}

// Artifact is a [Verified] value of any kind. Use a type switch to get its claims.
type Artifact interface {
	JSON() []byte
	Report() Report
	sealed()
}

func (Verified[T]) sealed() {}

// Unverified is what an artifact says about itself. Anyone can write it.
type Unverified struct {
	Kind Kind
	ID   string
}

// Peek reads an artifact's kind and id without verifying anything: to route it,
// or to learn the id of one that you have just issued.
func Peek(data []byte) (Unverified, error) {
	o, err := object.Parse(data)
	if err != nil {
		return Unverified{}, err
	}
	u := Unverified{Kind: readKind(o), ID: o.OptionalString("id")}
	if err := o.Err(); err != nil {
		return Unverified{}, err
	}
	return u, nil
}

// GenerateID returns a random UUID v4, for when you need an artifact's id
// before you issue it.
func GenerateID() string { return uuid.NewString() }

// checkUUID allows one spelling, so that a comparison of ids finds duplicates.
func checkUUID(s string) error {
	if id, err := uuid.Parse(s); err != nil || id.Version() != 4 || id.Variant() != uuid.RFC4122 || id.String() != s {
		return fault.Malformed("", "%.64q is not a UUID v4 in lower case", s)
	}
	return nil
}

// checkCredentialID also allows the URL form that W3C asks for.
func checkCredentialID(s string) error { return checkUUID(strings.TrimPrefix(s, "urn:uuid:")) }
