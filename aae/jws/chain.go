package jws

import (
	"context"
	"iter"
	"maps"
	"slices"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
)

const (
	maxLinks     = 8
	maxAncestors = 16 // supplied, of which some may go unused
)

// trace returns the ancestors of leaf, from the parent up, if a principal signed
// the root and the subject of each signed the next.
func (v *Verifier) trace(ctx context.Context, leaf *token, supplied []string) ([]*token, error) {
	if leaf.delegation == nil {
		return nil, nil
	}
	ancestors, err := findAncestors(leaf, supplied)
	if err != nil {
		return nil, err
	}
	for parent, child := range links(leaf, ancestors) {
		if err := v.checkSignature(ctx, parent.compact); err != nil {
			return nil, inChain(err)
		}
		if child.Issuer != parent.Subject {
			return nil, reject(stepChain, "delegator_did_mismatch")
		}
	}
	return ancestors, nil
}

// links yields each parent and its child from the root down, so that nothing is
// fetched on a stranger's word.
func links(leaf *token, ancestors []*token) iter.Seq2[*token, *token] {
	return func(yield func(parent, child *token) bool) {
		chain := append([]*token{leaf}, ancestors...)
		for i := len(ancestors); i > 0; i-- {
			if !yield(chain[i], chain[i-1]) {
				return
			}
		}
	}
}

// findAncestors follows the parents of leaf through the supplied envelopes,
// none of which is verified yet. It returns them from the parent up to the root.
func findAncestors(leaf *token, supplied []string) ([]*token, error) {
	if len(supplied) > maxAncestors {
		return nil, reject(stepChain, "delegation_depth_exceeded")
	}
	byID := map[string]*token{leaf.ID: leaf}
	for _, text := range supplied {
		t, err := parse(text)
		if err != nil {
			return nil, inChain(err)
		}
		if byID[t.ID] != nil {
			return nil, reject(stepChain, "delegation_cycle_detected")
		}
		byID[t.ID] = t
	}
	var ancestors []*token
	for t := leaf; t.delegation != nil; {
		switch t = byID[t.delegation.ParentID]; {
		case t == leaf || slices.Contains(ancestors, t):
			return nil, reject(stepChain, "delegation_cycle_detected")
		case t == nil:
			return nil, reject(stepChain, "delegation_ancestor_missing")
		case len(ancestors) == maxLinks:
			return nil, reject(stepChain, "delegation_depth_exceeded")
		}
		ancestors = append(ancestors, t)
	}
	return ancestors, nil
}

// checkLink checks that child is a delegation of parent, and only narrows it.
func checkLink(parent, child *token) error {
	reason := linkFault(parent, child)
	if reason == "" {
		reason = constraintFault(&parent.Constraints, &child.Constraints)
	}
	if reason == "" && (child.NotBefore.Before(parent.NotBefore) || child.NotAfter.After(parent.NotAfter)) {
		reason = "delegated_validity_widened"
	}
	if reason != "" {
		return reject(stepChain, reason)
	}
	return nil
}

func linkFault(parent, child *token) string {
	switch d := child.delegation; {
	case child.Depth > min(child.MaxDepth, maxLinks):
		return "delegation_depth_exceeded"
	case d.ParentHash != nil && *d.ParentHash != parent.hash():
		return "delegator_aae_hash_mismatch"
	case d.Delegator != parent.Subject:
		return "delegator_did_mismatch"
	case parent.delegation == nil && !parent.hasPolicy:
		return "delegation_policy_missing"
	case child.Depth != parent.Depth+1:
		return "delegation_depth_inconsistent"
	case child.MaxDepth > parent.MaxDepth:
		return "delegation_max_depth_exceeds_parent"
	case slices.ContainsFunc(child.Actions, func(a string) bool { return !slices.Contains(parent.Actions, a) }):
		return "delegated_actions_not_subset"
	}
	return ""
}

func constraintFault(parent, child *Constraints) string {
	kept := child.required()
	for name := range parent.required() {
		if !kept[name] {
			return "required_parent_constraint_dropped"
		}
	}
	if p, c := parent.MaxValue, child.MaxValue; p != nil && c != nil {
		if reason := amountFault(p.Value, c.Value, p.Currency == c.Currency); reason != "" {
			return reason
		}
	}
	if p, c := parent.Budget, child.Budget; p != nil && c != nil {
		if reason := amountFault(p.Value, c.Value, p.Currency == c.Currency); reason != "" {
			return reason
		}
	}
	if p, c := parent.Domains, child.Domains; p != nil && c != nil && slices.ContainsFunc(c.Names, func(n string) bool { return !p.allows(n) }) {
		return "delegated_allowlist_not_subset"
	}
	if p, c := parent.Rate, child.Rate; p != nil && c != nil && (c.Count > p.Count || c.Window != p.Window) {
		return "delegated_constraint_relaxed"
	}
	for name, p := range parent.Other {
		if c, ok := child.Other[name]; ok && !maps.Equal(substance(p), substance(c)) {
			return "delegated_constraint_relaxed"
		}
	}
	return ""
}

func amountFault(parent, child aae.Amount, sameCurrency bool) string {
	switch {
	case !sameCurrency:
		return "delegation_currency_mismatch"
	case number(child).Compare(number(parent)) > 0:
		return "delegated_constraint_relaxed"
	}
	return ""
}

// required returns the types of the required constraints.
func (c *Constraints) required() map[string]bool {
	types := map[string]bool{
		typeMaxValue: c.MaxValue != nil && !c.MaxValue.Optional,
		typeDomains:  c.Domains != nil && !c.Domains.Optional,
		typeRate:     c.Rate != nil && !c.Rate.Optional,
		typeBudget:   c.Budget != nil,
	}
	for name, raw := range c.Other {
		types[name] = !optionalJSON(raw)
	}
	maps.DeleteFunc(types, func(_ string, required bool) bool { return !required })
	return types
}

// substance returns the members of a constraint that both spellings share.
func substance(raw []byte) map[string]string {
	members := map[string]string{}
	for name, value := range strictjson.Members(raw) {
		if canonical, err := moltrust.Canonicalize(value); err == nil {
			value = canonical
		}
		members[string(name)] = string(value)
	}
	delete(members, "type")
	delete(members, "required")
	return members
}
