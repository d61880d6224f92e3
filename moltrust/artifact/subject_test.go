package artifact_test

import (
	"context"
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

func TestIssuersCheckTheSubject(t *testing.T) {
	document := func(change func(*did.Document)) *did.Document {
		signer, err := did.GenerateSigner()
		require.NoError(t, err)
		d := signer.Document()
		change(d)
		return d
	}
	issuer, err := did.GenerateSigner()
	require.NoError(t, err)
	active := document(func(*did.Document) {})
	deactivated := document(func(d *did.Document) { d.Deactivated = true })
	keyless := document(func(d *did.Document) { d.Keys[0].Purposes = []did.Purpose{did.Assertion} })
	check := artifact.WithSubjectCheck(t.Context(), did.NewStatic(active, deactivated, keyless))
	outage := artifact.WithSubjectCheck(t.Context(), did.ResolverFunc(func(context.Context, string) (*did.Document, error) {
		return nil, errors.New("down")
	}))

	end := time.Now().Add(time.Hour)
	evidence, err := artifact.SummarizeEvidence(artifact.GenerateID())
	require.NoError(t, err)
	for kind, issue := range map[string]func(subject string, opt artifact.Option) ([]byte, error){
		"authorization": func(subject string, opt artifact.Option) ([]byte, error) {
			return artifact.IssueAuthorization(issuer, artifact.Authorization{Subject: subject, Actions: []string{"transact"}, Vertical: "a/b", ExpiresAt: end}, opt)
		},
		"endorsement": func(subject string, opt artifact.Option) ([]byte, error) {
			return artifact.IssueEndorsement(issuer, artifact.Endorsement{Subject: subject, Vertical: "a/b", Weight: 1, Evidence: evidence}, opt)
		},
		"identity": func(subject string, opt artifact.Option) ([]byte, error) {
			return artifact.IssueIdentity(issuer, artifact.Identity{
				Subject: subject, Provider: "Bank", Jurisdiction: "CH", VerifiedAt: time.Now().Add(-time.Hour),
				Status: revocation.Location{Endpoint: "https://registry.example/revocation/{id}"},
			}, opt)
		},
		"other": func(subject string, opt artifact.Option) ([]byte, error) {
			return artifact.IssueCredential(issuer, artifact.Credential{Types: []string{"Badge"}, Subject: json.RawMessage(`{"id":"` + subject + `"}`), ExpiresAt: end}, opt)
		},
	} {
		_, err := issue(active.ID, check)
		assert.NoError(t, err, kind)
		_, err = issue(active.ID, outage)
		assert.ErrorIs(t, err, moltrust.ErrUnresolvable, kind)
		for subject, want := range map[string]error{
			"did:example:typo": did.ErrNotFound, deactivated.ID: moltrust.ErrRevoked, keyless.ID: moltrust.ErrUnresolvable, "me": moltrust.ErrMalformed,
		} {
			signed, err := issue(subject, check)
			assert.ErrorIs(t, err, want, kind)
			assert.ErrorContains(t, err, "credentialSubject.id", kind)
			assert.Nil(t, signed)
		}
	}

	_, err = artifact.IssueCredential(issuer, artifact.Credential{Types: []string{"Badge"}, Subject: json.RawMessage(`{"name":"x"}`), ExpiresAt: end}, check)
	assert.ErrorIs(t, err, moltrust.ErrMalformed, "a subject without a DID cannot be verified")
}
