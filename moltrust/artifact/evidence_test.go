package artifact_test

import (
	"crypto/sha256"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
	"github.com/molt-go/molt/moltrust/revocation"
)

func TestEndorsement(t *testing.T) {
	w := newWorld(t)
	e := w.endorsement()
	e.ID = someID
	data := w.must(artifact.IssueEndorsement(w.hotel, e, w.opts...))
	assert.JSONEq(t, fmt.Sprintf(`{
		"@context": "https://moltrust.ch/ns/endorsement/v1", "type": "SkillEndorsementCredential", "id": %q, "issuer": %q,
		"issuanceDate": "2026-03-22T12:00:00Z", "expirationDate": "2026-06-20T12:00:00Z",
		"credentialSubject": {"id": %q, "vertical": "moltrust/travel", "weight": 0.8, "basis": "interaction-proofs",
			"evidenceCount": 1, "evidenceSummaryHash": "%x"}
	}`, someID, w.hotel.DID(), w.agent.DID(), sha256.Sum256([]byte(`["`+someID+`"]`))), signedPart(t, data))
	v, err := w.VerifyEndorsement(t.Context(), data)
	require.NoError(t, err)
	assert.Equal(t, e.Evidence, v.Claims().Evidence)

	for member, spoil := range map[string]func(*artifact.Endorsement){
		"credentialSubject.weight":              func(e *artifact.Endorsement) { e.Weight = math.NaN() },
		"credentialSubject.evidenceSummaryHash": func(e *artifact.Endorsement) { e.Evidence = artifact.Evidence{} },
		"credentialSubject.basis":               func(e *artifact.Endorsement) { e.SubjectExtra = extra("basis", "1") },
		"expirationDate":                        func(e *artifact.Endorsement) { e.ExpiresAt = w.clock.Now().Add(366 * day) },
	} {
		e := w.endorsement()
		spoil(&e)
		_, err := artifact.IssueEndorsement(w.hotel, e, w.opts...)
		trusttest.Refused(t, err, moltrust.ErrMalformed, member)
	}
	_, err = artifact.SummarizeEvidence(someID, someID)
	assert.ErrorIs(t, err, moltrust.ErrDuplicate)
	_, err = artifact.SummarizeEvidence("7")
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
}

func TestViolationAndReversal(t *testing.T) {
	w := newWorld(t)
	claims := w.violation()
	claims.ID, claims.AdjudicatorType, claims.IssuedAt, claims.ConfirmedAt = someID, "external", w.clock.Now(), w.clock.Now().Add(-day)
	data := w.must(artifact.IssueViolation(w.registry, claims, w.opts...))
	reversal := w.samples()["reversal"].data
	w.clock.Advance(9999 * day)

	v, err := w.VerifyViolation(t.Context(), trusttest.Edit(t, data, "reversed", true))
	require.NoError(t, err)
	assert.Equal(t, claims, v.Claims())
	assert.Equal(t, data, v.JSON(), "the unsigned flag is dropped")

	r, err := w.VerifyReversal(t.Context(), reversal)
	require.NoError(t, err)
	assert.Equal(t, v.Claims().ID, r.Claims().RecordID)
	_, err = w.VerifyReversal(t.Context(), trusttest.Edit(t, reversal, "reversed", true))
	assert.ErrorIs(t, err, moltrust.ErrBadSignature)

	_, err = w.VerifyViolation(t.Context(), w.must(artifact.IssueViolation(w.hotel, claims, w.opts...)))
	trusttest.Refused(t, err, moltrust.ErrBadSignature, "registrySignature.verificationMethod")
	_, err = artifact.IssueViolation(nil, claims)
	assert.ErrorContains(t, err, "no key")
}

func TestIdentity(t *testing.T) {
	w := newWorld(t)
	s := w.samples()["identity"]
	v, err := w.VerifyIdentity(t.Context(), s.data)
	require.NoError(t, err)
	want := w.identity()
	want.ID, want.Issuer, want.IssuedAt, want.ExpiresAt = v.Claims().ID, w.provider.DID(), w.clock.Now(), want.VerifiedAt.Add(365*day)
	assert.Equal(t, want, v.Claims())

	_, err = w.VerifyIdentity(t.Context(), w.must(artifact.IssueIdentity(w.hotel, w.identity(), w.opts...)))
	trusttest.Refused(t, err, moltrust.ErrBadSignature, "issuer")
	_, err = w.VerifyIdentity(t.Context(), w.resigned(s, "credentialSubject.validUntil", w.clock.Now()))
	trusttest.Refused(t, err, moltrust.ErrExpired, "credentialSubject.validUntil")

	for member, spoil := range map[string]func(*artifact.Identity){
		"credentialSubject.verifiedAt": func(id *artifact.Identity) { id.VerifiedAt = time.Time{} },
		"credentialStatus":             func(id *artifact.Identity) { id.Status = revocation.Location{} },
		"issuer":                       func(id *artifact.Identity) { id.Issuer = w.hotel.DID() },
	} {
		id := w.identity()
		spoil(&id)
		_, err := artifact.IssueIdentity(w.provider, id, w.opts...)
		trusttest.Refused(t, err, moltrust.ErrMalformed, member)
	}
}

func TestTierOf(t *testing.T) {
	w, evidence := newWorld(t), map[string]artifact.Artifact{}
	for name, s := range w.samples() {
		var err error
		evidence[name], err = w.Verify(t.Context(), s.data)
		require.NoError(t, err)
	}
	tier := func(subject *did.Signer, names ...string) string {
		var items []artifact.Artifact
		for _, name := range names {
			items = append(items, evidence[name])
		}
		return artifact.TierOf(subject.DID(), items...).String()
	}
	assert.Equal(t, "Tier 0", tier(w.principal, "endorsement", "identity"))
	assert.Equal(t, "Tier 1", max(artifact.TierOf(w.agent.DID(), evidence["endorsement"]), artifact.TierOrganization).String())
	assert.Equal(t, "Tier 2", tier(w.agent, "identity", "endorsement"))
	assert.Equal(t, "Tier 2", tier(w.hotel, "bilateral"))
	assert.Equal(t, "Tier 3", tier(w.hotel, "identity", "endorsement", "one-sided", "absent"))
	assert.Equal(t, artifact.TierSelfDeclared, artifact.TierOf("", artifact.Verified[artifact.Identity]{}))
}

func TestParseProviders(t *testing.T) {
	providers, err := artifact.ParseProviders([]byte(`{"providers":["did:a:b",{"did":"did:a:c","name":"C"}]}`))
	require.NoError(t, err)
	assert.Equal(t, []string{"did:a:b", "did:a:c"}, providers)
	for text, member := range map[string]string{`[]`: "", `{}`: "providers", `{"providers":["b"]}`: "providers[0]", `{"providers":[{}]}`: "providers[0].did"} {
		_, err := artifact.ParseProviders([]byte(text))
		trusttest.Refused(t, err, moltrust.ErrMalformed, member)
	}
}

func FuzzParseProviders(f *testing.F) {
	f.Add([]byte(`{"providers":["did:a:b",{"did":"did:a:c"}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		providers, _ := artifact.ParseProviders(data)
		for _, id := range providers {
			require.NoError(t, did.Check(id))
		}
	})
}
