package main

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
)

// withRegistry runs the verb in this process for as long as use takes.
func withRegistry(t *testing.T, dir string, flags []string, use func(url string)) {
	server := startServer(t, "registry", dir, flags...)
	defer server.stop()
	use(server.url)
}

func TestRegistryServeKeepsItsFolder(t *testing.T) {
	ctx, dir := t.Context(), filepath.Join(t.TempDir(), "new", "registry")
	agent, err := did.GenerateSigner()
	require.NoError(t, err)
	connect := func(url, adminKey string) *registry.Client {
		c, err := registry.NewClient(registry.ClientConfig{URL: url, AdminKey: adminKey})
		require.NoError(t, err)
		return c
	}
	withRegistry(t, dir, nil, func(url string) {
		_, err := connect(url, "").Register(ctx, agent, registry.Registration{})
		require.NoError(t, err)
	})
	for _, name := range []string{"operator.key", "admin.key", "reporter.key", "registry.db"} {
		info, err := os.Stat(filepath.Join(dir, name))
		require.NoError(t, err)
		assert.True(t, info.Mode().Perm() == 0o600 || runtime.GOOS == "windows", name)
	}

	const chosen = "a-key-of-the-operators-choosing"
	require.NoError(t, os.WriteFile(filepath.Join(dir, "admin.key"), []byte("\ufeff"+chosen+"\r\n\r\n"), 0o600))
	withRegistry(t, dir, []string{"--anchor", agent.DID(), "--bounded", "--change-scoring", "--kyc-provider", "did:example:bank", "--require-proof", "--resolve-web", "--retention-days", "-1"}, func(url string) {
		c := connect(url, chosen)
		require.NoError(t, c.SetBootstrapWeight(ctx, agent.DID(), 50))
		response, err := c.ScoreResponse(ctx, agent.DID())
		require.NoError(t, err)
		assert.True(t, response.Result.Rooted)
		assert.Equal(t, "moltrust-v0.7+bounded", response.Result.Method)
	})

	fails := func(want string, flags ...string) {
		got := molt(t, append([]string{"registry", "serve", "--dir", dir, "--listen", "127.0.0.1:0"}, flags...)...)
		assert.Equal(t, 1, got.status)
		assert.Contains(t, got.stderr, want)
	}
	fails("or --change-scoring", "--anchor", agent.DID())
	fails("belongs to the operator key", "--did", "did:example:another")
	require.NoError(t, os.WriteFile(filepath.Join(dir, "admin.key"), []byte("short\n"), 0o600))
	fails("admin.key must hold")
	require.NoError(t, os.Remove(filepath.Join(dir, "operator.key")))
	fails("restore it")
	assert.NoFileExists(t, filepath.Join(dir, "operator.key"))
}

func TestRegistryServeWrongUsage(t *testing.T) {
	t.Setenv("MOLT_EVM_URL", "")
	dir := filepath.Join(t.TempDir(), "registry")
	for flags, want := range map[string]string{
		"--dir=":                         "--dir",
		"--listen nowhere":               "--listen",
		"--db mysql://x":                 "--db",
		"--url http://registry.example":  "https",
		"--interval 0":                   "--interval",
		"--retention-days 30":            "365 to 1825",
		"--daily-share-mib 0":            "1 to 1048576",
		"--anchor me":                    "--anchor",
		"--polymarket-url gamma":         "--polymarket-url",
		"--flag-webhook hook":            "--flag-webhook",
		"--flag-webhook=":                "is empty",
		"--bounded":                      "--anchor",
		"--did me":                       "--did",
		"--trust-proxy x":                "CIDR",
		"--allow-network x":              "CIDR",
		"--evm-url http://127.0.0.1:1":   "--evm-sender",
		"--evm-url node --evm-sender me": "http://",
	} {
		got := molt(t, append([]string{"registry", "serve", "--dir", dir, "--listen", "127.0.0.1:0"}, strings.Fields(flags)...)...)
		assert.Equal(t, 2, got.status, flags)
		assert.Contains(t, got.stderr, want)
		assert.NoFileExists(t, filepath.Join(dir, "operator.key"), flags)
	}
}
