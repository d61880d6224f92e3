package registry

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"database/sql"
	"fmt"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/operator"
	"github.com/molt-go/molt/registry/internal/store"
)

// OperatorKeys changes which keys may sign for the registry in a database. The
// operator's DID stays the same. Running replicas see a change by the time that
// the call returns.
//
// To rotate, call [OperatorKeys.Add], and then give each replica the new key with
// [Registry.UseKey] or as its Config.Signer. What the old key has signed goes on
// verifying until [OperatorKeys.Withdraw].
type OperatorKeys struct {
	// DB is the registry's, and is required.
	DB *sql.DB
	// Clock is [time.Now] if nil.
	Clock func() time.Time
}

// Document returns every key that the operator has had, oldest first, in a DID document without services.
func (k OperatorKeys) Document(ctx context.Context) (*did.Document, error) {
	db, err := store.Open(ctx, k.DB)
	if err != nil {
		return nil, fmt.Errorf("registry: %w", err)
	}
	history, err := operator.Load(ctx, db.Reader)
	if err != nil {
		return nil, fmt.Errorf("registry: %w", err)
	}
	return history.Document(), nil
}

// Add puts next in force, and returns the new [OperatorKeys.Document]. current is the
// newest key in force. It vouches for next, so that clients which have pinned it
// follow. Adding a key twice changes nothing.
func (k OperatorKeys) Add(ctx context.Context, current crypto.Signer, next ed25519.PublicKey) (*did.Document, error) {
	return k.change(ctx, func(h operator.History, now time.Time) (operator.History, error) { return h.Add(current, next, now) })
}

// Withdraw ends a key for good, as when it has been stolen, and returns the new
// [OperatorKeys.Document]. keyID may be "#fragment", and current is another key in force.
//
// Nothing that the key has signed verifies any more, and a replica that still signs
// with it answers 503. The registry serves its violation records signed anew.
func (k OperatorKeys) Withdraw(ctx context.Context, current crypto.Signer, keyID string) (*did.Document, error) {
	return k.change(ctx, func(h operator.History, now time.Time) (operator.History, error) {
		return h.Withdraw(current, keyID, now)
	})
}

func (k OperatorKeys) change(ctx context.Context, edit func(operator.History, time.Time) (operator.History, error)) (*did.Document, error) {
	clock := k.Clock
	if clock == nil {
		clock = time.Now
	}
	db, err := store.Open(ctx, k.DB)
	if err != nil {
		return nil, fmt.Errorf("registry: %w", err)
	}
	history, err := operator.Change(ctx, db, func(h operator.History) (operator.History, error) {
		return edit(h, clock().UTC().Truncate(time.Microsecond))
	})
	if err != nil {
		return nil, fmt.Errorf("registry: %w", err)
	}
	time.Sleep(operator.Lag)
	return history.Document(), nil
}

// UseKey makes this replica sign with a key that [OperatorKeys.Add] has put in force.
func (r *Registry) UseKey(ctx context.Context, key crypto.Signer) error {
	if r == nil || r.server == nil {
		return errNotMade
	}
	if err := r.server.Operator.Use(ctx, key); err != nil {
		return fmt.Errorf("registry: %w", err)
	}
	return nil
}
