package moltsim

import (
	"encoding/json"
	"fmt"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltprotocol"
)

// A Renewal is an agent's certificates as its carrier has them today, not yet
// verified. Its JSON is the answer to GET /{number}/certificates.
type Renewal struct {
	Registration certchain.Registration       `json:"registration_certificate"`
	Certificate  certchain.CarrierCertificate `json:"carrier_certificate"`
	// Successions lead from the carrier's first key to the one in Certificate.
	Successions []certchain.Succession `json:"successions,omitempty"`
	// FormerKeys are the earlier keys that the carrier has not withdrawn. Nothing
	// signs this list, so it is a reason to drop a key, and never to trust one.
	FormerKeys []moltprotocol.PublicKey `json:"former_keys,omitempty"`
}

// Renew returns a copy of p with the carrier's present key and certificates. A new
// key is accepted only if successions lead to it from p's, and it has signed p's
// registration. Otherwise the error is [ErrMismatch].
func (p *Profile) Renew(r Renewal) (*Profile, error) {
	if err := p.Check(); err != nil {
		return nil, err
	}
	next := *p
	next.CarrierKey, next.Registration, next.CarrierCertificate = r.Certificate.CarrierKey, &r.Registration, &r.Certificate
	if err := certchain.VerifySuccessions(r.Successions, p.Carrier, p.CarrierKey, next.CarrierKey); err != nil {
		return nil, fmt.Errorf("%w: the carrier's key: %w", ErrMismatch, err)
	}
	if err := next.Check(); err != nil {
		return nil, err
	}
	// A replica or a cache may still have the certificate from before a renewal.
	if held := p.CarrierCertificate; held != nil && held.CarrierKey == next.CarrierKey && held.IssuedAt.After(r.Certificate.IssuedAt) {
		next.CarrierCertificate = held
	}
	return &next, nil
}

// Replace writes p over the same agent's MoltSIM, with mode 0600, and all or
// nothing. It refuses another agent's file, and never drops a private key. A
// carrier's answer that surrounds the profile in the file is kept.
func (p *Profile) Replace(path string) error {
	data, err := p.Reveal()
	if err != nil {
		return err
	}
	old, err := textfile.Read(path, maxFileBytes)
	if err != nil {
		return fmt.Errorf("moltsim: %w", err)
	}
	switch held, err := Parse(old); {
	case err != nil:
		return fmt.Errorf("%s: %w", path, err)
	case held.Number != p.Number:
		return fmt.Errorf("%w: %s is the MoltSIM of %s", ErrMismatch, path, held.Number)
	case p.PrivateKey.IsZero() && !held.PrivateKey.IsZero():
		return fmt.Errorf("%w: %s holds the private key, which would be lost", ErrMismatch, path)
	}
	if data, err = rewrap(old, data); err != nil {
		return err
	}
	return textfile.Replace(path, data)
}

// rewrap puts profile where the file old has its own.
func rewrap(old, profile []byte) ([]byte, error) {
	_, member, err := unwrap(old)
	if err != nil || member == "" {
		return profile, err
	}
	var outer map[string]json.RawMessage
	if err := strictjson.Unmarshal(old, &outer); err != nil {
		return nil, err
	}
	outer[member] = profile
	data, err := json.MarshalIndent(outer, "", "  ")
	return append(data, '\n'), err
}
