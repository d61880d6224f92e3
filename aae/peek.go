package aae

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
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

	period period
	// denial is set if what the credentials say beside their envelopes denies every request.
	denial *Denial
}

// A period holds a credential's own dates, which may be narrower than its envelope's.
type period struct {
	start, end time.Time
	endedBy    string // the member that gives end
}

// PeekChain reads 1 to 8 credentials, from a principal's down, and checks that each
// only narrows the one before. It verifies no signature, date or revocation, so it
// is for tools that show or extend a chain. A forged chain passes it: only a [Verifier]
// says whether to trust one. The error is a [*Denial].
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
		links = append(links, link)
		plain := Config{Vertical: u.Vertical}
		u.denial = plain.checkAuthorizations(context.Background(), links, Call{})
		peeked = append(peeked, u)
	}
	return peeked, nil
}

// EvaluateAsIfGenuine says what the credential would allow if it were genuine, for a
// tool that explains one. It allows whatever a forger wrote, so never act on its
// answer: use [Verifier.Authorize].
//
// It is [Envelope.Evaluate] within the credential's own dates, and does not ask the
// envelopes above. For an authorization credential it answers as a verifier of that
// vertical does by default: the credential must permit "transact", and neither it nor
// one above it may have free-form constraints.
func (u Unverified) EvaluateAsIfGenuine(r Request) Decision {
	switch d := u.Envelope.Evaluate(r); {
	case d.Reason == Malformed, d.Reason == HolderBindingMismatch, d.Reason == CredentialExpired, d.Reason == NotYetValid:
		return d
	case !r.Time.Before(u.period.end):
		return Decision{Reason: CredentialExpired, Rule: u.period.endedBy, Value: u.period.end.Format(time.RFC3339Nano)}
	case r.Time.Before(u.period.start.Add(-earlySkew)):
		return Decision{Reason: NotYetValid, Rule: "issuanceDate", Value: u.period.start.Format(time.RFC3339Nano)}
	case u.denial != nil:
		return u.denial.Decision
	default:
		return d
	}
}

// peekLink is verifyLink without the verifying. The link's Authorization has only
// what checkLink and checkAuthorizations read.
func peekLink(data []byte, o options) (Link, Unverified, error) {
	kind, err := artifact.Peek(data)
	if err != nil {
		return Link{}, Unverified{}, err
	}
	var c struct {
		Types   json.RawMessage `json:"type"`
		Issuer  json.RawMessage `json:"issuer"`
		Subject json.RawMessage `json:"credentialSubject"`
	}
	if err := strictjson.Unmarshal(data, &c); err != nil {
		return Link{}, Unverified{}, fmt.Errorf("%w credential: %w", moltrust.ErrMalformed, err)
	}
	var types []string
	_ = json.Unmarshal(c.Types, &types) // A credential that stands alone has two types, so a list.
	if kind.Kind != artifact.KindAuthorization && !slices.Contains(types, credentialType) {
		return Link{}, Unverified{}, malformed("type", "must include "+credentialType+" or "+string(artifact.KindAuthorization))
	}
	if id := strictjson.Member(c.Issuer, "id"); id != nil {
		c.Issuer = id
	}
	a, err := peekSubject(kind.Kind, c.Subject)
	if err != nil {
		return Link{}, Unverified{}, err
	}
	if json.Unmarshal(c.Issuer, &a.Issuer) != nil {
		return Link{}, Unverified{}, malformed("issuer", "must be a DID")
	}
	link := Link{ID: kind.ID}
	if kind.Kind == artifact.KindAuthorization {
		link.Authorization = &a
	}
	if link.Envelope, err = parseWithin(a.Envelope, a.Issuer, a.Subject, o); err != nil {
		return Link{}, Unverified{}, err
	}
	p, err := peekPeriod(data)
	return link, Unverified{ID: link.ID, Envelope: link.Envelope, Vertical: a.Vertical, period: p}, err
}

func peekPeriod(credential []byte) (period, error) {
	var c struct {
		IssuanceDate   time.Time `json:"issuanceDate"`
		ValidFrom      time.Time `json:"validFrom"`
		ExpirationDate time.Time `json:"expirationDate"`
		ValidUntil     time.Time `json:"validUntil"`
		Proof          struct {
			Expires time.Time `json:"expires"`
		} `json:"proof"`
	}
	if err := strictjson.Unmarshal(credential, &c); err != nil {
		return period{}, fmt.Errorf("%w credential: %w", moltrust.ErrMalformed, err)
	}
	p := period{cmp.Or(c.IssuanceDate, c.ValidFrom), cmp.Or(c.ExpirationDate, c.ValidUntil), "expirationDate"}
	switch {
	case p.start.IsZero() || p.end.IsZero():
		return period{}, malformed("", "needs issuanceDate and expirationDate, or validFrom and validUntil")
	case !p.start.Equal(cmp.Or(c.ValidFrom, p.start)) || !p.end.Equal(cmp.Or(c.ValidUntil, p.end)):
		return period{}, malformed("", "has a validFrom or validUntil that disagrees with its issuanceDate or expirationDate")
	}
	if end := c.Proof.Expires; !end.IsZero() && end.Before(p.end) {
		p.end, p.endedBy = end, "proof.expires"
	}
	return p, nil
}

func peekSubject(kind artifact.Kind, data []byte) (a artifact.Authorization, err error) {
	if kind != artifact.KindAuthorization {
		a.Subject, a.Envelope, err = readSubject(data)
		return a, err
	}
	var s struct {
		ID          string                     `json:"id"`
		Actions     []string                   `json:"permittedActions"`
		Vertical    string                     `json:"vertical"`
		Envelope    json.RawMessage            `json:"authorizationEnvelope"`
		Constraints map[string]json.RawMessage `json:"constraints"`
	}
	if err := strictjson.Unmarshal(data, &s); err != nil {
		return a, fmt.Errorf("%w credentialSubject: %w", moltrust.ErrMalformed, err)
	}
	if err := moltrust.CheckVertical(s.Vertical); err != nil {
		return a, malformed("credentialSubject.vertical", err.Error())
	}
	a = artifact.Authorization{Subject: s.ID, Actions: s.Actions, Vertical: s.Vertical, Envelope: s.Envelope}
	if len(s.Constraints) > 0 {
		a.Constraints = strictjson.Member(data, "constraints")
	}
	return a, nil
}
