package jws

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/molt-go/molt/aae/internal/restriction"
	"github.com/molt-go/molt/aae/internal/standing"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
)

// An Envelope is the content of a JWS envelope.
type Envelope struct {
	// ID is unique among the issuer's envelopes. [Issue] makes one if it is empty,
	// or takes the UUID in which a RevocationCheck at a registry ends. So does
	// [Delegate], unless that RevocationCheck is the parent's.
	ID string
	// Issuer is set by [Issue], to the signer's DID.
	Issuer string
	// Subject is the agent's DID.
	Subject string

	// Actions are compared exactly. They are not patterns.
	Actions []string
	// Purpose, Scope and ClaimedPrincipal are the issuer's notes, and decide
	// nothing. The proven principal is that of the [Grant].
	Purpose, Scope, ClaimedPrincipal string
	// MaxDepth is the depth of the deepest delegation that may follow, counted
	// from the root. Zero allows none.
	MaxDepth int
	// Depth is 0 for a root, and is set by [Delegate].
	Depth int

	Constraints Constraints

	// NotBefore and NotAfter are required, and both are within the validity.
	NotBefore, NotAfter time.Time
	SingleUse           bool
	// RevocationCheck is an HTTPS URL that answers {"revoked": false}, in which
	// {id} stands for ID and {did} for Subject. Empty means no check.
	RevocationCheck string
}

// The wire form. Members of mandate and constraints restrict, so an unknown one
// there is refused and never ignored.
type (
	credential struct {
		Context    any       `json:"@context,omitempty"`
		Type       any       `json:"type,omitempty"`
		ID         string    `json:"id"`
		Issuer     string    `json:"issuer"`
		ValidFrom  time.Time `json:"validFrom,omitzero"`
		ValidUntil time.Time `json:"validUntil,omitzero"`
		// These are never written. Other issuers begin or end a credential by them.
		IssuanceDate   time.Time `json:"issuanceDate,omitzero"`
		ExpirationDate time.Time `json:"expirationDate,omitzero"`
		Start          *float64  `json:"nbf,omitempty"`
		Expiry         *float64  `json:"exp,omitempty"`

		Subject struct {
			ID     string `json:"id"`
			Blocks struct {
				Mandate     *mandate     `json:"mandate"`
				Constraints *Constraints `json:"constraints"`
				Validity    *validity    `json:"validity"`
			} `json:"aae"`
		} `json:"credentialSubject"`
	}
	mandate struct {
		Actions    []string    `json:"actions"`
		Purpose    string      `json:"purpose,omitempty"`
		Scope      string      `json:"scope,omitempty"`
		Principal  string      `json:"principal_did,omitempty"`
		Policy     *policy     `json:"delegation_policy,omitempty"`
		Delegation *delegation `json:"delegation,omitempty"`
	}
	policy struct {
		MaxDepth int `json:"max_depth"`
	}
	delegation struct {
		Delegator  string  `json:"delegator_did"`
		ParentID   string  `json:"delegator_aae_id"`
		ParentURI  string  `json:"delegator_aae_uri,omitempty"` // never fetched: ancestors travel inline
		ParentHash *string `json:"delegator_aae_hash,omitempty"`
		Depth      int     `json:"depth"`
		MaxDepth   int     `json:"max_depth"`
	}
	validity struct {
		NotBefore       time.Time `json:"not_before"`
		NotAfter        time.Time `json:"not_after"`
		SingleUse       bool      `json:"single_use"`
		RevocationCheck *string   `json:"revocation_check,omitempty"`
	}
)

func (m *mandate) UnmarshalJSON(data []byte) error {
	type plain mandate
	if err := strictjson.UnmarshalClosed(data, (*plain)(m)); err != nil {
		return fmt.Errorf("mandate: %w", err)
	}
	return nil
}

// checkPlaces refuses a restriction that is misspelt or in the wrong place. The
// objects around the mandate and the constraints carry any other unknown member.
func checkPlaces(payload []byte) error {
	subject := strictjson.Member(payload, "credentialSubject")
	blocks := strictjson.Member(subject, "aae")
	return cmp.Or(
		restriction.Misplaced(payload, "credentialSubject", "validFrom", "nbf", "validUntil", "expirationDate", "exp"),
		restriction.Misplaced(subject, "id", "aae"),
		restriction.Misplaced(blocks, "mandate", "constraints", "validity"),
		restriction.Misplaced(strictjson.Member(blocks, "validity"), "not_before", "not_after", "single_use", "revocation_check"),
	)
}

// jwtTime reads a JWT's seconds, which may have a fraction. Nil gives the zero time.
func jwtTime(seconds *float64) time.Time {
	if seconds == nil {
		return time.Time{}
	}
	bounded := min(max(*seconds, 0), float64(lastExpiry.Unix()))
	return time.UnixMilli(int64(bounded * 1000)).UTC()
}

// A token is a JWS whose schema has been read. Its signature is a separate matter.
type token struct {
	*compact
	Envelope
	delegation *delegation // nil for a root
	hasPolicy  bool
}

// read takes step 2.
func read(c *compact) (*token, error) {
	if c.ContentType != contentType {
		return nil, reject(stepSchema, "cty_not_aae_json")
	}
	var w credential
	if err := strictjson.Unmarshal(c.payload, &w); err != nil {
		return nil, &Rejection{stepSchema, "malformed_aae", err}
	}
	m, constraints, v := w.Subject.Blocks.Mandate, w.Subject.Blocks.Constraints, w.Subject.Blocks.Validity
	if m == nil || constraints == nil || v == nil {
		return nil, reject(stepSchema, "missing_aae_blocks")
	}
	if err := checkPlaces(c.payload); err != nil {
		return nil, &Rejection{stepSchema, "malformed_aae", err}
	}
	t := &token{compact: c, delegation: m.Delegation, hasPolicy: m.Policy != nil, Envelope: Envelope{
		ID: w.ID, Issuer: w.Issuer, Subject: w.Subject.ID,
		Actions: m.Actions, Purpose: m.Purpose, Scope: m.Scope, ClaimedPrincipal: m.Principal,
		Constraints: *constraints, NotBefore: v.NotBefore, NotAfter: v.NotAfter, SingleUse: v.SingleUse,
	}}
	if err := t.check(m, v); err != nil {
		return nil, &Rejection{stepSchema, "malformed_aae", err}
	}
	// Where two members set one bound, the narrower holds.
	for _, start := range []time.Time{w.ValidFrom, w.IssuanceDate, jwtTime(w.Start)} {
		if start.After(t.NotBefore) {
			t.NotBefore = start
		}
	}
	for _, end := range []time.Time{w.ValidUntil, w.ExpirationDate, jwtTime(w.Expiry)} {
		if !end.IsZero() && end.Before(t.NotAfter) {
			t.NotAfter = end
		}
	}
	if m.Policy != nil {
		t.MaxDepth = m.Policy.MaxDepth
	}
	if d := m.Delegation; d != nil {
		t.Depth, t.MaxDepth = d.Depth, d.MaxDepth
		if m.Policy != nil {
			t.MaxDepth = min(d.MaxDepth, m.Policy.MaxDepth)
		}
	}
	if v.RevocationCheck != nil {
		t.RevocationCheck = *v.RevocationCheck
	}
	return t, nil
}

func (t *token) check(m *mandate, v *validity) error {
	switch d := m.Delegation; {
	case t.ID == "" || len(t.ID) > maxIDBytes:
		return fmt.Errorf("id must have 1 to %d bytes", maxIDBytes)
	case did.Check(t.Issuer) != nil || did.Check(t.Subject) != nil:
		return errors.New("issuer and credentialSubject.id must be DIDs")
	case m.Actions == nil || slices.Contains(m.Actions, ""):
		return errors.New("actions must be a list of names")
	case v.NotBefore.IsZero() || v.NotAfter.IsZero():
		return errors.New("not_before and not_after are required")
	case v.NotAfter.Before(v.NotBefore):
		return errors.New("not_after is before not_before")
	case v.RevocationCheck != nil && !strings.HasPrefix(*v.RevocationCheck, "https://"):
		return errors.New("revocation_check must be an https URL")
	case m.Policy != nil && m.Policy.MaxDepth < 0:
		return errors.New("max_depth is negative")
	case d != nil && (d.ParentID == "" || d.Depth < 1):
		return errors.New("a delegation needs delegator_aae_id and a depth of at least 1")
	}
	return nil
}

const maxIDBytes = 256

func parse(text string) (*token, error) {
	c, err := split(text)
	if err != nil {
		return nil, err
	}
	return read(c)
}

// ref is the content hash by which a registry stores the envelope.
func (t *token) ref() string { return fmt.Sprintf("sha256:%x", sha256.Sum256(t.payload)) }

// hash is what a child names its parent by.
func (t *token) hash() string {
	sum := sha256.Sum256([]byte(t.text))
	return "sha-256:" + encode(sum[:])
}

// Issue signs a root envelope, and returns the compact JWS.
func Issue(signer *did.Signer, e Envelope) (string, error) {
	if err := e.adoptEndpointID(); err != nil {
		return "", err
	}
	t, err := issue(signer, e, nil)
	if err != nil {
		return "", err
	}
	return t.text, nil
}

// Delegate signs child as the subject of parent, and returns the compact JWS.
// child inherits nothing, and is refused with a [*Rejection] unless it only
// narrows parent. A MaxDepth of zero lets it delegate no further. The sub-agent
// presents parent and its ancestors along with the result.
func Delegate(signer *did.Signer, parent string, child Envelope) (string, error) {
	p, err := parse(parent)
	if err != nil {
		return "", fmt.Errorf("jws: %w parent: %w", moltrust.ErrMalformed, err)
	}
	// An endpoint that the child takes over asks about an envelope above it.
	if child.RevocationCheck != p.RevocationCheck {
		if err := child.adoptEndpointID(); err != nil {
			return "", err
		}
	}
	if child.ID == p.ID {
		return "", reject(stepChain, "delegation_cycle_detected")
	}
	hash := p.hash()
	t, err := issue(signer, child, &delegation{
		Delegator: signer.DID(), ParentID: p.ID, ParentHash: &hash,
		Depth: p.Depth + 1, MaxDepth: cmp.Or(child.MaxDepth, p.Depth+1),
	})
	if err != nil {
		return "", err
	}
	if err := checkLink(p, t); err != nil {
		return "", err
	}
	return t.text, nil
}

// adoptEndpointID gives the envelope the id that its endpoint asks a registry about, if any.
func (e *Envelope) adoptEndpointID() (err error) {
	e.ID, err = standing.ID(e.ID, e.RevocationCheck)
	if err != nil {
		return fmt.Errorf("jws: %w envelope: revocation_check %w", moltrust.ErrMalformed, err)
	}
	return nil
}

func issue(signer *did.Signer, e Envelope, d *delegation) (*token, error) {
	w := credential{
		Context: []string{"https://www.w3.org/ns/credentials/v2", "https://moltrust.ch/contexts/aae/v1"},
		Type:    []string{"VerifiableCredential", "AgentAuthorizationEnvelope"},
		ID:      cmp.Or(e.ID, uuid.New().URN()), Issuer: signer.DID(), ValidFrom: e.NotBefore.UTC(),
	}
	m := &mandate{Actions: e.Actions, Purpose: e.Purpose, Scope: e.Scope, Principal: e.ClaimedPrincipal, Delegation: d}
	if d == nil && e.MaxDepth != 0 {
		m.Policy = &policy{e.MaxDepth}
	}
	v := &validity{NotBefore: e.NotBefore.UTC(), NotAfter: e.NotAfter.UTC(), SingleUse: e.SingleUse}
	if e.RevocationCheck != "" {
		v.RevocationCheck = &e.RevocationCheck
	}
	w.Subject.ID = e.Subject
	w.Subject.Blocks.Mandate, w.Subject.Blocks.Constraints, w.Subject.Blocks.Validity = m, &e.Constraints, v
	text, err := sign(signer, contentType, w)
	if err != nil {
		return nil, err
	}
	// Reading it back means that nothing is issued which a verifier could not read.
	t, err := parse(text)
	if err != nil {
		return nil, fmt.Errorf("jws: %w envelope: %w", moltrust.ErrMalformed, errors.Unwrap(err))
	}
	return t, nil
}
