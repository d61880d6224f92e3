package aae_test

import (
	"context"
	"math/big"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust"
)

func budget(total aae.Amount) func(*aae.Terms) {
	return func(c *aae.Terms) {
		c.Constraints.Limits.TotalBudget, c.Constraints.Limits.Currency = total, "USD"
	}
}

func (h *holder) call(v *aae.Verifier, c aae.Call) (*aae.Grant, error) {
	c.Credentials, c.Action = h.chain, "book"
	return v.Authorize(context.Background(), c, h.owns)
}

func (h *holder) pay(v *aae.Verifier, amount aae.Amount) error {
	_, err := h.call(v, aae.Call{Amount: amount, Currency: "USD"})
	return err
}

func (h *holder) reserve(t *testing.T, v *aae.Verifier, amount aae.Amount) string {
	t.Helper()
	grant, err := h.call(v, aae.Call{Amount: amount, Currency: "USD", Reserve: true})
	require.NoError(t, err)
	return grant.Reservation
}

func TestABudgetInAnEnvelope(t *testing.T) {
	terms := plainTerms("book")
	budget("100")(&terms)
	e := build(t, terms)
	r := aae.Request{Time: noon, Holder: terms.Validity.HolderBinding, Action: "book", Currency: "USD", HumanApproved: true}
	for _, c := range []struct {
		spent, amount aae.Amount
		allowed       bool
	}{
		{"0", "100", true}, {"99.9", "0.1", true}, {"99.9", "0.1000000000000000000001", false}, {"0", "101", false},
		{"", "1", false}, {"-5", "1", false}, {"null", "1", false}, {"", "", true}, {"100", "0", true}, {"101", "0", false},
	} {
		r.Spent, r.Amount = c.spent, c.amount
		assert.Equal(t, c.allowed, e.Evaluate(r).Allowed(), c)
	}
	assert.Equal(t, aae.Decision{Reason: aae.LimitExceeded, Rule: "constraints.limits.totalBudget", Value: "100"}, e.Evaluate(r))
	assert.Zero(t, testing.AllocsPerRun(10, func() { e.Evaluate(r) }))

	for want, limits := range map[string]aae.Limits{
		"constraints.limits.currency: is required":       {TotalBudget: "100"},
		"constraints.limits.totalBudget: must be a non-": {TotalBudget: "null", Currency: "USD"},
	} {
		terms.Constraints.Limits = limits
		_, err := aae.New(terms)
		assert.ErrorContains(t, err, want)
	}
	data, _ := typical(t)
	for _, path := range []string{"budget", "validity.total_budget", "constraints.limits.budget"} {
		_, err := aae.Parse(with(t, data, path, "100"))
		assert.ErrorContains(t, err, "belongs at constraints.limits.totalBudget", path)
	}
}

func TestEveryDescendantSpendsTheBudget(t *testing.T) {
	w := newWorld(t)
	agent := w.grant(w.top(), budget("100"))
	child := w.grant(agent, budget("30"))
	grandchild, v := w.grant(child), w.verifier()
	expect(t, aae.Allowed, grandchild.pay(v, "20"))
	assert.ErrorContains(t, child.pay(v, "10.01"), `by constraints.limits.totalBudget "30": credentials[1]: used up`)
	expect(t, aae.Allowed, agent.pay(v, "75"))
	w.now = noon.Add(11 * time.Hour)
	assert.ErrorContains(t, w.grant(agent).pay(v, "5.01"), `"100": credentials[0]`, "a new child brings no new money")
	expect(t, aae.Allowed, child.pay(v, "5"))
	expect(t, aae.LimitExceeded, agent.pay(v, "0.000001"))
	expect(t, aae.Allowed, agent.book(v, ""))

	expect(t, aae.DelegationInvalid, w.grant(agent, budget("100.01")).book(v, ""))
	expect(t, aae.DelegationInvalid, w.grant(agent, budget("")).book(v, ""))

	v = w.verifier()
	holders := []*holder{agent, w.grant(agent), w.grant(w.grant(agent))}
	assert.Equal(t, map[aae.Reason]int{aae.Allowed: 14, aae.LimitExceeded: 86}, concurrently(func(i int) error { return holders[i%3].pay(v, "7") }))
}

func TestAChildThatMayWidenStillSpendsItsParentsBudget(t *testing.T) {
	w := newWorld(t)
	agent := w.grant(w.top(), budget("100"), func(c *aae.Terms) { c.Mandate.Delegation.AttenuationOnly = new(bool) })
	child := w.grant(agent, func(c *aae.Terms) { c.Constraints.Limits = aae.Limits{} })
	v := w.verifier(func(c *aae.Config) { c.Widening = true })
	_, err := child.call(v, aae.Call{Amount: "1", Currency: "EUR"})
	expect(t, aae.CurrencyMismatch, err)
	expect(t, aae.LimitExceeded, child.pay(v, "101"))
	expect(t, aae.Allowed, child.pay(v, "100"))
}

// placesOnly hides all but the methods of a State.
type placesOnly struct{ aae.State }

// forgetfulLedger answers for no budget.
type forgetfulLedger struct{ aae.Ledger }

func (forgetfulLedger) Charge(context.Context, time.Time, aae.Bill) (aae.Balance, error) {
	return aae.Balance{}, nil
}

func TestAStateThatCannotCountABudgetDenies(t *testing.T) {
	w := newWorld(t)
	limited, unlimited := w.grant(w.top(), budget("100")), w.grant(w.top())
	v := w.verifier(func(c *aae.Config) { c.State = placesOnly{new(aae.MemoryState)} })
	err := limited.pay(v, "1")
	expect(t, aae.Unavailable, err)
	assert.ErrorContains(t, err, "no aae.Ledger")
	expect(t, aae.Allowed, limited.book(v, ""))
	expect(t, aae.Allowed, unlimited.pay(v, "1"))
	_, err = unlimited.call(v, aae.Call{Reserve: true})
	expect(t, aae.Unavailable, err)
	assert.ErrorContains(t, v.Settle(t.Context(), "a", "1"), "no aae.Ledger")
	assert.ErrorContains(t, v.Release(t.Context(), "a"), "no aae.Ledger")

	expect(t, aae.Unavailable, limited.pay(w.verifier(func(c *aae.Config) { c.State = forgetfulLedger{} }), "1"))
}

func TestReserveThenSettleOrRelease(t *testing.T) {
	w, ctx, state := newWorld(t), t.Context(), new(aae.MemoryState)
	share := func(c *aae.Config) { c.State = state }
	v, replica := w.verifier(share), w.verifier(share)
	agent := w.grant(w.top(), budget("100"), hourly(2))
	child := w.grant(agent, singleUse(true))

	failed := child.reserve(t, v, "100")
	expect(t, aae.LimitExceeded, agent.pay(v, "1"))
	require.NoError(t, replica.Release(ctx, failed))
	assert.ErrorIs(t, v.Release(ctx, failed), aae.ErrNoReservation)

	booked := child.reserve(t, v, "100") // the single use is back too
	assert.ErrorIs(t, v.Settle(ctx, booked, "100.5"), aae.ErrAboveReservation)
	assert.ErrorIs(t, v.Settle(ctx, booked, "-1"), moltrust.ErrMalformed)
	require.NoError(t, replica.Settle(ctx, booked, "60"))
	assert.ErrorIs(t, v.Release(ctx, booked), aae.ErrNoReservation)
	expect(t, aae.AlreadyUsed, child.pay(v, "1"))
	expect(t, aae.LimitExceeded, agent.pay(v, "40.01"))

	require.NoError(t, v.Settle(ctx, agent.reserve(t, v, "40"), ""))
	w.now = noon.Add(2 * time.Hour)
	expect(t, aae.LimitExceeded, agent.pay(v, "0.01"))

	grant, err := agent.call(v, aae.Call{})
	require.NoError(t, err)
	assert.ErrorIs(t, v.Release(ctx, grant.Reservation), aae.ErrNoReservation, "the call did not ask to reserve")
	assert.Error(t, new(aae.Verifier).Settle(ctx, "a", ""))
	assert.Error(t, new(aae.Verifier).Release(ctx, "a"))
}

func TestAHandlerReleasesAfterItsCallerHasGone(t *testing.T) {
	w := newWorld(t)
	h, v := w.grant(w.top(), budget("100")), w.verifier()
	gate, err := aae.NewGate(aae.GateConfig{Verifier: v, URL: hotelURL, Call: func(*http.Request, []byte) (aae.Call, error) {
		return aae.Call{Action: "book", Amount: "100", Currency: "USD", Reserve: true}, nil
	}})
	require.NoError(t, err)
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	r := httptest.NewRequestWithContext(ctx, http.MethodPost, "/book", nil)
	r.Header = w.headers(h, hotelURL, hotelURL+"/book", "")
	gate.Middleware(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		hangUp()
		grant, _ := aae.FromContext(r.Context())
		expect(t, aae.LimitExceeded, h.pay(v, "1"))
		assert.NoError(t, v.Release(context.WithoutCancel(r.Context()), grant.Reservation))
	})).ServeHTTP(httptest.NewRecorder(), r)
	expect(t, aae.Allowed, h.pay(v, "100"))
}

// A spender is an agent in a tree, and what it and those below it have spent.
type spender struct {
	*holder
	parent       *spender
	limit, spent *big.Rat // limit is nil without a budget
	// sound is false from the first link that does not only narrow.
	sound bool
}

func (s *spender) add(amount *big.Rat) {
	for ; s != nil; s = s.parent {
		s.spent.Add(s.spent, amount)
	}
}

func (s *spender) affords(amount *big.Rat) bool {
	return s == nil || (s.limit == nil || new(big.Rat).Add(s.spent, amount).Cmp(s.limit) <= 0) && s.parent.affords(amount)
}

func ratOf(a aae.Amount) *big.Rat {
	r, _ := new(big.Rat).SetString(string(a))
	return r
}

// Agents delegate with any budget or none, and pay, reserve, settle and release in
// any order. A call passes exactly if its chain is sound and it fits every budget.
func TestNoChainSpendsMoreThanItsRoot(t *testing.T) {
	prices := rapid.SampledFrom([]aae.Amount{"0", "0.1", "0.2", "1", "3.33", "7", "10"})
	var allowed, refused int
	rapid.Check(t, func(rt *rapid.T) {
		w, widening := newWorld(t), rapid.Bool().Draw(rt, "widening")
		v := w.verifier(func(c *aae.Config) { c.Widening = widening })
		root := &spender{limit: ratOf("10"), spent: new(big.Rat), sound: true}
		root.holder = w.grant(w.top(), budget("10"), func(c *aae.Terms) {
			narrowsOnly := !widening
			c.Mandate.Delegation = aae.Delegation{Allowed: true, MaxDepth: 7, MaxSubAgents: 100, AttenuationOnly: &narrowsOnly}
		})
		tree := []*spender{root}
		for range rapid.IntRange(0, 5).Draw(rt, "agents") {
			parent, total := oneOf(rt, "parent", tree...), oneOf[aae.Amount](rt, "budget", "0.3", "5", "10", "50", "")
			s := &spender{holder: w.grant(parent.holder, budget(total)), parent: parent, limit: ratOf(total), spent: new(big.Rat)}
			s.sound = parent.sound && (widening || s.limit != nil && s.limit.Cmp(parent.limit) <= 0)
			tree = append(tree, s)
		}
		var open []func()
		for range 20 {
			s, price := oneOf(rt, "agent", tree...), prices.Draw(rt, "price")
			grant, err := s.call(v, aae.Call{Amount: price, Currency: "USD", Reserve: rapid.Bool().Draw(rt, "reserve")})
			require.Equal(rt, s.sound && s.affords(ratOf(price)), err == nil, "%v", err)
			if err != nil {
				refused++
			} else {
				allowed++
				s.add(ratOf(price))
				open = append(open, func() {
					final := prices.Draw(rt, "final")
					var err error
					if final == "0" {
						err = v.Release(t.Context(), grant.Reservation)
					} else {
						err = v.Settle(t.Context(), grant.Reservation, final)
					}
					if err == nil { // at most once, however often it is tried
						s.add(new(big.Rat).Sub(ratOf(final), ratOf(price)))
						price = final
					}
				})
			}
			if len(open) > 0 && rapid.Bool().Draw(rt, "end one") {
				open[rapid.IntRange(0, len(open)-1).Draw(rt, "which")]()
			}
			require.LessOrEqual(rt, root.spent.Cmp(root.limit), 0)
		}
	})
	assert.Greater(t, min(allowed, refused), testenv.Scaled(200))
}
