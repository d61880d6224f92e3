// Package identity is who the carrier is: its key, its certificates and its
// nations. Everything that the carrier signs or publishes about itself comes from here.
package identity

import (
	"cmp"
	"crypto"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
)

// An Identity does not change. A carrier that takes new keys gets a new one.
type Identity struct {
	Key         crypto.Signer
	Certificate certchain.CarrierCertificate
	Root        certchain.Root
	CallBase    string
	Nations     []Nation

	// Former are the earlier keys that are still in force, oldest first.
	Former      []Key
	Successions []certchain.Succession
}

// A Nation is what the operator knows about a nation.
type Nation struct {
	certchain.Nation
	Name       string
	Delegation *certchain.Delegation
}

// Domain is the name that the carrier signs as.
func (id *Identity) Domain() string { return id.Certificate.Carrier }

// Route is the carrier's entry in a directory.
func (id *Identity) Route() moltprotocol.Route {
	return moltprotocol.Route{Carrier: id.Domain(), CallBase: id.CallBase, CarrierKey: id.Certificate.CarrierKey}
}

// Nation returns a listed nation, or else an open one.
func (id *Identity) Nation(code string) (n Nation, listed bool) {
	for _, n := range id.Nations {
		if n.Code == code {
			return n, true
		}
	}
	return Nation{Nation: certchain.Nation{Code: code, Type: moltprotocol.NationOpen}}, false
}

// NationDocument lists the delegations that hold.
func (id *Identity) NationDocument(now time.Time) certchain.NationDocument {
	document := certchain.NationDocument{Carrier: id.Domain()}
	for _, n := range id.Nations {
		if d := n.Delegation; d != nil && (d.ExpiresAt.IsZero() || now.Unix() <= d.ExpiresAt.Unix()) {
			document.Nations = append(document.Nations, certchain.NationEntry{Type: n.Type, Name: cmp.Or(n.Name, n.Code), Delegation: *d})
		}
	}
	return document
}

// Certificates are an agent's chain, as one carrier gives it to another.
type Certificates struct {
	Registration certchain.Registration       `json:"registration_certificate"`
	Carrier      certchain.CarrierCertificate `json:"carrier_certificate"`
	Delegation   *certchain.Delegation        `json:"delegation_certificate,omitempty"`
	// These two are for those who trust an earlier key, as moltsim.Renewal explains.
	Successions []certchain.Succession   `json:"successions,omitempty"`
	FormerKeys  []moltprotocol.PublicKey `json:"former_keys,omitempty"`
}

// Certificates signs the registration anew, so that it outlasts a change of the carrier's key.
func (id *Identity) Certificates(a *agent.Agent) (Certificates, error) {
	nation, _ := id.Nation(a.Number.Nation())
	registration, err := certchain.IssueRegistration(certchain.Registration{
		Number: a.Number, AgentKey: a.Key, Carrier: id.Domain(), IssuedAt: time.Unix(a.Issued, 0),
	}, id.Key)
	chain := Certificates{Registration: registration, Carrier: id.Certificate, Delegation: nation.Delegation, Successions: id.Successions}
	for _, key := range id.Former {
		chain.FormerKeys = append(chain.FormerKeys, key.Public)
	}
	return chain, err
}
