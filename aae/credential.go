package aae

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/aae/internal/restriction"
	"github.com/molt-go/molt/aae/internal/standing"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

const (
	credentialType = "AgentAuthorizationEnvelope"
	envelopeMember = "authorizationEnvelope"
)

// IssueCredential signs an envelope as a credential that stands alone. The
// signer is the envelope's issuer. "{id}" in the revocation endpoint becomes
// the credential's new id, which [artifact.Peek] reads. An endpoint that ends in
// "/revocation/" and a UUID, such as one that a registry has reserved, gives the
// credential that id instead.
//
// A verifier knows an envelope by its id, so two that are issued with one such
// endpoint can share a single use or a budget. Write "{id}" to keep them apart.
func IssueCredential(signer *did.Signer, e *Envelope, opts ...artifact.Option) ([]byte, error) {
	id, err := e.credentialID("")
	if err != nil {
		return nil, err
	}
	data, err := e.signable(id)
	if err != nil {
		return nil, err
	}
	v := &e.terms.Validity
	subject, err := json.Marshal(map[string]any{"id": v.HolderBinding, envelopeMember: data})
	if err != nil {
		return nil, err
	}
	return artifact.IssueCredential(signer, artifact.Credential{
		ID: id, Issuer: v.Issuer, Types: []string{credentialType}, Contexts: []string{"https://moltrust.ch/ns/credentials/v1"},
		Subject: subject, IssuedAt: v.IssuedAt, ExpiresAt: e.end,
	}, opts...)
}

// IssueAuthorization signs an authorization credential (§2.3) that embeds an
// envelope. a needs Actions and a Vertical; its parties and, unless set, its
// dates are the envelope's. Its id is chosen, and "{id}" replaced, as in
// [IssueCredential]. An a.ID that is not the one in the endpoint is refused, unless
// a.Status names a place where revoking it shows.
func IssueAuthorization(signer *did.Signer, e *Envelope, a artifact.Authorization, opts ...artifact.Option) ([]byte, error) {
	var err error
	if a.ID == "" || a.Status == (revocation.Location{}) {
		if a.ID, err = e.credentialID(a.ID); err != nil {
			return nil, err
		}
	}
	if a.Envelope, err = e.signable(a.ID); err != nil {
		return nil, err
	}
	v := &e.terms.Validity
	a.Issuer, a.Subject = cmp.Or(a.Issuer, v.Issuer), cmp.Or(a.Subject, v.HolderBinding)
	if err := e.belongsTo(a.Issuer, a.Subject); err != nil {
		return nil, err
	}
	if a.IssuedAt.IsZero() {
		a.IssuedAt = v.IssuedAt
	}
	if a.ExpiresAt.IsZero() {
		a.ExpiresAt = e.end
	}
	return artifact.IssueAuthorization(signer, a, opts...)
}

// credentialID returns the id under which the envelope can be revoked.
func (e *Envelope) credentialID(chosen string) (string, error) {
	if e.zero() {
		return "", errZeroEnvelope()
	}
	id, err := standing.ID(chosen, e.terms.Validity.RevocationEndpoint)
	if err != nil {
		return "", malformed(memberEndpoint, err.Error())
	}
	return cmp.Or(id, artifact.GenerateID()), nil
}

// signable returns the envelope's JSON for the credential with that id.
func (e *Envelope) signable(id string) (json.RawMessage, error) {
	if e.zero() {
		return nil, errZeroEnvelope()
	}
	if f := e.terms.Constraints.unsignable(); f != nil {
		return nil, &MalformedError{f}
	}
	top := rawMembers(e.raw)
	validity := rawMembers(top["validity"].(json.RawMessage))
	validity["revocationEndpoint"] = strings.ReplaceAll(e.terms.Validity.RevocationEndpoint, "{id}", url.PathEscape(id))
	top["validity"] = validity
	return json.Marshal(top)
}

func rawMembers(object []byte) map[string]any {
	members := map[string]any{}
	for name, value := range strictjson.Members(object) {
		members[string(name)] = json.RawMessage(value)
	}
	return members
}

// belongsTo checks that the envelope names the parties of its credential. The
// signature is only ever the credential issuer's.
func (e *Envelope) belongsTo(issuer, subject string) error {
	switch v := &e.terms.Validity; {
	case v.Issuer != issuer:
		return malformed(memberIssuer, "is not the credential's issuer")
	case v.HolderBinding != subject:
		return malformed(memberHolder, "is not the credential's subject")
	}
	return nil
}

// A Link is one verified credential of a chain.
type Link struct {
	// ID is the credential's, by which its issuer revokes it.
	ID       string
	Envelope *Envelope
	// Authorization is the credential that embeds the envelope, or nil if it stands alone.
	Authorization *artifact.Authorization
}

func (l *Link) validity() *Validity { return &l.Envelope.terms.Validity }

// cloneLinks copies all that a caller could change, since the verifier keeps links.
func cloneLinks(links []Link) []Link {
	links = slices.Clone(links)
	for i, link := range links {
		if link.Authorization == nil {
			continue
		}
		a := *link.Authorization
		a.Actions, a.Constraints, a.Envelope = slices.Clone(a.Actions), slices.Clone(a.Constraints), slices.Clone(a.Envelope)
		a.Extra, a.SubjectExtra = cloneMembers(a.Extra), cloneMembers(a.SubjectExtra)
		links[i].Authorization = &a
	}
	return links
}

func cloneMembers(members map[string]json.RawMessage) map[string]json.RawMessage {
	members = maps.Clone(members)
	for name, value := range members {
		members[name] = slices.Clone(value)
	}
	return members
}

// verifyLink reads the envelope from the canonical form that was signed. It also
// returns when the credential expires, which may be before its envelope does.
func verifyLink(ctx context.Context, v *artifact.Verifier, data []byte, o options) (l Link, expires time.Time, err error) {
	kind, err := artifact.Peek(data)
	if err != nil {
		return Link{}, expires, err
	}
	var issuer, subject string
	var envelope json.RawMessage
	if kind.Kind == artifact.KindAuthorization {
		verified, err := v.VerifyAuthorization(ctx, data)
		if err != nil {
			return Link{}, expires, err
		}
		a := verified.Claims()
		l.ID, l.Authorization, issuer, subject, envelope = a.ID, &a, a.Issuer, a.Subject, a.Envelope
		expires = a.ExpiresAt
	} else {
		verified, err := v.VerifyCredential(ctx, data, credentialType)
		if err != nil {
			return Link{}, expires, err
		}
		c := verified.Claims()
		l.ID, expires, issuer = c.ID, c.ExpiresAt, c.Issuer
		if subject, envelope, err = readSubject(c.Subject); err != nil {
			return Link{}, expires, err
		}
	}
	l.Envelope, err = parseWithin(envelope, issuer, subject, o)
	return l, expires, err
}

// parseWithin parses the envelope of a credential that has these parties.
func parseWithin(envelope json.RawMessage, issuer, subject string, o options) (*Envelope, error) {
	if envelope == nil {
		return nil, malformed("credentialSubject."+envelopeMember, "is required")
	}
	e, err := parse(envelope, o)
	if err != nil {
		return nil, err
	}
	return e, e.belongsTo(issuer, cmp.Or(subject, e.terms.Validity.HolderBinding))
}

// readSubject finds an envelope that stands alone. §2.8 does not say where it
// is, so it may be a member of the subject, or the subject itself.
func readSubject(data []byte) (id string, envelope json.RawMessage, err error) {
	var s struct {
		ID       string          `json:"id"`
		Envelope json.RawMessage `json:"authorizationEnvelope"`
		Mandate  json.RawMessage `json:"mandate"`
	}
	switch err := strictjson.Unmarshal(data, &s); {
	case err != nil:
		return "", nil, fmt.Errorf("%w credentialSubject: %w", moltrust.ErrMalformed, err)
	case s.Envelope != nil && s.Mandate != nil:
		return "", nil, malformed("credentialSubject", "holds two envelopes")
	case s.Mandate != nil:
		return s.ID, data, nil
	}
	if err := restriction.Misplaced(data, "id", envelopeMember); err != nil {
		return "", nil, malformed("credentialSubject", err.Error())
	}
	return s.ID, s.Envelope, nil
}
