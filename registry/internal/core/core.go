// Package core holds what the handlers of every subject share: the settings, the
// store and the operator's key.
package core

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/operator"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// A Registry is embedded in each subject's handlers.
type Registry struct {
	Config Config
	Store  *store.Store
	// Operator has the operator's DID, its document and the key to sign with.
	Operator *operator.Operator
	Standing *standing.Source
	// ChallengeKey is a secret that the replicas share.
	ChallengeKey []byte

	rows *store.Queue[Row]
}

// Open migrates the database, and checks that it is this operator's.
func Open(ctx context.Context, config Config, signer *did.Signer) (*Registry, error) {
	db, err := store.Open(ctx, config.DB)
	if err != nil {
		return nil, err
	}
	r := &Registry{Config: config, Store: db}
	r.rows = store.NewQueue(db, r.keepRows)
	if r.Operator, err = operator.Open(ctx, db, signer, operatorServices(config)); err != nil {
		return nil, err
	}
	r.Standing = &standing.Source{Store: db, Operator: r.Operator, Resolver: config.Resolver, Elsewhere: config.Elsewhere, Providers: config.KYCProviders, Clock: config.Clock}
	return r, db.Write(ctx, func(w *store.Writer) (err error) {
		r.ChallengeKey, err = w.Setting(ctx, "challenge key", []byte(rand.Text()+rand.Text()))
		return err
	})
}

// Now is as precise as the database, so that a time reads the same before and after it is stored.
func (r *Registry) Now() store.Time {
	return store.Time{Time: r.Config.Clock().UTC().Truncate(time.Microsecond)}
}

// Sign signs an answer of the registry's own, which must have a type member.
func (r *Registry) Sign(v any) (any, error) {
	data, err := strictjson.Marshal(v)
	if err == nil {
		data, err = proof.Sign(r.Operator.Signer(), data, proof.WithMember(wire.SignatureMember), proof.WithClock(r.Config.Clock))
	}
	if err != nil {
		return nil, api.Fault(err)
	}
	return json.RawMessage(data), nil
}
