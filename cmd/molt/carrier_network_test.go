package main

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltsim"
)

func TestAnAgentBringsItsKeyAndLeaves(t *testing.T) {
	dir, key := newCarrierDir(t), filepath.Join(t.TempDir(), "agent.key")
	moltOK(t, "key", "new", key)
	prove := func(args ...string) string {
		return tempFile(t, "proof.json", moltOK(t, append([]string{"key", "proof"}, args...)...))
	}
	proof := prove(key, "--carrier", "carrier.example", "--nation", "solr")
	path := tempFile(t, "sim.json", moltOK(t, "carrier", "add", "--dir", dir, "--proof", proof, "--listed"))
	assert.Contains(t, moltOK(t, "carrier", "list", "--dir", dir, "--json"), `"listed"`)
	assert.Contains(t, molt(t, "key", "proof", path, "--carrier", "other.example").stderr, "holds no private key")
	assert.Contains(t, molt(t, "sim", "add-key", path, filepath.Join(dir, carrierKeyFile)).stderr, "does not hold the key")
	moltOK(t, "sim", "add-key", path, key)
	sim, err := moltsim.Load(path)
	require.NoError(t, err)
	assert.False(t, sim.PrivateKey.IsZero())

	for want, args := range map[string][]string{
		"already enrolled":  {"--proof", proof},
		"not in the nation": {"--proof", proof, "--nation", "LUNA"},
		"did not sign":      {"--proof", prove(path, "--carrier", "other.example")},
		"is no proof":       {"--proof", path},
		"no such file":      {"--proof", "", "--nation", "SOLR"},
	} {
		got := molt(t, append([]string{"carrier", "add", "--dir", dir}, args...)...)
		assert.Contains(t, got.stderr, want)
		assert.Empty(t, got.stdout)
	}
	assert.Contains(t, molt(t, "key", "proof", key, "--carrier", "carrier.example").stderr, "needs --nation")

	// It leaves a second database, and the folder's file must not bring it back to a third.
	db := "sqlite:" + filepath.Join(t.TempDir(), "second.db")
	startServer(t, "carrier", dir, "--db", db).stop()
	moltOK(t, "carrier", "port-out", "--dir", dir, sim.Number.String())
	assert.Empty(t, moltOK(t, "carrier", "list", "--dir", dir))
	assert.Empty(t, moltOK(t, "carrier", "list", "--dir", dir, "--db", "sqlite:"+filepath.Join(dir, "carrier.db")))

	other := newCarrierDir(t)
	moved, err := moltsim.Parse([]byte(moltOK(t, "carrier", "add", "--dir", other, "--proof", prove(path, "--carrier", "carrier.example"))))
	require.NoError(t, err)
	assert.Equal(t, sim.Number, moved.Number)
	next := prove(filepath.Join(dir, carrierKeyFile), "--carrier", "carrier.example", "--nation", "SOLR")
	assert.NotContains(t, moltOK(t, "carrier", "reissue", "--dir", other, sim.Number.String(), "--proof", next), "private_key")
	assert.Contains(t, molt(t, "carrier", "add", "--dir", other, "--proof", proof).stderr, "retired")
}

func TestWithdrawKeyWaitsForTheDirectory(t *testing.T) {
	var up atomic.Bool
	var filed atomic.Value
	registry := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !up.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		var in struct{ PublicKey string }
		if json.NewDecoder(r.Body).Decode(&in) == nil {
			filed.Store(in.PublicKey)
		}
		_, _ = io.WriteString(w, `{"ok":true}`)
	}))
	defer registry.Close()
	dir := newCarrierDir(t)
	assert.Contains(t, molt(t, "carrier", "register", "--dir", dir).stderr, "needs a directory")
	config := `{"version":1,"url":"http://127.0.0.1:8470","directory":"` + registry.URL + `","keep_registered":true}`
	require.NoError(t, os.WriteFile(filepath.Join(dir, carrierConfigFile), []byte(config), 0o600))
	current := func() string {
		return strings.TrimSpace(moltOK(t, "key", "public", filepath.Join(dir, carrierKeyFile)))
	}

	first := current()
	moltOK(t, "carrier", "rotate-key", "--dir", dir)
	second := current()
	moltOK(t, "carrier", "rotate-key", "--dir", dir)
	assert.Contains(t, molt(t, "carrier", "register", "--dir", dir).stderr, "status 503")
	assert.Contains(t, molt(t, "carrier", "withdraw-key", "--dir", dir, first).stderr, "nothing was withdrawn")
	assert.NotContains(t, moltOK(t, "carrier", "keys", "--dir", dir), "withdrawn")
	moltOK(t, "carrier", "withdraw-key", "--dir", dir, second, "--force")

	up.Store(true)
	moltOK(t, "carrier", "withdraw-key", "--dir", dir, first)
	assert.Equal(t, current(), filed.Load())
	assert.Contains(t, moltOK(t, "carrier", "register", "--dir", dir), "registered carrier.example")
}
