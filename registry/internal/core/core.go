// Package core holds what the handlers of every subject share: the settings, the
// store and the operator's key.
package core

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// A Registry is embedded in each subject's handlers.
type Registry struct {
	Config Config
	Store  *store.Store
	// Operator is the operator's DID document, which must not be changed.
	Operator *did.Document
	Standing *standing.Source
	// ChallengeKey is a secret that the replicas share.
	ChallengeKey []byte

	rows *store.Queue[Row]
}

// Open migrates the database, and checks that it is this operator's.
func Open(ctx context.Context, config Config) (*Registry, error) {
	db, err := store.Open(ctx, config.DB)
	if err != nil {
		return nil, err
	}
	r := &Registry{Config: config, Store: db}
	r.rows = store.NewQueue(db, r.keepRows)
	r.Operator = r.operatorDocument()
	r.Standing = &standing.Source{Store: db, Operator: r.Operator, Resolver: config.Resolver, Elsewhere: config.Elsewhere, Clock: config.Clock}
	r.ChallengeKey, err = r.claimDatabase(ctx)
	return r, err
}

// claimDatabase refuses another operator's database, whose signed records this
// key could not stand behind. It returns the secret that replicas share.
func (r *Registry) claimDatabase(ctx context.Context) (challengeKey []byte, err error) {
	own := fmt.Sprintf("%s (%x)", r.Config.Signer.KeyID(), r.Config.Signer.Public())
	err = r.Store.Write(ctx, func(w *store.Writer) error {
		owner, err := w.Setting(ctx, "operator", []byte(own))
		if err != nil {
			return err
		}
		if string(owner) != own {
			return fmt.Errorf("the database belongs to the operator key %s, not %s: replicas and restarts need the same key", owner, own)
		}
		challengeKey, err = w.Setting(ctx, "challenge key", []byte(rand.Text()+rand.Text()))
		return err
	})
	return challengeKey, err
}

// Now is as precise as the database, so that a time reads the same before and after it is stored.
func (r *Registry) Now() store.Time {
	return store.Time{Time: r.Config.Clock().UTC().Truncate(time.Microsecond)}
}

// Sign signs an answer of the registry's own, which must have a type member.
func (r *Registry) Sign(v any) (any, error) {
	data, err := strictjson.Marshal(v)
	if err == nil {
		data, err = proof.Sign(r.Config.Signer, data, proof.WithMember(wire.SignatureMember), proof.WithClock(r.Config.Clock))
	}
	if err != nil {
		return nil, api.Fault(err)
	}
	return json.RawMessage(data), nil
}

func (r *Registry) operatorDocument() *did.Document {
	d := r.Config.Signer.Document()
	d.Services = []did.Service{{ID: d.ID + "#registry", Types: []string{"MolTrustRegistry"}, Endpoint: wire.Quoted(r.Config.URL)}}
	if r.Config.Publisher != nil {
		d.Services = append(d.Services, did.Service{ID: d.ID + "#anchors", Types: []string{wire.AnchorService}, Endpoint: wire.Quoted(r.Config.Publisher.Sender())})
	}
	return d
}
