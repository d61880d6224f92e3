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
	"github.com/molt-go/molt/aae/internal/statekey"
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
	// books, not from the agent. A required [MaxValue] denies any other value. It
	// is never decoded.
	RailVerified bool `json:"-"`
}

// decide takes steps 5 to 9, and then uses up what the action costs.
func (t *trial) decide(ctx context.Context, a *Action) error {
	t.singleUse(t.leaf, stepSingleUse)
	if err := t.settle(ctx, false); err != nil {
		return err
	}
	if !slices.Contains(t.leaf.Actions, a.Name) {
		return reject(stepAction, "action_not_in_mandate")
	}
	if err := t.constraints(t.leaf, a, stepConstraints); err != nil {
		return err
	}
	if t.leaf.Constraints.Rate != nil && (t.revocable(t.leaf) || t.leaf.delegation != nil) {
		if err := t.settle(ctx, false); err != nil { // a later step must not answer first
			return err
		}
	}
	if err := t.standing(ctx); err != nil {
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
	return t.settle(ctx, true)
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

const unevaluable = "constraint_unevaluable"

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
	if m := c.MaxValue; m != nil && (ok || !m.Optional) {
		var current any = value
		var reason string
		switch {
		case !ok:
			current, reason = nil, unevaluable
		case a.Currency != m.Currency:
			reason = "currency_mismatch"
		case value.Compare(m.limit()) > 0:
			reason = "max_transaction_value_exceeded"
		case !a.RailVerified && !m.Optional:
			reason = "value_not_rail_verified"
		}
		if err := t.note(step, typeMaxValue, m.limit(), current, reason); err != nil {
			return err
		}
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

// A quota is a constraint that needs the state.
type quota struct {
	of           *token
	step         int
	kind, reason string
	limit        int
	expires      func(now time.Time) time.Time
}

func (t *trial) singleUse(of *token, step int) {
	if of.SingleUse {
		t.quotas = append(t.quotas, quota{of, step, "single_use", "single_use_already_consumed", 1, func(time.Time) time.Time {
			if end := of.NotAfter.Add(statekey.Margin); end.Before(lastExpiry) {
				return end
			}
			return lastExpiry
		}})
	}
}

// lastExpiry is the latest time that every store can hold.
var lastExpiry = time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC)

// settle checks the quotas so far, and with take uses them up, all or none.
func (t *trial) settle(ctx context.Context, take bool) error {
	if len(t.quotas) == 0 {
		return nil
	}
	now, call := t.config.Clock(), t.config.State.Count
	if take {
		call = t.config.State.Take
	}
	claims := make([]aae.Claim, len(t.quotas))
	for i, q := range t.quotas {
		// The issuer is in the key, so that nobody can use up another's envelope
		// by issuing one with its id.
		claims[i] = aae.Claim{Key: statekey.Of("jws "+q.kind, q.of.Issuer, q.of.ID), Limit: q.limit, Expires: q.expires(now)}
	}
	counts, err := ask(ctx, call, now, claims)
	if err != nil {
		return err
	}
	for i, q := range t.quotas {
		if counts[i] >= q.limit {
			return t.note(q.step, q.kind, q.limit, counts[i], q.reason)
		}
		if take {
			_ = t.note(q.step, q.kind, q.limit, counts[i], "") // no reason, no error
		}
	}
	return nil
}

func ask(ctx context.Context, call func(context.Context, time.Time, []aae.Claim) ([]int, error), now time.Time, claims []aae.Claim) ([]int, error) {
	counts, err := call(ctx, now, claims)
	if err != nil {
		return nil, fmt.Errorf("jws: the state: %w", err)
	}
	if len(counts) != len(claims) {
		return nil, fmt.Errorf("jws: the state gave %d counts for %d claims", len(counts), len(claims))
	}
	return counts, nil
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
