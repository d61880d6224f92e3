package artifact

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
	"github.com/molt-go/molt/moltrust/internal/vc"
	"github.com/molt-go/molt/moltrust/revocation"
)

const identityLevel = "tier0_kyc"

// Identity is the claims of a Tier 0 credential (§2.9): an accredited provider
// has verified who is behind a DID. It has no room for personal data. The
// fields that it shares with [Authorization] mean the same.
type Identity struct {
	ID, Issuer, Subject string
	// Provider is the provider's name for people to read.
	Provider string
	// Jurisdiction is an ISO 3166-1 alpha-2 code, such as "CH".
	Jurisdiction string
	// VerifiedAt is when the provider checked. It is required.
	VerifiedAt time.Time
	// IssuedAt is now if zero. ExpiresAt is at most 365 days after it and after
	// VerifiedAt, and is that if zero. Once verified, it is the earlier of the
	// credential's end and the subject's validUntil.
	IssuedAt, ExpiresAt time.Time
	// Status is required.
	Status revocation.Location
}

var identitySchema = schema[Identity]{
	kind:   KindIdentity,
	claims: readIdentity,
	proofs: func(o *object.Object, id Identity, _ *Config) []signedBy { return issuerProof(o, id.Issuer) },
}

func readIdentity(o *object.Object) (Identity, terms) {
	requireW3C(o)
	h, t := readHeader(o, maxIssuedLife, checkCredentialID)
	if h.status == (revocation.Location{}) {
		o.Fail(statusMember, "is missing")
	}
	s := o.Object(subjectMember)
	object.OneOf(s, "verificationLevel", identityLevel)
	id := Identity{
		ID: h.id, Issuer: h.issuer, IssuedAt: h.issuedAt, Status: h.status,
		Subject: s.Checked("id", did.Check), Provider: s.String("kycProvider"), Jurisdiction: s.String("jurisdiction"), VerifiedAt: s.Time("verifiedAt"),
	}
	if len(id.Jurisdiction) != 2 || strings.Trim(id.Jurisdiction, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") != "" {
		s.Fail("jurisdiction", "%.16q is not two capital letters", id.Jurisdiction)
	}
	if id.VerifiedAt.After(id.IssuedAt.Add(vc.Skew)) {
		s.Fail("verifiedAt", "is after the credential's issue")
	}
	until := vc.ReadDate(s, "validUntil")
	if life := until.Sub(id.VerifiedAt); life <= 0 || life > maxIssuedLife {
		s.Fail("validUntil", "is not within 365 days after verifiedAt")
	}
	if until.Before(t.period.Until.Time) {
		t.period.Until = until
	}
	id.ExpiresAt = t.period.Until.Time
	if others := s.Unread(); others != nil {
		s.Fail(slices.Min(slices.Collect(maps.Keys(others))), "is not allowed: a Tier 0 credential holds no personal data")
	}
	return id, t
}

// IssueIdentity signs a Tier 0 credential as a KYC provider. Renewing one takes
// a new verification, and so a new credential.
func IssueIdentity(provider *did.Signer, id Identity, opts ...Option) ([]byte, error) {
	if id.VerifiedAt.IsZero() {
		return nil, fault.Malformed(subjectMember+".verifiedAt", "is missing")
	}
	i := newIssuer(provider, opts)
	if id.IssuedAt = i.orNow(id.IssuedAt); id.ExpiresAt.IsZero() {
		id.ExpiresAt = slices.MinFunc([]time.Time{id.IssuedAt, id.VerifiedAt}, time.Time.Compare).Add(maxIssuedLife)
	}
	members, err := i.credential(header{id.ID, id.Issuer, id.IssuedAt, id.ExpiresAt, id.Status, nil},
		[]string{"https://moltrust.ch/ns/tier0/v1"}, []string{string(KindIdentity)}, lifetime{most: maxIssuedLife}, map[string]any{
			"id": id.Subject, "verificationLevel": identityLevel, "kycProvider": id.Provider, "jurisdiction": id.Jurisdiction,
			"verifiedAt": object.FormatTime(id.VerifiedAt), "validUntil": object.FormatTime(id.ExpiresAt),
		})
	if err != nil {
		return nil, err
	}
	return issue(i, identitySchema, members, signing.Member)
}

// VerifyIdentity verifies a Tier 0 credential. An issuer that is not among
// [Config.Providers] is [moltrust.ErrBadSignature].
func (v *Verifier) VerifyIdentity(ctx context.Context, data []byte) (Verified[Identity], error) {
	p, err := parse(v, data, identitySchema)
	if err != nil {
		return Verified[Identity]{}, err
	}
	if !slices.Contains(v.config.Providers, p.claims.Issuer) {
		return Verified[Identity]{}, fault.New(moltrust.ErrBadSignature, "issuer", "%s is not an accredited provider", p.claims.Issuer)
	}
	return p.finish(ctx, v)
}
