package certchain

import (
	"crypto"
	"encoding/json"
	"fmt"
	"time"

	"github.com/molt-go/molt/internal/domain"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// LinkSuccession is the step from one key of a carrier to the next. It is no part of a [Chain].
const LinkSuccession Link = "succession"

// maxSuccessions bounds the work of following them. It allows a new key each week for twenty years.
const maxSuccessions = 1024

// A Succession is a carrier's statement, signed with one of its keys, that another
// follows it. It is this SDK's addition: a MoltSIM holds no root's key, so only the
// carrier's key that it has can vouch for a new one.
//
// The signature is over these lines, joined by LF: CARRIER_SUCCESSION, 1, the carrier's
// domain, the old key, the new key and the Unix time. A carrier lists all of its
// successions at GET /NUMBER/certificates.
type Succession struct {
	Carrier   string // its domain
	From, To  moltprotocol.PublicKey
	IssuedAt  time.Time
	Signature []byte
}

// IssueSuccession signs s with the carrier's old key, and sets s.From to match.
func IssueSuccession(s Succession, oldKey crypto.Signer) (Succession, error) {
	var err error
	if s.From, err = moltprotocol.PublicKeyOf(oldKey); err != nil {
		return Succession{}, &LinkError{LinkSuccession, err}
	}
	if s.Signature, err = issue(LinkSuccession, s, oldKey, nil); err != nil {
		return Succession{}, err
	}
	return s, nil
}

// VerifySuccessions checks that a carrier's successions, oldest first, lead from a
// trusted key to the wanted one. Those before the trusted key are not looked at.
//
// Whoever steals a key can sign a succession with it. So take successions only from
// the carrier's own address, over a connection that proves it.
func VerifySuccessions(successions []Succession, carrier string, trusted, wanted moltprotocol.PublicKey) error {
	if trusted.IsZero() {
		return fail(LinkSuccession, ErrUntrusted, "no key of %s is trusted", carrier)
	}
	if len(successions) > maxSuccessions {
		return fail(LinkSuccession, ErrMalformed, "there are more than %d", maxSuccessions)
	}
	key, passed := trusted, map[moltprotocol.PublicKey]bool{}
	for _, s := range successions {
		if s.From != key {
			continue
		}
		passed[key] = true
		switch err := s.check(); {
		case err != nil:
			return malformed(LinkSuccession, err)
		case s.Carrier != carrier:
			return fail(LinkSuccession, ErrMismatch, "it is for the carrier %s, not %q", s.Carrier, carrier)
		case passed[s.To]:
			return fail(LinkSuccession, ErrMalformed, "it leads back to the key %s", s.To)
		case !key.Verify(s.text(), s.Signature):
			return fail(LinkSuccession, ErrBadSignature, "the key %s did not sign it", key)
		}
		key = s.To
	}
	if key != wanted {
		return fail(LinkSuccession, ErrUntrusted, "nothing leads from the trusted key %s to %s", trusted, wanted)
	}
	return nil
}

func (s Succession) check() error {
	if err := first(member("carrier_domain", domain.Check(s.Carrier)), checkKey("from_public_key", s.From),
		checkKey("to_public_key", s.To), checkTime("issued_at", s.IssuedAt)); err != nil {
		return err
	}
	if s.From == s.To {
		return fmt.Errorf("the key %s cannot follow itself", s.To)
	}
	return nil
}

func (s Succession) text() []byte {
	return lines("CARRIER_SUCCESSION", version, s.Carrier, s.From.String(), s.To.String(), seconds(s.IssuedAt))
}

type successionJSON struct {
	Version   string `json:"version"`
	Carrier   string `json:"carrier_domain"`
	From      string `json:"from_public_key"`
	To        string `json:"to_public_key"`
	IssuedAt  *int64 `json:"issued_at"`
	Signature string `json:"signature"`
}

// MarshalJSON writes the statement in the manner of the certificates.
func (s Succession) MarshalJSON() ([]byte, error) {
	return json.Marshal(successionJSON{version, s.Carrier, s.From.String(), s.To.String(), unix(s.IssuedAt), encode(s.Signature)})
}

// UnmarshalJSON checks the statement's form, not its signature.
func (s *Succession) UnmarshalJSON(data []byte) error {
	var w successionJSON
	r := reader{strictjson.Unmarshal(data, &w)}
	r.version(w.Version)
	*s = Succession{
		Carrier: w.Carrier, From: r.key("from_public_key", w.From), To: r.key("to_public_key", w.To),
		IssuedAt: r.time("issued_at", w.IssuedAt), Signature: r.signature(w.Signature),
	}
	return malformed(LinkSuccession, first(r.err, s.check()))
}
