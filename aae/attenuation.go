package aae

import (
	"slices"
	"time"

	"github.com/molt-go/molt/aae/internal/pattern"
)

// An AttenuationError lists the ways in which a child exceeds its parent.
type AttenuationError struct {
	// Faults name the child's members.
	Faults []Fault
	// Action, Resource and Tool are witnesses: the child's patterns permit them
	// and the parent's do not. Each is empty if that list has none.
	Action, Resource, Tool string
}

// Error lists every fault.
func (e *AttenuationError) Error() string {
	return "aae: " + ErrNotAttenuated.Error() + ": " + joinFaults(e.Faults)
}

// Unwrap returns [ErrNotAttenuated].
func (e *AttenuationError) Unwrap() error { return ErrNotAttenuated }

// Delegate derives a child for holder. The child starts as a copy of e that is
// issued by e's holder at now, ends when e does and may not delegate. It has no
// revocation endpoint: narrow sets one, and tightens whatever else it likes.
// The result has passed [CheckAttenuation].
func (e *Envelope) Delegate(holder string, now time.Time, narrow func(*Terms), opts ...Option) (*Envelope, error) {
	if e.zero() {
		return nil, errZeroEnvelope()
	}
	t := e.Terms()
	issued := now.UTC().Truncate(time.Second)
	if issued.Before(t.Validity.IssuedAt) {
		issued = t.Validity.IssuedAt
	}
	t.Mandate.Delegation, t.Constraints.Duration.TTL = Delegation{}, nil
	t.Validity = Validity{
		Issuer: t.Validity.HolderBinding, HolderBinding: holder,
		IssuedAt: issued, ExpiresAt: e.end, SingleUse: t.Validity.SingleUse,
	}
	if narrow != nil {
		narrow(&t)
	}
	if e.supervised {
		opts = append(slices.Clip(opts), WithSupervision())
	}
	child, err := New(t, opts...)
	if err != nil {
		return nil, err
	}
	if err := CheckAttenuation(e, child, opts...); err != nil {
		return nil, err
	}
	return child, nil
}

// CheckAttenuation returns nil if parent's holder may issue child: parent lets
// it delegate, and child lives within parent's life, names no new purpose and
// permits no request that parent denies. A member that child leaves out is not
// inherited. Otherwise it returns an [*AttenuationError].
//
// Each restriction is compared by what it permits, not by how it is spelled.
// Patterns that cannot be compared within 4,000,000 steps are refused.
func CheckAttenuation(parent, child *Envelope, opts ...Option) error {
	return checkAttenuation(parent, child, settings(opts))
}

func checkAttenuation(parent, child *Envelope, o options) error {
	if parent.zero() || child.zero() {
		return errZeroEnvelope()
	}
	c := comparison{parent: parent, child: child}
	c.delegation(o.widening)
	c.life()
	var e AttenuationError
	if parent.terms.Mandate.Delegation.narrowsOnly() || !o.widening {
		e.Action = c.patterns(memberAllowed, parent.actions, child.actions)
		e.Resource = c.patterns(memberResources, pattern.Set{Allow: parent.resources}, pattern.Set{Allow: child.resources})
		e.Tool = c.patterns(memberTools, pattern.Set{Allow: parent.tools}, pattern.Set{Allow: child.tools})
		c.subset(memberPurpose, parent.terms.Mandate.Purpose, child.terms.Mandate.Purpose)
		c.duration()
		c.limits()
		c.scope()
	}
	if c.faults == nil {
		return nil
	}
	e.Faults = c.faults
	return &e
}

type comparison struct {
	faults
	parent, child *Envelope
	search        pattern.Search
}

func (c *comparison) delegation(widening bool) {
	p, k := c.parent.terms.Mandate.Delegation, c.child.terms.Mandate.Delegation
	if holder := c.parent.terms.Validity.HolderBinding; c.child.terms.Validity.Issuer != holder {
		c.add(memberIssuer, "must be the parent's holder, %s", holder)
	}
	if !p.possible() {
		c.add(memberDelegation, "the parent may not delegate: that takes allowed: true and a maxDepth of at least 1")
		return
	}
	if !p.narrowsOnly() && !widening {
		c.add(memberAttenuation, "is false in the parent, which the verifier has not chosen to accept")
	}
	if !k.Allowed {
		return
	}
	if k.MaxDepth >= p.MaxDepth {
		c.add(memberMaxDepth, "must be below the parent's %d", p.MaxDepth)
	}
	if k.MaxSubAgents > p.MaxSubAgents {
		c.add(memberSubAgents, "must be at most the parent's %d", p.MaxSubAgents)
	}
	if p.narrowsOnly() && !k.narrowsOnly() {
		c.add(memberAttenuation, "must stay true")
	}
}

func (c *comparison) life() {
	if c.child.start.Before(c.parent.start) {
		c.add(memberIssuedAt, "must not be before the parent's %s", c.parent.deny.early.Value)
	}
	if c.child.end.After(c.parent.end) {
		c.add(c.child.deny.expired.Rule, "outlives the parent, which ends at %s", c.parent.deny.expired.Value)
	}
}

// patterns returns a witness, if there is one.
func (c *comparison) patterns(member string, parent, child pattern.Set) string {
	if parent.Allow == nil {
		return ""
	}
	if child.Allow == nil {
		c.add(member, "is left out, which lifts the parent's restriction")
		witness, _ := c.search.Escape(pattern.Set{Allow: compilePatterns([]string{"**"}, false)}, parent)
		return witness
	}
	witness, err := c.search.Escape(child, parent)
	switch {
	case err != nil:
		c.add(member, "%v", err)
	case witness == "":
	case parent.Deny.Match(witness) != nil:
		c.add(memberDenied, "lets through %q, which the parent denies", witness)
	default:
		c.add(member, "permits %q, which the parent does not", witness)
	}
	return witness
}

func (c *comparison) subset(member string, parent, child []string) {
	for i, value := range child {
		if !slices.Contains(parent, value) {
			c.add(element(member, i), "%q is not among the parent's", value)
		}
	}
}

func (c *comparison) atMost(member string, parent, child *int) {
	if parent != nil && (child == nil || *child > *parent) {
		c.add(member, "must be set, and at most the parent's %d", *parent)
	}
}

func (c *comparison) duration() {
	// Outside the parent's life the fault is one of life, and is reported as such.
	if at, ok := c.child.open.escape(c.parent.open, lifeSpan(c.parent.start, c.parent.end)); ok {
		c.add(memberDuration, "permits acting at %s, outside the parent's %s", at.Format(time.RFC3339), c.parent.deny.closed.Value)
	}
	c.atMost(memberSession, c.parent.terms.Constraints.Duration.MaxSessionDuration, c.child.terms.Constraints.Duration.MaxSessionDuration)
}

func (c *comparison) limits() {
	p, k := c.parent.terms.Constraints.Limits, c.child.terms.Constraints.Limits
	if rate := k.MaxTransactionsPerHour; rate != nil && *rate == 0 {
		return // the child permits no transaction at all
	}
	c.atMost(memberRate, p.MaxTransactionsPerHour, k.MaxTransactionsPerHour)
	if p.Currency != "" && k.Currency != p.Currency {
		c.add(memberCurrency, "must be the parent's %s", p.Currency)
	}
	if budget := c.parent.budget; budget.set() && (!c.child.budget.set() || budget.below(c.child.budget.value)) {
		c.add(memberBudget, "must be set, and at most the parent's %s", budget.text)
	}
	// Whatever needs approval cannot go ahead unchecked either.
	c.threshold("step-up", c.parent.stepUp, c.child.stepUp.lower(c.child.approval))
	c.threshold("human approval", c.parent.approval, c.child.approval)
}

func (c *comparison) threshold(need string, parent, child threshold) {
	if parent.set() && (!child.set() || parent.below(child.value)) {
		c.add(parent.member, "must demand %s above %s or less, as the parent does", need, parent.text)
	}
}

func (c *comparison) scope() {
	p, k := c.parent.terms.Constraints.Scope, c.child.terms.Constraints.Scope
	if len(p.Jurisdictions) > 0 {
		if len(k.Jurisdictions) == 0 {
			c.add(memberJurisdictions, "is empty or left out, which means everywhere")
		}
		c.subset(memberJurisdictions, p.Jurisdictions, k.Jurisdictions)
	}
	if least := p.CounterpartyMinScore; least != nil && (k.CounterpartyMinScore == nil || *k.CounterpartyMinScore < *least) {
		c.add(memberScore, "must be set, and at least the parent's %d", *least)
	}
}
