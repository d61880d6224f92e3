package main

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestADraftCanBeTried(t *testing.T) {
	draft := func(text string) string { return tempFile(t, "draft.yaml", text) }
	eval := func(file string, flags ...string) outcome {
		return molt(t, slices.Concat([]string{"aae", "eval", file, "--action=shop/order", "--jurisdiction=CH"}, flags)...)
	}
	shopper := draft(shopperTerms(t))
	got := eval(shopper)
	assert.Equal(t, []any{0, "draft: allowed\nrule: mandate.allowedActions\nvalue: shop/*\n"}, []any{got.status, got.stdout})
	assert.Contains(t, got.stderr, "is a draft, which allows nothing until it is issued; it is tried with issuer did:example:issuer")
	assert.Contains(t, eval(shopper, "--json", "--holder=did:example:mine").stdout, `"draft": true`)
	assert.Equal(t, 1, eval(shopper, "--action=shop/refund").status)
	assert.Equal(t, "draft: no findings\n", moltOK(t, "aae", "lint", shopper))
	assert.JSONEq(t, `{"ok":true,"draft":true}`, moltOK(t, "aae", "lint", shopper, "--json"))

	nights := draft(shopperTerms(t) + "  duration: {allowedDays: [5], allowedHours: {start: 22, end: 6}, timezone: Europe/Zurich}\n")
	assert.Zero(t, eval(nights, "--at=2026-03-27T23:00:00+01:00").status)
	assert.Contains(t, eval(nights, "--at=2026-03-28T02:00:00+01:00").stdout, "outside_time_window")

	// What the file does say is judged as it stands.
	for validity, want := range map[string]string{
		"{issuedAt: 2020-01-01T00:00:00Z}":   "credential_expired",
		"{expiresAt: 2020-01-01T00:00:00Z}":  "must be after issuedAt",
		"{expires: 2020-01-01T00:00:00Z}":    "expires",
		"{issuer: alice}":                    "must be a DID",
		"{holderBinding: did:example:other}": "holder_binding_mismatch",
		"null":                               "must not be null",
	} {
		got := eval(draft(shopperTerms(t)+"validity: "+validity+"\n"), "--holder=did:example:mine")
		assert.Equal(t, 1, got.status, validity)
		assert.Contains(t, got.stdout+got.stderr, want)
	}

	child := func(budget string) string {
		return draft(shopperTerms(t, "allowed: true", "allowed: false", "99.50", budget))
	}
	for _, parent := range []string{shopper, draft(shopperTerms(t) + yamlValidity)} {
		assert.Equal(t, "draft: the child is a valid delegation of its parent\n", moltOK(t, "aae", "check", parent, child("40")))
		assert.Contains(t, molt(t, "aae", "check", parent, child("400")).stdout, "totalBudget")
	}
	assertRefused(t, "validity: is required", "aae", "falco", shopper)
}

func TestJSONIsADraftOnlyWhenAsked(t *testing.T) {
	const terms = `{"mandate": {"purpose": ["general"], "allowedActions": ["a"]}, "constraints": {}`
	for _, text := range []string{terms + `}`, terms + `, "validity": {"issuer": "did:example:alice"}}`} {
		for _, name := range []string{"e.json", "e.yaml"} {
			file := tempFile(t, name, text)
			for _, args := range [][]string{{"aae", "lint", file}, {"aae", "eval", file, "--action=a"}} {
				got := molt(t, args...)
				assert.Equal(t, 1, got.status, args)
				assert.Contains(t, got.stderr, "add --draft")
				assert.Contains(t, moltOK(t, append(args, "--draft", "--json")...), `"draft": true`)
			}
		}
	}
}

func TestAWholeNumberIsRefusedWithItsRange(t *testing.T) {
	duration := func(members string) string { return shopperTerms(t) + "  duration: {timezone: UTC, " + members + "}\n" }
	for want, text := range map[string]string{
		"start: must be a whole hour from 0 to 23":                     duration(`allowedHours: {start: "22:00", end: 6}`),
		"end: must be a whole hour from 0 to 23":                       duration(`allowedHours: {start: 22, end: 6.5}`),
		"[0]: must be a whole number from 1 (Monday) to 7":             duration(`allowedDays: [Friday]`),
		"ttl: must be a whole number of seconds from 1 to 86400":       duration(`ttl: 8h`),
		"maxSessionDuration: must be a whole number of seconds":        duration(`maxSessionDuration: 1h`),
		"maxDepth: must be a whole number from 0 to 8":                 shopperTerms(t, "maxDepth: 1", "maxDepth: -1"),
		"counterpartyMinScore: must be a whole number from 0 to 100 (": shopperTerms(t) + "    counterpartyMinScore: 60.5\n",
	} {
		assert.Contains(t, moltWithInput(t, text, "aae", "lint", "-").stdout, want)
	}
}
