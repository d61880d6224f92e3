package wire_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/registry/internal/wire"
)

func FuzzIdentify(f *testing.F) {
	f.Add([]byte(`{"id":"a","issuer":{"id":"did:x:b"},"credentialStatus":[{"id":"https://r/1","statusListCredential":"https://r/l","statusListIndex":"7"}]}`))
	f.Add([]byte(`{"id":"a","issuer":"did:x:b","credentialSubject":{"aae":{"validity":{"revocation_check":"https://r/{id}"}}}}`))
	f.Add([]byte(`"e30.eyJpZCI6ImEiLCJpc3N1ZXIiOiJiIn0.c2ln"`))
	f.Fuzz(func(t *testing.T, credential []byte) {
		heading, err := wire.Identify(credential)
		if err != nil {
			return
		}
		standIn, err := wire.Identify(heading.Credential())
		require.NoError(t, err)
		require.Equal(t, heading, standIn, "the registry sees what the client saw")
	})
}
