package jws_test

import (
	"crypto/ed25519"
	"encoding/json"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/jws"
)

func budget(value aae.Amount, currency string) func(*jws.Envelope) {
	return func(e *jws.Envelope) {
		e.Constraints = jws.Constraints{Budget: &jws.Budget{Value: value, Currency: currency}}
	}
}

func pay(value aae.Amount) jws.Action {
	return jws.Action{Name: "book", Value: value, Currency: "USD", RailVerified: true}
}

func TestEveryDescendantSpendsTheBudget(t *testing.T) {
	w := newWorld()
	root, v := w.root(budget("100", "USD")), w.verifier()
	child := func() jws.Presentation {
		return present(w.sub, must(jws.Delegate(w.agent, root, envelope(w.sub, budget("60", "USD")))), root)
	}
	first := child()
	assert.Equal(t, "ok", try(v, first, pay("59.5")))
	assert.Equal(t, "7 total_budget_exceeded", try(v, first, pay("0.51")))
	assert.Equal(t, "9 total_budget_exceeded", try(v, child(), pay("40.51")))
	assert.Equal(t, "ok", try(v, present(w.agent, root), pay("40.5")))
	assert.Equal(t, "9 total_budget_exceeded", try(v, first, pay("0.01")))

	var unknown jws.Action
	require.NoError(t, json.Unmarshal([]byte(`{"action":"book","value":null,"currency":"USD"}`), &unknown))
	for want, a := range map[string]jws.Action{
		"7 constraint_unevaluable":  {Name: "book"},
		"7 currency_mismatch":       {Name: "book", Value: "1", Currency: "EUR", RailVerified: true},
		"7 value_not_rail_verified": {Name: "book", Value: "1", Currency: "USD"},
	} {
		assert.Equal(t, want, try(w.verifier(), present(w.agent, root), a))
	}
	unbounded := w.root(func(e *jws.Envelope) { e.Constraints = jws.Constraints{} })
	assert.Equal(t, "7 constraint_unevaluable", try(v, present(w.agent, unbounded), unknown))

	for want, edit := range map[string]func(*jws.Envelope){
		"9 delegated_constraint_relaxed":       budget("100.1", "USD"),
		"9 delegation_currency_mismatch":       budget("1", "EUR"),
		"9 required_parent_constraint_dropped": func(*jws.Envelope) {},
	} {
		_, err := jws.Delegate(w.agent, root, envelope(w.sub, edit))
		assert.Equal(t, want, outcome(err))
	}
	optional := resign(w.principal, root, "aae.constraints.total_budget.required", "false")
	assert.Equal(t, "2 malformed_aae", try(v, present(w.agent, optional), pay("1")))

	placesOnly := w.verifier(func(c *jws.Config) { c.State = struct{ aae.State }{new(aae.MemoryState)} })
	assert.Contains(t, try(placesOnly, present(w.agent, root), pay("1")), "no aae.Ledger")
}

func TestReserveThenSettleOrRelease(t *testing.T) {
	w, ctx := newWorld(), t.Context()
	v, p, all := w.verifier(), present(w.agent, w.root(budget("100", "USD"))), pay("100")
	all.Reserve, all.Nonce = true, "1"
	grant := must(v.Authorize(ctx, p, all))
	assert.Equal(t, "7 total_budget_exceeded", try(v, p, pay("1")))
	require.NoError(t, v.Release(ctx, grant.Reservation))

	verdict := must(jws.VerifyVerdict(must(v.IssueVerdict(ctx, w.principal, p, all)), w.principal.Public().(ed25519.PublicKey)))
	assert.JSONEq(t, `{"type":"total_budget","threshold":100,"current_value":100,"delta":0,"verdict":"ALLOW","reason":"passed"}`,
		string(must(json.Marshal(verdict.Evaluations[1]))))
	require.NoError(t, v.Settle(ctx, verdict.ID, "70"))
	assert.ErrorIs(t, v.Release(ctx, verdict.ID), aae.ErrNoReservation)
	assert.Equal(t, "7 total_budget_exceeded", try(v, p, pay("31")))
	assert.Equal(t, "ok", try(v, p, pay("30")))
}

func TestAStrangerCannotFillTheState(t *testing.T) {
	w := newWorld()
	v := w.verifier(func(c *jws.Config) {
		c.Principals, c.AnyPrincipal, c.State = nil, true, &aae.MemoryState{MaxEntries: 30}
	})
	stranger, a := w.signer(), book
	var err error
	for i := range 31 {
		puppet := w.signer()
		a.Nonce = strconv.Itoa(i)
		_, err = v.IssueVerdict(t.Context(), w.principal, present(puppet, must(jws.Issue(stranger, envelope(puppet)))), a)
	}
	require.ErrorIs(t, err, aae.ErrStateFull)
	_, err = v.IssueVerdict(t.Context(), w.principal, present(w.agent, w.root()), a)
	assert.NoError(t, err)
}
