package did

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"slices"
	"time"

	"github.com/mr-tron/base58"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltrust/internal/multibase"
	"github.com/molt-go/molt/moltrust/internal/object"
)

const (
	keyType       = "Ed25519VerificationKey2020"
	methodsMember = "verificationMethod"
)

// ParseDocument reads a DID document. It reads Ed25519 keys as
// publicKeyMultibase with or without the multicodec header, publicKeyHex,
// publicKeyBase58 or publicKeyJwk, and refuses a weak one. Methods of other
// types are kept, but verify nothing.
func ParseDocument(data []byte) (*Document, error) {
	o, err := object.Parse(data)
	if err != nil {
		return nil, err
	}
	d := &Document{
		ID:          o.Checked("id", Check),
		Created:     o.OptionalTime("created"),
		Updated:     o.OptionalTime("updated"),
		Deactivated: o.Bool("deactivated"),
		parsedBytes: len(o.Text()),
	}
	if o.Has("@context") {
		d.context = json.RawMessage(o.Raw("@context"))
	}
	if o.Has("controller") {
		d.Controllers = o.Strings("controller")
	}
	for _, controller := range d.Controllers {
		o.Check("controller", Check(controller))
	}
	if o.Has("alsoKnownAs") {
		d.AlsoKnownAs = o.Strings("alsoKnownAs")
	}
	d.readMethods(o)
	for i, value := range o.Values("service") {
		s := o.AsObject(object.Index("service", i), value)
		if !s.Has("serviceEndpoint") {
			s.Fail("serviceEndpoint", "is missing")
		}
		d.Services = append(d.Services, Service{
			ID: s.OptionalString("id"), Types: s.Strings("type"), Endpoint: json.RawMessage(s.Raw("serviceEndpoint")), Extra: s.Unread(),
		})
		if o.Err() != nil {
			break
		}
	}
	d.Extra = o.Unread()
	if err := o.Err(); err != nil {
		return nil, err
	}
	return d, nil
}

// UnmarshalJSON is [ParseDocument].
func (d *Document) UnmarshalJSON(data []byte) error {
	parsed, err := ParseDocument(data)
	if err == nil {
		*d = *parsed
	}
	return err
}

// readMethods reads the verification methods, and the relationships that refer
// to them or embed them.
func (d *Document) readMethods(o *object.Object) {
	const notEd25519 = -1
	index := map[string]int{}
	for _, list := range []string{methodsMember, string(Authentication), string(Assertion)} {
		for i, value := range o.Values(list) {
			id, isReference := object.AsString(value)
			id = absolute(d.ID, id)
			if !isReference || list == methodsMember {
				m := o.AsObject(object.Index(list, i), value)
				id = absolute(d.ID, m.String("id"))
				if _, twice := index[id]; twice {
					m.Fail("id", "%.200q is defined twice", id)
				}
				index[id] = notEd25519
				if pub := readPublicKey(m); pub != nil {
					index[id] = len(d.Keys)
					d.Keys = append(d.Keys, d.readKey(m, id, pub))
				}
			}
			if o.Err() != nil {
				return
			}
			at, known := index[id]
			if !known || at == notEd25519 {
				if d.foreign == nil {
					d.foreign = map[string][]json.RawMessage{}
				}
				d.foreign[list] = append(d.foreign[list], json.RawMessage(value))
			} else if key := &d.Keys[at]; list != methodsMember && !slices.Contains(key.Purposes, Purpose(list)) {
				key.Purposes = append(key.Purposes, Purpose(list))
			}
		}
	}
}

func (d *Document) readKey(m *object.Object, id string, pub ed25519.PublicKey) Key {
	_, err := splitKeyID(id)
	m.Check("id", err)
	key := Key{ID: id, Public: pub}
	if controller := m.OptionalString("controller"); controller != d.ID {
		key.Controller = controller
	}
	// MolTrust writes revoked: true and a date; W3C puts the date in revoked.
	date := m.OptionalString("revokedDate")
	if m.IsString("revoked") {
		date = m.String("revoked")
	} else {
		key.Revoked = m.Bool("revoked")
	}
	if date != "" {
		key.Revoked = true
		if t, err := time.Parse(time.RFC3339, date); err == nil { // otherwise revoked for all time
			key.RevokedAt = t.UTC()
		}
	}
	key.Extra = m.Unread()
	return key
}

// readPublicKey returns nil for a method that is not Ed25519.
func readPublicKey(m *object.Object) ed25519.PublicKey {
	kind := m.String("type")
	certain := kind == keyType || kind == "Ed25519VerificationKey2018"
	if !certain && kind != "Multikey" && kind != "JsonWebKey2020" && kind != "JsonWebKey" {
		return nil
	}
	var pub []byte
	for _, name := range []string{"publicKeyMultibase", "publicKeyHex", "publicKeyBase58", "publicKeyJwk"} {
		if !m.Has(name) {
			continue
		}
		decoded, labelled, err := decodeKey(m, name)
		if !certain && !labelled {
			return nil
		}
		m.Check(name, err)
		m.Check(name, edkey.Check(decoded))
		if pub != nil && !slices.Equal(pub, decoded) {
			m.Fail(name, "disagrees with the method's other key")
		}
		pub = decoded
	}
	if pub == nil && certain {
		m.Fail("publicKeyMultibase", "is missing")
	}
	return pub
}

// decodeKey also reports whether the encoding itself says Ed25519.
func decodeKey(m *object.Object, name string) (pub []byte, labelled bool, err error) {
	switch name {
	case "publicKeyMultibase":
		pub, err = multibase.Decode(m.String(name))
		pub, labelled = multibase.CutKeyPrefix(pub)
	case "publicKeyHex":
		pub, err = hex.DecodeString(m.String(name))
	case "publicKeyBase58":
		if digits := m.String(name); len(digits) <= 2*ed25519.PublicKeySize {
			pub, err = base58.Decode(digits)
		}
	default:
		jwk := m.Object(name)
		if jwk.Has("d") {
			jwk.Fail("d", "is a private key, which a DID document must not hold")
		}
		if labelled = jwk.OptionalString("kty") == "OKP" && jwk.OptionalString("crv") == "Ed25519"; labelled {
			pub, err = base64.RawURLEncoding.Strict().DecodeString(jwk.String("x"))
		}
	}
	return pub, labelled, err
}
