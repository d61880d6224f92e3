package aae_test

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

var errDown = errors.New("down")

// A world holds a principal, whom its verifiers trust, and a clock.
type world struct {
	t         testing.TB
	now       time.Time
	documents *did.Static
	revoked   *revocation.List
	principal *did.Signer
}

func newWorld(t testing.TB) *world {
	w := &world{t: t, now: noon, documents: did.NewStatic(), revoked: new(revocation.List)}
	w.principal = w.signer()
	return w
}

func (w *world) clock() time.Time { return w.now }

func (w *world) signer() *did.Signer {
	s, err := did.GenerateSigner()
	require.NoError(w.t, err)
	w.documents.Put(s.Document())
	return s
}

func (w *world) verifier(edits ...func(*aae.Config)) *aae.Verifier {
	c := aae.Config{Principals: []string{w.principal.DID()}, Resolver: w.documents, Revocation: w.revoked, Clock: w.clock}
	for _, edit := range edits {
		edit(&c)
	}
	v, err := aae.NewVerifier(c)
	require.NoError(w.t, err)
	return v
}

// A holder is an agent and its chain.
type holder struct {
	*did.Signer
	terms aae.Terms
	chain []json.RawMessage
}

func (w *world) top() *holder {
	terms := plainTerms("book", "read/**")
	terms.Mandate.Delegation.MaxDepth = 9
	terms.Validity.RevocationEndpoint = "https://registry.example/revocation/{id}"
	return &holder{Signer: w.principal, terms: terms}
}

// next returns a new agent below parent, with terms that nothing has checked
// against the parent's, and no credential of its own yet.
func (w *world) next(parent *holder, edits ...func(*aae.Terms)) *holder {
	h := &holder{Signer: w.signer(), terms: parent.terms, chain: append([]json.RawMessage{}, parent.chain...)}
	h.terms.Validity.Issuer, h.terms.Validity.HolderBinding = parent.DID(), h.DID()
	h.terms.Mandate.Delegation.MaxDepth = max(0, h.terms.Mandate.Delegation.MaxDepth-1)
	for _, edit := range edits {
		edit(&h.terms)
	}
	return h
}

func (w *world) grant(parent *holder, edits ...func(*aae.Terms)) *holder {
	h := w.next(parent, edits...)
	data, err := aae.IssueCredential(parent.Signer, build(w.t, h.terms, aae.WithSupervision()), artifact.WithClock(w.clock))
	require.NoError(w.t, err)
	h.chain = append(h.chain, data)
	return h
}

func (w *world) embed(parent *holder, a artifact.Authorization) *holder {
	h := w.next(parent)
	data, err := aae.IssueAuthorization(parent.Signer, build(w.t, h.terms), a, artifact.WithClock(w.clock))
	require.NoError(w.t, err)
	h.chain = append(h.chain, data)
	return h
}

func (h *holder) owns(key ed25519.PublicKey) bool { return key.Equal(h.Public()) }

func (h *holder) book(v *aae.Verifier, amount aae.Amount) error {
	_, err := v.Authorize(context.Background(), aae.Call{Credentials: h.chain, Action: "book", Amount: amount}, h.owns)
	return err
}

func (h *holder) id(t testing.TB, link int) string {
	u, err := artifact.Peek(h.chain[link])
	require.NoError(t, err)
	return u.ID
}

func expect(t *testing.T, want aae.Reason, err error) {
	t.Helper()
	require.Equal(t, want, aae.ReasonOf(err), "%v", err)
}

// brokenState gives no counts, with or without an error.
type brokenState struct{ err error }

func (s brokenState) Count(context.Context, time.Time, []aae.Claim) ([]int, error) { return nil, s.err }
func (s brokenState) Take(context.Context, time.Time, []aae.Claim) ([]int, error)  { return nil, s.err }
