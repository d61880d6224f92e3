package main

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
)

const elsewhere = "--revocation-endpoint=https://registry.example/revocation/{id}"

// grantArgs returns the arguments with which o issues to holder, or delegates if it has a chain.
func (o didOwner) grantArgs(chain string, holder didOwner, flags string) []string {
	args := []string{"aae", "issue"}
	if chain != "" {
		args = []string{"aae", "delegate", "--chain", chain}
	}
	return slices.Concat(args, []string{"--key", o.key, "--issuer", o.did, "--holder", holder.did}, strings.Fields(flags))
}

// grant returns the file of the new chain, and the terms of its last link.
func (o didOwner) grant(t *testing.T, chain string, holder didOwner, flags string) (string, aae.Terms) {
	t.Helper()
	file := tempFile(t, "chain.json", moltOK(t, o.grantArgs(chain, holder, flags)...))
	_, link, err := readHeldChain(aaeLintVerb(), file)
	require.NoError(t, err)
	return file, link.Envelope.Terms()
}

func assertRefused(t *testing.T, want string, args ...string) {
	t.Helper()
	got := molt(t, args...)
	assert.NotZero(t, got.status, want)
	assert.Empty(t, got.stdout, want)
	assert.Contains(t, got.stderr, want)
}

func TestIssueGrantsWhatTheFlagsSay(t *testing.T) {
	alice, agent := newDIDOwner(t), newDIDOwner(t)
	_, terms := alice.grant(t, "", agent, elsewhere+" --valid-for 90m --action a/* --action b --deny a/x --resource r/** --purpose data_read"+
		" --budget 99.50 --currency CHF --approval-above 20 --may-delegate --max-sub-agents 3 --max-depth 2 --single-use")
	assert.Equal(t, aae.Mandate{
		Purpose: []string{"data_read"}, AllowedActions: []string{"a/*", "b"}, DeniedActions: []string{"a/x"}, Resources: []string{"r/**"},
		Delegation: aae.Delegation{Allowed: true, MaxSubAgents: 3, MaxDepth: 2},
	}, terms.Mandate)
	assert.Equal(t, aae.Constraints{
		Limits: aae.Limits{TotalBudget: "99.5", Currency: "CHF"}, Obligations: aae.Obligations{RequireHumanApprovalAbove: "20"},
	}, terms.Constraints)
	v := terms.Validity
	assert.Equal(t, []any{alice.did, agent.did, 90 * time.Minute, true}, []any{v.Issuer, v.HolderBinding, v.ExpiresAt.Sub(v.IssuedAt), v.SingleUse})

	least, terms := alice.grant(t, "", agent, elsewhere+" --valid-for 1h --action a")
	assert.False(t, terms.Mandate.Delegation.Allowed)
	assert.Zero(t, molt(t, "aae", "eval", least, "--action=a").status)
	assert.Contains(t, molt(t, "aae", "eval", least, "--action=a", "--amount=0.01", "--transactions-last-hour=0").stdout, "denied:limit_exceeded")
	assert.Equal(t, "no findings\n", moltOK(t, "aae", "lint", least))

	got := molt(t, alice.grantArgs("", agent, elsewhere+" --valid-for 1h --action shop/* --deny shpo/refund")...)
	assert.Contains(t, got.stderr, "may spend nothing, and may not delegate\nwarning: mandate.deniedActions[0]: can never apply")
}

func TestIssueRefusesADenialThatEndsInALineEnd(t *testing.T) {
	alice, agent := newDIDOwner(t), newDIDOwner(t)
	args := alice.grantArgs("", agent, elsewhere+" --valid-for 1h --action shop/*")
	for _, pattern := range []string{"shop/refund\r", "shop/refund\u00a0shop/cancel"} {
		assertRefused(t, "is not one pattern", append(args, "--deny", pattern)...)
	}
}

func TestIssueIgnoresNoFlag(t *testing.T) {
	alice, agent := newDIDOwner(t), newDIDOwner(t)
	for flags, want := range map[string]string{
		"--budget 5":                                    "--budget needs --currency",
		"--currency USD":                                "need --budget",
		"--approval-above 5":                            "need --budget",
		"--budget= --currency USD":                      "--budget is empty",
		"--budget 1,000 --currency USD":                 "must be a non-negative decimal",
		"--budget 5 --budget 500 --currency USD":        "given twice",
		"--budget 1.00000000000000001 --currency USD":   "more digits",
		"--max-depth 2":                                 "need --may-delegate",
		"--may-delegate --max-sub-agents 0":             "at least 1",
		"--may-delegate false":                          `"false"`,
		"--deny a,b":                                    "is not one pattern",
		"--resource=":                                   "is not one pattern",
		"--envelope e.yaml":                             "--action does not go with --envelope",
		"--registry-url https://other.registry.example": "none of the others",
	} {
		assertRefused(t, want, alice.grantArgs("", agent, elsewhere+" --valid-for 1h --action a "+flags)...)
	}
	assertRefused(t, "--valid-for", alice.grantArgs("", agent, elsewhere+" --action a")...)
	assertRefused(t, "at most a day", alice.grantArgs("", agent, elsewhere+" --action a --valid-for 2d")...)
	assertRefused(t, "where it can be revoked", alice.grantArgs("", agent, "--action a --valid-for 1h")...)
	assertRefused(t, "cyclic", alice.grantArgs("", alice, elsewhere+" --action a --valid-for 1h")...)
	alice.grant(t, "", agent, elsewhere+" --action a --valid-for 2d --supervised")
}

func TestDelegateOnlyNarrows(t *testing.T) {
	alice, agent, helper := newDIDOwner(t), newDIDOwner(t), newDIDOwner(t)
	chain, parent := alice.grant(t, "", agent, elsewhere+" --valid-for 1h --action shop/* --deny shop/refund --budget 100 --currency USD --approval-above 50 --may-delegate")
	delegated, child := agent.grant(t, chain, helper, elsewhere+" --budget 40 --deny shop/gift")
	assert.Equal(t, aae.Mandate{Purpose: []string{"commerce"}, AllowedActions: []string{"shop/*"}, DeniedActions: []string{"shop/refund", "shop/gift"}}, child.Mandate)
	assert.Equal(t, aae.Limits{TotalBudget: "40", Currency: "USD"}, child.Constraints.Limits)
	assert.Equal(t, parent.Validity.ExpiresAt, child.Validity.ExpiresAt)

	_, child = agent.grant(t, chain, helper, elsewhere)
	assert.True(t, spendsNothing(child.Constraints.Limits), "a budget is not passed on unasked")
	assert.NotContains(t, molt(t, agent.grantArgs(chain, helper, elsewhere+" --action shop/order")...).stderr, "warning")

	for flags, want := range map[string]string{
		"--budget 100.01":                 "totalBudget: must be set, and at most the parent's 100",
		"--budget 5 --currency EUR":       "must be the parent's USD",
		"--budget 70 --approval-above 60": "must demand human approval above 50",
		"--action bank/pay":               `permits "bank/pay", which the parent does not`,
		"--valid-for 2h":                  "outlives the parent",
		"--may-delegate":                  "maxDepth: must be below the parent's 1",
	} {
		assertRefused(t, want, agent.grantArgs(chain, helper, elsewhere+" "+flags)...)
	}
	assertRefused(t, "only "+agent.did+" can delegate", alice.grantArgs(chain, helper, elsewhere)...)
	assertRefused(t, "the parent may not delegate", helper.grantArgs(delegated, newDIDOwner(t), elsewhere)...)
	assertRefused(t, "no signed credential", agent.grantArgs(envelopeFile(t, "files"), helper, elsewhere)...)
	penniless, _ := alice.grant(t, "", agent, elsewhere+" --valid-for 1h --action a --may-delegate")
	assertRefused(t, "no --budget to pass on", agent.grantArgs(penniless, helper, elsewhere+" --budget 1 --currency USD")...)

	moltOK(t, "aae", "check", delegated)
	moltOK(t, "aae", "check", chain, delegated)
	eval := func(flags string) outcome {
		return molt(t, append([]string{"aae", "eval", delegated, "--action=shop/order", "--currency=USD", "--spent=0"}, strings.Fields(flags)...)...)
	}
	assert.Contains(t, eval("--amount 40").stderr, "not checked: what other agents have spent")
	assert.Zero(t, eval("--amount 40 --parent-spent 60").status)
	assert.Equal(t, "denied:limit_exceeded\nrule: credentials[0].constraints.limits.totalBudget\nvalue: 100\n", eval("--amount 40 --parent-spent 60.01").stdout)
	assert.Equal(t, "denied:limit_exceeded\nrule: constraints.limits.totalBudget\nvalue: 40\n", eval("--amount 41").stdout)
	assert.Equal(t, 2, eval("--parent-spent 1 --parent-spent 2").status)

	text, err := os.ReadFile(delegated)
	require.NoError(t, err)
	widened := tempFile(t, "widened.json", strings.Replace(string(text), `"totalBudget": 40`, `"totalBudget": 400`, 1))
	assert.Contains(t, molt(t, "aae", "eval", widened, "--action=shop/order").stdout, "denied:delegation_invalid")
	assert.Contains(t, molt(t, "aae", "check", widened).stdout, "at most the parent's 100")
}

func TestIssueFillsInAFile(t *testing.T) {
	alice, agent, helper := newDIDOwner(t), newDIDOwner(t), newDIDOwner(t)
	file := func(text string) string { return " --envelope " + tempFile(t, "terms.yaml", text) }
	chain, terms := alice.grant(t, "", agent, elsewhere+" --valid-for 1h"+file(shopperTerms(t)))
	assert.Equal(t, []string{"CH", "NO"}, terms.Constraints.Scope.Jurisdictions)
	assert.Equal(t, []any{alice.did, agent.did}, []any{terms.Validity.Issuer, terms.Validity.HolderBinding})

	unbounded := molt(t, alice.grantArgs("", agent, elsewhere+" --valid-for 1h"+file(shopperTerms(t, "totalBudget: 99.50", "")))...)
	assert.Contains(t, unbounded.stderr, "may spend with no limit on the sum")

	narrower := shopperTerms(t, "allowed: true", "allowed: false", "99.50", "40")
	_, child := agent.grant(t, chain, helper, elsewhere+file(narrower))
	assert.Equal(t, terms.Validity.ExpiresAt, child.Validity.ExpiresAt)
	assertRefused(t, "jurisdictions[1]", agent.grantArgs(chain, helper, elsewhere+file(strings.Replace(narrower, "NO", "SE", 1)))...)

	runTogether := shopperTerms(t, "shop/refund", `"shop/refund, shop/gift"`)
	assertRefused(t, "is not one pattern", alice.grantArgs("", agent, elsewhere+" --valid-for 1h"+file(runTogether))...)

	timed := shopperTerms(t) + "  duration: {ttl: 600}\n"
	_, terms = alice.grant(t, "", agent, elsewhere+file(timed))
	assert.Equal(t, 10*time.Minute, terms.Validity.ExpiresAt.Sub(terms.Validity.IssuedAt))
	assertRefused(t, "it lasts 10m0s, but --valid-for is 1h", alice.grantArgs("", agent, elsewhere+" --valid-for 1h"+file(timed))...)
	assertRefused(t, "give --valid-for", alice.grantArgs("", agent, elsewhere+file(shopperTerms(t)))...)
	for validity, want := range map[string]string{
		"{issuer: did:a:b}":                           "but the key signs as",
		"{holderBinding: did:a:b}":                    "but --holder is",
		"{revocationEndpoint: https://other.example}": "a flag names another place",
		"{issuedAt: 2020-01-01T00:00:00Z}":            "it ended at 2020-01-01T00:10:00Z",
		"{issuedAt: 2020-01-01}":                      "RFC 3339",
		"{ExpiresAt: 2020-01-01T00:00:00Z}":           `must be spelled "expiresAt" (line 17)`,
		"{expiry: 2020-01-01T00:00:00Z}":              "expiry",
		"{}\nvalidty: {singleUse: true}":              "validty",
		"[]":                                          "an envelope is an object",
	} {
		assertRefused(t, want, alice.grantArgs("", agent, elsewhere+file(timed+"validity: "+validity))...)
	}
}

func TestDelegateFromAnEmbeddedEnvelope(t *testing.T) {
	alice, agent, helper := newDIDOwner(t), newDIDOwner(t), newDIDOwner(t)
	_, terms := alice.grant(t, "", agent, elsewhere+" --valid-for 1h --action a --may-delegate")
	bare, err := json.Marshal(terms)
	require.NoError(t, err)
	chain, _ := agent.grant(t, alice.authorize(t, agent.did, "--envelope", tempFile(t, "bare.json", string(bare))), helper, elsewhere)
	credentials, link, err := readHeldChain(aaeLintVerb(), chain)
	require.NoError(t, err)
	assert.Equal(t, "moltrust/travel", link.Vertical)
	assert.NotContains(t, string(credentials[1]), `"delegate"`)
	moltOK(t, "aae", "eval", chain, "--action=a")
}
