package did

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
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

// An entry is an element of verificationMethod or of a relationship.
type entry struct {
	list, text string
	// id is the relative id of the method that the entry defines or refers to, or "" if it names none.
	id string
}

// readMethods reads the verification methods, and the relationships that refer
// to them or embed them. Whether an id is usable is known only after all its
// definitions, so purposes are given out in a second pass.
func (d *Document) readMethods(o *object.Object) {
	var entries []entry
	defined := map[string]Key{}
	for _, list := range []string{methodsMember, string(Authentication), string(Assertion)} {
		for i, text := range o.Values(list) {
			e := entry{list: list, text: text}
			if text[0] == '{' {
				path := object.Index(list, i)
				if holdsPrivateKey(o.Apart(path, text)) {
					o.Fail(path+".publicKeyJwk.d", "is a private key, which a DID document must not hold")
					return
				}
				e.id = d.define(o.Apart(path, text), defined)
			} else if reference, ok := object.AsString(text); ok && list != methodsMember {
				e.id = relative(d.ID, reference)
			}
			entries = append(entries, e)
		}
	}

	index := map[string]int{}
	for _, e := range entries {
		key := defined[e.id]
		if key.Public == nil || d.unusable[e.id] != nil {
			d.keep(e.list, e.text)
			continue
		}
		at, listed := index[e.id]
		if !listed {
			at = len(d.Keys)
			index[e.id] = at
			d.Keys = append(d.Keys, key)
		}
		if purpose := Purpose(e.list); e.list != methodsMember && !slices.Contains(d.Keys[at].Purposes, purpose) {
			d.Keys[at].Purposes = append(d.Keys[at].Purposes, purpose)
		}
	}
}

// holdsPrivateKey looks at a method of any type, and past its other faults.
func holdsPrivateKey(m *object.Object) bool {
	if !m.Has("publicKeyJwk") {
		return false
	}
	jwk := m.Object("publicKeyJwk")
	return jwk.Has("d") || jwk.Has("D") // encoding/json reads either
}

// define adds a method to defined, and returns its relative id. A method of another type has no Public.
func (d *Document) define(m *object.Object, defined map[string]Key) string {
	id := relative(d.ID, m.String("id"))
	var key Key
	if pub := readPublicKey(m); pub != nil {
		key = d.readKey(m, absolute(d.ID, id), pub)
	}
	if first, twice := defined[id]; !twice {
		defined[id] = key
	} else if !sameKey(first, key) {
		m.Fail("id", "is defined twice, in different ways")
	}
	if m.Err() != nil && d.unusable[id] == nil {
		if d.unusable == nil {
			d.unusable = map[string]error{}
		}
		d.unusable[id] = m.Err()
	}
	return id
}

// sameKey reports whether two definitions agree on all that [Document.KeyAt] goes by, and on the controller.
func sameKey(a, b Key) bool {
	return a.Public.Equal(b.Public) && a.Controller == b.Controller &&
		a.Revoked == b.Revoked && a.RevokedAt.Equal(b.RevokedAt) && bytes.Equal(a.Extra["expires"], b.Extra["expires"])
}

func (d *Document) readKey(m *object.Object, id string, pub ed25519.PublicKey) Key {
	_, err := splitKeyID(id)
	m.Check("id", err)
	key := Key{ID: id, Public: pub}
	if controller := readController(m); controller != d.ID {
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

// readController also takes a list of one, which some libraries write as they do for the document's own.
func readController(m *object.Object) string {
	if len(m.Values("controller")) != 1 {
		return m.OptionalString("controller")
	}
	if controllers := m.Strings("controller"); len(controllers) == 1 {
		return controllers[0]
	}
	return ""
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
		if labelled = jwk.OptionalString("kty") == "OKP" && jwk.OptionalString("crv") == "Ed25519"; labelled {
			pub, err = base64.RawURLEncoding.Strict().DecodeString(jwk.String("x"))
		}
	}
	return pub, labelled, err
}
