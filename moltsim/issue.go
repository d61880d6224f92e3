package moltsim

import (
	"crypto"
	"fmt"
	"time"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
)

// Issue completes a draft as its carrier, and registers it at now.
//
// The draft needs Carrier, or a CarrierCertificate to take it from, and CallBase.
// With neither key, Issue generates a pair; with a PublicKey alone, the result
// has no private key. An empty AgentID becomes the number. Issue does not refuse
// a reserved nation: who gets a number is the carrier's policy.
func Issue(draft Profile, nation string, carrierKey crypto.Signer, now time.Time) (*Profile, error) {
	p := &draft
	var err error
	if p.CarrierKey, err = moltprotocol.PublicKeyOf(carrierKey); err != nil {
		return nil, fmt.Errorf("moltsim: the carrier's key: %w", err)
	}
	if p.Carrier == "" && p.CarrierCertificate != nil {
		p.Carrier = p.CarrierCertificate.Carrier
	}
	if p.PublicKey.IsZero() {
		if p.PrivateKey.IsZero() {
			p.PrivateKey = moltprotocol.GenerateKey()
		}
		p.PublicKey = p.PrivateKey.PublicKey()
	}
	registration, err := certchain.IssueRegistration(certchain.Registration{
		Number: p.Number, AgentKey: p.PublicKey, Nation: nation, Carrier: p.Carrier, IssuedAt: now,
	}, carrierKey)
	if err != nil {
		return nil, fmt.Errorf("moltsim: %w", err)
	}
	p.Number, p.Registration = registration.Number, &registration
	if p.AgentID == "" {
		p.AgentID = p.Number.String()
	}
	if p.Window == 0 {
		p.Window = moltprotocol.Window
	}
	p.fillRoutes()
	if err := p.Check(); err != nil {
		return nil, err
	}
	return p, nil
}
