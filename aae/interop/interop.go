// Package interop maps envelopes, scores and decisions to the terms of other
// protocols (§8.1 to §8.3). Begin with [QntmFacets], [APSGrade] or [OutcomeHash].
package interop

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/internal/decimal"
	"github.com/molt-go/molt/moltrust"
)

// Facets are the five qntm facets of an envelope (§8.1). They describe it and
// cannot enforce it: resources, tools, hours, rates and jurisdictions have no
// facet. §8.1 names the facets, and the members within them are this package's.
type Facets struct {
	Scope Scope `json:"scope"`
	// Spend is zero if the envelope sets no threshold and no budget.
	Spend Spend `json:"spend,omitzero"`
	// Time is the envelope's life in whole seconds.
	Time int `json:"time"`
	// Reputation is the least score of a counterparty, or nil.
	Reputation *int `json:"reputation,omitzero"`
	// Reversibility is false, a firm commitment, when delegation is not allowed.
	Reversibility bool `json:"reversibility"`
}

// Scope is the facet of what may be done. It carries the denied actions too,
// since it would be wider than the envelope without them.
type Scope struct {
	Purpose        []string `json:"purpose"`
	AllowedActions []string `json:"allowedActions"`
	DeniedActions  []string `json:"deniedActions,omitempty"`
}

// Spend is the facet of the most that may be spent with no further check.
type Spend struct {
	Limit    aae.Amount `json:"limit"`
	Currency string     `json:"currency,omitempty"`
}

// QntmFacets returns the facets of an envelope. Those of the zero envelope allow nothing.
func QntmFacets(e *aae.Envelope) Facets {
	t := e.Terms()
	c := &t.Constraints
	f := Facets{
		Scope:         Scope{t.Mandate.Purpose, t.Mandate.AllowedActions, t.Mandate.DeniedActions},
		Time:          int(e.End().Sub(t.Validity.IssuedAt) / time.Second),
		Reputation:    c.Scope.CounterpartyMinScore,
		Reversibility: t.Mandate.Delegation.Allowed,
	}
	// That is autonomousThreshold, unless it is absent or the obligation or the budget is lower.
	var lowest decimal.Number
	l := &c.Limits
	for _, a := range []aae.Amount{l.AutonomousThreshold, l.StepUpThreshold, l.ApprovalThreshold, c.Obligations.RequireHumanApprovalAbove, l.TotalBudget} {
		if n, ok := decimal.Parse(string(a)); ok && (f.Spend.Limit == "" || n.Compare(lowest) < 0) {
			lowest, f.Spend = n, Spend{a, c.Limits.Currency}
		}
	}
	return f
}

// APSGrade returns the APS grade of a trust score (§8.2): 1 from 25, 2 from 50
// and 3 from 75. Whatever is not a score from 0 to 100 has grade 0.
func APSGrade(score float64) int {
	if score >= 0 && score <= 100 {
		return min(int(score/25), 3)
	}
	return 0
}

// OutcomeHash returns the canonical outcome hash of §8.3, which is equal for two
// systems that reached the same conclusion on the same action. It is "sha256:"
// and the hex digest of the RFC 8785 form of
//
//	{"action_ref": actionRef, "outcome": outcome}
//
// actionRef is the id by which both know the action, and outcome is a word that
// both use, such as "allowed" or "denied". Reasons are each system's own, and
// stay out. §8.3 fixes no members, so agree on these with the other side.
func OutcomeHash(actionRef, outcome string) (string, error) {
	for _, s := range []string{actionRef, outcome} {
		if s == "" || !utf8.ValidString(s) {
			return "", fmt.Errorf("interop: %w: the action reference and the outcome must be UTF-8 and not empty", moltrust.ErrMalformed)
		}
	}
	data, _ := json.Marshal(map[string]string{"action_ref": actionRef, "outcome": outcome}) // strings always encode
	canonical, err := moltrust.Canonicalize(data)
	if err != nil {
		return "", fmt.Errorf("interop: %w", err)
	}
	return fmt.Sprintf("sha256:%x", sha256.Sum256(canonical)), nil
}
