package did

import (
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/fault"
)

// Document is a DID document (§2.2). It is not signed: it is as trustworthy as
// the resolver that it came from. Resolvers share the documents that they
// return, so change only a [Document.Clone].
type Document struct {
	ID string
	// Controllers are the principals of a sub-agent. The document makes this
	// claim about itself, and it gives nobody the right to sign.
	Controllers []string
	// AlsoKnownAs lists other identifiers of the subject, unverified.
	AlsoKnownAs []string
	// Keys are the sound Ed25519 verification methods, retired ones included.
	Keys     []Key
	Services []Service
	// Created and Updated are zero if unknown.
	Created, Updated time.Time
	// Deactivated ends the DID for good, as of Updated.
	Deactivated bool
	// Extra holds every other member, such as keyAgreement.
	Extra map[string]json.RawMessage

	// What a parsed document said that Keys cannot, kept for writing it again.
	context json.RawMessage
	foreign map[string][]json.RawMessage
	// unusable says what is wrong with a method, by its relative id.
	unusable map[string]error

	parsedBytes int // the size of the text that it came from, for caches
}

// Key is an Ed25519 verification method.
type Key struct {
	// ID is the full id, "DID#fragment".
	ID string
	// Controller is the document's own DID if empty.
	Controller string
	Public     ed25519.PublicKey
	// Purposes are the relationships that list the key.
	Purposes []Purpose
	Revoked  bool
	// RevokedAt is zero if the key is in force, or the date is unknown. A date
	// revokes the key even without Revoked.
	RevokedAt time.Time
	// Extra holds every other member, such as keyAnchor.
	Extra map[string]json.RawMessage
}

func (k *Key) revoked() bool { return k.Revoked || !k.RevokedAt.IsZero() }

// Purpose is what a document allows a key to do.
type Purpose string

// The purposes that MolTrust uses.
const (
	// Authentication keys answer challenges.
	Authentication Purpose = "authentication"
	// Assertion keys sign artifacts.
	Assertion Purpose = "assertionMethod"
)

// Service is a service of a DID's subject.
type Service struct {
	ID string
	// Types has one element for most services.
	Types []string
	// Endpoint is JSON: a quoted URL, an object or an array.
	Endpoint json.RawMessage
	// Extra holds every other member.
	Extra map[string]json.RawMessage
}

// NewDocument returns a document with one key for both purposes. id is a DID,
// or "DID#fragment" to name the key, which is otherwise "#keys-1".
func NewDocument(id string, pub ed25519.PublicKey) (*Document, error) {
	if err := edkey.Check(pub); err != nil {
		return nil, fault.At("", err)
	}
	keyID := firstKeyID(id)
	id, err := splitKeyID(keyID)
	if err != nil {
		return nil, err
	}
	return &Document{ID: id, Keys: []Key{newKey(keyID, pub)}}, nil
}

func firstKeyID(id string) string {
	if strings.Contains(id, "#") {
		return id
	}
	if key, ok := strings.CutPrefix(id, keyPrefix); ok {
		return id + "#" + key
	}
	return id + "#keys-1"
}

func newKey(id string, pub ed25519.PublicKey) Key {
	return Key{ID: id, Public: slices.Clone(pub), Purposes: []Purpose{Authentication, Assertion}}
}

// Key returns the key with the given id, full or as "#fragment", if it may be
// used for purpose today. Otherwise the error is [moltrust.ErrBadSignature].
func (d *Document) Key(id string, purpose Purpose) (ed25519.PublicKey, error) {
	return d.KeyAt(id, purpose, time.Time{})
}

// KeyAt is [Document.Key] for a signature that you received at the given
// time. It also accepts a key that was revoked, or a DID that was
// deactivated, after that. Take the time from your own records and never from
// the artifact, which the thief of a key can backdate. The zero time is today.
func (d *Document) KeyAt(id string, purpose Purpose, received time.Time) (ed25519.PublicKey, error) {
	refuse := func(format string, args ...any) (ed25519.PublicKey, error) {
		return nil, fault.New(moltrust.ErrBadSignature, "", format, args...)
	}
	if d == nil {
		return refuse("there is no DID document")
	}
	before := func(t time.Time) bool { return !received.IsZero() && received.Before(t) }
	if d.Deactivated && !before(d.Updated) {
		return refuse("%s is deactivated", d.ID)
	}
	id = absolute(d.ID, id)
	if err := d.unusable[relative(d.ID, id)]; err != nil {
		// Only the text is passed on, since an error has one kind.
		return refuse("key %.200q cannot be used: %s", id, err.Error())
	}
	i := slices.IndexFunc(d.Keys, func(k Key) bool { return k.ID == id })
	if owner, _, _ := strings.Cut(id, "#"); i < 0 || owner != d.ID {
		return refuse("%.200q is not an Ed25519 key of %s", id, d.ID)
	}
	key := &d.Keys[i]
	switch {
	case key.revoked() && !before(key.RevokedAt):
		return refuse("key %s is revoked", id)
	// Rotation takes a key out of every relationship, so a retired key with
	// none has only its date to go by.
	case !slices.Contains(key.Purposes, purpose) && (!key.revoked() || len(key.Purposes) > 0):
		return refuse("key %s is not listed in %s", id, purpose)
	case key.Extra["expires"] != nil:
		return refuse("key %s has an expiry, which MolTrust does not define", id)
	}
	if err := edkey.Check(key.Public); err != nil {
		return refuse("key %s: %w", id, err)
	}
	return key.Public, nil
}

// Clone returns a copy whose fields and lists can be changed freely.
func (d *Document) Clone() *Document {
	if d == nil {
		return nil
	}
	c := *d
	c.Controllers, c.AlsoKnownAs, c.Extra = slices.Clone(d.Controllers), slices.Clone(d.AlsoKnownAs), maps.Clone(d.Extra)
	c.Keys, c.Services = slices.Clone(d.Keys), slices.Clone(d.Services)
	for i := range c.Keys {
		k := &c.Keys[i]
		k.Public, k.Purposes, k.Extra = slices.Clone(k.Public), slices.Clone(k.Purposes), maps.Clone(k.Extra)
	}
	for i := range c.Services {
		s := &c.Services[i]
		s.Types, s.Extra = slices.Clone(s.Types), maps.Clone(s.Extra)
	}
	return &c
}

// Rotate returns a copy of the document in which pub replaces every Ed25519
// key in force. The old keys stay as history, marked revoked. The new key is the
// last of Keys. A key that the document has held before is refused, since it may
// have been stolen, and an old rotation request could be replayed. So is a
// document with a malformed method, which might be an old key that others accept.
func (d *Document) Rotate(pub ed25519.PublicKey, now time.Time) (*Document, error) {
	if err := edkey.Check(pub); err != nil {
		return nil, fault.At("", err)
	}
	if d == nil || d.Deactivated {
		return nil, fault.New(moltrust.ErrRevoked, "", "only an active DID can rotate its key")
	}
	if strings.HasPrefix(d.ID, keyPrefix) {
		return nil, fault.Malformed("", "a did:key is its key, and cannot rotate it")
	}
	if len(d.unusable) > 0 {
		return nil, d.unusable[slices.Min(slices.Collect(maps.Keys(d.unusable)))]
	}
	next := d.Clone()
	next.Updated = now.UTC()
	taken := d.mentionedKeyNames()
	for i := range next.Keys {
		key := &next.Keys[i]
		if key.Public.Equal(pub) {
			return nil, fault.New(moltrust.ErrDuplicate, "", "the new key has been used before, as %s", key.ID)
		}
		if !key.revoked() {
			key.Revoked, key.RevokedAt, key.Purposes = true, next.Updated, nil
		}
		taken[strings.TrimPrefix(key.ID, d.ID)] = true
	}
	for n := len(next.Keys) + 1; ; n++ {
		if name := fmt.Sprintf("#keys-%d", n); !taken[name] {
			next.Keys = append(next.Keys, newKey(d.ID+name, pub))
			return next, nil
		}
	}
}

var keyName = regexp.MustCompile(`#keys-\d+`)

// mentionedKeyNames returns each "#keys-N" in the members that Keys does not
// cover. A new key of that name would clash with a method of another type, or
// take over its relationships.
func (d *Document) mentionedKeyNames() map[string]bool {
	texts := slices.Collect(maps.Values(d.Extra))
	for _, values := range d.foreign {
		texts = append(texts, values...)
	}
	names := map[string]bool{}
	for _, text := range texts {
		for _, name := range keyName.FindAll(text, -1) {
			names[string(name)] = true
		}
	}
	return names
}

// Deactivate returns a copy of the document that is deactivated as of now. Its
// keys verify nothing more; credentials issued to it stay valid.
func (d *Document) Deactivate(now time.Time) *Document {
	next := d.Clone()
	if next != nil && !next.Deactivated {
		next.Deactivated, next.Updated = true, now.UTC()
	}
	return next
}
