package registry_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/registry"
)

func TestTier0Credentials(t *testing.T) {
	providerKey, ctx := newSigner(t), t.Context()
	w := newWorld(t, func(c *registry.Config) { c.KYCProviders = []string{providerKey.DID()} })
	provider, developer, stranger := w.register(providerKey), w.agent(), w.agent()
	issue := func(issuer agent, subject string) []byte {
		id, status, err := issuer.client.Reserve(ctx, artifact.KindIdentity)
		require.NoError(t, err)
		identity := artifact.Identity{ID: id, Status: status, Subject: subject, Provider: "Bank", Jurisdiction: "CH", VerifiedAt: w.now()}
		return must(artifact.IssueIdentity(issuer.Signer, identity, artifact.WithClock(w.now)))(t)
	}
	verifier := must(artifact.NewVerifier(artifact.Config{Resolver: w.anyone, Revocation: w.anyone, Providers: []string{provider.DID()}, Clock: w.now}))(t)
	find := func(id string) (string, error) {
		verified, err := w.anyone.Identity(ctx, id, verifier)
		return verified.Claims().ID, err
	}
	assert.ErrorIs(t, errorOf(find(developer.DID())), registry.ErrNotFound)

	first := issue(provider, developer.DID())
	w.refuses(w.anyone, "/identity/tier0", first, "401 unauthenticated")
	w.refuses(stranger.client, "/identity/tier0", first, "403 forbidden")
	w.refuses(stranger.client, "/identity/tier0", issue(stranger, stranger.DID()), "401 bad_signature: not an accredited provider")
	require.NoError(t, developer.client.SubmitIdentity(ctx, first))
	w.refuses(provider.client, "/identity/tier0", first, "409 duplicate")
	assert.Equal(t, idOf(t, first), must(find(developer.DID()))(t))
	assert.ErrorIs(t, errorOf(w.anyone.Identity(ctx, developer.DID(), w.verifier(w.anyone))), moltrust.ErrBadSignature, "the verifier chooses the providers")
	swapped := w.swapping("/identity/tier0/", "/identity/tier0/"+developer.DID())
	assert.ErrorContains(t, errorOf(swapped.Identity(ctx, stranger.DID(), verifier)), "about others")

	require.NoError(t, w.anyone.Revoke(ctx, provider.Signer, first, ""))
	assert.ErrorIs(t, errorOf(find(developer.DID())), moltrust.ErrRevoked)
	renewed := issue(provider, developer.DID())
	require.NoError(t, provider.client.SubmitIdentity(ctx, renewed))
	assert.Equal(t, idOf(t, renewed), must(find(developer.DID()))(t))

	const unregistered = "did:web:developer.example"
	require.NoError(t, provider.client.SubmitIdentity(ctx, issue(provider, unregistered)))
	must(find(unregistered))(t)
	w.wait(365 * day)
	assert.ErrorIs(t, errorOf(find(unregistered)), moltrust.ErrExpired)

	require.NoError(t, developer.client.Deactivate(ctx, developer.DID(), ""))
	w.refuses(provider.client, "/identity/tier0", issue(provider, developer.DID()), "410 deactivated")
	assert.ErrorIs(t, errorOf(find(developer.DID())), moltrust.ErrRevoked)
}
