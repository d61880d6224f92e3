package aae

import (
	"encoding/json"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/aae/internal/decimal"
	"github.com/molt-go/molt/aae/internal/restriction"
	"github.com/molt-go/molt/internal/strictjson"
)

const timeFormat = "an RFC 3339 time with a zone, such as 2026-03-25T08:00:00Z"

// A reader fills Terms from JSON. Unlike encoding/json it goes on after a
// fault, so that all of them are reported at once.
type reader struct {
	faults
	ignored []string // members that are carried and have no effect
}

// members maps the names in an object to where their values go: a pointer to a
// field, an object, or a function that returns an object once it is present.
type members map[string]any

type object struct {
	members  members
	required []string
	// An open object carries members that it does not know. Where they restrict,
	// in mandate and constraints, ignoring one would grant too much.
	open bool
}

func schema(t *Terms) object {
	m, c, v := &t.Mandate, &t.Constraints, &t.Validity
	return object{open: true, required: []string{"mandate", "constraints", "validity"}, members: members{
		"mandate": object{required: []string{"purpose", "allowedActions"}, members: members{
			"purpose": &m.Purpose, "allowedActions": &m.AllowedActions, "deniedActions": &m.DeniedActions, "resources": &m.Resources,
			"delegation": object{members: members{
				"allowed": &m.Delegation.Allowed, "attenuationOnly": &m.Delegation.AttenuationOnly,
				"maxSubAgents": &m.Delegation.MaxSubAgents, "maxDepth": &m.Delegation.MaxDepth,
			}},
		}},
		"constraints": object{members: members{
			"duration": object{members: members{
				"ttl": &c.Duration.TTL, "maxSessionDuration": &c.Duration.MaxSessionDuration,
				"allowedDays": &c.Duration.AllowedDays, "timezone": &c.Duration.Timezone,
				"allowedHours": func() object {
					h := new(Hours)
					c.Duration.AllowedHours = h
					return object{required: []string{"start", "end"}, members: members{"start": &h.Start, "end": &h.End}}
				},
			}},
			"limits": object{members: members{
				"autonomousThreshold": &c.Limits.AutonomousThreshold, "stepUpThreshold": &c.Limits.StepUpThreshold,
				"approvalThreshold": &c.Limits.ApprovalThreshold, "currency": &c.Limits.Currency,
				"maxTransactionsPerHour": &c.Limits.MaxTransactionsPerHour, "totalBudget": &c.Limits.TotalBudget,
			}},
			"scope": object{members: members{
				"jurisdictions": &c.Scope.Jurisdictions, "counterpartyMinScore": &c.Scope.CounterpartyMinScore,
			}},
			"obligations": object{members: members{
				"requireHumanApprovalAbove": &c.Obligations.RequireHumanApprovalAbove, "toolAllowlist": &c.Obligations.ToolAllowlist,
			}},
		}},
		"validity": object{open: true, required: []string{"issuer", "holderBinding", "issuedAt", "expiresAt", "revocationEndpoint"}, members: members{
			"issuer": &v.Issuer, "holderBinding": &v.HolderBinding, "issuedAt": &v.IssuedAt, "expiresAt": &v.ExpiresAt,
			"revocationEndpoint": &v.RevocationEndpoint, "singleUse": &v.SingleUse,
			"onChainAnchor": func() object {
				a := new(Anchor)
				v.OnChainAnchor = a
				return object{open: true, members: members{"chain": &a.Chain, "block": &a.Block, "txHash": &a.TxHash}}
			},
		}},
	}}
}

// homes maps the folded name of each restriction to its path, so that one
// written in an open object is refused rather than ignored.
var homes = func() map[string]string {
	homes := map[string]string{restriction.Fold("singleUse"): memberSingleUse, "budget": memberBudget}
	var walk func(path string, o object)
	walk = func(path string, o object) {
		for name, target := range o.members {
			homes[restriction.Fold(name)] = path + "." + name
			if inner, ok := target.(object); ok {
				walk(path+"."+name, inner)
			}
		}
	}
	top := schema(new(Terms)).members
	walk("mandate", top["mandate"].(object))
	walk("constraints", top["constraints"].(object))
	return homes
}()

func (r *reader) object(path string, raw []byte, o object) {
	if raw[0] != '{' {
		r.add(path, "must be an object")
		return
	}
	if path != "" {
		path += "."
	}
	missing := slices.Clone(o.required)
	for key, value := range strictjson.Members(raw) {
		name := string(key)
		if target, ok := o.members[name]; ok {
			missing = slices.DeleteFunc(missing, func(s string) bool { return s == name })
			r.value(path+name, value, target)
		} else {
			r.unknown(path, name, o)
		}
	}
	for _, name := range missing {
		r.add(path+name, "is required")
	}
}

func (r *reader) unknown(path, name string, o object) {
	member := path + clip(name)
	for known := range maps.Keys(o.members) {
		if strings.EqualFold(known, name) {
			r.add(member, "must be spelled %q", known)
			return
		}
	}
	switch home := homes[restriction.Fold(name)]; {
	case home != "":
		r.add(member, "belongs at %s", home)
	case o.open && restriction.Named(name):
		r.add(member, "reads as a restriction, but would have no effect here")
	case o.open:
		r.ignored = append(r.ignored, member)
	default:
		r.add(member, "is an unknown member, which cannot be enforced")
	}
}

// clip shortens someone else's text for a message.
func clip(s string) string {
	if len(s) > 64 {
		return strings.ToValidUTF8(s[:64], "") + "…"
	}
	return s
}

func (r *reader) value(path string, raw []byte, target any) {
	if string(raw) == "null" {
		if path != "validity.onChainAnchor" {
			r.add(path, "must not be null")
		}
		return
	}
	switch to := target.(type) {
	case object:
		r.object(path, raw, to)
	case func() object:
		r.object(path, raw, to())
	case *[]string:
		readList(r, path, raw, to)
	case *[]int:
		readList(r, path, raw, to)
	case **int:
		*to = new(int)
		r.value(path, raw, *to)
	case **bool:
		*to = new(bool)
		r.value(path, raw, *to)
	case *bool:
		r.expect(json.Unmarshal(raw, to) == nil, path, "true or false")
	case *string:
		// An empty string would read as a member left out.
		r.expect(json.Unmarshal(raw, to) == nil && *to != "", path, "a string that is not empty")
	case *time.Time:
		r.expect(json.Unmarshal(raw, to) == nil, path, timeFormat)
	case *int:
		n, ok := decimal.ParseJSON(string(raw))
		i, whole := n.Int(math.MaxInt32)
		if r.expect(ok && whole, path, wholeNumber(path)) {
			*to = i
		}
	case *Amount:
		n, ok := decimal.ParseJSON(string(raw))
		if r.expect(ok, path, "a non-negative JSON number of at most 100 digits") {
			*to = Amount(n.String())
		}
	}
}

// wholeNumber says what belongs in a member that holds a whole number, or a list of them.
func wholeNumber(path string) string {
	switch member, _, _ := strings.Cut(path, "["); member {
	case memberHours + ".start", memberHours + ".end":
		return "a whole hour from 0 to 23, written as a number such as 22"
	case memberDays:
		return "a whole number from 1 (Monday) to 7 (Sunday)"
	case memberMaxDepth:
		return "a whole number from 0 to 8"
	case memberScore:
		return "a whole number from 0 to 100"
	case memberTTL:
		return "a whole number of seconds from 1 to 86400, or to 604800 for a supervised agent"
	case memberSession:
		return "a whole number of seconds from 0 to 2147483647"
	}
	return "a whole number from 0 to 2147483647"
}

func (r *reader) expect(ok bool, path, what string) bool {
	if !ok {
		r.add(path, "must be %s", what)
	}
	return ok
}

func readList[T any](r *reader, path string, raw []byte, to *[]T) {
	if !r.expect(raw[0] == '[', path, "an array") {
		return
	}
	list := []T{}
	for i, value := range strictjson.Elements(raw) {
		if i == maxListLength {
			r.add(path, "has more than %d entries", maxListLength)
			break
		}
		list = append(list, *new(T))
		r.value(element(path, i), value, &list[i])
	}
	*to = list
}

// refuse adds a fault of meaning, unless the member could not even be read.
func (r *reader) refuse(member, format string, args ...any) {
	if !r.faulty(member) {
		r.add(member, format, args...)
	}
}

func (r *reader) faulty(member string) bool {
	return slices.ContainsFunc(r.faults, func(f Fault) bool {
		return f.Member == "" || f.Member == member || strings.HasPrefix(member, f.Member+".")
	})
}
