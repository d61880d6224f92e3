package jws_test

import (
	"context"
	"encoding/json"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/revocation"
)

func TestLinks(t *testing.T) {
	w := newWorld()
	note := func(e *jws.Envelope) {
		e.Constraints.Other = map[string]json.RawMessage{"note": []byte(`{"value":[1],"required":false}`)}
	}
	root, v := w.root(note), w.verifier()
	child := must(jws.Delegate(w.agent, root, envelope(w.sub, note)))
	const link, relaxed, dropped = "aae.mandate.delegation.", "9 delegated_constraint_relaxed", "9 required_parent_constraint_dropped"
	for _, c := range [][3]string{
		{link + "delegator_aae_hash", ``, "ok"},
		{link + "delegator_aae_hash", `""`, "9 delegator_aae_hash_mismatch"},
		{link + "delegator_did", `"` + w.sub.DID() + `"`, "1 signing_authority_mismatch"},
		{link + "depth", `2`, "9 delegation_depth_inconsistent"},
		{link + "max_depth", `0`, "9 delegation_depth_exceeded"},
		{link + "max_depth", `3`, "9 delegation_max_depth_exceeds_parent"},
		{"aae.mandate.delegation_policy", `{"max_depth":0}`, "9 delegation_depth_exceeded"},
		{"aae.mandate.delegation", `null`, "1 issuer_untrusted"},
		{"aae.constraints.rate_limit", ``, dropped},
		{"aae.constraints.allowed_domains.required", `false`, dropped},
		{"aae.constraints.allowed_domains.value", `["Hotels.example"]`, "ok"},
		{"aae.constraints.allowed_domains.value", `["hotels.example","x.example"]`, "9 delegated_allowlist_not_subset"},
		{"aae.constraints.rate_limit.value", `101`, relaxed},
		{"aae.constraints.rate_limit.window", `"PT1M"`, relaxed},
		{"aae.constraints.rate_limit.window", `"PT60M"`, "ok"},
		{"aae.constraints.note", ``, "ok"},
		{"aae.constraints.note", `{"type":"note","required":false,"value":[1.0]}`, "ok"},
		{"aae.constraints.note.value", `[2]`, relaxed},
		{"aae.validity.not_after", `"2026-05-20T16:00:01Z"`, "9 delegated_validity_widened"},
	} {
		assert.Equal(t, c[2], try(v, present(w.sub, resign(w.agent, child, c[0], c[1]), root), book), c[:2])
	}

	unbound := resign(w.agent, child, link+"delegator_aae_hash", ``)
	for want, ancestors := range map[string][]string{
		"9 delegator_did_mismatch":    {resign(w.principal, root, "payload.credentialSubject.id", `"did:example:other"`)},
		"9 delegation_policy_missing": {resign(w.principal, root, "aae.mandate.delegation_policy", ``)},
		"9 invalid_signature":         {resign(w.agent, root)},
		"9 malformed_jws":             {root, "junk"},
		"9 delegation_cycle_detected": {root, root},
		"9 delegation_depth_exceeded": slices.Repeat([]string{root}, 17),
		dropped:                       {resign(w.principal, root, "aae.constraints.geo", `{}`)},
	} {
		_, err := v.Accept(t.Context(), present(w.sub, append([]string{unbound}, ancestors...)...))
		assert.Equal(t, want, outcome(err))
	}

	_, err := jws.Delegate(w.agent, root, envelope(w.sub, func(e *jws.Envelope) { e.Actions = []string{"pay"} }))
	assert.EqualError(t, err, "jws: rejected at step 9: delegated_actions_not_subset")
	_, err = jws.Delegate(w.agent, "junk", envelope(w.sub))
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	last := must(jws.Delegate(w.agent, root, envelope(w.sub, func(e *jws.Envelope) { e.MaxDepth = 0 })))
	_, err = jws.Delegate(w.sub, last, envelope(w.signer()))
	assert.Equal(t, "9 delegation_max_depth_exceeds_parent", outcome(err))
}

func TestEightDelegationsAndNoMore(t *testing.T) {
	w := newWorld()
	deep := func(e *jws.Envelope) { e.MaxDepth = 20 }
	chain, holder := []string{w.root(deep)}, w.agent
	for range 8 {
		next := w.signer()
		chain, holder = slices.Insert(chain, 0, must(jws.Delegate(holder, chain[0], envelope(next, deep)))), next
	}
	grant, err := w.verifier().Authorize(t.Context(), present(holder, chain...), book)
	require.NoError(t, err)
	require.Len(t, grant.Ancestors, 8)
	assert.Equal(t, []any{w.principal.DID(), 0, 7, 8}, []any{grant.Principal, grant.Ancestors[0].Depth, grant.Ancestors[7].Depth, grant.Envelope.Depth})

	_, err = jws.Delegate(holder, chain[0], envelope(w.sub, deep))
	assert.Equal(t, "9 delegation_depth_exceeded", outcome(err))
	ninth := resign(holder, chain[0], "header.kid", `"`+holder.KeyID()+`"`, "payload.issuer", `"`+holder.DID()+`"`, "payload.id", `"ninth"`,
		"aae.mandate.delegation", `{"delegator_did":"`+holder.DID()+`","delegator_aae_id":"`+grant.Envelope.ID+`","depth":9,"max_depth":20}`)
	assert.Equal(t, "9 delegation_depth_exceeded", try(w.verifier(), present(holder, append([]string{ninth}, chain...)...), book))
}

func TestDelegatingEscapesNothing(t *testing.T) {
	w := newWorld()
	v := w.verifier()
	below := func(root string, edits ...func(*jws.Envelope)) jws.Presentation {
		return present(w.sub, must(jws.Delegate(w.agent, root, envelope(w.sub, edits...))), root)
	}

	twice := func(e *jws.Envelope) { e.Constraints.Rate.Count = 2 }
	root := w.root(twice)
	first := below(root, twice)
	assert.Equal(t, "ok", try(v, first, book))
	assert.Equal(t, "ok", try(v, first, book))
	assert.Equal(t, "7 rate_limit_exceeded", try(v, first, book))
	assert.Equal(t, "7 rate_limit_exceeded", try(v, present(w.agent, root), book))
	assert.Equal(t, "9 rate_limit_exceeded", try(v, below(root, twice), book))
	w.now = noon.Add(time.Hour)
	assert.Equal(t, "ok", try(v, first, book))

	root = w.root(func(e *jws.Envelope) { e.SingleUse = true })
	assert.Equal(t, "ok", try(v, below(root), book))
	assert.Equal(t, "9 single_use_already_consumed", try(v, below(root), book))

	root = w.root(func(e *jws.Envelope) {
		e.Constraints.MaxValue = &jws.MaxValue{Value: "99", Currency: "USD", Optional: true}
	})
	assert.Equal(t, "9 max_transaction_value_exceeded", try(v, below(root, func(e *jws.Envelope) { e.Constraints.MaxValue = nil }), book))
}

// Anyone can sign an envelope that claims to be delegated.
func TestAChainFromNoPrincipalCostsNothing(t *testing.T) {
	w := newWorld()
	// This state has no room, so an attempt to store anything is an error.
	v := w.verifier(func(c *jws.Config) {
		c.State = &aae.MemoryState{MaxEntries: -1}
		c.Revocation = revocation.SourceFunc(func(context.Context, revocation.Ref) (revocation.Status, error) {
			t.Error("asked about revocation")
			return revocation.Status{}, errDown
		})
	})
	stranger, root := w.signer(), w.root()
	own := must(jws.Issue(stranger, envelope(stranger)))
	forged := resign(stranger, root, "payload.credentialSubject.id", `"`+stranger.DID()+`"`)
	below := func(parent string) string {
		return must(jws.Delegate(stranger, parent, envelope(w.sub, func(e *jws.Envelope) { e.ID = "leaf" })))
	}
	for want, chain := range map[string][]string{
		"9 delegation_ancestor_missing": {below(own)},
		"9 issuer_untrusted":            {below(own), own},
		"9 invalid_signature":           {below(forged), forged},
		"9 delegator_did_mismatch":      {resign(stranger, below(forged), "aae.mandate.delegation.delegator_aae_hash", ""), root},
	} {
		p := jws.Presentation{Envelope: chain[0], Ancestors: chain[1:], Response: must(jws.Respond(w.sub, must(v.Challenge("leaf")), audience, noon))}
		assert.Equal(t, want, try(v, p, book))
		assert.Equal(t, "6 action_not_in_mandate", try(v, p, jws.Action{Name: "pay"}), "the steps keep their order")
		_, err := v.Accept(t.Context(), p)
		assert.Equal(t, want, outcome(err))
		_, err = v.IssueVerdict(t.Context(), stranger, p, jws.Action{Name: "book", Nonce: "1"})
		assert.Equal(t, want, outcome(err))
	}
}
