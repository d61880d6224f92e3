package registry_test

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/wallet"
)

func TestRegistration(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a := w.unproven(newSigner(t))
	document := must(w.anyone.Resolve(ctx, a.DID()))(t)
	assert.Equal(t, a.Public(), must(document.Key("#keys-1", did.Assertion))(t))
	assert.Equal(t, w.get(w.anyone, "/identity/did/"+a.DID()), w.get(w.anyone, "/identity/resolve/"+a.DID()))
	assert.Equal(t, registry.Agent{DID: a.DID(), DisplayName: "My Agent", Platform: "moltrust", RegisteredAt: w.now()}, must(w.anyone.Agent(ctx, a.DID()))(t))
	assert.Contains(t, w.dump(), a.DID())
	assert.NotContains(t, w.dump(), a.apiKey)
	assert.ErrorIs(t, errorOf(w.anyone.Resolve(ctx, nobody)), did.ErrNotFound)

	inHex := newSigner(t)
	answer := w.post(w.operator, "/identity/register", object{"public_key": hex.EncodeToString(inHex.Public().(ed25519.PublicKey)), "bootstrap_weight": 40})
	assert.Equal(t, inHex.DID(), answer["did"])
	assert.Equal(t, 40.0, w.score(inHex.DID()))

	key := publicKey(newSigner(t))
	for want, request := range map[string]object{
		"409 duplicate: " + a.DID():     {"public_key": publicKey(a.Signer)},
		"409 duplicate: operator's key": {"public_key": publicKey(w.config.Signer)},
		"400 malformed: 32 bytes":       {},
		"400 malformed: base64url":      {"public_key": "not a key!"},
		"400 malformed: small order":    {"public_key": strings.Repeat("A", 43)},
		"400 malformed: display_name":   {"public_key": key, "display_name": "a\x00b"},
		"400 malformed: platform":       {"public_key": key, "platform": strings.Repeat("x", 129)},
		"400 malformed: Public_Key":     {"Public_Key": key},
		"400 malformed: signature":      {"public_key": key, "challenge": "c"},
		"403 forbidden: operator":       {"public_key": key, "bootstrap_weight": 50},
	} {
		w.refuses(w.anyone, "/identity/register", request, want)
	}
	w.refuses(w.operator, "/identity/register", object{"public_key": key, "bootstrap_weight": 101}, "400 malformed: 0 to 100")
	w.refuses(w.anyone, "/identity/did/not-a-did", nil, "400 malformed: must be a DID")
	renamed := must(did.NewSigner(newSigner(t), nobody))(t)
	assert.ErrorContains(t, errorOf(w.anyone.Register(ctx, renamed, registry.Registration{})), "this key registers as")
}

func TestProofOfPossession(t *testing.T) {
	w := newWorld(t, func(c *registry.Config) { c.RequireProof = true })
	s := newSigner(t)
	request := func(signer *did.Signer, audience string) object {
		challenge := w.get(w.anyone, "/identity/register-challenge")["challenge"].(string)
		signature := must(signer.Sign(nil, []byte("moltrust-possession/v1\n"+audience+"\n"+s.DID()+"\n"+challenge), nil))(t)
		return object{"did": s.DID(), "public_key": publicKey(s), "challenge": challenge, "audience": audience, "signature": base64.RawURLEncoding.EncodeToString(signature)}
	}
	w.refuses(w.anyone, "/identity/register", object{"public_key": publicKey(s)}, "401 unauthenticated: proof of possession")
	w.refuses(w.anyone, "/identity/register", request(newSigner(t), w.config.URL), "401 bad_signature: not by the key")
	relayed := request(s, "https://other-registry.example")
	w.refuses(w.anyone, "/identity/register", relayed, "401 bad_signature: other-registry.example")
	delete(relayed, "audience")
	w.refuses(w.anyone, "/identity/register", relayed, "401 bad_signature: not by the key")
	late := request(s, w.config.URL)
	w.wait(300 * time.Second)
	w.refuses(w.anyone, "/identity/register", late, "422 expired: 300 seconds")

	good := request(s, w.config.URL)
	assert.Equal(t, true, w.post(w.anyone, "/identity/register", good)["key_proven"])
	w.refuses(w.anyone, "/identity/api-key", good, "422 expired: used")
}

func TestTheKeysHolderTakesOverFromASquatter(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	squatter := w.unproven(newSigner(t))
	id := squatter.DID()
	require.NoError(t, squatter.client.BindWallet(ctx, id, walletOn(wallet.Base, 1)))

	w.wait(day)
	owner := w.anyone.WithAPIKey(must(w.anyone.ReplaceAPIKey(ctx, squatter.Signer))(t))
	assert.Empty(t, must(w.anyone.Resolve(ctx, id))(t).Services)
	assert.True(t, must(w.anyone.Agent(ctx, id))(t).KeyProven)
	refused(t, squatter.client.Deactivate(ctx, id, ""), "401 unauthenticated: X-API-Key is wrong")

	require.NoError(t, owner.BindWallet(ctx, id, walletOn(wallet.Base, 2)))
	must(owner.ReplaceAPIKey(ctx, squatter.Signer))(t)
	assert.Len(t, must(w.anyone.Resolve(ctx, id))(t).Services, 1, "a proven agent keeps its wallets")
}

func TestAStolenPrivateKeyIsNotEnoughForAnAPIKey(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, thief := w.agent(), w.agent()
	must(w.anyone.ReplaceAPIKey(ctx, a.Signer))(t) // as when the first answer was lost
	w.wait(300 * time.Second)
	refused(t, errorOf(w.anyone.ReplaceAPIKey(ctx, a.Signer)), "401 unauthenticated: X-API-Key")
	refused(t, errorOf(thief.client.ReplaceAPIKey(ctx, a.Signer)), "403 forbidden")
	must(w.operator.ReplaceAPIKey(ctx, a.Signer))(t)
}

func TestRotation(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a, other := w.agent(), w.agent()
	w.endorse(a, other.DID())
	next := newSigner(t)
	request := object{"did": a.DID(), "new_public_key": publicKey(next), "signature": must(other.SignRotation(next.Public().(ed25519.PublicKey)))(t)}
	w.refuses(a.client, "/identity/rotate-key", request, "401 bad_signature: rotation")
	w.refuses(other.client, "/identity/rotate-key", request, "403 forbidden: "+a.DID())
	w.refuses(w.anyone, "/identity/rotate-key", request, "401 unauthenticated: X-API-Key")

	cached := w.client(registry.ClientConfig{}).WithAPIKey(a.apiKey)
	must(cached.Resolve(ctx, a.DID()))(t)
	rotated := must(cached.RotateKey(ctx, a.Signer, next))(t)
	assert.Equal(t, a.DID()+"#keys-2", rotated.KeyID())
	keys := must(cached.Resolve(ctx, a.DID()))(t).Keys
	require.Len(t, keys, 2)
	assert.Equal(t, w.now(), keys[0].RevokedAt)

	assert.Len(t, collect(t, w.anyone.Endorsements(ctx, other.DID())), 1, "what the old key signed in its time still verifies")
	w.refuses(w.anyone, "/skill/endorse", w.endorsement(a.Signer, other.DID()), "401 bad_signature: revoked")
	require.NoError(t, w.anyone.SubmitEndorsement(ctx, w.endorsement(rotated, other.DID())))
	refused(t, errorOf(a.client.RotateKey(ctx, rotated, a.Signer)), "409 duplicate: used before")
	refused(t, errorOf(w.anyone.ReplaceAPIKey(ctx, a.Signer)), "401 bad_signature")
	must(w.anyone.ReplaceAPIKey(ctx, rotated))(t)
}

func TestDeactivation(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	subject, endorsers := w.scored()
	a := endorsers[0]
	held := w.authorization(subject.Signer, a.DID())
	issued := w.authorization(a.Signer, subject.DID())
	require.NoError(t, a.client.BindWallet(ctx, a.DID(), walletOn(wallet.Solana, 1)))
	require.Equal(t, 63.5, w.score(subject.DID()))

	request := object{"did": a.DID(), "reason": "decommissioned"}
	w.refuses(w.anyone, "/identity/revoke", request, "401 unauthenticated: X-API-Key")
	w.refuses(subject.client, "/identity/revoke", request, "403 forbidden")
	w.refuses(a.client, "/identity/revoke", object{}, "400 malformed: either")
	assert.Equal(t, "decommissioned", w.post(a.client, "/identity/revoke", request)["deactivation_reason"])

	document := must(w.anyone.Resolve(ctx, a.DID()))(t)
	assert.True(t, document.Deactivated)
	assert.Empty(t, document.Services)
	assert.Equal(t, withheld, w.score(subject.DID()), "its endorsements end with it")
	assert.ErrorIs(t, errorOf(w.anyone.ScoreResponse(ctx, a.DID())), moltrust.ErrRevoked)
	assert.NoError(t, errorOf(w.verifier(w.anyone).VerifyAuthorization(ctx, held)))
	assert.ErrorIs(t, errorOf(w.verifier(w.anyone).VerifyAuthorization(ctx, issued)), moltrust.ErrBadSignature)
	w.refuses(a.client, "/guard/api/graph/stats", nil, "410 deactivated")
	w.refuses(w.operator, "/identity/revoke", request, "410 deactivated")
	w.refuses(w.anyone, "/skill/endorse", w.endorsement(subject.Signer, a.DID()), "410 deactivated")
	w.refuses(w.anyone, "/identity/register", object{"public_key": publicKey(a.Signer)}, "409 duplicate")
}

func TestSubAgents(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	principal := w.agent()
	line, chain := []agent{principal}, []json.RawMessage{}
	for range artifact.MaxChainLength {
		s := newSigner(t)
		chain = append(chain, w.authorization(line[len(line)-1].Signer, s.DID()))
		line = append(line, w.register(s, chain...))
	}
	second := must(w.anyone.Agent(ctx, line[2].DID()))(t)
	assert.Equal(t, [2]string{line[1].DID(), principal.DID()}, [2]string{second.Parent, second.Principal})
	assert.Equal(t, []string{principal.DID()}, must(w.anyone.Resolve(ctx, second.DID))(t).Controllers)
	assert.Len(t, w.items(w.anyone, "/identity/sub-agents/"+principal.DID()), 1)
	assert.Len(t, w.items(principal.client, "/identity/credentials/"+second.DID)[0].(object)["record"], 2)
	w.refuses(line[3].client, "/identity/credentials/"+second.DID, nil, "403 forbidden")

	s := newSigner(t)
	try := func(credentials ...json.RawMessage) error {
		return errorOf(w.anyone.Register(ctx, s, registry.Registration{Credentials: credentials}))
	}
	refused(t, try(append(chain, w.authorization(line[8].Signer, s.DID()))...), "403 forbidden: at most 8")
	refused(t, try(w.authorization(line[8].Signer, s.DID())), "403 forbidden: has to begin at its principal")
	refused(t, try(chain[0]), "403 forbidden")
	refused(t, try(w.authorization(newSigner(t), s.DID())), "422 unresolvable")
	refused(t, try(chain[0], w.authorization(line[1].Signer, s.DID(), func(a *artifact.Authorization) { a.Actions = []string{"publish"} })), "403 forbidden")
	withdrawn := w.authorization(principal.Signer, s.DID())
	require.NoError(t, w.anyone.Revoke(ctx, principal.Signer, withdrawn, ""))
	refused(t, try(withdrawn), "422 revoked")
	w.refuses(w.anyone, "/identity/register", object{"public_key": publicKey(s), "credentials": []object{{}}}, "401 unauthenticated: proof of possession")

	envelope := must(aae.New(aae.Terms{
		Mandate: aae.Mandate{Purpose: []string{"commerce"}, AllowedActions: []string{"book"}},
		Validity: aae.Validity{
			Issuer: principal.DID(), HolderBinding: s.DID(), IssuedAt: w.now(), ExpiresAt: w.now().Add(time.Hour),
			RevocationEndpoint: strings.Replace(w.config.URL, "http", "https", 1) + "/revocation/{id}",
		},
	}))(t)
	assert.NoError(t, try(must(aae.IssueAuthorization(principal.Signer, envelope, artifact.Authorization{Actions: []string{"*"}, Vertical: vertical}))(t)))

	refused(t, line[3].client.Deactivate(ctx, line[2].DID(), ""), "403 forbidden")
	require.NoError(t, line[3].client.Deactivate(ctx, line[4].DID(), "by its parent"))
	assert.Zero(t, must(w.anyone.Agent(ctx, line[5].DID()))(t).DeactivatedAt)
	w.post(principal.client, "/identity/revoke", object{"did": line[2].DID(), "cascade": true})
	for i, a := range line {
		assert.Equal(t, i >= 2, must(w.anyone.Resolve(ctx, a.DID()))(t).Deactivated, i)
	}
}

func TestPrincipalContinuity(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	key := newSigner(t)
	principal := must(did.NewSigner(key, must(did.FromKey(key.Public().(ed25519.PublicKey)))(t)))(t) // not registered here
	enrol := func() registry.Agent {
		s := newSigner(t)
		return must(w.anyone.Agent(ctx, w.register(s, w.authorization(principal, s.DID())).DID()))(t)
	}
	first := enrol()
	assert.False(t, first.PrincipalFlagged)
	refused(t, errorOf(w.operator.RecordViolation(ctx, artifact.Violation{Agent: first.DID, Principal: nobody, Type: artifact.ViolationSybil, AdjudicatorReference: "c"})),
		"409 conflict: "+principal.DID())

	id := w.violate(first.DID)
	for _, named := range []string{first.DID, principal.DID()} {
		records := collect(t, w.anyone.Violations(ctx, named))
		require.Len(t, records, 1)
		assert.Equal(t, principal.DID(), records[0].Record.Claims().Principal)
	}
	assert.True(t, enrol().PrincipalFlagged)
	must(w.operator.ReverseViolation(ctx, id, "appeal-1"))(t)
	assert.False(t, enrol().PrincipalFlagged)
}

// keeper holds a deposit under each DID's own name.
type keeper struct {
	down  bool
	moves []string
}

func (k *keeper) Held(_ context.Context, id, reference string) (string, error) {
	if reference == "down" {
		return "", errors.New("the keeper is down")
	} else if reference != id {
		return "", registry.ErrNotFound
	}
	return "10 USDC", nil
}

func (k *keeper) Return(_ context.Context, s registry.Stake) error { return k.move("return " + s.DID) }
func (k *keeper) Forfeit(_ context.Context, s registry.Stake) error {
	return k.move("forfeit " + s.DID)
}

func (k *keeper) move(move string) error {
	if k.down {
		return errors.New("the keeper is down")
	}
	k.moves = append(k.moves, move)
	return nil
}

func TestStake(t *testing.T) {
	k := &keeper{down: true}
	w, ctx := newWorld(t, func(c *registry.Config) { c.Stakes = k }), t.Context()
	clean, cheat, principal, s := w.agent(), w.agent(), w.agent(), newSigner(t)
	sub := w.register(s, w.authorization(principal.Signer, s.DID()))
	state := func(a agent) string { return must(w.anyone.Agent(ctx, a.DID()))(t).Stake.State }
	for _, a := range []agent{clean, cheat, principal} {
		assert.Equal(t, "10 USDC", w.post(a.client, "/identity/stake", object{"did": a.DID(), "reference": a.DID()})["amount"])
	}
	w.refuses(clean.client, "/identity/stake", object{"did": clean.DID(), "reference": clean.DID()}, "409 duplicate")
	w.refuses(sub.client, "/identity/stake", object{"did": sub.DID(), "reference": clean.DID()}, "404 not_found: deposit")
	w.refuses(sub.client, "/identity/stake", object{"did": sub.DID(), "reference": "down"}, "503 unavailable")
	w.refuses(sub.client, "/identity/stake", object{"did": clean.DID(), "reference": "x"}, "403 forbidden")

	w.violate(cheat.DID())
	open := w.violate(sub.DID())
	for _, a := range []agent{clean, cheat, principal} {
		require.NoError(t, a.client.Deactivate(ctx, a.DID(), ""))
	}
	assert.Equal(t, []string{"returned", "forfeited", "held"}, []string{state(clean), state(cheat), state(principal)})
	must(w.operator.ReverseViolation(ctx, open, "appeal"))(t)
	assert.Equal(t, "returned", state(principal))

	assert.ErrorContains(t, w.RunOnce(ctx), "the keeper is down")
	assert.False(t, must(w.anyone.Agent(ctx, clean.DID()))(t).Stake.Settled)
	var log strings.Builder
	keeperless := w.replica(func(c *registry.Config) { c.Stakes, c.Logger = nil, slog.New(slog.NewTextHandler(&log, nil)) })
	require.NoError(t, keeperless.RunOnce(ctx))
	assert.Contains(t, log.String(), `no stake contract" stakes=3`)
	k.down = false
	require.NoError(t, errors.Join(w.RunOnce(ctx), w.RunOnce(ctx)))
	assert.ElementsMatch(t, []string{"return " + clean.DID(), "forfeit " + cheat.DID(), "return " + principal.DID()}, k.moves)

	keeperless.refuses(keeperless.operator, "/identity/stake", object{"did": sub.DID(), "reference": sub.DID()}, "403 forbidden: no stakes")
}

func TestRegisteringTheKeyThatTheCommandPrints(t *testing.T) {
	w, s := newWorld(t), newSigner(t)
	spki := edkey.Text(s.Public().(ed25519.PublicKey))
	assert.Equal(t, s.DID(), w.post(w.anyone, "/identity/register", object{"public_key": spki})["did"])
	w.refuses(w.anyone, "/identity/register", object{"public_key": "A" + spki[1:]}, "400 malformed: public_key")
}
