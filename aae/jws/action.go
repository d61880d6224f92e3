package jws

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/internal/decimal"
)

// An Action is what an agent wants to do. It decodes from an action_context.
type Action struct {
	// Name is looked up in the envelope's actions.
	Name     string     `json:"action"`
	Value    aae.Amount `json:"value,omitzero"`
	Currency string     `json:"currency,omitzero"`
	Domain   string     `json:"domain,omitzero"`
	// Nonce is required for a verdict, and has at most 256 bytes.
	Nonce string `json:"nonce,omitzero"`
	// RailVerified says that Value comes from the payment rail or the host's own
	// books, not from the agent. A required [MaxValue] or a [Budget] denies any other
	// value. It is never decoded.
	RailVerified bool `json:"-"`
	// Reserve lets the host correct the action's cost afterwards: see
	// [Grant.Reservation]. It needs a State that is an [aae.Ledger], and is never decoded.
	Reserve bool `json:"-"`
}

// decide takes steps 5 to 9, and then uses up what the action costs.
func (t *trial) decide(ctx context.Context, a *Action) error {
	t.singleUse(t.leaf, stepSingleUse)
	if err := t.charge(ctx, a, true); err != nil {
		return err
	}
	if !slices.Contains(t.leaf.Actions, a.Name) {
		return reject(stepAction, "action_not_in_mandate")
	}
	if err := t.constraints(t.leaf, a, stepConstraints); err != nil {
		return err
	}
	if c := &t.leaf.Constraints; c.Rate != nil || c.Budget != nil {
		if err := t.charge(ctx, a, true); err != nil { // a later step must not answer first
			return err
		}
	}
	if err := t.checkStanding(ctx); err != nil {
		return err
	}
	for _, ancestor := range t.ancestors {
		t.singleUse(ancestor, stepChain)
		if err := t.constraints(ancestor, a, stepChain); err != nil {
			return err
		}
	}
	if err := t.leaf.checkTime(t.config.Clock()); err != nil { // the look-ups took time
		return err
	}
	return t.charge(ctx, a, false)
}

// note records the outcome of a constraint, and rejects if there is a reason to.
func (t *trial) note(step int, kind string, threshold, current any, reason string) error {
	e := Evaluation{Type: kind, Outcome: Allow, Reason: reason, Threshold: jsonValue(threshold), CurrentValue: jsonValue(current), Delta: delta(threshold, current)}
	if reason == "" {
		e.Reason = "passed"
		t.evaluations = append(t.evaluations, e)
		return nil
	}
	e.Outcome = Deny
	t.evaluations = append(t.evaluations, e)
	return reject(step, reason)
}

const (
	unevaluable = "constraint_unevaluable"
	overBudget  = "total_budget_exceeded"
)

// valueFault returns why the action's value is not within a limit, or "".
func (a *Action) valueFault(currency string, selfAsserted bool, limit decimal.Number, exceeded string) string {
	switch value, ok := decimal.Parse(string(a.Value)); {
	case !ok:
		return unevaluable
	case a.Currency != currency:
		return "currency_mismatch"
	case value.Compare(limit) > 0:
		return exceeded
	case !a.RailVerified && !selfAsserted:
		return "value_not_rail_verified"
	}
	return ""
}

func (t *trial) constraints(of *token, a *Action, step int) error {
	c := &of.Constraints
	for _, name := range slices.Sorted(maps.Keys(c.Other)) {
		if !optionalJSON(c.Other[name]) {
			return t.note(step, name, nil, nil, "unrecognized_required_constraint")
		}
	}
	value, ok := decimal.Parse(string(a.Value))
	if a.Value != "" && !ok {
		return t.note(step, typeMaxValue, nil, nil, unevaluable)
	}
	var current any
	if ok {
		current = value
	}
	if m := c.MaxValue; m != nil && (ok || !m.Optional) {
		reason := a.valueFault(m.Currency, m.Optional, number(m.Value), "max_transaction_value_exceeded")
		if err := t.note(step, typeMaxValue, number(m.Value), current, reason); err != nil {
			return err
		}
	}
	if b := c.Budget; b != nil {
		if reason := a.valueFault(b.Currency, false, number(b.Value), overBudget); reason != "" {
			return t.note(step, typeBudget, number(b.Value), current, reason)
		}
		t.budgets = append(t.budgets, budget{of, step})
	}
	if d := c.Domains; d != nil && (a.Domain != "" || !d.Optional) {
		var reason string
		if a.Domain == "" {
			reason = unevaluable
		} else if !d.allows(a.Domain) {
			reason = "domain_not_in_allowlist"
		}
		if err := t.note(step, typeDomains, d.Names, a.Domain, reason); err != nil {
			return err
		}
	}
	if r := c.Rate; r != nil {
		t.quotas = append(t.quotas, quota{of, step, typeRate, "rate_limit_exceeded", r.Count, func(now time.Time) time.Time { return now.Add(r.Window) }})
	}
	return nil
}

// jsonValue writes a number as text if RFC 8785 would round it.
func jsonValue(v any) json.RawMessage {
	if n, ok := asNumber(v); ok {
		if v = n.String(); n.Canonical() {
			return json.RawMessage(n.String())
		}
	}
	data, _ := json.Marshal(v) // only text, lists of text and nil
	return data
}

func asNumber(v any) (decimal.Number, bool) {
	if i, ok := v.(int); ok {
		return decimal.Parse(fmt.Sprint(i))
	}
	n, ok := v.(decimal.Number)
	return n, ok
}

// delta is the room that was left below a threshold, which is negative above it.
func delta(threshold, current any) json.RawMessage {
	limit, ok1 := asNumber(threshold)
	used, ok2 := asNumber(current)
	if !ok1 || !ok2 {
		return jsonValue(nil)
	}
	distance, sign := limit.Distance(used), ""
	if limit.Compare(used) < 0 {
		sign = "-"
	}
	if distance.Canonical() {
		return json.RawMessage(sign + distance.String())
	}
	return jsonValue(sign + distance.String())
}
