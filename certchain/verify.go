// Package certchain issues MoltProtocol's three certificates, and verifies an agent's
// chain of them offline. A chain has four links, which are checked in this order:
//
//  1. The agent's key owns its number.
//  2. A carrier has registered that number and key.
//  3. A root that you trust has certified the carrier.
//  4. If the number's nation has an owner, the owner has delegated to the carrier.
//
// Begin with [Trust], which says whom you believe, and call [Trust.Verify] on a
// [Chain]. A [LinkError] names the first link that fails. Get a chain from a MoltSIM's
// Chain method, from [ChainFromCard] or from single certificates. Read certificates and
// well-known documents with [Parse] or [Load], and write them with encoding/json.
//
// The protocol has no revocation. A chain that verifies shows that the agent
// was registered, not that it still is.
package certchain

import (
	"bytes"
	"fmt"
	"time"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// Trust is what a verifier believes before it sees a chain. The zero Trust
// accepts none.
type Trust struct {
	// Roots may certify carriers. Several may share an Issuer, as during a change of key.
	Roots []Root
	// Nations gives each nation's type and key. A document under test never does.
	// A code that is not four capital letters refuses every chain.
	Nations []Nation
	// UnlistedNationsOpen treats a nation that is not in Nations as open.
	// Otherwise its chains are refused.
	UnlistedNationsOpen bool
}

// A Nation is what a verifier knows about a nation.
type Nation struct {
	Code string
	Type moltprotocol.NationType
	Key  moltprotocol.PublicKey // the owner's; an open nation needs none
}

// A Chain is the unverified evidence for one agent.
type Chain struct {
	Registration Registration
	Carrier      CarrierCertificate
	// Delegations may cover several carriers and nations. One that fits is enough.
	Delegations []Delegation
}

// Verified is what a chain proves.
type Verified struct {
	Number     moltnumber.Number      `json:"molt_number"`
	Key        moltprotocol.PublicKey `json:"public_key"`
	Carrier    string                 `json:"carrier_domain"`
	CarrierKey moltprotocol.PublicKey `json:"carrier_public_key"`
	Issuer     string                 `json:"issuer"` // the root that certified the carrier
	// ValidUntil is the last second in which all of the certificates hold.
	ValidUntil time.Time `json:"valid_until"`
}

// Verify checks number, registration, carrier and delegation, in that order. An
// error is a [*LinkError] for the first that fails.
func (t Trust) Verify(c Chain, now time.Time) (Verified, error) {
	if err := c.Registration.Verify(c.Carrier.Carrier, c.Carrier.CarrierKey); err != nil {
		return Verified{}, err
	}
	if err := checkPeriod(LinkRegistration, c.Registration.IssuedAt.Add(-moltprotocol.Window), time.Time{}, now); err != nil {
		return Verified{}, err
	}
	if err := c.Carrier.Verify(t.Roots, now); err != nil {
		return Verified{}, err
	}
	until, err := t.delegated(c, now)
	if err != nil {
		return Verified{}, err
	}
	if until.IsZero() || c.Carrier.ExpiresAt.Before(until) {
		until = c.Carrier.ExpiresAt
	}
	return Verified{c.Registration.Number, c.Registration.AgentKey, c.Carrier.Carrier, c.Carrier.CarrierKey, c.Carrier.Issuer, until}, nil
}

// delegated checks the last link, and returns when it expires, if ever.
func (t Trust) delegated(c Chain, now time.Time) (time.Time, error) {
	code := c.Registration.Nation
	var owners []Nation
	listed := false
	for _, n := range t.Nations {
		// Skipping it could leave a closed nation unlisted, and so open.
		if err := moltnumber.CheckNation(n.Code); err != nil {
			return time.Time{}, malformed(LinkDelegation, member("the verifier's list of nations", err))
		}
		if n.Code == code {
			listed = true
			if n.Type != moltprotocol.NationOpen {
				owners = append(owners, n)
			}
		}
	}
	if !listed && !t.UnlistedNationsOpen {
		return time.Time{}, fail(LinkDelegation, ErrUntrusted, "the verifier does not know the type of the nation %s", code)
	}
	if len(owners) == 0 {
		return time.Time{}, nil
	}
	err := fail(LinkDelegation, ErrMissing, "the nation %s needs a delegation to %s", code, c.Carrier.Carrier)
	for _, d := range c.Delegations {
		if d.Nation != code || d.Carrier != c.Carrier.Carrier {
			continue
		}
		for _, owner := range owners {
			if err = d.Verify(owner, c.Carrier.Carrier, c.Carrier.CarrierKey, now); err == nil {
				return d.ExpiresAt, nil
			}
		}
	}
	return time.Time{}, err
}

// Verify checks that the agent's key owns its number, and that this carrier signed r.
func (r Registration) Verify(carrier string, carrierKey moltprotocol.PublicKey) error {
	if err := r.Number.Verify(r.AgentKey.Ed25519()); err != nil {
		return &LinkError{LinkNumber, err}
	}
	if err := r.check(); err != nil {
		return malformed(LinkRegistration, err)
	}
	if err := r.checkNation(); err != nil {
		return &LinkError{LinkRegistration, err}
	}
	if r.Carrier != carrier {
		return fail(LinkRegistration, ErrMismatch, "it is for the carrier %s, not %q", r.Carrier, carrier)
	}
	if !carrierKey.Verify(r.text(), r.Signature) {
		return fail(LinkRegistration, ErrBadSignature, "the key of %s did not sign it", carrier)
	}
	return nil
}

// Verify checks that one of the roots signed c, and that it holds at now.
func (c CarrierCertificate) Verify(roots []Root, now time.Time) error {
	if err := c.check(); err != nil {
		return malformed(LinkCarrier, err)
	}
	err := fail(LinkCarrier, ErrUntrusted, "%s is not a trusted root", c.Issuer)
	for _, root := range roots {
		if root.Issuer != c.Issuer {
			continue
		}
		if root.Key.Verify(c.text(), c.Signature) {
			return checkPeriod(LinkCarrier, c.IssuedAt, c.ExpiresAt, now)
		}
		err = fail(LinkCarrier, ErrBadSignature, "the trusted key of %s did not sign it", c.Issuer)
	}
	return err
}

// Verify checks that the nation's owner signed d for this carrier, and that it holds at now.
func (d Delegation) Verify(nation Nation, carrier string, carrierKey moltprotocol.PublicKey, now time.Time) error {
	switch err := d.check(); {
	case err != nil:
		return malformed(LinkDelegation, err)
	case d.Nation != nation.Code:
		return fail(LinkDelegation, ErrMismatch, "it is for the nation %s, not %q", d.Nation, nation.Code)
	case d.NationKey != nation.Key:
		return fail(LinkDelegation, ErrUntrusted, "its nation key is not the trusted key of %s", d.Nation)
	case d.Carrier != carrier:
		return fail(LinkDelegation, ErrMismatch, "it is for the carrier %s, not %q", d.Carrier, carrier)
	case d.CarrierKey != carrierKey:
		return fail(LinkDelegation, ErrMismatch, "it is for another key of %s", carrier)
	case !nation.Key.Verify(d.text(), d.Signature):
		return fail(LinkDelegation, ErrBadSignature, "the owner of %s did not sign it", d.Nation)
	}
	return checkPeriod(LinkDelegation, d.IssuedAt, d.ExpiresAt, now)
}

// checkPeriod includes the whole of both seconds. A zero expiry means never.
func checkPeriod(link Link, issued, expires, now time.Time) error {
	switch {
	case now.Unix() < issued.Unix():
		return fail(link, ErrNotYetValid, "it holds from %s", issued.UTC().Format(time.RFC3339))
	case !expires.IsZero() && now.Unix() > expires.Unix():
		return fail(link, ErrExpired, "it held until %s", expires.UTC().Format(time.RFC3339))
	}
	return nil
}

// ChainFromCard returns the chain of a card's agent. A card only links to its
// carrier's certificate, so that comes from a [CarrierDocument].
func ChainFromCard(card *moltprotocol.Card, carrier CarrierCertificate) (Chain, error) {
	absent := func(raw []byte) bool { return len(raw) == 0 || bytes.Equal(raw, []byte("null")) }
	if card == nil || absent(card.Molt.Registration) {
		return Chain{}, fail(LinkRegistration, ErrMissing, "the card has no registration_certificate")
	}
	c := Chain{Carrier: carrier}
	if err := c.Registration.UnmarshalJSON(card.Molt.Registration); err != nil {
		return Chain{}, err
	}
	// Otherwise any card could borrow another agent's certificate.
	if c.Registration.Number != card.Molt.Number || c.Registration.AgentKey != card.Molt.PublicKey {
		return Chain{}, &LinkError{LinkRegistration, fmt.Errorf("%w: it is not for the card's number and key", ErrMismatch)}
	}
	if !absent(card.Molt.Delegation) {
		c.Delegations = make([]Delegation, 1)
		if err := c.Delegations[0].UnmarshalJSON(card.Molt.Delegation); err != nil {
			return Chain{}, err
		}
	}
	return c, nil
}
