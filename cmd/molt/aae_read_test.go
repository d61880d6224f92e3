package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
)

const yamlValidity = `validity:
  issuer: did:example:alice
  holderBinding: did:example:shopper
  issuedAt: 2026-03-25T00:00:00Z
  expiresAt: 2026-03-26T00:00:00Z
  revocationEndpoint: https://registry.example/revocation/{id}
`

// shopperTerms returns the sample YAML, which has no validity, with replacements.
func shopperTerms(t *testing.T, oldNew ...string) string {
	data, err := os.ReadFile(filepath.Join(testenv.Root(t), "examples", "envelopes", "shopper.yaml"))
	require.NoError(t, err)
	return strings.NewReplacer(oldNew...).Replace(string(data))
}

func TestEnvelopesAndRequestsLoadFromYAML(t *testing.T) {
	envelope := "\ufeff" + strings.ReplaceAll(shopperTerms(t)+yamlValidity, "\n", "\r\n")
	eval := func(more string) outcome {
		request := "time: 2026-03-25T10:00:00Z\naction: shop/order\njurisdiction: NO\ncurrency: USD\nspent: 0\ntransactions_last_hour: 0\n" + more
		return moltWithInput(t, envelope, "aae", "eval", "-", tempFile(t, "request.yml", request))
	}
	assert.Zero(t, eval("amount: 99.5").status)
	assert.Contains(t, eval("amount: 99.50000000000000000001").stdout, "rule: constraints.limits.totalBudget")
	assert.Contains(t, eval("amount: 1,000").stdout, "rule: amount")
	for more, want := range map[string]string{
		"amount:":            "request.yml: line 7: a value is missing",
		"amount: 010":        "request.yml: line 7: readers of YAML disagree",
		"human_approved: no": "write true or false",
		"amuont: 5":          "request.yml: line 7: ",
	} {
		got := eval(more)
		assert.Equal(t, []any{1, ""}, []any{got.status, got.stdout}, more)
		assert.Contains(t, got.stderr, want)
	}

	got := moltWithInput(t, shopperTerms(t, "allowed: true", "allowed: no", "shop/refund", "1e3", "99.50", "1,000")+yamlValidity, "aae", "lint", "-")
	assert.Equal(t, `mandate.deniedActions[0]: must be a string that is not empty (line 7)
mandate.delegation.allowed: must be true or false (line 8)
constraints.limits.totalBudget: must be a non-negative JSON number of at most 100 digits (line 11)
`, got.stdout)
	assert.Equal(t, 1, moltWithInput(t, "{mandate: {},}", "aae", "lint", "-").status)
	assert.Contains(t, molt(t, "aae", "lint", tempFile(t, "flow.yaml", "{mandate: 5}")).stdout, "mandate: must be an object (line 1)")
}

func TestEnvelopeVerbsTakeASignedCredential(t *testing.T) {
	issuer := newDIDOwner(t)
	bare := envelopeFile(t, "files", "did:example:operator", issuer.did)
	signed := issuer.authorize(t, "did:example:indexer", "--envelope", bare, "--at=2026-03-25T00:00:00Z", "--valid-for=1m")

	for _, verb := range []string{"lint", "falco"} {
		want, got := molt(t, "aae", verb, bare), molt(t, "aae", verb, signed)
		assert.Equal(t, want.stdout, got.stdout)
		assert.Contains(t, got.stderr, "not checked: the signatures and revocation")
	}
	got := molt(t, "aae", "eval", signed, "--action", "any", "--at=2026-03-25T00:01:00Z")
	assert.Contains(t, got.stdout, "denied:credential_expired\nrule: expirationDate")
	assert.Contains(t, got.stderr, `not checked: whether the gate has --vertical "moltrust/travel"`)

	assert.Contains(t, molt(t, issuer.authorizeArgs("did:a:b", "--envelope", signed)...).stderr, "already signed")
	assert.Contains(t, molt(t, "aae", "lint", issuer.authorize(t, "did:a:b")).stderr, "authorizationEnvelope: is required")
	assert.Equal(t, 2, molt(t, "aae", "check", signed).status)
	for _, noChain := range []string{"[]", `[{"mandate":{}}]`, "[{"} {
		assert.Contains(t, moltWithInput(t, noChain, "aae", "lint", "--json", "-").stdout, `"ok": false`, noChain)
	}
}

func TestEvalDeniesWhatACredentialDeniesBesideItsEnvelope(t *testing.T) {
	issuer := newDIDOwner(t)
	eval := func(flags ...string) outcome {
		envelope := strings.Replace(yamlValidity, "did:example:alice", issuer.did, 1) +
			"mandate: {purpose: [general], allowedActions: [browse]}\nconstraints: {}\n"
		flags = append(flags, "--vertical=moltrust/travel", "--at=2026-03-25T00:00:00Z", "--valid-for=1h", "--envelope", tempFile(t, "e.yaml", envelope))
		credential := moltOK(t, issuer.issueArgs("authorization", "did:example:shopper", flags...)...)
		return moltWithInput(t, credential, "aae", "eval", "-", "--action=browse", "--at=2026-03-25T00:01:00Z")
	}
	assert.Zero(t, eval("--action=transact").status)
	for member, got := range map[string]outcome{
		"permittedActions": eval("--action=endorse"),
		"constraints":      eval("--action=transact", "--constraints", tempFile(t, "c.json", `{"seats":2}`)),
	} {
		assert.Equal(t, []any{1, "denied:action_not_permitted\nrule: credentialSubject." + member + "\n"}, []any{got.status, got.stdout})
	}
}

func TestLintGivesAScriptAFindingForAnyContent(t *testing.T) {
	idle := shopperTerms(t, "shop/refund", `"shop/refund shop/cancel"`)
	for _, text := range []string{"", "a: [", "<html>", "{", idle, `{"credentialSubject":{}}`} {
		got := moltWithInput(t, text, "aae", "lint", "--json", "-")
		assert.Equal(t, 1, got.status, text)
		assert.Contains(t, got.stdout, `"faults"`, text)
	}
	assert.Empty(t, molt(t, "aae", "lint", "--json", "absent.yaml").stdout, "a missing file has no content")
}
