package did

import (
	"context"
	"sync/atomic"
)

// Verify resolves id, and returns the error of [Resolve] or what accept makes of
// the document. If accept refuses one that came from a [Cache], the DID may have
// a new key, so the cache asks its source again and accept gets a second try.
// This works through any resolver that passes its context on.
func Verify(ctx context.Context, r Resolver, id string, accept func(*Document) error) error {
	first := &check{id: id}
	doc, err := Resolve(context.WithValue(ctx, checkKey{}, first), r, id)
	if err != nil {
		return err
	}
	refusal := accept(doc)
	if refusal == nil || !first.cached.Load() {
		return refusal
	}
	newer, err := Resolve(context.WithValue(ctx, checkKey{}, &check{id: id, doubts: true}), r, id)
	if err != nil || newer == doc {
		return refusal
	}
	return accept(newer)
}

// A check travels in the context from [Verify] to any [Cache] behind its resolver.
type check struct {
	id string
	// doubts asks for a newer document than the cached one.
	doubts bool
	// cached is set by a cache that answered from memory.
	cached atomic.Bool
}

type checkKey struct{}

// checkOf returns the check that is under way for id, or one that nobody reads.
func checkOf(ctx context.Context, id string) *check {
	if c, ok := ctx.Value(checkKey{}).(*check); ok && c.id == id {
		return c
	}
	return new(check)
}
