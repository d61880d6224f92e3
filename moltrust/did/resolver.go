package did

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/multibase"
)

// ErrNotFound means that a resolver does not know a DID, or does not handle its
// method. It is the one error after which [Multi] asks the next resolver.
var ErrNotFound = errors.New("no such DID document")

// A Resolver finds the document of a DID. It is the root of trust for keys.
// Implementations are safe for concurrent use, and callers do not change the
// documents that they get.
type Resolver interface {
	Resolve(ctx context.Context, id string) (*Document, error)
}

// ResolverFunc is a function that is a [Resolver].
type ResolverFunc func(ctx context.Context, id string) (*Document, error)

// Resolve calls f.
func (f ResolverFunc) Resolve(ctx context.Context, id string) (*Document, error) {
	if f == nil {
		return expect(id, nil, nil)
	}
	return f(ctx, id)
}

// Resolve asks r for a document, and checks that it is the one asked for. A
// failure of r is [moltrust.ErrUnresolvable], and still matches its cause.
func Resolve(ctx context.Context, r Resolver, id string) (*Document, error) {
	if err := Check(id); err != nil {
		return nil, err
	}
	if r == nil {
		return nil, unresolvable(id, errors.New("there is no resolver"))
	}
	doc, err := r.Resolve(ctx, id)
	return expect(id, doc, err)
}

// expect passes on a document only if it is that of id.
func expect(id string, doc *Document, err error) (*Document, error) {
	switch {
	case err != nil:
		return nil, unresolvable(id, err)
	case doc == nil:
		return nil, unresolvable(id, ErrNotFound)
	case doc.ID != id:
		return nil, unresolvable(id, fmt.Errorf("the document is that of %.200q", doc.ID))
	}
	return doc, nil
}

func unresolvable(id string, err error) error { return fault.Wrap(moltrust.ErrUnresolvable, id, err) }

// ResolveKey returns the key that keyID, "DID#fragment", names, if it is in
// force for purpose. Whether that DID may sign the thing at hand is for the
// caller to check.
func ResolveKey(ctx context.Context, r Resolver, keyID string, purpose Purpose) (ed25519.PublicKey, error) {
	id, err := splitKeyID(keyID)
	if err != nil {
		return nil, err
	}
	var key ed25519.PublicKey
	err = Verify(ctx, r, id, func(doc *Document) (err error) {
		key, err = doc.Key(keyID, purpose)
		return err
	})
	return key, err
}

// Multi returns a resolver that asks each in turn, and moves on only after
// [ErrNotFound]. An outage of one never hands the decision to the next.
func Multi(resolvers ...Resolver) Resolver {
	resolvers = slices.Clone(resolvers)
	return ResolverFunc(func(ctx context.Context, id string) (*Document, error) {
		for _, r := range resolvers {
			if doc, err := Resolve(ctx, r, id); !errors.Is(err, ErrNotFound) {
				return doc, err
			}
		}
		return nil, unresolvable(id, ErrNotFound)
	})
}

// Static resolves the documents that it was given. The zero value holds none.
type Static struct {
	mu   sync.RWMutex
	docs map[string]*Document
}

// NewStatic returns a resolver that holds docs.
func NewStatic(docs ...*Document) *Static {
	s := new(Static)
	for _, doc := range docs {
		s.Put(doc)
	}
	return s
}

// Put adds a copy of doc, in place of any other with its id.
func (s *Static) Put(doc *Document) {
	if s == nil || doc == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.docs == nil {
		s.docs = map[string]*Document{}
	}
	s.docs[doc.ID] = doc.Clone()
}

// Resolve implements [Resolver].
func (s *Static) Resolve(_ context.Context, id string) (*Document, error) {
	if s == nil {
		return expect(id, nil, nil)
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	return expect(id, s.docs[id], nil)
}

// KeyResolver resolves Ed25519 did:key identifiers, with no I/O. Its documents
// leave out the X25519 key for key agreement.
type KeyResolver struct{}

// Resolve implements [Resolver].
func (KeyResolver) Resolve(_ context.Context, id string) (*Document, error) {
	encoded, ok := strings.CutPrefix(id, keyPrefix)
	if !ok {
		return expect(id, nil, nil)
	}
	data, _ := multibase.Decode(encoded)
	pub, ok := multibase.CutKeyPrefix(data)
	if !ok {
		return nil, unresolvable(id, errors.New("not an Ed25519 did:key"))
	}
	doc, err := NewDocument(id, pub)
	return expect(id, doc, err)
}
