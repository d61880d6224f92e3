package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

func keyStates(t *testing.T, dir string) (states []string) {
	var keys []listedKey
	require.NoError(t, json.Unmarshal([]byte(moltOK(t, "carrier", "keys", "--dir", dir, "--json")), &keys))
	for _, k := range keys {
		states = append(states, fmt.Sprint(k.State, " ", k.Agents))
	}
	return states
}

// addAgent returns the file of a MoltSIM that names the server at url.
func addAgent(t *testing.T, dir, url, nation string) string {
	sim := moltOK(t, "carrier", "add", "--dir", dir, "--nation", nation)
	return tempFile(t, "agent.json", strings.ReplaceAll(sim, "http://127.0.0.1:8470", url))
}

func loadSIM(t *testing.T, path string) *moltsim.Profile {
	sim, err := moltsim.Load(path)
	require.NoError(t, err)
	return sim
}

func TestCarrierRotatesItsKeyWhileServing(t *testing.T) {
	t.Parallel()
	dir := newCarrierDir(t)
	live := startServer(t, "carrier", dir)
	alice, bob := addAgent(t, dir, live.url, "SOLR"), addAgent(t, dir, live.url, "SOLR")
	first := loadSIM(t, alice).CarrierKey.String()
	assert.Contains(t, moltOK(t, "sim", "refresh", alice), "unchanged")

	moltOK(t, "carrier", "rotate-key", "--dir", dir)
	assert.Contains(t, moltOK(t, "sim", "refresh", alice), "(new)")
	moltOK(t, "chain", "verify", "--root", filepath.Join(dir, carrierRootFile), "--nation", "SOLR=open", alice)
	moltOK(t, "carrier", "rotate-key", "--dir", dir)
	assert.Equal(t, []string{"in force 1", "in force 1", "in use 0"}, keyStates(t, dir))

	current := strings.TrimSpace(moltOK(t, "key", "public", filepath.Join(dir, carrierKeyFile)))
	assert.Contains(t, molt(t, "carrier", "withdraw-key", "--dir", dir, current).stderr, "rotate first")
	assert.Contains(t, molt(t, "carrier", "withdraw-key", "--dir", dir, loadSIM(t, bob).PublicKey.String()).stderr, "never had")
	moltOK(t, "carrier", "withdraw-key", "--dir", dir, first)
	assert.Equal(t, []string{"withdrawn 1", "in force 1", "in use 0"}, keyStates(t, dir))
	moltOK(t, "sim", "refresh", bob)
	assert.Equal(t, current, loadSIM(t, bob).CarrierKey.String())

	backup := filepath.Join(t.TempDir(), "backup")
	moltOK(t, "carrier", "backup", "--dir", dir, "--to", backup)
	assert.Equal(t, []string{"withdrawn 0", "in force 1", "in use 1"}, keyStates(t, backup))
	refusedToServe(t, "without its -wal file", "carrier", copyFolder(t, dir, "carrier.db-wal", "carrier.db-shm"))

	// Another carrier at the same address, and under the same name, proves nothing.
	impostor := newCarrierDir(t)
	require.NoError(t, os.Rename(filepath.Join(backup, "carrier.db"), filepath.Join(impostor, "carrier.db")))
	moltOK(t, "carrier", "rotate-key", "--dir", impostor)
	before, err := os.ReadFile(alice)
	require.NoError(t, err)
	text := strings.ReplaceAll(string(before), live.url, startServer(t, "carrier", impostor).url)
	misled := tempFile(t, "alice.json", text)
	assert.Contains(t, molt(t, "sim", "refresh", misled).stderr, "nothing leads from the trusted key")
	after, err := os.ReadFile(misled)
	require.NoError(t, err)
	assert.Equal(t, text, string(after))
}

func TestARotationCanBeKilledAtAnyStep(t *testing.T) {
	t.Parallel()
	for done, want := range [][]string{{"in use 1"}, {"in use 1"}, {"in force 1", "in use 0"}} {
		dir := newCarrierDir(t)
		addAgent(t, dir, "http://h", "SOLR")
		cfg, err := loadCarrierDir(dir)
		require.NoError(t, err)
		next, err := nextCarrierKey(dir, cfg)
		require.NoError(t, err)
		certificate, err := (&certifier{days: 100}).certify(dir, cfg, next.PublicKey())
		require.NoError(t, err)
		require.NoError(t, cfg.RotateKey(next, certificate))
		for _, step := range rotationSteps(dir, cfg)[:done] {
			require.NoError(t, step())
		}
		assert.Equal(t, want, keyStates(t, dir), "after %d steps", done)
		moltOK(t, "carrier", "rotate-key", "--dir", dir)
		states := keyStates(t, dir)
		assert.Len(t, states, len(want)+1)
		assert.Equal(t, "in force 1", states[0])
	}
}

func TestRotationUnderAnOutsideRootAndNation(t *testing.T) {
	t.Parallel()
	dir, vault := newCarrierDir(t), t.TempDir()
	rootKey, ownerKey, owner := filepath.Join(vault, "root.key"), filepath.Join(vault, "owner.key"), moltprotocol.GenerateKey()
	require.NoError(t, os.Rename(filepath.Join(dir, carrierRootKeyFile), rootKey))
	require.NoError(t, owner.Save(ownerKey))
	delegate := func(key string) string {
		return moltOK(t, "cert", "delegation", "--key", ownerKey, "--nation", "ACME", "--carrier", "carrier.example", "--carrier-key", key)
	}
	require.NoError(t, os.WriteFile(filepath.Join(dir, carrierConfigFile), fmt.Appendf(nil,
		`{"version":1,"url":"http://h","nations":[{"code":"ACME","type":"org","public_key":"%s","delegation":%s}]}`,
		owner.PublicKey(), delegate(filepath.Join(dir, carrierKeyFile))), 0o600))
	rotate := func(flags ...string) outcome {
		return molt(t, append([]string{"carrier", "rotate-key", "--dir", dir}, flags...)...)
	}
	original := copyFolder(t, dir)

	for range 2 {
		next := strings.TrimSpace(rotate("--prepare").stdout)
		assert.Contains(t, rotate().stderr, "have the root certify the key "+next)
		assert.Contains(t, rotate("--root-key", ownerKey).stderr, "not at hand")
		assert.Contains(t, rotate("--root-key", rootKey).stderr, "the nation ACME: its owner has to delegate")
		assert.Contains(t, rotate("--certificate", filepath.Join(dir, carrierCertFile)).stderr, "is not for the key")
		certificate := moltOK(t, "cert", "carrier", "--key", rootKey, "--issuer", "carrier.example", "--carrier", "carrier.example", "--carrier-key", next)

		// Put in place by hand, the certificate would cut every agent off.
		byHand := copyFolder(t, dir)
		require.NoError(t, os.WriteFile(filepath.Join(byHand, carrierCertFile), []byte(certificate), 0o600))
		refusedToServe(t, "rotate-key --certificate", "carrier", byHand)

		got := rotate("--certificate", tempFile(t, "certificate.json", certificate), "--delegation", tempFile(t, "delegation.json", delegate(next)))
		require.Zero(t, got.status, got.stderr)
		assert.Equal(t, next, loadSIM(t, addAgent(t, dir, "http://h", "ACME")).CarrierKey.String())
	}
	require.NoError(t, os.Rename(filepath.Join(original, carrierCertFile), filepath.Join(dir, carrierCertFile)))
	refusedToServe(t, "for another key", "carrier", dir)
}

func TestAnExpiredCertificateBlocksOnlyEnrolment(t *testing.T) {
	t.Parallel()
	dir := newCarrierDir(t)
	stolen := loadSIM(t, addAgent(t, dir, "http://h", "SOLR")).Number.String()
	moltOK(t, "carrier", "renew", "--dir", dir, "--days", "31")
	assert.Empty(t, molt(t, "carrier", "list", "--dir", dir).stderr)
	moltOK(t, "carrier", "renew", "--dir", dir, "--days", "30")
	assert.Contains(t, molt(t, "carrier", "list", "--dir", dir).stderr, "certificate expires at")

	expired := moltOK(t, "cert", "carrier", "--key", filepath.Join(dir, carrierRootKeyFile), "--issuer", "carrier.example", "--carrier", "carrier.example",
		"--carrier-key", filepath.Join(dir, carrierKeyFile), "--days", "1", "--at", time.Now().AddDate(0, 0, -2).Format(time.RFC3339))
	assert.Contains(t, molt(t, "carrier", "renew", "--dir", dir, "--certificate", tempFile(t, "old.json", expired)).stderr, "expired")
	require.NoError(t, os.WriteFile(filepath.Join(dir, carrierCertFile), []byte(expired), 0o600))
	moltOK(t, "carrier", "retire", "--dir", dir, stolen)
	assert.Equal(t, 1, molt(t, "carrier", "add", "--dir", dir, "--nation", "SOLR").status)

	live := startServer(t, "carrier", dir)
	status, health := live.get(t, "/health")
	assert.Equal(t, http.StatusOK, status)
	assert.Contains(t, health, "certificate expired at")
	assert.Eventually(t, func() bool { return strings.Contains(live.output(), "certificate expired at") }, time.Minute, time.Millisecond)

	moltOK(t, "carrier", "renew", "--dir", dir)
	_, health = live.get(t, "/health")
	assert.JSONEq(t, `{"status":"ok"}`, health)
	_, published := live.get(t, certchain.CarrierPath)
	document, err := certchain.Parse[certchain.CarrierDocument]([]byte(published))
	require.NoError(t, err)
	assert.True(t, document.Certificate.ExpiresAt.After(time.Now().AddDate(9, 0, 0)))
}

func FuzzKeysFile(f *testing.F) {
	dir := f.TempDir()
	_, err := initCarrierDir(dir, "carrier.example", "http://h")
	require.NoError(f, err)
	secret := moltprotocol.GenerateKey().Reveal()
	for _, seed := range []string{`{"version":1}`, `{"version":1,"private_keys":["` + secret + `"]}`, `{"version":1,"private_keys":[null]}`,
		`{"version":1,"private_keys":["` + secret + `!"]}`, `{"version":1,"successions":[null]}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		require.NoError(t, os.WriteFile(filepath.Join(dir, carrierKeysFile), data, 0o600))
		if err := checkCarrierDir(dir); err != nil {
			assert.NotContains(t, err.Error(), secret)
		}
	})
}
