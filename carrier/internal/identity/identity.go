// Package identity is who the carrier is: its key, its certificates and its
// nations. Everything that the carrier signs or publishes about itself comes from here.
package identity

import (
	"cmp"
	"crypto"
	"net/http"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
)

// An Identity does not change while a carrier runs.
type Identity struct {
	Key         crypto.Signer
	Certificate certchain.CarrierCertificate
	Root        certchain.Root
	CallBase    string
	Nations     []Nation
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
}

// Certificates signs the registration anew, so that it outlasts a change of the carrier's key.
func (id *Identity) Certificates(a *agent.Agent) (Certificates, error) {
	nation, _ := id.Nation(a.Number.Nation())
	registration, err := certchain.IssueRegistration(certchain.Registration{
		Number: a.Number, AgentKey: a.Key, Carrier: id.Domain(), IssuedAt: time.Unix(a.Issued, 0),
	}, id.Key)
	return Certificates{registration, id.Certificate, nation.Delegation}, err
}

// SignDelivery signs a request to an agent's webhook or push URL.
func (id *Identity) SignDelivery(header http.Header, to *agent.Agent, caller moltprotocol.Identity, body []byte) error {
	caller.Carrier = id.Domain()
	caller.Receiver = to.Number
	return moltprotocol.SignDelivery(header, caller, body, id.Key)
}
