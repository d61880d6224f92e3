package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/moltsim"
)

// The command wrote these files once, with throwaway keys. Users keep the like, so they have to open in every release.
func TestStoredFilesOpen(t *testing.T) {
	t.Chdir("testdata/files-v1")
	const at = "--at=2027-01-01T00:00:00Z"
	for _, file := range []string{"agent.key", "agent.pub"} {
		assert.Equal(t, "MCowBQYDK2VwAyEA90rQdcAUxXLWO0v6I_fg5ohhm7ZN8nhWz9l4CcQUfx0\n", testbin.Run(t, "key", "public", file))
	}

	sim, err := moltsim.Load("agent.moltsim.json")
	require.NoError(t, err)
	assert.Equal(t, "MCowBQYDK2VwAyEAipAbGdxECx7LGIcl5-ofUyxDBerKsyCK0UnUJw4Jphk", sim.PrivateKey.PublicKey().String())
	assert.Equal(t, "https://call.carrier.example/SOLR-CETV-15XW-1SYW-3G8K/tasks", sim.InboxURL)
	assert.Contains(t, testbin.Run(t, "chain", "verify", at, "--root=molt-root.json", "--nation=SOLR=open", "agent.moltsim.json"), "SOLR-CETV-15XW-1SYW-3G8K")

	assert.Contains(t, testbin.Run(t, "credential", "verify", at, "--document=did.json", "--offline", "--skip-revocation", "credential.json"),
		"signed by did:moltrust:3c6b21f96c385796")
}
