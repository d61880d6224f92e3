package aae_test

import (
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust/artifact"
)

// concurrently makes 100 calls at once, and counts their reasons.
func concurrently(call func(i int) error) map[aae.Reason]int {
	var (
		wg      sync.WaitGroup
		reasons [100]aae.Reason
	)
	start := make(chan struct{})
	for i := range reasons {
		wg.Go(func() {
			<-start
			reasons[i] = aae.ReasonOf(call(i))
		})
	}
	close(start)
	wg.Wait()
	counts := map[aae.Reason]int{}
	for _, reason := range reasons {
		counts[reason]++
	}
	return counts
}

func singleUse(on bool) func(*aae.Terms) { return func(c *aae.Terms) { c.Validity.SingleUse = on } }

func hourly(n int) func(*aae.Terms) {
	return func(c *aae.Terms) { c.Constraints.Limits.MaxTransactionsPerHour = aae.Int(n) }
}

func TestOneOfAHundredUsesOfASingleUseEnvelopePasses(t *testing.T) {
	w := newWorld(t)
	agent := w.grant(w.top(), singleUse(true))
	holders := []*holder{agent, w.grant(agent, singleUse(false))}
	for n := 1; n <= 2; n++ {
		v := w.verifier()
		got := concurrently(func(i int) error { return holders[i%n].book(v, "") })
		assert.Equal(t, map[aae.Reason]int{aae.Allowed: 1, aae.AlreadyUsed: 99}, got)
	}
}

func TestADenialUsesNothingUp(t *testing.T) {
	w := newWorld(t)
	h := w.grant(w.top(), singleUse(true), hourly(1), func(c *aae.Terms) { c.Constraints.Limits.ApprovalThreshold = "5" })
	v := w.verifier()
	var d *aae.Denial
	require.ErrorAs(t, h.book(v, "6"), &d)
	assert.Equal(t, aae.HumanApproval, d.Requires)
	_, err := v.VerifyChain(t.Context(), h.chain)
	require.NoError(t, err)
	expect(t, aae.Allowed, h.book(v, "5"))
	require.ErrorAs(t, h.book(v, "6"), &d)
	assert.Equal(t, aae.Decision{Reason: aae.AlreadyUsed, Rule: "validity.singleUse"}, d.Decision, "approval would no longer help")
}

func TestAChildsTransactionsCountAgainstItsAncestors(t *testing.T) {
	w := newWorld(t)
	agent := w.grant(w.top(), hourly(3))
	child := w.grant(agent, hourly(2))
	grandchild, v := w.grant(child), w.verifier()
	expect(t, aae.Allowed, grandchild.book(v, "1"))
	w.now = noon.Add(20 * time.Minute)
	expect(t, aae.Allowed, child.book(v, "0"))
	expect(t, aae.LimitExceeded, grandchild.book(v, "1"))
	expect(t, aae.Allowed, agent.book(v, "1")) // the refusal above cost the root nothing
	expect(t, aae.LimitExceeded, agent.book(v, "1"))
	expect(t, aae.LimitExceeded, w.grant(agent).book(v, "1"))
	expect(t, aae.Allowed, grandchild.book(v, "")) // no transaction

	w.now = noon.Add(time.Hour - 1)
	expect(t, aae.LimitExceeded, agent.book(v, "1"))
	w.now = noon.Add(time.Hour)
	expect(t, aae.Allowed, grandchild.book(v, "1"))
	expect(t, aae.LimitExceeded, agent.book(v, "1"))

	v = w.verifier()
	holders := []*holder{agent, child, grandchild}
	assert.Equal(t, map[aae.Reason]int{aae.Allowed: 3, aae.LimitExceeded: 97}, concurrently(func(i int) error { return holders[i%3].book(v, "1") }))
}

func TestSubAgentsAreCountedByDID(t *testing.T) {
	w := newWorld(t)
	agent, v := w.grant(w.top(), func(c *aae.Terms) { c.Mandate.Delegation.MaxSubAgents = 2 }), w.verifier()
	first, second, third := w.grant(agent), w.grant(agent), w.grant(agent)
	renewed := w.grant(agent, func(c *aae.Terms) { c.Validity.HolderBinding = first.DID() })
	renewed.Signer = first.Signer
	for _, h := range []*holder{first, second, first, renewed, w.grant(first)} {
		expect(t, aae.Allowed, h.book(v, ""))
	}
	assert.ErrorContains(t, third.book(v, ""), `denied:delegation_invalid by mandate.delegation.maxSubAgents "2"`)
	expect(t, aae.DelegationInvalid, w.grant(third).book(v, ""))
}

func TestAnIDOfAnotherIssuerSharesNoQuota(t *testing.T) {
	w := newWorld(t)
	v := w.verifier(func(c *aae.Config) { c.Vertical = "moltrust/travel" })
	a := artifact.Authorization{ID: artifact.GenerateID(), Actions: []string{"*"}, Vertical: "moltrust/travel"}
	top := w.top()
	rival := w.embed(top, artifact.Authorization{Actions: a.Actions, Vertical: a.Vertical})
	top.terms.Validity.SingleUse, rival.terms.Validity.SingleUse = true, true
	expect(t, aae.Allowed, w.embed(rival, a).book(v, ""))
	expect(t, aae.Allowed, w.embed(top, a).book(v, ""))
}
