package aae_test

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/testenv"
)

func oneOf[T any](t *rapid.T, label string, values ...T) T {
	return rapid.SampledFrom(values).Draw(t, label)
}

func patterns(t *rapid.T, label string, least int) []string {
	parts := rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b", "/", "*", "**"}), 1, 4)
	return rapid.SliceOfN(rapid.Map(parts, func(s []string) string { return strings.Join(s, "") }), least, 3).Draw(t, label)
}

var amounts = []aae.Amount{"", "0", "5", "5.01", "20"}

// changes each set one member of an envelope at random.
var changes = []func(*rapid.T, *aae.Terms){
	func(t *rapid.T, e *aae.Terms) { e.Mandate.AllowedActions = patterns(t, "allowed", 1) },
	func(t *rapid.T, e *aae.Terms) { e.Mandate.DeniedActions = patterns(t, "denied", 0) },
	func(t *rapid.T, e *aae.Terms) {
		e.Mandate.Resources = oneOf(t, "resources", nil, patterns(t, "resources", 0))
	},
	func(t *rapid.T, e *aae.Terms) {
		e.Constraints.Obligations.ToolAllowlist = oneOf(t, "tools", nil, patterns(t, "tools", 0))
	},
	func(t *rapid.T, e *aae.Terms) {
		e.Constraints.Duration.AllowedDays = oneOf(t, "days", nil, []int{3}, []int{2, 3}, []int{3, 4}, []int{})
	},
	func(t *rapid.T, e *aae.Terms) {
		hour := rapid.IntRange(0, 23)
		e.Constraints.Duration.AllowedHours = oneOf(t, "hours", nil, &aae.Hours{Start: hour.Draw(t, "start"), End: hour.Draw(t, "end")})
	},
	func(t *rapid.T, e *aae.Terms) {
		e.Constraints.Duration.Timezone = oneOf(t, "zone", "UTC", "Europe/Zurich", "Asia/Kolkata", "America/Los_Angeles")
	},
	func(t *rapid.T, e *aae.Terms) {
		e.Constraints.Duration.TTL = oneOf(t, "ttl", nil, aae.Int(50_000), aae.Int(86_400))
	},
	func(t *rapid.T, e *aae.Terms) {
		e.Validity.IssuedAt = noon.Add(time.Duration(oneOf(t, "issued", -12, -11, -2)) * time.Hour)
	},
	func(t *rapid.T, e *aae.Terms) {
		e.Constraints.Duration.MaxSessionDuration = oneOf(t, "session", nil, aae.Int(0), aae.Int(1))
	},
	func(t *rapid.T, e *aae.Terms) {
		l := &e.Constraints.Limits
		low := rapid.IntRange(0, 4).Draw(t, "low")
		middle := rapid.IntRange(low, 4).Draw(t, "middle")
		l.AutonomousThreshold, l.StepUpThreshold = oneOf(t, "autonomous", "", amounts[low]), oneOf(t, "step-up", "", amounts[middle])
		l.ApprovalThreshold = oneOf(t, "approval", "", amounts[rapid.IntRange(middle, 4).Draw(t, "high")])
	},
	func(t *rapid.T, e *aae.Terms) {
		e.Constraints.Obligations.RequireHumanApprovalAbove = oneOf(t, "human", amounts...)
	},
	func(t *rapid.T, e *aae.Terms) {
		e.Constraints.Limits.MaxTransactionsPerHour = oneOf(t, "rate", nil, aae.Int(0), aae.Int(1), aae.Int(2))
	},
	func(t *rapid.T, e *aae.Terms) {
		l := &e.Constraints.Limits
		l.Currency, l.TotalBudget = oneOf(t, "currency", "", "EUR", "USD"), ""
		if l.Currency != "" {
			l.TotalBudget = oneOf(t, "budget", amounts...)
		}
	},
	func(t *rapid.T, e *aae.Terms) {
		e.Constraints.Scope.Jurisdictions = oneOf(t, "countries", nil, []string{}, []string{"CH"}, []string{"CH", "DE"})
	},
	func(t *rapid.T, e *aae.Terms) {
		e.Constraints.Scope.CounterpartyMinScore = oneOf(t, "score", nil, aae.Int(0), aae.Int(50))
	},
}

func change(t *rapid.T, terms *aae.Terms, least, most int) {
	for _, i := range rapid.SliceOfN(rapid.IntRange(0, len(changes)-1), least, most).Draw(t, "changes") {
		changes[i](t, terms)
	}
}

var shortNames = func() []string {
	all := []string{""}
	for i := 0; len(all[i]) < 3; i++ {
		all = append(all, all[i]+"a", all[i]+"b", all[i]+"z", all[i]+"/")
	}
	return append(all, "a b")
}()

// variations each try every telling value of some fields of a request.
var variations = []func(r aae.Request, try func(aae.Request)){
	func(r aae.Request, try func(aae.Request)) {
		for _, r.Action = range shortNames {
			try(r)
		}
	},
	func(r aae.Request, try func(aae.Request)) {
		for _, r.Resource = range shortNames {
			try(r)
		}
	},
	func(r aae.Request, try func(aae.Request)) {
		for r.Time = noon.Add(-13 * time.Hour); r.Time.Before(noon.Add(13 * time.Hour)); r.Time = r.Time.Add(30 * time.Minute) {
			try(r)
		}
	},
	func(r aae.Request, try func(aae.Request)) {
		for _, r.Tool = range shortNames {
			try(r)
		}
	},
	func(r aae.Request, try func(aae.Request)) {
		for _, r.Amount = range append(amounts, "0.1", "21") {
			for _, r.Currency = range []string{"", "EUR", "USD"} {
				for _, r.TransactionsLastHour = range []*int{nil, aae.Int(0), aae.Int(1), aae.Int(2)} {
					for flags := range 4 {
						r.SteppedUp, r.HumanApproved = flags&1 != 0, flags&2 != 0
						for _, r.Spent = range []aae.Amount{"", "0", "5"} {
							try(r)
						}
					}
				}
			}
		}
	},
	func(r aae.Request, try func(aae.Request)) {
		for _, r.Jurisdiction = range []string{"", "CH", "DE", "US"} {
			for _, r.CounterpartyScore = range []*float64{nil, new(float64), r.CounterpartyScore} {
				for r.SessionSeconds = range 3 {
					try(r)
				}
			}
		}
	},
}

// allowedRequest looks for one, getting past a check at a time.
func allowedRequest(e *aae.Envelope) (aae.Request, bool) {
	score := 50.0
	r := aae.Request{Time: e.End().Add(-time.Second), Holder: e.Terms().Validity.HolderBinding, Jurisdiction: "CH", CounterpartyScore: &score}
	for i, reasons := range [][]aae.Reason{
		{aae.ActionNotPermitted, aae.ActionExplicitlyDenied}, {aae.ResourceNotPermitted},
		{aae.OutsideTimeWindow, aae.CredentialExpired, aae.NotYetValid},
	} {
		variations[i](r, func(next aae.Request) {
			if !slices.Contains(reasons, e.Evaluate(next).Reason) {
				r = next
			}
		})
	}
	return r, e.Evaluate(r).Allowed()
}

// Each restriction looks at its own fields, so varying those of one at a time,
// from a request that the child allows, reaches whatever could escape.
func TestAnAcceptedChildAllowsNothingThatItsParentDenies(t *testing.T) {
	var accepted, compared, witnesses int
	rapid.Check(t, func(t *rapid.T) {
		for range 30 {
			terms := plainTerms("**")
			terms.Constraints.Duration.Timezone = "UTC"
			change(t, &terms, 3, 12)
			parent := build(t, terms)
			terms.Mandate.Delegation = aae.Delegation{}
			terms.Validity.Issuer, terms.Validity.HolderBinding = "did:example:agent", "did:example:child"
			change(t, &terms, 1, 2)
			child := build(t, terms)

			err := aae.CheckAttenuation(parent, child)
			r, usable := allowedRequest(child)
			if wide := (*aae.AttenuationError)(nil); errors.As(err, &wide) {
				witnesses += checkWitnesses(t, parent, child, wide)
				continue
			}
			require.NoError(t, err)
			if !usable {
				continue
			}
			accepted++
			for _, vary := range variations {
				vary(r, func(r aae.Request) {
					if child.Evaluate(r).Allowed() {
						compared++
						if r.Holder = "did:example:agent"; !parent.Evaluate(r).Allowed() {
							t.Fatalf("the parent says %v to %+v", parent.Evaluate(r), r)
						}
					}
				})
			}
		}
	})
	t.Logf("%d children, %d requests, %d witnesses", accepted, compared, witnesses)
	assert.Greater(t, accepted, testenv.Scaled(500))
	assert.Greater(t, witnesses, testenv.Scaled(100))
}

func checkWitnesses(t *rapid.T, parent, child *aae.Envelope, wide *aae.AttenuationError) (n int) {
	if wide.Action != "" {
		n++
		require.True(t, mandates(child, wide.Action) && !mandates(parent, wide.Action), "action %q", wide.Action)
	}
	listed := func(list []string, name string) bool {
		return list == nil || mandates(build(t, plainTerms(list...)), name)
	}
	p, c := parent.Terms(), child.Terms()
	if name := wide.Resource; name != "" {
		n++
		require.True(t, listed(c.Mandate.Resources, name) && !listed(p.Mandate.Resources, name), "resource %q", name)
	}
	if name := wide.Tool; name != "" {
		n++
		require.True(t, listed(c.Constraints.Obligations.ToolAllowlist, name) && !listed(p.Constraints.Obligations.ToolAllowlist, name), "tool %q", name)
	}
	return n
}

func narrowed(edit func(*aae.Terms)) func(*aae.Terms) {
	return func(t *aae.Terms) {
		t.Validity.RevocationEndpoint = "https://registry.example/revocation/{id}"
		if edit != nil {
			edit(t)
		}
	}
}

func TestChildrenAreComparedByWhatTheyPermit(t *testing.T) {
	data, _ := typical(t)
	parent := parse(t, data)
	for name, edit := range map[string]func(*aae.Terms){
		"the same hours in another zone": func(c *aae.Terms) {
			c.Constraints.Duration.Timezone, c.Constraints.Duration.AllowedHours = "Europe/London", &aae.Hours{Start: 7, End: 17}
		},
		"days that its life never reaches": func(c *aae.Terms) { c.Constraints.Duration.AllowedDays = nil },
		"approval in place of step-up": func(c *aae.Terms) {
			c.Constraints.Limits.AutonomousThreshold, c.Constraints.Limits.StepUpThreshold, c.Constraints.Limits.ApprovalThreshold = "", "", ""
			c.Constraints.Obligations.RequireHumanApprovalAbove = "500"
		},
		"no transactions at all": func(c *aae.Terms) { c.Constraints.Limits = aae.Limits{MaxTransactionsPerHour: aae.Int(0)} },
	} {
		_, err := parent.Delegate("did:example:child", noon, narrowed(edit))
		assert.NoError(t, err, name)
	}
}

func TestEveryExcessIsListed(t *testing.T) {
	data, _ := typical(t)
	_, err := parse(t, data).Delegate("did:example:child", noon, narrowed(func(c *aae.Terms) {
		c.Mandate.DeniedActions, c.Mandate.Resources = nil, nil
		c.Constraints.Duration.AllowedHours.End = 19
		c.Constraints.Limits.AutonomousThreshold = "501"
		c.Validity.IssuedAt, c.Validity.ExpiresAt = noon.Add(-13*time.Hour), noon.Add(7*time.Hour)
	}))
	var wide *aae.AttenuationError
	require.ErrorAs(t, err, &wide)
	assert.ErrorIs(t, err, aae.ErrNotAttenuated)
	assert.Equal(t, []string{"validity.issuedAt", "mandate.deniedActions", "mandate.resources", "constraints.duration", "constraints.limits.autonomousThreshold"}, members(wide.Faults))
	assert.Equal(t, "https://moltrust.ch/actions/query/admin/", wide.Action)
	assert.ErrorContains(t, err, "permits acting at 2026-03-25T17:00:00Z")
}

func TestIntricatePatternsAreRefused(t *testing.T) {
	terms := plainTerms()
	for i := range 200 {
		terms.Mandate.AllowedActions = append(terms.Mandate.AllowedActions, "**"+strings.Repeat("a*", i+1))
	}
	_, err := build(t, terms).Delegate("did:example:child", noon, narrowed(func(c *aae.Terms) {
		c.Mandate.AllowedActions = []string{"**" + strings.Repeat("a", 400)}
	}))
	assert.ErrorContains(t, err, "too intricate")
}

func TestWideningNeedsBothSides(t *testing.T) {
	terms := plainTerms("read")
	wider := narrowed(func(c *aae.Terms) { c.Mandate.AllowedActions = []string{"write"} })
	_, err := build(t, terms).Delegate("did:example:child", noon, wider, aae.WithWidening())
	assert.ErrorIs(t, err, aae.ErrNotAttenuated)

	terms.Mandate.Delegation.AttenuationOnly = new(bool)
	loose := build(t, terms)
	_, err = loose.Delegate("did:example:child", noon, narrowed(nil))
	assert.ErrorContains(t, err, "attenuationOnly")
	_, err = loose.Delegate("did:example:child", noon, wider, aae.WithWidening())
	assert.NoError(t, err)
}

func TestDelegateStartsFromTheParent(t *testing.T) {
	terms := plainTerms("read")
	terms.Validity.ExpiresAt, terms.Constraints.Duration.TTL = noon.AddDate(1, 0, 0), aae.Int(3*86400)
	parent := build(t, terms, aae.WithSupervision())
	child, err := parent.Delegate("did:example:child", terms.Validity.IssuedAt.Add(-time.Second), narrowed(nil))
	require.NoError(t, err)
	assert.Equal(t, parent.End(), child.End())
	assert.Equal(t, terms.Validity.IssuedAt, child.Terms().Validity.IssuedAt)
	_, err = child.Delegate("did:example:grandchild", noon, narrowed(nil))
	assert.ErrorContains(t, err, "may not delegate")
	_, err = parent.Delegate("did:example:child", noon, nil)
	assert.ErrorContains(t, err, "validity.revocationEndpoint: is required")
}
