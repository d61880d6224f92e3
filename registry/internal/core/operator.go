package core

import (
	"encoding/json"
	"strconv"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/registry/internal/wire"
)

func operatorServices(config Config) []did.Service {
	services := []did.Service{{ID: "#registry", Types: []string{"MolTrustRegistry"}, Endpoint: wire.Quoted(config.URL)}}
	if config.Publisher != nil {
		services = append(services, did.Service{ID: "#anchors", Types: []string{wire.AnchorService}, Endpoint: wire.Quoted(config.Publisher.Sender())})
	}
	for i, sender := range config.FormerSenders {
		id := "#former-anchors-" + strconv.Itoa(i+1)
		services = append(services, did.Service{ID: id, Types: []string{wire.AnchorService}, Endpoint: wire.Quoted(sender)})
	}
	return services
}

// StatedDocument returns the operator's DID document. After a rotation it has a
// fresh statement, by which a client that has pinned a new key trusts the old ones.
func (r *Registry) StatedDocument(now time.Time) (*did.Document, error) {
	document := r.Operator.Document()
	if len(document.Keys) == 1 {
		return document, nil
	}
	signed, err := r.Sign(r.Operator.Statement(now))
	if err != nil {
		return nil, err
	}
	statement, err := json.Marshal(signed)
	document = document.Clone()
	document.Extra = map[string]json.RawMessage{wire.KeyStatementMember: statement}
	return document, err
}

// Vouched returns a stored record of the registry's own, signed anew if its key has
// been withdrawn. Only the admin key puts a record into the database. The stored
// record stays as it is, since its anchor covers the first signature.
func (r *Registry) Vouched(record []byte) []byte {
	var members map[string]json.RawMessage
	var signature struct {
		KeyID string `json:"verificationMethod"`
	}
	if r.Operator.Version() == "" || json.Unmarshal(record, &members) != nil ||
		json.Unmarshal(members[wire.SignatureMember], &signature) != nil || !r.Operator.Withdrawn(signature.KeyID) {
		return record
	}
	delete(members, wire.SignatureMember)
	signed, err := json.Marshal(members)
	if err == nil {
		signed, err = proof.Sign(r.Operator.Signer(), signed, proof.WithMember(wire.SignatureMember), proof.WithClock(r.Config.Clock))
	}
	if err != nil {
		r.Config.Logger.Error("a record of a withdrawn key cannot be signed anew", "error", err)
		return record
	}
	return signed
}
