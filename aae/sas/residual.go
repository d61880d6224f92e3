package sas

import (
	"slices"
	"strings"
)

// An Action is one thing that an agent does to a resource.
type Action struct {
	// Type is a verb such as READ, WRITE or DELETE, in any case.
	Type string `json:"type"`
	// Resource is a path, whose segments are compared from the left.
	Resource string `json:"resource"`
	// Scope, such as "data:write", stands in for a Type that §9.4 does not list.
	Scope string `json:"scope,omitempty"`
}

// irreversibility is Φ: 0 for what changes nothing and 1 for what cannot be undone.
func (a Action) irreversibility() float64 {
	switch strings.ToUpper(a.Type) {
	case "DELETE", "PURGE", "REVOKE", "TERMINATE":
		return 1
	case "TRANSFER":
		return 0.95
	case "WRITE":
		return 0.6
	case "UPDATE":
		return 0.5
	case "READ", "LIST", "QUERY":
		return 0
	}
	switch a.Scope {
	case "payments:write":
		return 0.95
	case "credentials:write":
		return 0.7
	case "data:write":
		return 0.6
	case "data:read":
		return 0
	}
	return 0.5
}

func (a Action) destroys() bool {
	return slices.Contains([]string{"DELETE", "PURGE", "TERMINATE"}, strings.ToUpper(a.Type))
}

// overlap is the share of the shorter path that both begin with.
func overlap(a, b string) float64 {
	isSlash := func(r rune) bool { return r == '/' }
	as, bs := strings.FieldsFunc(a, isSlash), strings.FieldsFunc(b, isSlash)
	shorter, common := min(len(as), len(bs)), 0
	for common < shorter && as[common] == bs[common] {
		common++
	}
	return float64(common) / float64(max(shorter, 1))
}

// residual returns the safety residual of doing proposed after past, from 0 to 1.
func residual(past, proposed Action) float64 {
	before := past.irreversibility()
	risk := (proposed.irreversibility() - before) * overlap(past.Resource, proposed.Resource)
	if proposed.destroys() && before < 0.8 {
		return min(0.9, 2*risk)
	}
	return max(0, risk)
}
