package e2e

import (
	"bytes"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/e2e/internal/testnpm"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/registry"
)

func TestW3CLibrariesVerifyACredentialAndItsRevocation(t *testing.T) {
	ctx := t.Context()
	reg, url := embedRegistry(t, registry.Config{DB: testdb.Open(t, testdb.URL(t, testdb.SQLite))})
	issuer, subject := tr.Register(t, reg.Client()), tr.Register(t, reg.Client())
	client := reg.Client().WithAPIKey(issuer.APIKey)
	issue := func() []byte {
		id, status, err := client.Reserve(ctx, artifact.KindAuthorization)
		require.NoError(t, err)
		return tr.Must(artifact.IssueAuthorization(issuer.Signer, artifact.Authorization{
			ID: "urn:uuid:" + id, Status: status, Subject: subject.DID(), Actions: []string{"transact"}, Vertical: tr.Vertical,
			ExpiresAt: time.Now().Add(time.Hour),
		}, artifact.WithDataIntegrity(), artifact.WithSubjectCheck(ctx, client)))(t)
	}
	verify := func(credential []byte) string { return string(testnpm.Run(t, credential, "w3c/verify.mjs", url)) }

	kept, revoked := issue(), issue()
	require.NoError(t, client.Revoke(ctx, issuer.Signer, revoked, ""))
	assert.JSONEq(t, `{"verified": true, "revoked": false}`, verify(kept))
	assert.JSONEq(t, `{"verified": true, "revoked": true}`, verify(revoked))
	assert.JSONEq(t, `{"verified": false, "error": "Invalid signature."}`, verify(bytes.Replace(kept, []byte("transact"), []byte("delegate"), 1)))

	ours := tr.Must(artifact.NewVerifier(artifact.Config{Resolver: client, Revocation: client}))(t)
	tr.Must(ours.VerifyAuthorization(ctx, kept))(t)
	_, err := ours.VerifyAuthorization(ctx, revoked)
	assert.ErrorIs(t, err, moltrust.ErrRevoked)
}
