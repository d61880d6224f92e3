package main

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
)

func (w *trustWorld) budget(issuer, holder registered, amount string) string {
	return w.save("aae", "issue", "--key", issuer.key, "--holder", holder.did, "--action=a", "--valid-for=1h", "--may-delegate", "--currency=USD", "--budget", amount)
}

func signAgainArgs(issuer registered, chain string, flags ...string) []string {
	return append([]string{"aae", "sign-again", "--key", issuer.key, chain}, flags...)
}

// links returns the credentials of a chain file without their proofs.
func (w *trustWorld) links(path string) (links []map[string]any) {
	credentials, err := splitCredentials([]byte(w.read(path)))
	require.NoError(w, err)
	for _, credential := range credentials {
		var link map[string]any
		require.NoError(w, json.Unmarshal(credential, &link))
		delete(link, "proof")
		links = append(links, link)
	}
	return links
}

func TestSignAgainChangesOnlyTheSignature(t *testing.T) {
	for _, form := range []string{"alone", "--data-integrity=false", "--data-integrity"} {
		w := newTrustWorld(t)
		alice, agent, helper := w.agent(), w.agent(), w.agent()
		root := w.budget(alice, agent, "50")
		if form != "alone" {
			envelope, err := json.Marshal(w.links(root)[0]["credentialSubject"].(map[string]any)["authorizationEnvelope"])
			require.NoError(t, err)
			root = w.save(grantArgs(alice.key, agent.did, form, "--envelope", tempFile(t, "e.json", string(envelope)))...)
		}
		chain := w.save("aae", "delegate", "--key", agent.key, "--chain", root, "--holder", helper.did, "--budget=20")

		nextAlice, nextAgent := w.rotated(alice), w.rotated(agent)
		w.fails("credentials[0]", signAgainArgs(nextAgent, chain, "--trust-old-key", agent.key)...)
		top := w.save(signAgainArgs(nextAlice, chain, "--trust-old-key", alice.key)...)
		w.fails("credentials[1]", w.verifyArgs(top)...)
		both := w.save(signAgainArgs(nextAgent, top, "--trust-old-key", agent.key)...)
		w.ok(w.verifyArgs(both)...)
		assert.Equal(t, w.links(chain), w.links(both), form)
		assert.Equal(t, form == "--data-integrity", strings.Contains(w.read(both), "DataIntegrityProof"))
		assert.JSONEq(t, w.read(both), w.ok(signAgainArgs(nextAlice, both)...), "a second run changes nothing")
		w.ok(w.verifyArgs(w.save(signAgainArgs(nextAlice, root, "--trust-old-key", alice.key)...))...)
	}
}

func TestSignAgainRefusesWhatIsNotInForce(t *testing.T) {
	w := newTrustWorld(t)
	alice, agent := w.agent(), w.agent()
	chain, revoked := w.budget(alice, agent, "50"), w.budget(alice, agent, "50")
	w.ok("credential", "revoke", "--key", alice.key, revoked)
	// signed returns the chain with its dates moved, under a key that claims to be Alice's first.
	signed := func(key string, shift time.Duration) string {
		payload, err := json.Marshal(w.links(chain)[0])
		require.NoError(t, err)
		payload = regexp.MustCompile(`\d{4}-\d\d-\d\dT[\d:]+Z`).ReplaceAllFunc(payload, func(text []byte) []byte {
			date, err := time.Parse(time.RFC3339, string(text))
			require.NoError(t, err)
			return date.Add(shift).AppendFormat(nil, time.RFC3339)
		})
		signer, err := did.LoadSigner(key, alice.did)
		require.NoError(t, err)
		credential, err := proof.Sign(signer, payload)
		require.NoError(t, err)
		return tempFile(t, "signed.json", string(credential))
	}
	next, trust := w.rotated(alice), "--trust-old-key="+alice.key

	w.fails("signature_invalid", signAgainArgs(next, w.edited(chain, `"totalBudget": 50`, `"totalBudget": 500`), trust)...)
	w.fails("signature_invalid", signAgainArgs(next, signed(agent.key, 0), "--trust-old-key", agent.key)...)
	w.fails("credential_revoked", signAgainArgs(next, revoked, trust)...)
	w.fails("credential_expired", signAgainArgs(next, signed(alice.key, -2*time.Hour), trust)...)
	w.fails("end of its own", signAgainArgs(next, w.edited(chain, `"proof": {`, `"proof": {"expires": "2999-01-01T00:00:00Z",`), trust)...)
	w.fails("issued no link", signAgainArgs(agent, chain, trust)...)
	w.fails("no longer signs", signAgainArgs(alice, chain, trust)...)
	withoutAccount := registered{key: tempFile(t, "next.key", w.read(next.key))}
	document := w.save("did", "resolve", alice.did, "--registry-url", w.url)
	w.fails("--registry-url spells it", signAgainArgs(withoutAccount, chain, trust, "--issuer", document)...)
	w.ok(signAgainArgs(next, signed(alice.key, 2*time.Hour), trust)...)
	w.ok("did", "deactivate", "--key", agent.key)
	w.fails("credential_revoked", signAgainArgs(next, chain, trust)...)
}

func TestSignAgainDoesNotTakeAStolenKeysWord(t *testing.T) {
	w := newTrustWorld(t)
	stolen, agent := w.agent(), w.agent()
	genuine, forged := w.budget(stolen, agent, "50"), w.budget(stolen, agent, "50")
	second := w.rotated(stolen)
	third := w.rotated(second)

	w.fails("not the key of --trust-old-key", signAgainArgs(third, forged, "--trust-old-key", second.key)...)
	shown := molt(t, signAgainArgs(third, genuine)...)
	assert.Equal(t, []any{1, ""}, []any{shown.status, shown.stdout})
	assert.Contains(t, shown.stderr, `"totalBudget": 50`)
	assert.Contains(t, shown.stderr, "the holder")
	digest := regexp.MustCompile(`--confirm (\w{64})`).FindStringSubmatch(shown.stderr)
	require.NotNil(t, digest)
	w.fails("not the link that --confirm names", signAgainArgs(third, forged, "--confirm", digest[1])...)
	w.ok(w.verifyArgs(w.save(signAgainArgs(third, genuine, "--confirm", digest[1])...))...)
}

func TestARotationPointsToSignAgain(t *testing.T) {
	w := newTrustWorld(t)
	alice, next := w.agent(), w.newKey()
	issue := []string{"aae", "issue", "--holder=did:example:agent", "--action=a", "--valid-for=1h", "--currency=USD", "--budget=5", "--key"}
	first := molt(t, append(issue, alice.key)...)
	assert.NotContains(t, first.stderr, "sign-again")
	assert.Contains(t, molt(t, "did", "rotate", "--key", alice.key, next).stderr, "molt aae sign-again")
	assert.Contains(t, molt(t, append(issue, next)...).stderr, "this budget starts afresh")
	w.fails("molt aae sign-again", "aae", "issue", "--key", next, "--envelope", tempFile(t, "signed.json", first.stdout))
}

// A document that its owner publishes may list the next key before it drops the old one.
func TestSignAgainWhileBothKeysAreInForce(t *testing.T) {
	w := newTrustWorld(t)
	old, next := w.newKey(), registered{key: w.newKey()}
	first := w.save("did", "new", old)
	chain := w.save("aae", "issue", "--key", old, "--issuer", first, "--registry-url", w.url, "--holder", w.agent().did, "--action=a", "--valid-for=1h")
	rotated := w.save("did", "rotate", first, next.key)
	document, err := did.ParseDocument([]byte(w.read(rotated)))
	require.NoError(t, err)
	both, err := json.Marshal(withKeysInForce(document, func(did.Key) bool { return true }))
	require.NoError(t, err)
	args := signAgainArgs(next, chain, "--issuer", tempFile(t, "both.json", string(both)), "--registry-url", w.url)

	w.fails("nothing was signed yet", args...)
	signed := w.save(append(args, "--trust-old-key", old)...)
	w.ok("credential", "verify", signed, "--document", rotated, "--registry-url", w.url, "--skip-revocation")
}
