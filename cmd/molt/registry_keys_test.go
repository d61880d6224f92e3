package main

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
)

var signingKey = regexp.MustCompile(`"verificationMethod":"[^"#]*#([^"]*)"`)

func (s *runningServer) signsWith(t *testing.T, agent string) string {
	_, body := s.get(t, "/skill/trust-score/"+agent)
	m := signingKey.FindStringSubmatch(body)
	require.NotNil(t, m, body)
	return m[1]
}

func TestRegistryRotatesItsKeyWhileServing(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	live := startServer(t, "registry", dir, "--did", "did:web:registry.example")
	agent := live.register(t)
	verb := func(args ...string) outcome { return molt(t, append([]string{"registry", "--dir", dir}, args...)...) }
	assert.NotContains(t, live.output(), "changed key files", "making the first key is no change")

	// A rotation that is killed has got no further than one that only announces.
	assert.Regexp(t, `(?s)^did:web:registry.example#keys-1 .* in use\n.*#keys-2 .* in force\n$`, verb("rotate-key", "--announce").stdout)
	assert.Equal(t, "keys-1", live.signsWith(t, agent))
	assert.Regexp(t, `(?s)#keys-1 .* in force\n.*#keys-2 .* in use\n$`, verb("rotate-key").stdout)
	assert.Equal(t, "keys-2", live.signsWith(t, agent))
	assert.Contains(t, live.output(), "the changed key files are in use")
	assert.FileExists(t, filepath.Join(dir, "operator.keys-1.key"))

	assert.Contains(t, verb("withdraw-key", "keys-2").stderr, "rotate first")
	assert.Regexp(t, `#keys-1 .* withdrawn 2`, verb("withdraw-key", "keys-1").stdout)
	verb("rotate-key", "--announce")
	verb("withdraw-key", "keys-3")
	var wg sync.WaitGroup
	for range 2 {
		wg.Go(func() { moltOK(t, "registry", "rotate-key", "--dir", dir) })
	}
	wg.Wait()
	assert.Equal(t, "keys-5", live.signsWith(t, agent))

	// A wrong file is reported, and costs the running server nothing.
	path := filepath.Join(dir, operatorKeyFile)
	good, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, replaceKeyFile(path, moltprotocol.GenerateKey()))
	time.Sleep(keyCheckEvery)
	status, body := live.get(t, "/health")
	assert.Equal(t, http.StatusOK, status)
	assert.Contains(t, body, "key files")
	assert.Equal(t, "keys-5", live.signsWith(t, agent))

	require.NoError(t, os.WriteFile(path, good, 0o600))
	live.stop()
	assert.Equal(t, "keys-5", startServer(t, "registry", dir, "--did", "did:web:registry.example").signsWith(t, agent))
}
