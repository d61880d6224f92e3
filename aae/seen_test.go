package aae_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

// rotate gives s a new key, and returns its signer.
func (w *world) rotate(s *did.Signer) *did.Signer {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(w.t, err)
	document, err := s.Document().Rotate(public, w.now)
	require.NoError(w.t, err)
	w.documents.Put(document)
	next, err := did.NewSigner(private, s.DID()+"#keys-2")
	require.NoError(w.t, err)
	return next
}

func TestAKnownChainIsJudgedLikeANewOne(t *testing.T) {
	for name, c := range map[string]struct {
		change func(w *world, middle, leaf *holder)
		want   aae.Reason
	}{
		"nothing":             {func(*world, *holder, *holder) {}, aae.Allowed},
		"credential expired":  {func(w *world, _, _ *holder) { w.now = noon.Add(time.Hour) }, aae.CredentialExpired},
		"clock set back":      {func(w *world, _, _ *holder) { w.now = noon.Add(-time.Hour) }, aae.NotYetValid},
		"root revoked":        {func(w *world, _, h *holder) { w.revoked.Revoke(h.id(w.t, 0), "", noon) }, aae.CredentialRevoked},
		"leaf revoked":        {func(w *world, _, h *holder) { w.revoked.Revoke(h.id(w.t, 1), "", noon) }, aae.CredentialRevoked},
		"principal revoked":   {func(w *world, _, _ *holder) { w.revoked.Revoke(w.principal.DID(), "", noon) }, aae.CredentialRevoked},
		"holder revoked":      {func(w *world, _, h *holder) { w.revoked.Revoke(h.DID(), "", noon) }, aae.CredentialRevoked},
		"principal rotated":   {func(w *world, _, _ *holder) { w.rotate(w.principal) }, aae.SignatureInvalid},
		"holder rotated":      {func(w *world, _, h *holder) { w.rotate(h.Signer) }, aae.HolderBindingMismatch},
		"middle deactivated":  {func(w *world, m, _ *holder) { w.documents.Put(m.Document().Deactivate(noon)) }, aae.SignatureInvalid},
		"holder deactivated":  {func(w *world, _, h *holder) { w.documents.Put(h.Document().Deactivate(noon)) }, aae.HolderBindingMismatch},
		"resolver down":       {func(w *world, _, _ *holder) { w.documents = nil }, aae.Unavailable},
		"another presenter":   {func(_ *world, m, h *holder) { h.Signer = m.Signer }, aae.HolderBindingMismatch},
		"bytes changed since": {func(_ *world, _, h *holder) { h.chain[0][bytes.Index(h.chain[0], []byte("read/"))] = 'l' }, aae.SignatureInvalid},
		"other key, same name": {func(w *world, m, _ *holder) {
			document := m.Document()
			document.Keys[0].Public = w.signer().Document().Keys[0].Public
			w.documents.Put(document)
		}, aae.SignatureInvalid},
		"key may no longer sign": {func(w *world, m, _ *holder) {
			document := m.Document()
			document.Keys[0].Purposes = []did.Purpose{did.Authentication}
			w.documents.Put(document)
		}, aae.SignatureInvalid},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			settings := func(c *aae.Config) {
				c.Vertical = "moltrust/travel"
				c.Resolver = did.ResolverFunc(func(ctx context.Context, id string) (*did.Document, error) {
					if w.documents == nil {
						return nil, errDown
					}
					return w.documents.Resolve(ctx, id)
				})
			}
			// The credentials' own dates are narrower than their envelopes'.
			a := artifact.Authorization{Actions: []string{"*"}, Vertical: "moltrust/travel", IssuedAt: noon, ExpiresAt: noon.Add(time.Hour)}
			middle := w.embed(w.top(), a)
			leaf, warm := w.embed(middle, a), w.verifier(settings)
			expect(t, aae.Allowed, leaf.book(warm, ""))
			c.change(w, middle, leaf)
			expect(t, c.want, leaf.book(warm, ""))
			expect(t, c.want, leaf.book(w.verifier(settings), ""))
		})
	}
}

func TestAGrantSharesNothingWithTheNext(t *testing.T) {
	w := newWorld(t)
	h := w.embed(w.top(), artifact.Authorization{Actions: []string{"transact"}, Vertical: "moltrust/travel"})
	v := w.verifier(func(c *aae.Config) { c.Vertical = "moltrust/travel" })
	first, err := h.call(v, aae.Call{})
	require.NoError(t, err)
	envelope := first.Chain[0].Envelope
	first.Chain[0].Authorization.Actions[0], first.Chain[0].Envelope = "*", nil

	_, err = h.call(v, aae.Call{Permission: "publish"})
	expect(t, aae.ActionNotPermitted, err)
	second, err := h.call(v, aae.Call{})
	require.NoError(t, err)
	assert.Same(t, envelope, second.Chain[0].Envelope, "the chain was not read again")
}

func TestKnownChainsTakeBoundedMemory(t *testing.T) {
	w := newWorld(t)
	v := w.verifier()
	rogue := w.grant(w.top(), func(c *aae.Terms) {
		for i := range 1000 {
			c.Mandate.DeniedActions = append(c.Mandate.DeniedActions, "*"+strconv.Itoa(i))
		}
	})
	honest := w.grant(w.top())
	known, err := honest.call(v, aae.Call{})
	require.NoError(t, err)
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc) >> 20
	}
	before := heap()
	for range 160 { // each spelling is a chain of its own, and holds over half a MiB
		rogue.chain = []json.RawMessage{append(slices.Clone(rogue.chain[0]), ' ')}
		expect(t, aae.Allowed, rogue.book(v, ""))
	}
	assert.LessOrEqual(t, heap()-before, 64)
	again, err := honest.call(v, aae.Call{})
	require.NoError(t, err)
	assert.Same(t, known.Chain[0].Envelope, again.Chain[0].Envelope)
}

func TestANewKeyWorksAtOnceAtAWarmVerifier(t *testing.T) {
	w := newWorld(t)
	v := w.verifier(func(c *aae.Config) { c.Resolver = did.NewCache(w.documents, did.WithClock(w.clock)) })
	old := w.grant(w.top())
	expect(t, aae.Allowed, old.book(v, ""))

	old.Signer = w.rotate(old.Signer)
	expect(t, aae.Allowed, old.book(v, ""))

	w.principal = w.rotate(w.principal)
	expect(t, aae.Allowed, w.grant(w.top()).book(v, ""))
	expect(t, aae.SignatureInvalid, old.book(v, ""))
}

func TestEveryPartyIsAskedAbout(t *testing.T) {
	w := newWorld(t)
	middle := w.grant(w.top())
	leaf := w.grant(middle)
	for _, id := range []string{w.principal.DID(), middle.DID(), leaf.DID()} {
		v := w.verifier(func(c *aae.Config) {
			c.Revocation = revocation.SourceFunc(func(_ context.Context, ref revocation.Ref) (revocation.Status, error) {
				if ref == (revocation.Ref{Issuer: id}) {
					return revocation.Status{State: revocation.Revoked}, nil
				}
				return revocation.Status{State: revocation.Good}, nil
			})
		})
		expect(t, aae.CredentialRevoked, leaf.book(v, ""))
	}
	w.documents.Put(leaf.Document().Deactivate(noon))
	_, err := w.verifier().VerifyChain(t.Context(), leaf.chain)
	expect(t, aae.CredentialRevoked, err)
}
