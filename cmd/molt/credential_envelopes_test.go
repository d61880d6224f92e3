package main

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestVerifyingAndRevokingAChainOfEnvelopes(t *testing.T) {
	w := newTrustWorld(t)
	alice, agent, helper := w.rotated(w.agent()), w.rotated(w.agent()), w.agent()
	issue := func(budget, life string, flags ...string) string {
		return w.save(append([]string{
			"aae", "issue", "--key", alice.key, "--holder", agent.did, "--action", "shop/*", "--budget", budget, "--currency", "USD", "--valid-for", life, "--may-delegate",
		}, flags...)...)
	}
	delegate := func(chain, budget string) string {
		return w.save("aae", "delegate", "--key", agent.key, "--chain", chain, "--holder", helper.did, "--budget", budget)
	}
	link := func(chain string, i int) string {
		var credentials []json.RawMessage
		require.NoError(t, json.Unmarshal([]byte(w.read(chain)), &credentials))
		return string(credentials[i])
	}
	root := issue("100", "1h")
	chain := delegate(root, "40")
	got := moltWithInput(t, w.read(chain), w.verifyArgs("-")...)
	for _, want := range []string{" for " + helper.did, "no envelope is revoked", "whether " + alice.did + " is a principal to trust"} {
		assert.Contains(t, got.stdout, want, got.stderr)
	}
	w.ok(w.verifyArgs(tempFile(t, "link.json", link(chain, 1)))...)
	assert.Contains(t, w.ok("credential", "verify", chain, "--registry-url", w.url, "--skip-revocation"), "whether an envelope is revoked")

	week := issue("100", "7d", "--supervised")
	assert.Equal(t, "malformed", refusalOf(t, w.verifyArgs(week)...))
	w.ok(w.verifyArgs(week, "--supervised")...)
	for want, file := range map[string]string{
		"signature":      w.edited(chain, "shop/*", "shop/**"),
		"not_authorized": tempFile(t, "widened.json", "["+link(issue("10", "1h"), 0)+","+link(chain, 1)+"]"),
		"malformed":      tempFile(t, "empty.json", "[]"),
	} {
		assert.Equal(t, want, refusalOf(t, w.verifyArgs(file)...))
	}
	assert.Equal(t, "time", refusalOf(t, w.verifyArgs(chain, "--at", time.Now().Add(2*time.Hour).Format(time.RFC3339))...))
	w.fails("say how to check revocation", "credential", "verify", chain, "--registry-url", w.url)
	w.fails("verify-chain", w.verifyArgs(tempFile(t, "plain.json", "["+w.ok(grantArgs(alice.key, agent.did)...)+"]"))...)

	w.fails("only an issuer revokes", "credential", "revoke", "--key", helper.key, chain)
	revoked := molt(t, "credential", "revoke", "--key", agent.key, chain)
	assert.Zero(t, revoked.status)
	assert.Empty(t, revoked.stderr)
	assert.Equal(t, "revoked", refusalOf(t, w.verifyArgs(chain)...))
	sibling := delegate(root, "30")
	w.ok(w.verifyArgs(sibling)...)
	w.ok("credential", "revoke", "--key", alice.key, root)
	assert.Equal(t, "revoked", refusalOf(t, w.verifyArgs(sibling)...))
}
