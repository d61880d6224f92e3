package artifact

import (
	"context"
	"encoding/json"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
	"github.com/molt-go/molt/moltrust/revocation"
)

// The actions of §2.3. Your own take the form "namespace/action".
const (
	ActionTransact = "transact"
	ActionDelegate = "delegate"
	ActionEndorse  = "endorse"
	ActionVerify   = "verify"
	ActionPublish  = "publish"
	// ActionAll grants every action, delegation included.
	ActionAll = "*"
)

const (
	// §2.11.1 says 365 days and §7.1 says 730, so we issue one and accept the other.
	maxIssuedLife   = 365 * day
	maxAcceptedLife = 730 * day

	maxActions     = 256
	envelopeMember = "authorizationEnvelope"
)

// Authorization is the claims of an authorization credential (§2.3): the issuer
// lets the subject act for it.
type Authorization struct {
	// ID is a UUID v4. If it is empty, issuing makes one.
	ID string
	// Issuer is the principal or parent agent. If it is empty, it is the signer.
	Issuer  string
	Subject string
	// Actions are 1 to 256 permitted actions.
	Actions  []string
	Vertical string
	// IssuedAt is now if zero. ExpiresAt is required, at most 365 days later.
	IssuedAt, ExpiresAt time.Time
	// Constraints is a JSON object of restrictions that your application
	// defines, or nil. This package does not enforce it.
	Constraints json.RawMessage
	// Envelope is an embedded Agent Authorization Envelope (§2.8), or nil. This
	// package asks its revocation endpoint, but only module aae enforces it.
	Envelope json.RawMessage
	// Status is where verifiers ask about revocation. When issuing, "{id}" in
	// its endpoint stands for the credential's id.
	Status revocation.Location
	// Extra and SubjectExtra hold the other members of the credential and of its
	// subject. They are signed like the rest.
	Extra, SubjectExtra map[string]json.RawMessage
}

var authorizationSchema = schema[Authorization]{
	kind:   KindAuthorization,
	claims: readAuthorization,
	proofs: func(o *object.Object, a Authorization, _ *Config) []signedBy { return issuerProof(o, a.Issuer) },
}

func readAuthorization(o *object.Object) (Authorization, terms) {
	requireW3C(o)
	h, t := readHeader(o, maxAcceptedLife, checkCredentialID)
	s := o.Object(subjectMember)
	a := Authorization{
		ID: h.id, Issuer: h.issuer, IssuedAt: h.issuedAt, ExpiresAt: h.expiresAt, Status: h.status, Extra: h.extra,
		Subject: s.Checked("id", did.Check), Actions: s.Strings("permittedActions"), Vertical: s.Checked("vertical", moltrust.CheckVertical),
	}
	if by := s.String("authorizedBy"); by != a.Issuer {
		s.Fail("authorizedBy", "%.200q is not the issuer", by)
	}
	if len(a.Actions) == 0 || len(a.Actions) > maxActions {
		s.Fail("permittedActions", "has %d actions, not 1 to %d", len(a.Actions), maxActions)
	}
	for i, action := range a.Actions {
		if action == "" || strings.ContainsFunc(action, func(r rune) bool { return r <= ' ' || r > '~' }) {
			s.Fail(object.Index("permittedActions", i), "%.64q is not printable ASCII without spaces", action)
			break
		}
	}
	if s.Has("constraints") {
		if text := s.Object("constraints").Text(); text != "{}" {
			a.Constraints = json.RawMessage(text)
		}
	}
	if s.Has(envelopeMember) {
		envelope := s.Object(envelopeMember)
		a.Envelope = json.RawMessage(envelope.Text())
		t.askEnvelope(envelope)
	}
	a.SubjectExtra = s.Unread()
	return a, t
}

// askEnvelope adds an envelope's endpoint to the places that are asked.
func (t *terms) askEnvelope(envelope *object.Object) {
	const name = "revocationEndpoint"
	if !envelope.Has("validity") {
		return
	}
	validity := envelope.Object("validity")
	if !validity.Has(name) {
		return
	}
	q := question{validity.Path(name), t.refs[0].ref}
	q.ref.Location = revocation.Location{Endpoint: validity.Checked(name, checkURL)}
	if own := t.refs[0].ref.Location; own == (revocation.Location{}) || own == q.ref.Location {
		t.refs = t.refs[:0]
	}
	t.refs = append(t.refs, q)
}

// IssueAuthorization signs an authorization credential. Check first that the
// subject controls its DID, for example with [did.VerifyResponse].
func IssueAuthorization(signer *did.Signer, a Authorization, opts ...Option) ([]byte, error) {
	i := newIssuer(signer, opts)
	subject := map[string]any{
		"id": a.Subject, "authorizedBy": signer.DID(), "permittedActions": a.Actions, "vertical": a.Vertical, "constraints": map[string]any{},
	}
	if len(a.Constraints) > 0 {
		subject["constraints"] = a.Constraints
	}
	if len(a.Envelope) > 0 {
		subject[envelopeMember] = a.Envelope
	}
	if err := object.Merge(subject, a.SubjectExtra, envelopeMember); err != nil {
		return nil, fault.At(subjectMember, err)
	}
	members, err := i.credential(header{a.ID, a.Issuer, a.IssuedAt, a.ExpiresAt, a.Status, a.Extra},
		[]string{"https://moltrust.ch/ns/credentials/v1"}, []string{string(KindAuthorization)}, lifetime{most: maxIssuedLife}, subject)
	if err != nil {
		return nil, err
	}
	return issue(i, authorizationSchema, members, signing.Member)
}

// RenewAuthorization issues the same grant again from now, for as long as
// before and under a new id (§7.2). The old credential stays valid until it
// expires or you revoke it. status is the new credential's own, and is required
// if the old one had any. An envelope has dates of its own, so a credential
// with one has to be issued afresh.
func RenewAuthorization(signer *did.Signer, old Verified[Authorization], status revocation.Location, opts ...Option) ([]byte, error) {
	a := old.claims
	switch none := (revocation.Location{}); {
	case old.text == "":
		return nil, errNotVerified()
	case a.Envelope != nil:
		return nil, fault.Malformed(subjectMember+"."+envelopeMember, "cannot be renewed; issue a credential with a new envelope")
	case a.Status != none && (status == none || status == a.Status || status.List != "" && status.List == a.Status.List && status.Index == a.Status.Index):
		return nil, fault.Malformed(statusMember, "the renewal needs a status location of its own")
	}
	now := newIssuer(signer, opts).now
	a.ID, a.Status, a.IssuedAt, a.ExpiresAt = "", status, now, now.Add(min(a.ExpiresAt.Sub(a.IssuedAt), maxIssuedLife))
	return IssueAuthorization(signer, a, opts...)
}

func errNotVerified() error { return fault.Malformed("", "the value did not come from a verifier") }

// VerifyAuthorization verifies one credential. It does not say that the issuer
// had any authority to grant, or that whoever shows the credential is its
// subject: [Verifier.VerifyChain] decides that.
func (v *Verifier) VerifyAuthorization(ctx context.Context, data []byte) (Verified[Authorization], error) {
	return verify(ctx, v, data, authorizationSchema)
}
