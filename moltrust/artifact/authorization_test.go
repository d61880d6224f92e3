package artifact_test

import (
	"context"
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/testvectors"
)

// Ed25519 is deterministic, so the vectors' credential must come out of our
// issuer with the same signed bytes.
func TestIssuesWhatTheVectorsHold(t *testing.T) {
	cases, err := testvectors.Load[testvectors.Artifact]()
	require.NoError(t, err)
	c := cases[0]
	theirs, err := vectorVerifier(t, c.File, c.Now).VerifyAuthorization(t.Context(), []byte(c.Artifact))
	require.NoError(t, err)
	ours, err := artifact.IssueAuthorization(trusttest.SignerAs(t, "any", theirs.Claims().Issuer), theirs.Claims())
	require.NoError(t, err)
	assert.Equal(t, signedPart(t, theirs.JSON()), signedPart(t, ours))
}

func TestAuthorizationClaimsSurvive(t *testing.T) {
	bothSuites(t, func(t *testing.T, w *world) {
		a := w.grant(w.agent, "transact", "acme/book")
		a.ID, a.Issuer, a.IssuedAt = someID, w.principal.DID(), w.clock.Now().Add(-time.Millisecond)
		a.Constraints, a.Envelope = json.RawMessage(`{"max":0.1}`), json.RawMessage(`{"mandate":{}}`)
		a.Extra, a.SubjectExtra = extra("note", `"<é>"`), extra("tag", "null")
		a.Status = revocation.Location{Endpoint: "https://r.example/a", List: "https://r.example/list", Index: 3}
		assert.Equal(t, a, w.verified(w.authorize(w.principal, a)).Claims())
	})
}

func TestDataModel2(t *testing.T) {
	w := newWorld(t, artifact.WithDataIntegrity())
	for _, kind := range []string{"authorization", "endorsement", "identity", "credential"} {
		var c struct {
			Context               []string `json:"@context"`
			Type                  []string
			ID                    string
			ValidFrom, ValidUntil time.Time
			Proof                 struct{ Cryptosuite string }
		}
		require.NoError(t, json.Unmarshal(w.samples()[kind].data, &c))
		assert.Equal(t, "https://www.w3.org/ns/credentials/v2", c.Context[0])
		assert.Equal(t, "VerifiableCredential", c.Type[0])
		assert.Regexp(t, "^urn:uuid:", c.ID)
		assert.Equal(t, w.clock.Now(), c.ValidFrom)
		assert.True(t, c.ValidUntil.After(c.ValidFrom))
		assert.Equal(t, "eddsa-jcs-2022", c.Proof.Cryptosuite)
	}
}

func TestIssueAuthorizationRefuses(t *testing.T) {
	w := newWorld(t)
	type claims = artifact.Authorization
	for _, c := range []struct {
		member string
		spoil  func(*claims)
	}{
		{"id", func(a *claims) { a.ID = "7" }},
		{"issuer", func(a *claims) { a.Issuer = w.hotel.DID() }},
		{"expirationDate", func(a *claims) { a.ExpiresAt = time.Time{} }},
		{"expirationDate", func(a *claims) { a.ExpiresAt = w.clock.Now() }},
		{"expirationDate", func(a *claims) { a.ExpiresAt = w.clock.Now().Add(365*day + time.Second) }},
		{"credentialSubject.id", func(a *claims) { a.Subject = "" }},
		{"credentialSubject.permittedActions", func(a *claims) { a.Actions = nil }},
		{"credentialSubject.permittedActions[0]", func(a *claims) { a.Actions = []string{"transact "} }},
		{"credentialSubject.constraints", func(a *claims) { a.Constraints = json.RawMessage(`{"max":9007199254740993}`) }},
		{"credentialSubject.constraints", func(a *claims) { a.Constraints = json.RawMessage(`[]`) }},
		{"credentialSubject.Vertical", func(a *claims) { a.SubjectExtra = extra("Vertical", `"a/b"`) }},
		{"proof", func(a *claims) { a.Extra = extra("proof", "{}") }},
		{"credentialStatus.id", func(a *claims) { a.Status.Index = 3 }},
		{"credentialStatus.id", func(a *claims) { a.Status = revocation.Location{List: "https://r.example", Endpoint: "x"} }},
		{"credentialStatus.statusListIndex", func(a *claims) { a.Status = revocation.Location{List: "https://r.example", Index: -1} }},
	} {
		a := w.grant(w.agent, "transact")
		c.spoil(&a)
		_, err := artifact.IssueAuthorization(w.principal, a, w.opts...)
		trusttest.Refused(t, err, moltrust.ErrMalformed, c.member)
	}
	_, err := artifact.IssueAuthorization(nil, w.grant(w.agent, "transact"))
	assert.ErrorContains(t, err, "no key")
}

func TestRenewAuthorization(t *testing.T) {
	w, none := newWorld(t), revocation.Location{}
	a := w.grant(w.agent, "transact")
	a.Constraints, a.Status = json.RawMessage(`{"max":5}`), revocation.Location{List: "https://r.example/list", Index: 1}
	old := w.verified(w.authorize(w.principal, a))
	w.clock.Advance(20 * day)

	status := revocation.Location{List: a.Status.List, Index: 2}
	got, want := w.verified(w.must(artifact.RenewAuthorization(w.principal, old, status, w.opts...))).Claims(), old.Claims()
	assert.NotEqual(t, want.ID, got.ID)
	want.ID, want.Status, want.IssuedAt, want.ExpiresAt = got.ID, status, w.clock.Now(), w.clock.Now().Add(30*day)
	assert.Equal(t, want, got)

	for _, status := range []revocation.Location{none, a.Status, {List: a.Status.List, Index: 1, Endpoint: "https://r.example/{id}"}} {
		_, err := artifact.RenewAuthorization(w.principal, old, status, w.opts...)
		trusttest.Refused(t, err, moltrust.ErrMalformed, "credentialStatus")
	}
	_, err := artifact.RenewAuthorization(w.agent, old, status, w.opts...)
	trusttest.Refused(t, err, moltrust.ErrMalformed, "issuer")
	_, err = artifact.RenewAuthorization(w.principal, w.verified(w.samples()["authorization"].data), status, w.opts...)
	trusttest.Refused(t, err, moltrust.ErrMalformed, "credentialSubject.authorizationEnvelope")
	_, err = artifact.RenewAuthorization(w.principal, artifact.Verified[artifact.Authorization]{}, none)
	assert.ErrorContains(t, err, "did not come from a verifier")
}

// chain delegates down through n new agents.
func (w *world) chain(n int) ([]json.RawMessage, artifact.Request) {
	holder := w.join("agent 0")
	root := w.grant(holder, artifact.ActionAll)
	root.Constraints, root.Envelope = json.RawMessage(`{"max":5}`), json.RawMessage(`{}`)
	credentials := []json.RawMessage{w.authorize(w.principal, root)}
	for i := 1; i < n; i++ {
		next := w.join(fmt.Sprint("agent ", i))
		child := artifact.Authorization{Subject: next.DID(), Actions: []string{"transact", "delegate"}}
		credentials, holder = append(credentials, w.must(artifact.Delegate(holder, w.verified(credentials[i-1]), child, w.opts...))), next
	}
	return credentials, artifact.Request{Principal: w.principal.DID(), Agent: holder.DID(), Action: "transact", Vertical: travel, IgnoreEnvelopes: true}
}

func TestChainDepth(t *testing.T) {
	w := newWorld(t)
	credentials, req := w.chain(8)
	chain, err := w.VerifyChain(t.Context(), credentials, req)
	require.NoError(t, err)
	assert.Equal(t, chain[0].Claims().ExpiresAt, chain[7].Claims().ExpiresAt)
	assert.Equal(t, []string{"whether the presenter is the agent", "its constraints", "its authorization envelope"}, chain.Report().NotChecked)

	credentials, req = w.chain(9)
	for _, credentials := range [][]json.RawMessage{credentials, nil} {
		_, err = w.VerifyChain(t.Context(), credentials, req)
		trusttest.Refused(t, err, moltrust.ErrNotAuthorized, "")
	}
}

func TestAnEnvelopeIsNeverIgnoredSilently(t *testing.T) {
	w := newWorld(t)
	credentials, req := w.chain(2)
	req.IgnoreEnvelopes = false
	_, err := w.VerifyChain(t.Context(), credentials, req)
	trusttest.Refused(t, err, moltrust.ErrNotAuthorized, "credentials[0].credentialSubject.authorizationEnvelope")
}

func TestEveryLinkIsChecked(t *testing.T) {
	for i := range 3 {
		w := newWorld(t)
		credentials, req := w.chain(3)
		link, at := w.verified(credentials[i]).Claims(), fmt.Sprintf("credentials[%d]", i)
		refused := func(data []byte, kind error, member string) {
			changed := append([]json.RawMessage{}, credentials...)
			changed[i] = data
			chain, err := w.VerifyChain(t.Context(), changed, req)
			trusttest.Refused(t, err, kind, at+member)
			assert.Nil(t, chain)
		}
		refused(nil, moltrust.ErrMalformed, "")
		refused(trusttest.Edit(t, credentials[i], "note", 1), moltrust.ErrBadSignature, ".proof.proofValue")
		w.revoked.Revoke(link.ID, revocation.IssuerRevocation, time.Time{})
		refused(credentials[i], moltrust.ErrRevoked, ".id")
	}
}

func TestChainsThatDoNotFitAreRefusedBeforeAnyLookUp(t *testing.T) {
	w := newWorld(t)
	w.reconfigure(func(c *artifact.Config) {
		c.Resolver = did.ResolverFunc(func(context.Context, string) (*did.Document, error) {
			t.Error("looked a DID up")
			return nil, did.ErrNotFound
		})
	})
	all := func(from, to *did.Signer) []byte { return w.authorize(from, w.grant(to, artifact.ActionAll)) }
	p, a, h := w.principal, w.agent, w.hotel
	for _, c := range []struct {
		agent       *did.Signer
		credentials []json.RawMessage
	}{
		{p, []json.RawMessage{all(p, p)}},
		{p, []json.RawMessage{all(p, a), all(a, p)}},
		{a, []json.RawMessage{all(p, a), all(a, a)}},
		{a, []json.RawMessage{all(p, a), all(a, h), all(h, a)}},
	} {
		_, err := w.VerifyChain(t.Context(), c.credentials, artifact.Request{Principal: p.DID(), Agent: c.agent.DID(), Action: "transact", Vertical: travel})
		assert.ErrorIs(t, err, moltrust.ErrNotAuthorized)
		assert.ErrorContains(t, err, "cyclic")
	}
	for _, req := range []artifact.Request{
		{Agent: a.DID(), Action: "transact", Vertical: travel},
		{Principal: p.DID(), Action: "transact", Vertical: travel},
		{Principal: p.DID(), Agent: a.DID(), Vertical: travel},
		{Principal: p.DID(), Agent: a.DID(), Action: "transact"},
		{Principal: p.DID(), Agent: a.DID(), Action: "transact", Vertical: "moltrust/Travel"},
	} {
		_, err := w.VerifyChain(t.Context(), []json.RawMessage{all(p, a)}, req)
		assert.ErrorIs(t, err, moltrust.ErrNotAuthorized)
	}
}

func TestDelegateOnlyNarrows(t *testing.T) {
	w := newWorld(t)
	parent := w.verified(w.authorize(w.principal, w.grant(w.agent, "transact", "delegate")))
	other := w.grant(w.hotel, "transact")
	other.Vertical = "acme/other"
	for member, child := range map[string]artifact.Authorization{
		"credentialSubject.permittedActions": w.grant(w.hotel, artifact.ActionAll),
		"credentialSubject.vertical":         other,
		"credentialSubject.id":               w.grant(w.principal, "transact"),
	} {
		_, err := artifact.Delegate(w.agent, parent, child, w.opts...)
		trusttest.Refused(t, err, moltrust.ErrNotAuthorized, member)
	}
	_, err := artifact.Delegate(w.registry, parent, w.grant(w.hotel, "transact"), w.opts...)
	trusttest.Refused(t, err, moltrust.ErrNotAuthorized, "issuer")
	_, err = artifact.Delegate(w.agent, artifact.Verified[artifact.Authorization]{}, other)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	assert.Error(t, artifact.CheckDelegation(artifact.Authorization{}, artifact.Authorization{}))
}

func TestAnEnvelopeThatStandsAloneIsAskedAbout(t *testing.T) {
	const envelope = `{"validity":{"revocationEndpoint":"https://r.example/e"}}`
	w := newWorld(t)
	w.reconfigure(func(c *artifact.Config) {
		c.Revocation = revocation.SourceFunc(func(_ context.Context, ref revocation.Ref) (revocation.Status, error) {
			assert.Equal(t, "https://r.example/e", ref.Endpoint)
			return revocation.Status{State: revocation.Revoked}, nil
		})
	})
	c := w.membership()
	c.Types = []string{"AgentAuthorizationEnvelope"}
	for _, subject := range []string{envelope, `{"authorizationEnvelope":` + envelope + `}`} {
		c.Subject = json.RawMessage(subject)
		_, err := w.VerifyCredential(t.Context(), w.must(artifact.IssueCredential(w.principal, c, w.opts...)), c.Types[0])
		assert.ErrorIs(t, err, moltrust.ErrRevoked)
	}
}

func TestIssueCredentialRefuses(t *testing.T) {
	w := newWorld(t)
	for member, spoil := range map[string]func(*artifact.Credential){
		"id":                func(c *artifact.Credential) { c.ID = "7" },
		"type":              func(c *artifact.Credential) { c.Types = []string{string(artifact.KindAuthorization)} },
		"expirationDate":    func(c *artifact.Credential) { c.ExpiresAt = time.Time{} },
		"credentialSubject": func(c *artifact.Credential) { c.Subject = nil },
	} {
		c := w.membership()
		spoil(&c)
		_, err := artifact.IssueCredential(w.hotel, c, w.opts...)
		trusttest.Refused(t, err, moltrust.ErrMalformed, member)
	}
}

func TestAChainGrantsNothingToARevokedAgent(t *testing.T) {
	w := newWorld(t)
	credentials, req := w.chain(2)
	w.revoked.Revoke(req.Agent, revocation.KeyCompromise, time.Time{})
	_, err := w.VerifyChain(t.Context(), credentials, req)
	trusttest.Refused(t, err, moltrust.ErrRevoked, "credentials[1].credentialSubject.id")
	w.verified(credentials[1]) // the credential itself stays valid
}

func TestTheLongestLifeCanBeAskedForFromNow(t *testing.T) {
	w := newWorld(t)
	w.clock.Advance(700 * time.Millisecond)
	a, e, id := w.grant(w.agent, "transact"), w.endorsement(), w.identity()
	end := w.clock.Now().Add(365 * day)
	a.ExpiresAt, e.ExpiresAt, id.ExpiresAt, id.VerifiedAt = end, end, end, w.clock.Now()
	assert.Equal(t, trusttest.Start().Add(365*day), w.verified(w.authorize(w.principal, a)).Claims().ExpiresAt)
	w.must(artifact.IssueEndorsement(w.hotel, e, w.opts...))
	w.must(artifact.IssueIdentity(w.provider, id, w.opts...))

	a.ExpiresAt = end.Add(time.Second)
	_, err := artifact.IssueAuthorization(w.principal, a, w.opts...)
	trusttest.Refused(t, err, moltrust.ErrMalformed, "expirationDate")
}

func TestAReportEndsWhenTheProofDoes(t *testing.T) {
	w := newWorld(t, artifact.WithDataIntegrity())
	data := trusttest.Expiring(t, "principal", w.authorize(w.principal, w.grant(w.agent, "transact")), trusttest.Start().Add(time.Hour))
	assert.Contains(t, w.verified(data).Report().Proven, "valid from 2026-03-22T12:00:00Z until 2026-03-22T13:00:00Z")
	chain, err := w.VerifyChain(t.Context(), []json.RawMessage{data},
		artifact.Request{Principal: w.principal.DID(), Agent: w.agent.DID(), Action: "transact", Vertical: travel})
	require.NoError(t, err)
	assert.Contains(t, chain.Report().Proven, "valid until 2026-03-22T13:00:00Z")
}
