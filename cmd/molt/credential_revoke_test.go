package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/molt-go/molt/moltrust/artifact"
)

func TestCredentialRevoke(t *testing.T) {
	w := newTrustWorld(t)
	a, stranger := w.agent(), w.agent()
	reserved := w.save("credential", "reserve", "--key", a.key)
	for name, flags := range map[string][]string{
		"plain": nil, "revocable": {"--revocable"}, "W3C": {"--revocable", "--data-integrity"}, "reserved": {"--reservation", reserved},
	} {
		credential := w.save(grantArgs(a.key, "did:a:b", flags...)...)
		assert.Contains(t, w.ok(w.verifyArgs(credential)...), "not revoked", name)
		w.fails("only an issuer revokes", "credential", "revoke", "--key", stranger.key, credential)
		w.interrupted("/identity/revoke", "credential", "revoke", "--key", a.key, credential)
		got := moltWithInput(t, w.read(credential), "credential", "revoke", "--key", a.key, "-")
		assert.Equal(t, "revoked "+w.idIn(credential)+"\n", got.stdout, got.stderr)
		assert.Equal(t, flags == nil, strings.Contains(got.stderr, "only verifiers that ask this registry"), name)
		assert.Equal(t, "revoked", refusalOf(t, w.verifyArgs(credential)...), name)
	}

	credential := w.save(grantArgs(a.key, "did:a:b", "--revocable")...)
	w.fails("only its issuer", "credential", "revoke", "--key", stranger.key, w.idIn(credential))
	w.ok("credential", "revoke", "--key", a.key, "--reason", "key_compromise", w.idIn(credential))
	assert.Equal(t, "revoked", refusalOf(t, w.verifyArgs(credential)...))

	w.fails("give the credential's file", "credential", "revoke", "--key", a.key, artifact.GenerateID())
	w.fails("--reason is", "credential", "revoke", "--key", a.key, "--reason", "why", credential)
	w.fails("it is empty", "credential", "revoke", "--key", a.key, tempFile(t, "c.json", "\n"))
	w.fails("holds no credential", "credential", "revoke", "--key", a.key, a.key)
	w.fails("is reserved for", grantArgs(stranger.key, "did:a:b", "--reservation", reserved)...)
	w.fails("is no reservation", grantArgs(a.key, "did:a:b", "--reservation", credential)...)
	unknown := w.newKey()
	w.fails("molt did register", grantArgs(unknown, a.did, "--revocable", "--registry-url", w.url)...)
	w.fails("molt did register", "credential", "revoke", "--key", unknown, "--registry-url", w.url, w.save(grantArgs(unknown, a.did)...))
}

func TestRevokingOneLinkOfAChain(t *testing.T) {
	w := newTrustWorld(t)
	principal, agent := newDIDOwner(t, "--method", "key"), w.agent()
	root, child := principal.authorize(t, agent.did), w.save(grantArgs(agent.key, "did:a:b")...)
	chain := tempFile(t, "chain.json", "["+w.read(root)+","+w.read(child)+"]")
	w.ok("credential", "revoke", "--key", principal.key, "--issuer", principal.document, "--registry-url", w.url, chain)
	assert.Equal(t, "revoked", refusalOf(t, w.verifyArgs(root)...))
	w.ok(w.verifyArgs(child)...)
	w.fails("one by one", "credential", "revoke", "--key", agent.key, tempFile(t, "two.json", "["+w.read(child)+","+w.read(child)+"]"))
}
