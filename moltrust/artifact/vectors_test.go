package artifact_test

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/testvectors"
)

func vectorDocuments(t testing.TB, file *testvectors.File) did.Resolver {
	t.Helper()
	docs := did.NewStatic()
	for _, data := range file.Documents {
		doc, err := did.ParseDocument(data)
		require.NoError(t, err)
		docs.Put(doc)
	}
	return docs
}

func vectorVerifier(t testing.TB, file *testvectors.File, now int64) *artifact.Verifier {
	t.Helper()
	v, err := artifact.NewVerifier(artifact.Config{
		Resolver: vectorDocuments(t, file), Revocation: revocation.SkipChecks(), Registry: file.Registry,
		Clock: func() time.Time { return time.Unix(now, 0) },
	})
	require.NoError(t, err)
	return v
}

func TestArtifactVectors(t *testing.T) {
	cases, err := testvectors.Load[testvectors.Artifact]()
	require.NoError(t, err)
	require.NotEmpty(t, cases)
	classes := map[error]string{
		moltrust.ErrMalformed: "malformed", moltrust.ErrBadSignature: "signature", moltrust.ErrExpired: "time", moltrust.ErrNotYetValid: "time",
	}
	for _, c := range cases {
		t.Run(c.Name, func(t *testing.T) {
			got, err := vectorVerifier(t, c.File, c.Now).Verify(t.Context(), []byte(c.Artifact))
			if c.Expect.OK {
				require.NoError(t, err)
				require.NotEmpty(t, got.Report().Proven)
				return
			}
			require.Nil(t, got)
			var e *moltrust.Error
			require.ErrorAs(t, err, &e)
			require.Equal(t, c.Expect.Error, classes[e.Kind], err)
		})
	}
}

func TestAuthorizationVectors(t *testing.T) {
	cases, err := testvectors.Load[testvectors.Authorization]()
	require.NoError(t, err)
	require.NotEmpty(t, cases)
	for _, c := range cases {
		t.Run(c.Name, func(t *testing.T) {
			var credentials []json.RawMessage
			for _, text := range c.Credentials {
				credentials = append(credentials, []byte(text))
			}
			chain, err := vectorVerifier(t, c.File, c.Now).VerifyChain(t.Context(), credentials,
				artifact.Request{Principal: c.Principal, Agent: c.Agent, Action: c.Action, Vertical: c.Vertical})
			if c.Expect.OK {
				require.NoError(t, err)
				require.Len(t, chain, len(credentials))
			} else {
				require.Error(t, err)
				require.Nil(t, chain)
			}
		})
	}
}
