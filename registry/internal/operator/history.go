// Package operator keeps the keys of the registry's operator. The database has the
// public half of each key that it has had, and a replica signs with one of them.
package operator

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

const (
	// firstKeySetting is "KEY-ID (HEX)", and never changes.
	firstKeySetting = "operator"
	// historySetting is a History as JSON. It is there once a key has been added.
	historySetting = "operator keys"

	maxKeys = 256
)

// A History is the operator's keys, oldest first. It is never empty.
type History []Key

// A Key is one of the operator's. Its tags are a storage format.
type Key struct {
	ID     string            `json:"id"`
	Public ed25519.PublicKey `json:"public"`
	// Rotation is nil for the first key.
	Rotation    *wire.KeyRotation `json:"rotation,omitempty"`
	AddedAt     time.Time         `json:"added_at,omitzero"`
	WithdrawnAt time.Time         `json:"withdrawn_at,omitzero"`
}

func (k Key) inForce() bool { return k.WithdrawnAt.IsZero() }

func (k Key) String() string { return fmt.Sprintf("%s (%x)", k.ID, []byte(k.Public)) }

// Load reads the history.
func Load(ctx context.Context, db store.Reader) (History, error) {
	data, err := db.SharedValue(ctx, historySetting)
	if errors.Is(err, store.ErrNotFound) {
		return loadFirst(ctx, db)
	} else if err != nil {
		return nil, err
	}
	var h History
	if err := json.Unmarshal(data, &h); err != nil || len(h) == 0 {
		return nil, errors.New("the stored list of the operator's keys is damaged")
	}
	return h, nil
}

func loadFirst(ctx context.Context, db store.Reader) (History, error) {
	data, err := db.SharedValue(ctx, firstKeySetting)
	if errors.Is(err, store.ErrNotFound) {
		return nil, errors.New("the database has no operator: no registry has been served from it")
	} else if err != nil {
		return nil, err
	}
	id, digits, _ := strings.Cut(strings.TrimSuffix(string(data), ")"), " (")
	public, err := hex.DecodeString(digits)
	if err != nil || edkey.Check(public) != nil {
		return nil, errors.New("the stored key of the operator is damaged")
	}
	return History{{ID: id, Public: public}}, nil
}

// Change stores what edit makes of the history, and returns that.
func Change(ctx context.Context, db *store.Store, edit func(History) (History, error)) (h History, err error) {
	err = db.Write(ctx, func(w *store.Writer) error {
		old, err := Load(ctx, w.Reader)
		if err != nil {
			return err
		}
		if h, err = edit(old); err != nil {
			return err
		}
		data, err := json.Marshal(h)
		if err != nil {
			return err
		}
		return w.SetSharedValue(ctx, historySetting, data)
	})
	return h, err
}

// DID is the operator's, whichever key it uses.
func (h History) DID() string {
	id, _, _ := strings.Cut(h[0].ID, "#")
	return id
}

func (h History) index(public ed25519.PublicKey) int {
	return slices.IndexFunc(h, func(k Key) bool { return k.Public.Equal(public) })
}

// newest returns the latest key in force. There is one, since no key withdraws itself.
func (h History) newest() Key {
	for _, k := range slices.Backward(h) {
		if k.inForce() {
			return k
		}
	}
	return h[0]
}

func (h History) errNotOurs(stranger Key) error {
	return fmt.Errorf("the database belongs to the operator key %s, not %s: replicas and restarts need the same key", h.newest(), stranger)
}

// Signer joins a private key to the id that it has in the history, if it is in force.
func (h History) Signer(key crypto.Signer) (*did.Signer, error) {
	public, err := edkey.Public(key)
	if err != nil {
		return nil, err
	}
	i := h.index(public)
	switch {
	case i < 0:
		return nil, h.errNotOurs(Key{ID: "another", Public: public})
	case !h[i].inForce():
		return nil, fmt.Errorf("%w: the operator key %s has been withdrawn; use %s", moltrust.ErrRevoked, h[i].ID, h.newest().ID)
	}
	return did.NewSigner(key, h[i].ID)
}

// Add returns the history with next at its end, vouched for by current. A key that is
// in force already changes nothing, so that an interrupted rotation can be run again.
func (h History) Add(current crypto.Signer, next ed25519.PublicKey, now time.Time) (History, error) {
	signer, err := h.Signer(current)
	if err != nil {
		return nil, err
	}
	switch i := h.index(next); {
	case i >= 0 && h[i].inForce():
		return h, nil
	case i >= 0:
		return nil, fmt.Errorf("%w: the new key has been withdrawn, as %s", moltrust.ErrRevoked, h[i].ID)
	case strings.HasPrefix(h.DID(), "did:key:"):
		return nil, fmt.Errorf("%w: a did:key is its key, and can have no other", moltrust.ErrMalformed)
	case len(h) >= maxKeys:
		return nil, fmt.Errorf("%w: an operator has at most %d keys in its life", moltrust.ErrMalformed, maxKeys)
	case signer.KeyID() != h.newest().ID:
		// A client that has pinned the newest key could not follow.
		return nil, fmt.Errorf("%w: %s is newer than this key: rotate with that one, or withdraw it", moltrust.ErrMalformed, h.newest().ID)
	}
	signature, err := signer.SignRotation(next)
	if err != nil {
		return nil, err
	}
	added := Key{ID: h.unusedID(), Public: next, Rotation: &wire.KeyRotation{From: signer.KeyID(), Signature: signature}, AddedAt: now}
	return append(slices.Clone(h), added), nil
}

func (h History) unusedID() string {
	for n := len(h) + 1; ; n++ {
		id := fmt.Sprintf("%s#keys-%d", h.DID(), n)
		if !slices.ContainsFunc(h, func(k Key) bool { return k.ID == id }) {
			return id
		}
	}
}

// Withdraw returns the history with a key withdrawn. Its id may be "#fragment".
func (h History) Withdraw(current crypto.Signer, id string, now time.Time) (History, error) {
	signer, err := h.Signer(current)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(h, func(k Key) bool { return k.ID == id || k.ID == h.DID()+id })
	switch {
	case i < 0:
		return nil, fmt.Errorf("%w: the operator has no key %.200q", moltrust.ErrMalformed, id)
	case h[i].ID == signer.KeyID():
		return nil, fmt.Errorf("%w: %s is the key in use: rotate first", moltrust.ErrMalformed, h[i].ID)
	}
	h = slices.Clone(h)
	if h[i].inForce() {
		h[i].WithdrawnAt = now
	}
	return h, nil
}

// Document returns a DID document without services. Every key that is not withdrawn
// stays an assertion method, so that what it has signed goes on verifying.
func (h History) Document() *did.Document {
	d := &did.Document{ID: h.DID()}
	for _, k := range h {
		key := did.Key{ID: k.ID, Public: k.Public, Revoked: !k.inForce(), RevokedAt: k.WithdrawnAt}
		if k.inForce() {
			key.Purposes = []did.Purpose{did.Authentication, did.Assertion}
		}
		if k.Rotation != nil {
			rotation, _ := json.Marshal(k.Rotation) // two strings always marshal
			key.Extra = map[string]json.RawMessage{wire.RotationMember: rotation}
		}
		d.Keys = append(d.Keys, key)
		d.Updated = slices.MaxFunc([]time.Time{d.Updated, k.AddedAt, k.WithdrawnAt}, time.Time.Compare)
	}
	return d
}
