package revocation

import (
	"time"

	"github.com/molt-go/molt/moltrust/internal/object"
)

// Response is the JSON body of GET /revocation/{credential-id} (§2.11.2).
type Response struct {
	CredentialID string
	Revoked      bool
	// RevokedAt and Reason are null in JSON when they are zero.
	RevokedAt time.Time
	Reason    Reason
	CheckedAt time.Time
}

// MarshalJSON writes the form of §2.11.2.
func (r Response) MarshalJSON() ([]byte, error) {
	members := map[string]any{
		"credentialId": r.CredentialID, "revoked": r.Revoked, "revokedAt": nil, "reason": nil, "checkedAt": object.FormatTime(r.CheckedAt),
	}
	if !r.RevokedAt.IsZero() {
		members["revokedAt"] = object.FormatTime(r.RevokedAt)
	}
	if r.Reason != "" {
		members["reason"] = string(r.Reason)
	}
	o, err := object.Build(members)
	if err != nil {
		return nil, err
	}
	return []byte(o.Text()), nil
}

// UnmarshalJSON refuses a body that does not say outright whether the
// credential is revoked, or that contradicts itself.
func (r *Response) UnmarshalJSON(data []byte) error {
	o, err := object.Parse(data)
	if err != nil {
		return err
	}
	if !o.Has("revoked") {
		o.Fail("revoked", "is missing")
	}
	parsed := Response{
		CredentialID: o.String("credentialId"), Revoked: o.Bool("revoked"), RevokedAt: o.OptionalTime("revokedAt"),
		Reason: Reason(o.OptionalString("reason")), CheckedAt: o.OptionalTime("checkedAt"),
	}
	if !parsed.Revoked && !parsed.RevokedAt.IsZero() {
		o.Fail("revokedAt", "is set, but revoked is false")
	}
	if err := o.Err(); err != nil {
		return err
	}
	*r = parsed
	return nil
}
