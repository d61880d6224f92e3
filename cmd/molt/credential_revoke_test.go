package main

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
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
	w.fails("the reservation's id", "credential", "revoke", "--key", a.key, reserved)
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

// compactJWS returns a file with an envelope that a's key has signed as a JWS.
func (w *trustWorld) compactJWS(a registered, check string) string {
	signer, err := did.LoadSigner(a.key, a.did)
	require.NoError(w, err)
	token, err := jws.Issue(signer, jws.Envelope{
		Subject: "did:a:b", Actions: []string{"read"}, NotBefore: time.Now(), NotAfter: time.Now().Add(time.Hour), RevocationCheck: check,
	})
	require.NoError(w, err)
	return tempFile(w.T, "envelope.jws", token+"\r\n")
}

func TestRevokingACompactJWS(t *testing.T) {
	w := newTrustWorld(t)
	a := w.agent()
	token := w.compactJWS(a, revocationRoute(w.url)+"{id}")
	a = w.rotated(a)
	got := molt(t, "credential", "revoke", "--key", a.key, token)
	require.Equal(t, outcome{stdout: got.stdout}, got)
	status, err := w.registry.Client().Status(t.Context(), revocation.Ref{ID: strings.Fields(got.stdout)[1], Issuer: a.did})
	require.NoError(t, err)
	assert.Equal(t, revocation.Revoked, status.State)
}

func TestRevokingEveryKindOfCredential(t *testing.T) {
	w := newTrustWorld(t)
	a, subject := w.rotated(w.agent()), w.agent()
	now := time.Now().UTC()
	envelope := tempFile(t, "envelope.json", fmt.Sprintf(`{"mandate": {"purpose": ["commerce"], "allowedActions": ["shop/*"]},
		"constraints": {"duration": {"ttl": 3600}, "limits": {"autonomousThreshold": 1, "stepUpThreshold": 2, "approvalThreshold": 3, "currency": "USD"}},
		"validity": {"issuer": %q, "holderBinding": %q, "issuedAt": %q, "expiresAt": %q, "revocationEndpoint": "%s{id}"}}`,
		a.did, subject.did, now.Format(time.RFC3339), now.Add(time.Hour).Format(time.RFC3339), revocationRoute(w.url)))
	issue := func(kind, flags string) []string {
		return append([]string{"credential", "issue", kind, "--key", a.key, "--subject", subject.did}, strings.Fields(flags)...)
	}
	for name, args := range map[string][]string{
		"identity":    issue("identity", "--provider-name P --jurisdiction CH --verified-at "+now.Format(time.RFC3339)),
		"endorsement": issue("endorsement", "--vertical a/b --basis operator"),
		"embedded":    grantArgs(a.key, subject.did, "--envelope", envelope),
	} {
		for _, form := range []string{"--data-integrity=false", "--data-integrity"} {
			credential := w.save(append(args, "--revocable", form)...)
			verify := w.verifyArgs(credential, "--provider", a.did)
			w.ok(verify...)
			assert.Equal(t, outcome{stdout: "revoked " + w.idIn(credential) + "\n"}, molt(t, "credential", "revoke", "--key", a.key, credential), name)
			assert.Equal(t, "revoked", refusalOf(t, verify...), name)
		}
	}
}

func TestRevokingFailsWhereVerifiersAskElsewhere(t *testing.T) {
	w, other := newTrustWorld(t), newTrustWorld(t)
	a := w.agent()
	w.ok(other.registerArgs(a.key)...)
	for _, file := range []string{
		w.save(grantArgs(a.key, a.did, "--revocable", "--registry-url", other.url)...),
		w.save("aae", "issue", "--key", a.key, "--holder", "did:a:b", "--action", "shop/*", "--valid-for", "1h", "--registry-url", other.url),
		w.compactJWS(a, revocationRoute(other.url)+"{id}"),
	} {
		revoke := []string{"credential", "revoke", "--key", a.key, file, "--registry-url"}
		w.fails("tells verifiers to ask", append(revoke, w.url)...)
		w.ok(append(revoke, other.url)...)
	}
}

func TestRevokingRefusesAnAlteredCopy(t *testing.T) {
	w := newTrustWorld(t)
	a := w.agent()
	credential := w.save(grantArgs(a.key, "did:a:b")...)
	parts, otherParts := strings.Split(w.read(w.compactJWS(a, "")), "."), strings.Split(w.read(w.compactJWS(a, "")), ".")
	parts[1] = otherParts[1]
	for _, altered := range []string{w.edited(credential, w.idIn(credential), artifact.GenerateID()), tempFile(t, "e.jws", strings.Join(parts, "."))} {
		w.fails("is not as you signed it", "credential", "revoke", "--key", a.key, altered)
	}
	assert.Zero(t, w.revocations())
}
