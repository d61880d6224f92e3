package aae_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
)

func TestLint(t *testing.T) {
	data, _ := typical(t)
	findings := parse(t, data).Lint()
	require.Equal(t, []string{"constraints.limits.totalBudget"}, members(findings))
	assert.True(t, findings[0].Advice)
	assert.Empty(t, parse(t, with(t, data, "constraints.limits.totalBudget", `20000`)).Lint())
	plain := with(t, with(t, data, "mandate.deniedActions", ``), "constraints.obligations.requireHumanApprovalAbove", ``)
	for _, c := range [][3]string{
		{"mandate.allowedActions", `["*"]`, `a lone "*"`},
		{"mandate.resources", `["*"]`, `a lone "*"`},
		{"mandate.allowedActions", `["**"]`, "allows every action"},
		{"mandate.allowedActions", `[]`, "every request is denied"},
		{"mandate.resources", `[]`, "every request is denied"},
		{"mandate.allowedActions", `["a", "a"]`, "repeats entry 0"},
		{"mandate.allowedActions", `["https://a.example/b?c=*"]`, "matches nothing"},
		{"mandate.deniedActions", `["https://moltrust.ch/action/query/admin/*"]`, "can never apply"},
		{"mandate.deniedActions", `["/etc/*"]`, "Falco"},
		{"mandate.deniedActions", `["**/transact"]`, "allowedActions[0]: allows nothing"},
		{"mandate.deniedActions", `["https://moltrust.ch/actions/query/{id}/delete"]`, `"{id}" is plain text`},
		{"mandate.deniedActions", `["https://moltrust.ch/actions/query/:id/delete"]`, `":id" is plain text`},
		{"mandate.deniedActions", `["**/<id>"]`, `"<id>" is plain text`},
		{"mandate.deniedActions", `["**/*.{pem,key}"]`, `"{pem,key}" is plain text`},
		{"mandate.deniedActions", `["**/v[0-9]/*"]`, `"[0-9]" is plain text`},
		{"mandate.deniedActions", `["**/(admin|root)"]`, `"(admin|root)" is plain text`},
		{"mandate.deniedActions", `["https://moltrust.ch/actions/query/admin/"]`, "denies nothing below it"},
		{"mandate.resources", `["https://[::1]:8443/a:b/*", "bookings/{id}"]`, `resources[1]: "{id}"`},
		{"constraints.limits.totalBudget", `9007199254740993`, "more digits"},
		{"mandate.delegation.maxDepth", `0`, "nothing can be delegated"},
		{"mandate.delegation.maxSubAgents", `0`, "no sub-agent"},
		{"mandate.delegation.attenuationOnly", `false`, "may exceed"},
		{"constraints.duration.allowedDays", `[6, 7]`, "no allowed day"},
		{"constraints.duration.allowedHours.end", `8`, "no allowed day"},
		{"constraints.limits.currency", ``, "any currency"},
		{"constraints.limits.approvalThreshold", ``, "step-up alone"},
		{"constraints.limits.approvalThreshold", `9007199254740993`, "more digits"},
		{"constraints.limits", ``, "any amount"},
		{"validity.maxUses", `1`, "no effect"},
	} {
		faults := slices.DeleteFunc(parse(t, with(t, plain, c[0], c[1])).Lint(), func(f aae.Fault) bool { return f.Advice })
		require.Len(t, faults, 1, "%v: %v", c, faults)
		assert.Contains(t, faults[0].String(), c[2])
	}
}

func TestLintSaysWhenItGivesUp(t *testing.T) {
	terms := plainTerms("**" + strings.Repeat("a", 400))
	for i := range 200 {
		terms.Mandate.DeniedActions = append(terms.Mandate.DeniedActions, "**"+strings.Repeat("a*", i+1)+"b")
	}
	faults := build(t, terms).Lint()
	require.Len(t, faults, 1)
	assert.Contains(t, faults[0].Message, "not fully checked")
}
