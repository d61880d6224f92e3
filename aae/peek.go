package aae

import (
	"cmp"
	"encoding/json"
	"fmt"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
)

// Unverified is what a credential with an envelope says about itself. Anyone can write it.
type Unverified struct {
	ID       string
	Envelope *Envelope
	// Vertical is that of the authorization credential that embeds the envelope.
	// It is empty if the envelope stands alone.
	Vertical string

	// These are the credential's own dates, which may be narrower than its envelope's.
	issuedAt, expiresAt time.Time
}

// PeekChain reads 1 to 8 credentials, from a principal's down, and checks that each
// only narrows the one before. It verifies no signature, date or revocation, so it
// is for tools that show or extend a chain. Only a [Verifier] says whether to trust one.
// The error is a [*Denial].
func PeekChain(credentials []json.RawMessage, opts ...Option) ([]Unverified, error) {
	if err := checkLength(credentials); err != nil {
		return nil, err
	}
	o := settings(opts)
	var links []Link
	var peeked []Unverified
	for i, data := range credentials {
		link, u, err := peekLink(data, o)
		if err != nil {
			return nil, deny(Malformed, atLink(i, err))
		}
		if err := checkLink(links, &link, o); err != nil {
			return nil, deny(DelegationInvalid, atLink(i, err))
		}
		links, peeked = append(links, link), append(peeked, u)
	}
	return peeked, nil
}

// Evaluate is [Envelope.Evaluate] within the credential's own dates. It does not look
// at the vertical, actions and constraints that a credential has beside its envelope.
func (u Unverified) Evaluate(r Request) Decision {
	switch d := u.Envelope.Evaluate(r); {
	case d.Reason == Malformed, d.Reason == HolderBindingMismatch, d.Reason == CredentialExpired, d.Reason == NotYetValid:
		return d
	case !r.Time.Before(u.expiresAt):
		return Decision{Reason: CredentialExpired, Rule: "expirationDate", Value: u.expiresAt.Format(time.RFC3339Nano)}
	case r.Time.Before(u.issuedAt.Add(-earlySkew)):
		return Decision{Reason: NotYetValid, Rule: "issuanceDate", Value: u.issuedAt.Format(time.RFC3339Nano)}
	default:
		return d
	}
}

// peekLink is verifyLink without the verifying. The link's Authorization has only
// what checkLink compares.
func peekLink(data []byte, o options) (Link, Unverified, error) {
	kind, err := artifact.Peek(data)
	if err != nil {
		return Link{}, Unverified{}, err
	}
	var c struct {
		Issuer         json.RawMessage `json:"issuer"`
		Subject        json.RawMessage `json:"credentialSubject"`
		IssuanceDate   time.Time       `json:"issuanceDate"`
		ValidFrom      time.Time       `json:"validFrom"`
		ExpirationDate time.Time       `json:"expirationDate"`
		ValidUntil     time.Time       `json:"validUntil"`
	}
	if err := strictjson.Unmarshal(data, &c); err != nil {
		return Link{}, Unverified{}, fmt.Errorf("%w credential: %w", moltrust.ErrMalformed, err)
	}
	if id := strictjson.Member(c.Issuer, "id"); id != nil {
		c.Issuer = id
	}
	var issuer string
	if json.Unmarshal(c.Issuer, &issuer) != nil {
		return Link{}, Unverified{}, malformed("issuer", "must be a DID")
	}
	a, err := peekSubject(kind.Kind, c.Subject)
	if err != nil {
		return Link{}, Unverified{}, err
	}
	a.Issuer = issuer
	link := Link{ID: kind.ID}
	if kind.Kind == artifact.KindAuthorization {
		link.Authorization = &a
	}
	if link.Envelope, err = parseWithin(a.Envelope, a.Issuer, a.Subject, o); err != nil {
		return Link{}, Unverified{}, err
	}
	return link, Unverified{
		ID: link.ID, Envelope: link.Envelope, Vertical: a.Vertical,
		issuedAt: cmp.Or(c.ValidFrom, c.IssuanceDate), expiresAt: cmp.Or(c.ValidUntil, c.ExpirationDate),
	}, nil
}

func peekSubject(kind artifact.Kind, data []byte) (a artifact.Authorization, err error) {
	if kind != artifact.KindAuthorization {
		a.Subject, a.Envelope, err = readSubject(data)
		return a, err
	}
	var s struct {
		ID       string          `json:"id"`
		Actions  []string        `json:"permittedActions"`
		Vertical string          `json:"vertical"`
		Envelope json.RawMessage `json:"authorizationEnvelope"`
	}
	if err := strictjson.Unmarshal(data, &s); err != nil {
		return a, fmt.Errorf("%w credentialSubject: %w", moltrust.ErrMalformed, err)
	}
	return artifact.Authorization{Subject: s.ID, Actions: s.Actions, Vertical: s.Vertical, Envelope: s.Envelope}, nil
}
