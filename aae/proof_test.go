package aae_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust"
)

func TestABoundProofFitsOneCallOnce(t *testing.T) {
	w := newWorld(t)
	h, v := w.grant(w.top()), w.verifier()
	binding := aae.Binding{Method: "POST", Address: hotelURL + "/book", Body: []byte("5")}
	proof, err := aae.SignProof(h.Signer, h.chain, binding, noon)
	require.NoError(t, err)
	present := func(credentials []json.RawMessage, proof string, b aae.Binding) error {
		_, err := v.AuthorizeProof(t.Context(), aae.Call{Credentials: credentials, Action: "book"}, proof, b)
		return err
	}

	sameHolder := w.grant(w.top(), func(c *aae.Terms) { c.Validity.HolderBinding = h.DID() })
	stolen, err := aae.SignProof(w.signer(), h.chain, binding, noon)
	require.NoError(t, err)
	stale, err := aae.SignProof(h.Signer, h.chain, binding, noon.Add(-61*time.Second))
	require.NoError(t, err)
	overHTTP := w.headers(h, hotelURL, binding.Address, "5").Get("Aae-Proof")
	for _, err := range []error{
		present(h.chain, proof, aae.Binding{Method: "PUT", Address: binding.Address, Body: binding.Body}),
		present(h.chain, proof, aae.Binding{Method: "POST", Address: "https://shop.example/book", Body: binding.Body}),
		present(h.chain, proof, aae.Binding{Method: "POST", Address: binding.Address, Body: []byte("6")}),
		present(sameHolder.chain, proof, binding),
		present(h.chain, stolen, binding),
		present(h.chain, stale, binding),
		present(h.chain, overHTTP, binding),
		present(h.chain, "", binding),
		present(h.chain, "+"+proof, binding),
	} {
		expect(t, aae.HolderBindingMismatch, err)
	}
	expect(t, aae.Allowed, present(h.chain, proof, binding))
	assert.ErrorContains(t, present(h.chain, proof, binding), "used before")

	for _, bad := range []aae.Binding{{}, {Method: "a"}, {Method: "a\nb", Address: "c"}} {
		_, err := aae.SignProof(h.Signer, h.chain, bad, noon)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		expect(t, aae.Malformed, present(h.chain, proof, bad))
	}
	_, err = aae.SignProof(nil, h.chain, binding, noon)
	assert.Error(t, err)
}
