package operator

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// Lag is how long a replica may go on without seeing a change of the history.
const Lag = 250 * time.Millisecond

// An Operator is one replica's view of the history, and the key that it signs with.
type Operator struct {
	// ID is the operator's DID.
	ID string
	// Switched is called when the replica has begun to sign with another key.
	Switched func()

	store    *store.Store
	services []did.Service
	turn     chan struct{} // for reading the history
	view     atomic.Pointer[view]
}

type view struct {
	history  History
	document *did.Document
	version  string
	signer   *did.Signer
	// key is the signer as it was given, so that signers do not pile up on each other.
	key  crypto.Signer
	read time.Time
}

// Open makes the database the signer's if it has no operator, and refuses another
// operator's, whose signed records this key could not stand behind. The ids of
// the services are "#fragment".
func Open(ctx context.Context, db *store.Store, signer *did.Signer, services []did.Service) (*Operator, error) {
	public, _ := signer.Public().(ed25519.PublicKey)
	own := Key{ID: signer.KeyID(), Public: public}
	var h History
	err := db.Write(ctx, func(w *store.Writer) (err error) {
		if _, err := w.Setting(ctx, firstKeySetting, []byte(own.String())); err != nil {
			return err
		}
		h, err = Load(ctx, w.Reader)
		return err
	})
	if err != nil {
		return nil, err
	}
	// A later key need not know its id, or the DID that the first one gave the operator.
	derived, _ := did.Derive(public)
	i := h.index(public)
	if i < 0 || i == 0 && own.ID != h[0].ID || signer.DID() != h.DID() && signer.DID() != derived {
		return nil, h.errNotOurs(own)
	}
	o := &Operator{ID: h.DID(), Switched: func() {}, store: db, turn: make(chan struct{}, 1)}
	for _, service := range services {
		service.ID = o.ID + service.ID
		o.services = append(o.services, service)
	}
	return o, o.adopt(h, signer, time.Now())
}

func (o *Operator) adopt(h History, key crypto.Signer, read time.Time) error {
	signer, err := h.Signer(key)
	if err != nil {
		return err
	}
	v := &view{history: h, document: h.Document(), signer: signer, key: key, read: read}
	v.document.Services = o.services
	if len(h) > 1 {
		data, err := json.Marshal(h)
		if err != nil {
			return err
		}
		v.version = fmt.Sprintf("%.8x", sha256.Sum256(data))
	}
	if old := o.view.Swap(v); old != nil && old.signer.KeyID() != signer.KeyID() {
		o.Switched()
	}
	return nil
}

// Refresh brings the view to within [Lag] of the database. It fails once this
// replica's key has been withdrawn, and the replica must then answer nothing.
func (o *Operator) Refresh(ctx context.Context) error {
	asked := time.Now()
	fresh := func() bool { return asked.Sub(o.view.Load().read) < Lag }
	if fresh() {
		return nil
	}
	return o.inTurn(ctx, func() error {
		if fresh() {
			return nil
		}
		return o.reload(ctx, o.view.Load().key)
	})
}

// Use switches to another key that is in force.
func (o *Operator) Use(ctx context.Context, key crypto.Signer) error {
	return o.inTurn(ctx, func() error { return o.reload(ctx, key) })
}

func (o *Operator) inTurn(ctx context.Context, f func() error) error {
	select {
	case o.turn <- struct{}{}:
		defer func() { <-o.turn }()
		return f()
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (o *Operator) reload(ctx context.Context, key crypto.Signer) error {
	// Every request waits for this read, so a connection that hangs must not keep the turn.
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	began := time.Now()
	h, err := Load(ctx, o.store.Reader)
	if err != nil {
		return err
	}
	return o.adopt(h, key, began)
}

// Signer returns the key in use.
func (o *Operator) Signer() *did.Signer { return o.view.Load().signer }

// Document returns the operator's DID document, which must not be changed.
func (o *Operator) Document() *did.Document { return o.view.Load().document }

// Version is the value of [wire.OperatorKeysHeader], or "" if there has been only one key.
func (o *Operator) Version() string { return o.view.Load().version }

// HasHad reports whether the key is or was the operator's.
func (o *Operator) HasHad(key ed25519.PublicKey) bool { return o.view.Load().history.index(key) >= 0 }

// Statement returns the keys in force, for the caller to sign.
func (o *Operator) Statement(now time.Time) wire.KeyStatement {
	s := wire.KeyStatement{SignedAnswer: wire.SignedAnswer{Type: wire.KeyStatementType, CheckedAt: now}, Keys: map[string]ed25519.PublicKey{}}
	for _, k := range o.view.Load().history {
		if k.inForce() {
			s.Keys[k.ID] = k.Public
		}
	}
	return s
}

// Withdrawn reports whether the key with this id has been withdrawn.
func (o *Operator) Withdrawn(id string) bool {
	for _, k := range o.view.Load().history {
		if k.ID == id || k.ID == o.ID+id {
			return !k.inForce()
		}
	}
	return false
}
