package did

import (
	"cmp"
	"slices"

	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/multibase"
	"github.com/molt-go/molt/moltrust/internal/object"
)

// MarshalJSON writes the document in RFC 8785 form, with every key as an
// Ed25519VerificationKey2020. It refuses one that [ParseDocument] would, or
// in which that would not find every key and service.
func (d Document) MarshalJSON() ([]byte, error) {
	// The first two satisfy the method specification, the first and last §2.2.
	members := map[string]any{"id": d.ID, "@context": []string{
		"https://www.w3.org/ns/did/v1", "https://w3id.org/security/suites/ed25519-2020/v1", "https://moltrust.ch/ns/v1",
	}}
	if d.context != nil {
		members["@context"] = d.context
	}
	if len(d.Controllers) > 0 {
		members["controller"] = oneOrMany(d.Controllers)
	}
	if len(d.AlsoKnownAs) > 0 {
		members["alsoKnownAs"] = d.AlsoKnownAs
	}
	if !d.Created.IsZero() {
		members["created"] = object.FormatTime(d.Created)
	}
	if !d.Updated.IsZero() {
		members["updated"] = object.FormatTime(d.Updated)
	}
	if d.Deactivated {
		members["deactivated"] = true
	}
	lists, err := d.lists()
	if err != nil {
		return nil, err
	}
	for name, list := range lists {
		members[name] = list
	}
	if err := object.Merge(members, d.Extra, "controller", "alsoKnownAs", "created", "updated", "deactivated",
		servicesMember, methodsMember, string(Authentication), string(Assertion)); err != nil {
		return nil, err
	}
	o, err := object.Build(members)
	if err != nil {
		return nil, err
	}
	data := []byte(o.Text())
	if err := d.checkWritten(data); err != nil {
		return nil, err
	}
	return data, nil
}

// checkWritten keeps the parser's patience with other people's documents from hiding a fault in our own.
func (d *Document) checkWritten(data []byte) error {
	written, err := ParseDocument(data)
	if err != nil {
		return err
	}
	for _, key := range d.Keys {
		if err := written.unusable[relative(d.ID, key.ID)]; err != nil {
			return err
		}
	}
	if len(written.Keys) < len(d.Keys) {
		return fault.Malformed(methodsMember, "has two keys with one id")
	}
	if len(written.Services) < len(d.Services) {
		return fault.Malformed(servicesMember, "has an element without a type or an endpoint")
	}
	return nil
}

// lists returns the members that list keys and services.
func (d *Document) lists() (map[string][]any, error) {
	lists := map[string][]any{}
	for _, key := range d.Keys {
		method := map[string]any{
			"id": key.ID, "type": keyType, "controller": cmp.Or(key.Controller, d.ID), "publicKeyMultibase": multibase.EncodeKey(key.Public),
		}
		if key.revoked() {
			method["revoked"] = true
			if !key.RevokedAt.IsZero() {
				method["revokedDate"] = object.FormatTime(key.RevokedAt)
			}
		}
		if err := object.Merge(method, key.Extra, "revoked", "revokedDate"); err != nil {
			return nil, err
		}
		lists[methodsMember] = append(lists[methodsMember], method)
		for _, purpose := range []Purpose{Authentication, Assertion} {
			if slices.Contains(key.Purposes, purpose) {
				lists[string(purpose)] = append(lists[string(purpose)], key.ID)
			}
		}
	}
	for name, values := range d.foreign {
		for _, value := range values {
			lists[name] = append(lists[name], value)
		}
	}
	for _, s := range d.Services {
		service := map[string]any{"type": oneOrMany(s.Types), "serviceEndpoint": s.Endpoint}
		if s.ID != "" {
			service["id"] = s.ID
		}
		if err := object.Merge(service, s.Extra, "id"); err != nil {
			return nil, err
		}
		lists[servicesMember] = append(lists[servicesMember], service)
	}
	return lists, nil
}

func oneOrMany(values []string) any {
	if len(values) == 1 {
		return values[0]
	}
	return append([]string{}, values...)
}
