package revocation

import (
	"context"
	"slices"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
	"github.com/molt-go/molt/moltrust/internal/vc"
	"github.com/molt-go/molt/moltrust/proof"
)

// maxAge is the longest that §2.11 lets any answer be relied on.
const maxAge = 300 * time.Second

const (
	listCredentialType = "BitstringStatusListCredential"
	listType           = "BitstringStatusList"
	listPurpose        = "revocation"
)

// StatusList is a Bitstring Status List whose signature has verified.
type StatusList struct {
	Issuer     string
	ValidUntil time.Time
	Bits       *Bitstring
}

// IssueStatusList signs bits as a status list credential that lasts 300 s from
// now. url is where it is served, exactly as credentials name it.
func IssueStatusList(signer *did.Signer, url string, bits *Bitstring, now time.Time, opts ...proof.Option) ([]byte, error) {
	if url == "" {
		return nil, fault.Malformed("id", "is empty")
	}
	if bits.Len() == 0 {
		return nil, fault.Malformed("credentialSubject.encodedList", "has no entries")
	}
	now = now.Truncate(time.Second)
	o, err := object.Build(map[string]any{
		"@context": []string{vc.ContextV2}, "type": []string{vc.Type, listCredentialType}, "id": url, "issuer": signer.DID(),
		"validFrom": object.FormatTime(now), "validUntil": object.FormatTime(now.Add(maxAge)),
		"credentialSubject": map[string]any{"id": url + "#list", "type": listType, "statusPurpose": listPurpose, "encodedList": bits.Encode()},
	})
	if err != nil {
		return nil, err
	}
	return proof.Sign(signer, []byte(o.Text()), append([]proof.Option{proof.WithClock(func() time.Time { return now })}, opts...)...)
}

// VerifyStatusList checks that data is the status list for url, that one of the
// DIDs in issuers signed it, and that it is valid now and for at most 300 s. It
// expands the list only after that.
func VerifyStatusList(ctx context.Context, r did.Resolver, issuers []string, url string, data []byte, now time.Time) (*StatusList, error) {
	o, err := object.Parse(data)
	if err != nil {
		return nil, err
	}
	if !slices.Contains(o.Strings("type"), listCredentialType) {
		o.Fail("type", "does not include %s", listCredentialType)
	}
	// Otherwise any other list by the same signer could stand in for this one.
	if id := o.String("id"); id != url {
		o.Fail("id", "is %.200q, not the list that was asked for", id)
	}
	issuer, period, sig := vc.Issuer(o), vc.ReadPeriod(o, maxAge), signing.Read(o, signing.Member)
	subject := o.Object("credentialSubject")
	object.OneOf(subject, "type", listType)
	if !slices.Equal(subject.Strings("statusPurpose"), []string{listPurpose}) {
		subject.Fail("statusPurpose", "is not %q", listPurpose)
	}
	if subject.Has("statusSize") && subject.Count("statusSize", false) != 1 {
		subject.Fail("statusSize", "is not 1")
	}
	encoded := subject.String("encodedList")
	if err := o.Err(); err != nil {
		return nil, err
	}
	if !slices.Contains(issuers, issuer) {
		return nil, fault.New(moltrust.ErrBadSignature, "issuer", "%s is not trusted to sign this status list", issuer)
	}
	if err := sig.Verify(ctx, r, issuer, now, time.Time{}); err != nil {
		return nil, err
	}
	if err := period.Check(now); err != nil {
		return nil, err
	}
	bits, err := ParseBitstring(encoded)
	if err != nil {
		return nil, fault.At("credentialSubject.encodedList", err)
	}
	return &StatusList{Issuer: issuer, ValidUntil: sig.Limit(period).Until.Time, Bits: bits}, nil
}
