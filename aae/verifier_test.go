package aae_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

func TestAuthorizeAChainOfEight(t *testing.T) {
	w := newWorld(t)
	h, v := w.top(), w.verifier()
	for range 8 {
		h = w.grant(h)
	}
	call := aae.Call{Credentials: h.chain, Action: "read/rooms"}
	grant, err := v.Authorize(t.Context(), call, h.owns)
	require.NoError(t, err)
	assert.Equal(t, aae.Decision{Reason: aae.Allowed, Rule: "mandate.allowedActions", Value: "read/**"}, grant.Decision)
	assert.Equal(t, []any{h.DID(), w.principal.DID(), call}, []any{grant.Holder, grant.Principal, grant.Call})
	require.Len(t, grant.Chain, 8)
	assert.Equal(t, "https://registry.example/revocation/"+h.id(t, 3), grant.Chain[3].Envelope.Terms().Validity.RevocationEndpoint)

	expect(t, aae.DelegationInvalid, w.grant(h).book(v, ""))
	for link := range 8 {
		w.revoked = new(revocation.List)
		w.revoked.Revoke(h.id(t, link), revocation.KeyCompromise, noon)
		err := h.book(w.verifier(), "")
		expect(t, aae.CredentialRevoked, err)
		assert.ErrorIs(t, err, moltrust.ErrRevoked)
	}
}

func TestBrokenChains(t *testing.T) {
	w := newWorld(t)
	v := w.verifier()
	agent := w.grant(w.top())
	sub := w.grant(agent)
	stranger := w.top()
	stranger.Signer = w.signer()
	replace := func(h *holder, chain ...json.RawMessage) *holder { return &holder{Signer: h.Signer, chain: chain} }
	back := w.grant(sub, func(c *aae.Terms) { c.Validity.HolderBinding = agent.DID() })
	for name, c := range map[string]struct {
		h    *holder
		want aae.Reason
	}{
		"whole":             {sub, aae.Allowed},
		"none":              {replace(agent), aae.CredentialMissing},
		"junk":              {replace(agent, []byte("{")), aae.Malformed},
		"altered":           {replace(agent, bytes.Replace(agent.chain[0], []byte("read/**"), []byte("**"), 1)), aae.SignatureInvalid},
		"from a stranger":   {w.grant(stranger), aae.IssuerUntrusted},
		"without its root":  {replace(sub, sub.chain[1]), aae.IssuerUntrusted},
		"upside down":       {replace(agent, sub.chain[1], sub.chain[0]), aae.IssuerUntrusted},
		"spliced":           {replace(sub, w.grant(w.top()).chain[0], sub.chain[1]), aae.DelegationInvalid},
		"root twice":        {replace(agent, agent.chain[0], agent.chain[0]), aae.DelegationInvalid},
		"cyclic":            {replace(agent, back.chain...), aae.DelegationInvalid},
		"wider":             {w.grant(agent, func(c *aae.Terms) { c.Mandate.AllowedActions = []string{"**"} }), aae.DelegationInvalid},
		"stolen":            {replace(stranger, agent.chain...), aae.HolderBindingMismatch},
		"its parent's":      {replace(sub, agent.chain...), aae.HolderBindingMismatch},
		"an unknown holder": {w.grant(w.top(), func(c *aae.Terms) { c.Validity.HolderBinding = "did:example:nobody" }), aae.HolderBindingMismatch},
		"narrower":          {w.grant(agent, func(c *aae.Terms) { c.Mandate.AllowedActions = []string{"read/a"} }), aae.ActionNotPermitted},
	} {
		err := c.h.book(v, "")
		assert.Equal(t, c.want, aae.ReasonOf(err), "%s: %v", name, err)
	}
	_, err := v.Authorize(t.Context(), aae.Call{Credentials: agent.chain, Action: "book"}, nil)
	expect(t, aae.HolderBindingMismatch, err)
	expect(t, aae.Unavailable, agent.book(nil, ""))
	expect(t, aae.Unavailable, agent.book(&aae.Verifier{}, ""))
	expect(t, aae.Unavailable, errDown)

	w.now = noon.Add(12 * time.Hour)
	expect(t, aae.CredentialExpired, sub.book(v, ""))
	w.now = noon.Add(-13 * time.Hour)
	expect(t, aae.NotYetValid, sub.book(v, ""))
}

// The envelope's own claims about its parties carry no weight.
func TestTheEnvelopeMustMatchItsCredential(t *testing.T) {
	w := newWorld(t)
	h := w.next(w.top())
	other := w.signer()
	envelope, err := json.Marshal(build(t, h.terms))
	require.NoError(t, err)
	try := func(signer *did.Signer, subject string) error {
		data, err := artifact.IssueCredential(signer, artifact.Credential{
			Types: []string{"AgentAuthorizationEnvelope"}, Subject: []byte(subject), ExpiresAt: noon.AddDate(0, 0, 9),
		}, artifact.WithClock(w.clock), artifact.WithDataIntegrity())
		require.NoError(t, err)
		h.chain = []json.RawMessage{data}
		return h.book(w.verifier(func(c *aae.Config) { c.Principals = append(c.Principals, other.DID()) }), "")
	}
	flat := string(with(t, envelope, "id", `"`+h.DID()+`"`))
	expect(t, aae.Malformed, try(other, flat))
	expect(t, aae.Malformed, try(w.principal, string(with(t, envelope, "id", `"did:example:other"`))))
	expect(t, aae.Malformed, try(w.principal, string(with(t, envelope, "id", `7`))))
	expect(t, aae.Malformed, try(w.principal, string(with(t, envelope, "authorizationEnvelope", string(envelope)))))
	expect(t, aae.Malformed, try(w.principal, string(with(t, envelope, "constraints.geofence", `{}`))))
	expect(t, aae.Malformed, try(w.principal, `{"id":"did:example:other"}`))
	expect(t, aae.Allowed, try(w.principal, flat))

	w.now = noon.AddDate(0, 0, 1) // the credential outlasts its envelope
	expect(t, aae.CredentialExpired, h.book(w.verifier(), ""))
	_, err = w.verifier().VerifyChain(t.Context(), h.chain)
	expect(t, aae.CredentialExpired, err)

	_, err = aae.IssueCredential(other, build(t, h.terms))
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	_, err = aae.IssueAuthorization(w.principal, build(t, h.terms), artifact.Authorization{Subject: other.DID()})
	assert.ErrorContains(t, err, "holderBinding")
}

// RFC 8785 rounds to a double, so digits beyond one are outside the signature.
func TestUnsignedDigitsGrantNothing(t *testing.T) {
	w := newWorld(t)
	h := w.grant(w.top(), func(c *aae.Terms) { c.Constraints.Limits.ApprovalThreshold = "500" })
	longer := bytes.Replace(h.chain[0], []byte(`Threshold":500`), []byte(`Threshold":500.00000000000000001`), 1)
	require.NotEqual(t, string(h.chain[0]), string(longer))
	h.chain[0] = longer
	assert.Error(t, h.book(w.verifier(), "500.00000000000000001"))

	h.terms.Constraints.Limits.ApprovalThreshold = "499.99999999999999999"
	_, err := aae.IssueCredential(w.principal, build(t, h.terms))
	assert.ErrorContains(t, err, "more digits")
	_, err = aae.IssueAuthorization(w.principal, build(t, h.terms), artifact.Authorization{})
	assert.ErrorContains(t, err, "more digits")
}

func TestEmbeddedEnvelopes(t *testing.T) {
	w := newWorld(t)
	const travel = "moltrust/travel"
	v := w.verifier(func(c *aae.Config) { c.Vertical = travel })
	grants := func(actions ...string) artifact.Authorization {
		return artifact.Authorization{Actions: actions, Vertical: travel}
	}
	agent := w.embed(w.top(), grants("transact", "delegate"))
	sub := w.embed(agent, grants("transact"))
	expect(t, aae.Allowed, sub.book(v, ""))
	links, err := v.VerifyChain(t.Context(), sub.chain)
	require.NoError(t, err)
	assert.Equal(t, []string{"transact"}, links[1].Authorization.Actions)

	expect(t, aae.ActionNotPermitted, sub.book(w.verifier(), ""))
	expect(t, aae.DelegationInvalid, w.embed(sub, grants("transact")).book(v, ""))
	expect(t, aae.DelegationInvalid, w.embed(agent, grants("*")).book(v, ""))
	expect(t, aae.DelegationInvalid, w.grant(sub).book(v, ""))

	publisher := w.embed(w.top(), grants("publish"))
	expect(t, aae.ActionNotPermitted, publisher.book(v, ""))
	_, err = v.Authorize(t.Context(), aae.Call{Credentials: publisher.chain, Action: "book", Permission: "publish"}, publisher.owns)
	assert.NoError(t, err)

	capped := grants("*")
	capped.Constraints = []byte(`{"maxTransactionValue":5}`)
	sub = w.embed(w.embed(w.top(), capped), grants("transact"))
	expect(t, aae.ActionNotPermitted, sub.book(v, "1"))
	v = w.verifier(func(c *aae.Config) {
		c.Vertical = travel
		c.CheckConstraints = func(_ context.Context, constraints json.RawMessage, call aae.Call) error {
			assert.JSONEq(t, string(capped.Constraints), string(constraints))
			return map[aae.Amount]error{"9": errDown}[call.Amount]
		}
	})
	expect(t, aae.Allowed, sub.book(v, "1"))
	assert.ErrorIs(t, sub.book(v, "9"), errDown)

	w.revoked.Revoke(sub.id(t, 0), "", noon)
	_, err = v.VerifyChain(t.Context(), sub.chain)
	expect(t, aae.CredentialRevoked, err)
}

func TestOnlyTheHoldersKeysInForceCount(t *testing.T) {
	w := newWorld(t)
	h, v := w.grant(w.top()), w.verifier()
	next := &holder{Signer: w.signer(), chain: h.chain}
	rotated, err := h.Document().Rotate(next.Public().(ed25519.PublicKey), noon)
	require.NoError(t, err)
	w.documents.Put(rotated)
	expect(t, aae.HolderBindingMismatch, h.book(v, ""))
	expect(t, aae.Allowed, next.book(v, ""))

	w.documents.Put(rotated.Deactivate(noon))
	expect(t, aae.HolderBindingMismatch, next.book(v, ""))

	doc := h.Document()
	doc.Keys[0].Purposes = []did.Purpose{did.Assertion}
	w.documents.Put(doc)
	expect(t, aae.HolderBindingMismatch, h.book(v, ""))

	w.documents.Put(h.Document())
	w.revoked.Revoke(h.DID(), "", noon)
	expect(t, aae.CredentialRevoked, h.book(v, ""))
}

func TestStrangersCauseNoLookUps(t *testing.T) {
	w := newWorld(t)
	var asked []string
	v := w.verifier(func(c *aae.Config) {
		c.Resolver = did.ResolverFunc(func(ctx context.Context, id string) (*did.Document, error) {
			asked = append(asked, id)
			return w.documents.Resolve(ctx, id)
		})
		c.Revocation = revocation.SourceFunc(func(context.Context, revocation.Ref) (revocation.Status, error) {
			t.Error("asked about revocation")
			return revocation.Status{}, nil
		})
	})
	stranger := w.top()
	stranger.Signer = w.signer()
	expect(t, aae.IssuerUntrusted, w.grant(stranger).book(v, ""))
	assert.Empty(t, asked)
	stranger.chain = w.grant(w.top()).chain
	expect(t, aae.HolderBindingMismatch, stranger.book(v, ""))
}

func TestOutagesDeny(t *testing.T) {
	w := newWorld(t)
	h := w.grant(w.top(), func(c *aae.Terms) { c.Validity.SingleUse = true })
	for _, id := range []string{w.principal.DID(), h.DID()} {
		expect(t, aae.Unavailable, h.book(w.verifier(func(c *aae.Config) {
			c.Resolver = did.ResolverFunc(func(ctx context.Context, asked string) (*did.Document, error) {
				if asked == id {
					return nil, errDown
				}
				return w.documents.Resolve(ctx, asked)
			})
		}), ""))
	}
	for _, state := range []aae.State{brokenState{errDown}, brokenState{}} {
		expect(t, aae.Unavailable, h.book(w.verifier(func(c *aae.Config) { c.State = state }), ""))
	}
}

func TestEachEnvelopesEndpointIsAsked(t *testing.T) {
	answers := map[string]string{}
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		id := path.Base(r.URL.Path)
		if answers[id] == "" {
			w.WriteHeader(http.StatusBadGateway)
		}
		fmt.Fprintf(w, `{"credentialId":%q,"revoked":%s}`, id, answers[id])
	}))
	defer server.Close()
	w := newWorld(t)
	client, err := revocation.NewClient(revocation.Config{HTTPClient: server.Client(), CacheTTL: -1})
	require.NoError(t, err)
	v := w.verifier(func(c *aae.Config) { c.Revocation = client })
	h := w.grant(w.grant(w.top(), func(c *aae.Terms) { c.Validity.RevocationEndpoint = server.URL + "/revocation/{id}" }))
	answers[h.id(t, 1)] = "false"
	for answer, want := range map[string]aae.Reason{"": aae.RevocationUnreachable, "false": aae.Allowed, "true": aae.CredentialRevoked} {
		answers[h.id(t, 0)] = answer
		expect(t, want, h.book(v, ""))
	}
}

func TestScoresAreCheckedBothWays(t *testing.T) {
	w := newWorld(t)
	h := w.grant(w.top(), func(c *aae.Terms) {
		c.Constraints.Scope.CounterpartyMinScore, c.Constraints.Limits.AutonomousThreshold = aae.Int(40), "10"
	})
	const hotel = "did:example:hotel"
	var scores map[string]float64
	v := w.verifier(func(c *aae.Config) {
		c.DID, c.MinScore = hotel, 60
		c.Score = func(_ context.Context, id string) (*float64, error) {
			if score, ok := scores[id]; ok {
				return &score, map[float64]error{-1: errDown}[score]
			}
			return nil, nil
		}
	})
	const ours, theirs = "verifier.minScore", "constraints.scope.counterpartyMinScore"
	for _, c := range []struct {
		scores map[string]float64
		rule   string
	}{
		{map[string]float64{h.DID(): 59.9, hotel: 40}, ours},
		{map[string]float64{h.DID(): math.NaN(), hotel: 40}, ours},
		{map[string]float64{hotel: 40}, ours},
		{map[string]float64{h.DID(): 60, hotel: 39.9}, theirs},
		{map[string]float64{h.DID(): 60}, theirs},
	} {
		scores = c.scores
		var d *aae.Denial
		require.ErrorAs(t, h.book(v, "11"), &d)
		assert.Equal(t, []any{aae.CounterpartyScoreInsufficient, c.rule, aae.Requirement("")}, []any{d.Reason, d.Rule, d.Requires})
	}
	for _, scores = range []map[string]float64{{h.DID(): -1, hotel: 40}, {h.DID(): 60, hotel: -1}} {
		expect(t, aae.Unavailable, h.book(v, "1"))
	}
	scores = map[string]float64{h.DID(): 60, hotel: 40}
	expect(t, aae.Allowed, h.book(v, "10"))
	assert.EqualError(t, h.book(v, "11"), `aae: denied:limit_exceeded by constraints.limits.autonomousThreshold "10", requires step_up`)
	expect(t, aae.CounterpartyScoreInsufficient, h.book(w.verifier(), "1"))
}

func TestTheVerifierChoosesItsOptions(t *testing.T) {
	w := newWorld(t)
	week := w.grant(w.top(), func(c *aae.Terms) { c.Validity.ExpiresAt = noon.AddDate(0, 0, 6) })
	wider := w.grant(w.grant(w.top(), func(c *aae.Terms) {
		c.Mandate.AllowedActions, c.Mandate.Delegation.AttenuationOnly = []string{"read/a"}, new(bool)
	}), func(c *aae.Terms) { c.Mandate.AllowedActions = []string{"book"} })
	expect(t, aae.Malformed, week.book(w.verifier(), ""))
	expect(t, aae.DelegationInvalid, wider.book(w.verifier(), ""))
	v := w.verifier(func(c *aae.Config) { c.Supervision, c.Widening = true, true })
	expect(t, aae.Allowed, week.book(v, ""))
	expect(t, aae.Allowed, wider.book(v, ""))
}

func TestACallDecodesInOneWayOnly(t *testing.T) {
	call := aae.Call{Jurisdiction: "CH"}
	require.NoError(t, json.Unmarshal([]byte(`{"credentials":[{"a":1}],"action":"book","amount":9}`), &call))
	assert.Equal(t, aae.Call{Credentials: []json.RawMessage{[]byte(`{"a":1}`)}, Action: "book", Amount: "9", Jurisdiction: "CH"}, call)

	for _, member := range []string{
		`"amount":1`, `"Amount":1`, `"amount_eur":900`, `"resource":"a\ud800"`,
		`"HumanApproved":true`, `"human_approved":true`, `"SteppedUp":true`, `"Jurisdiction":"CH"`, `"Permission":"verify"`, `"-":true`,
	} {
		err := json.Unmarshal([]byte(`{"action":"book","amount":900,`+member+`}`), new(aae.Call))
		assert.ErrorIs(t, err, moltrust.ErrMalformed, member)
	}
}

func TestNewVerifierRefusesGaps(t *testing.T) {
	for want, edit := range map[string]func(*aae.Config){
		"Principals is required": func(c *aae.Config) { c.Principals = nil },
		"Principals:":            func(c *aae.Config) { c.Principals = slices.Concat(c.Principals, []string{""}) },
		"Resolver":               func(c *aae.Config) { c.Resolver = nil },
		"Revocation":             func(c *aae.Config) { c.Revocation = nil },
		"from 0 to 100":          func(c *aae.Config) { c.MinScore = math.NaN() },
		"needs Config.Score":     func(c *aae.Config) { c.MinScore = 1 },
		"Config.DID":             func(c *aae.Config) { c.DID = "hotel" },
		"Config.Vertical":        func(c *aae.Config) { c.Vertical = "a b" },
	} {
		c := aae.Config{Principals: []string{"did:example:a"}, Resolver: did.KeyResolver{}, Revocation: revocation.SkipChecks()}
		edit(&c)
		_, err := aae.NewVerifier(c)
		assert.ErrorContains(t, err, want)
	}
}

func TestAReservedEndpointNamesTheCredential(t *testing.T) {
	w, id := newWorld(t), artifact.GenerateID()
	for _, endpoint := range []string{"/revocation/" + id, "/v1/revocation/aae/" + strings.ToUpper(id) + "?issuer=did:a:b"} {
		top := w.top()
		top.terms.Validity.RevocationEndpoint = "https://registry.example" + endpoint
		a := artifact.Authorization{Actions: []string{"*"}, Vertical: "moltrust/travel"}
		assert.Equal(t, id, w.grant(top).id(t, 0))
		assert.Equal(t, id, w.embed(top, a).id(t, 0))
		a.ID = "urn:uuid:" + id
		assert.Equal(t, a.ID, w.embed(top, a).id(t, 0))

		a.ID = artifact.GenerateID()
		_, err := aae.IssueAuthorization(w.principal, build(t, w.next(top).terms), a)
		assert.ErrorContains(t, err, "validity.revocationEndpoint: asks about "+id)
		a.Status.Endpoint = "https://registry.example/revocation/{id}"
		assert.Equal(t, a.ID, w.embed(top, a).id(t, 0), "the credential has a place of its own")
	}
}

func TestANullAmountIsDenied(t *testing.T) {
	w := newWorld(t)
	var call aae.Call
	require.NoError(t, json.Unmarshal([]byte(`{"action":"book","amount":null}`), &call))
	_, err := w.grant(w.top()).call(w.verifier(), call)
	expect(t, aae.LimitExceeded, err)
	data, err := json.Marshal(call)
	require.NoError(t, err)
	assert.JSONEq(t, `{"action":"book","amount":null}`, string(data), "it is passed on as it came")
}

func TestARestrictionBesideTheEnvelopeIsRefused(t *testing.T) {
	w := newWorld(t)
	for name, want := range map[string]aae.Reason{"note": aae.Allowed, "constraints": aae.Malformed, "totalBudget": aae.Malformed} {
		h := w.next(w.top())
		subject, err := json.Marshal(map[string]any{"id": h.DID(), "authorizationEnvelope": build(t, h.terms), name: 5})
		require.NoError(t, err)
		credential, err := artifact.IssueCredential(w.principal, artifact.Credential{
			Types: []string{"AgentAuthorizationEnvelope"}, Subject: subject, IssuedAt: w.now, ExpiresAt: w.now.Add(time.Hour),
		})
		require.NoError(t, err)
		h.chain = append(h.chain, credential)
		expect(t, want, h.book(w.verifier(), ""))
	}
}
