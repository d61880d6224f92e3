package certchain

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"time"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

type carrierJSON struct {
	Version    string `json:"version"`
	Carrier    string `json:"carrier_domain"`
	CarrierKey string `json:"carrier_public_key"`
	IssuedAt   *int64 `json:"issued_at"`
	ExpiresAt  *int64 `json:"expires_at"`
	Issuer     string `json:"issuer"`
	Signature  string `json:"signature"`
}

type registrationJSON struct {
	Version   string `json:"version"`
	Number    string `json:"molt_number"`
	AgentKey  string `json:"agent_public_key"`
	Nation    string `json:"nation_code"`
	Carrier   string `json:"carrier_domain"`
	IssuedAt  *int64 `json:"issued_at"`
	Signature string `json:"signature"`
}

type delegationJSON struct {
	Version    string `json:"version"`
	Nation     string `json:"nation_code"`
	NationKey  string `json:"nation_public_key"`
	Carrier    string `json:"carrier_domain"`
	CarrierKey string `json:"carrier_public_key"`
	IssuedAt   *int64 `json:"issued_at"`
	ExpiresAt  *int64 `json:"expires_at,omitempty"`
	Signature  string `json:"signature"`
}

// MarshalJSON writes the certificate as the specification lays it out.
func (c CarrierCertificate) MarshalJSON() ([]byte, error) {
	return json.Marshal(carrierJSON{
		version, c.Carrier, c.CarrierKey.String(), unix(c.IssuedAt), unix(c.ExpiresAt), c.Issuer, encode(c.Signature),
	})
}

// UnmarshalJSON checks the certificate's form, not its signature.
func (c *CarrierCertificate) UnmarshalJSON(data []byte) error {
	var w carrierJSON
	r := reader{strictjson.Unmarshal(data, &w)}
	r.version(w.Version)
	*c = CarrierCertificate{
		Carrier: w.Carrier, CarrierKey: r.key("carrier_public_key", w.CarrierKey), Issuer: w.Issuer,
		IssuedAt: r.time("issued_at", w.IssuedAt), ExpiresAt: r.time("expires_at", w.ExpiresAt), Signature: r.signature(w.Signature),
	}
	return malformed(LinkCarrier, first(r.err, c.check()))
}

// MarshalJSON writes the certificate as the specification lays it out.
func (r Registration) MarshalJSON() ([]byte, error) {
	return json.Marshal(registrationJSON{
		version, r.Number.String(), r.AgentKey.String(), r.Nation, r.Carrier, unix(r.IssuedAt), encode(r.Signature),
	})
}

// UnmarshalJSON checks the certificate's form, not its signature.
func (r *Registration) UnmarshalJSON(data []byte) error {
	var w registrationJSON
	if err := strictjson.Unmarshal(data, &w); err != nil {
		return malformed(LinkRegistration, err)
	}
	var subject, rest reader
	rest.version(w.Version)
	*r = Registration{
		Number: subject.number(w.Number), AgentKey: subject.key("agent_public_key", w.AgentKey),
		Nation: w.Nation, Carrier: w.Carrier, IssuedAt: rest.time("issued_at", w.IssuedAt), Signature: rest.signature(w.Signature),
	}
	return first(malformed(LinkNumber, subject.err), malformed(LinkRegistration, first(rest.err, r.check())))
}

// MarshalJSON writes the certificate as the specification lays it out.
func (d Delegation) MarshalJSON() ([]byte, error) {
	return json.Marshal(delegationJSON{
		version, d.Nation, d.NationKey.String(), d.Carrier, d.CarrierKey.String(), unix(d.IssuedAt), unix(d.ExpiresAt), encode(d.Signature),
	})
}

// UnmarshalJSON checks the certificate's form, not its signature. An expires_at
// that is null or absent means never, and 0 is a date.
func (d *Delegation) UnmarshalJSON(data []byte) (err error) {
	var w delegationJSON
	if err := strictjson.Unmarshal(data, &w); err != nil {
		return malformed(LinkDelegation, err)
	}
	*d, err = w.read()
	return err
}

func (w delegationJSON) read() (Delegation, error) {
	var r reader
	r.version(w.Version)
	d := Delegation{
		Nation: w.Nation, NationKey: r.key("nation_public_key", w.NationKey),
		Carrier: w.Carrier, CarrierKey: r.key("carrier_public_key", w.CarrierKey),
		IssuedAt: r.time("issued_at", w.IssuedAt), ExpiresAt: r.time("expires_at", w.ExpiresAt), Signature: r.signature(w.Signature),
	}
	return d, malformed(LinkDelegation, first(r.err, d.check()))
}

func encode(signature []byte) string { return base64.RawURLEncoding.EncodeToString(signature) }

func unix(t time.Time) *int64 {
	if t.IsZero() {
		return nil
	}
	s := t.Unix()
	return &s
}

// A reader converts members and keeps the first fault.
type reader struct{ err error }

func (r *reader) note(err error) { r.err = first(r.err, err) }

func (r *reader) version(v string) {
	if v != version {
		r.note(fmt.Errorf("version: %.16q is not %q", v, version))
	}
}

func (r *reader) key(name, text string) moltprotocol.PublicKey {
	key, err := moltprotocol.ParsePublicKey(text)
	r.note(member(name, err))
	return key
}

func (r *reader) number(text string) moltnumber.Number {
	n, err := moltnumber.Parse(text)
	if err == nil && n.String() != text {
		err = fmt.Errorf("it must be written %s", n)
	}
	r.note(member("molt_number", err))
	return n
}

func (r *reader) time(name string, s *int64) time.Time {
	if s == nil {
		return time.Time{}
	}
	// Checked as a number, because one negative value is the zero time, which means never.
	r.note(checkSeconds(name, *s))
	return time.Unix(*s, 0).UTC()
}

func (r *reader) signature(text string) []byte {
	signature := make([]byte, ed25519.SignatureSize)
	r.note(member("signature", edkey.DecodeExact(signature, text)))
	return signature
}
