package artifact

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
	"github.com/molt-go/molt/moltrust/internal/vc"
	"github.com/molt-go/molt/moltrust/revocation"
)

// Credential is the claims of a verifiable credential whose type this package
// does not define, such as an envelope that stands alone. The fields that it
// shares with [Authorization] mean the same.
type Credential struct {
	// ID is a UUID v4 when issuing. Any short, printable id verifies.
	ID     string
	Issuer string
	// Types are the types besides VerifiableCredential. One is required.
	Types []string
	// Contexts are the context URLs after W3C's own.
	Contexts []string
	// Subject is credentialSubject, a JSON object.
	Subject             json.RawMessage
	IssuedAt, ExpiresAt time.Time
	Status              revocation.Location
	Extra               map[string]json.RawMessage
}

var credentialSchema = schema[Credential]{
	kind:   KindCredential,
	claims: readCredential,
	proofs: func(o *object.Object, c Credential, _ *Config) []signedBy { return issuerProof(o, c.Issuer) },
}

func readCredential(o *object.Object) (Credential, terms) {
	requireW3C(o)
	h, t := readHeader(o, maxAcceptedLife, checkForeignID)
	subject := o.Object(subjectMember)
	c := Credential{
		ID: h.id, Issuer: h.issuer, IssuedAt: h.issuedAt, ExpiresAt: h.expiresAt, Status: h.status, Extra: h.extra,
		Subject: json.RawMessage(subject.Text()),
		Types:   slices.DeleteFunc(o.Strings("type"), func(name string) bool { return name == vc.Type }),
	}
	if len(c.Types) == 0 || slices.Contains(c.Types, "") || slices.ContainsFunc(c.Types, isSpecific) {
		o.Fail("type", "must name a type besides %s, and none that has functions of its own", vc.Type)
	}
	for i, value := range o.Values("@context") {
		if context, ok := object.AsString(value); ok && i > 0 {
			c.Contexts = append(c.Contexts, context)
		}
	}
	// An envelope that stands alone is the subject, or a member of it.
	if slices.Contains(c.Types, "AgentAuthorizationEnvelope") {
		if subject.Has(envelopeMember) {
			subject = subject.Object(envelopeMember)
		}
		t.askEnvelope(subject)
	}
	return c, t
}

// checkForeignID also refuses ids that would change the path of a look-up.
func checkForeignID(id string) error {
	if len(id) > 512 || strings.Trim(id, ".") == "" || strings.ContainsFunc(id, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return errors.New("is not an id of at most 512 printable ASCII characters without spaces")
	}
	return nil
}

// IssueCredential signs a credential of a type of your own.
func IssueCredential(signer *did.Signer, c Credential, opts ...Option) ([]byte, error) {
	if err := checkCredentialID(c.ID); c.ID != "" && err != nil {
		return nil, fault.At("id", err)
	}
	i := newIssuer(signer, opts)
	members, err := i.credential(header{c.ID, c.Issuer, c.IssuedAt, c.ExpiresAt, c.Status, c.Extra},
		c.Contexts, c.Types, lifetime{most: maxIssuedLife}, nil)
	if err != nil {
		return nil, err
	}
	if len(c.Subject) > 0 {
		members[subjectMember] = c.Subject
	}
	return issue(i, credentialSchema, members, signing.Member)
}

// VerifyCredential verifies a credential of the given type: its signature,
// time and revocation. Its subject, and whether to trust its issuer, are yours
// to check. It refuses the kinds that have methods of their own.
func (v *Verifier) VerifyCredential(ctx context.Context, data []byte, credentialType string) (Verified[Credential], error) {
	s := credentialSchema
	s.claims = func(o *object.Object) (Credential, terms) {
		c, t := readCredential(o)
		if !slices.Contains(c.Types, credentialType) {
			o.Fail("type", "does not include %.200q", credentialType)
		}
		return c, t
	}
	return verify(ctx, v, data, s)
}
