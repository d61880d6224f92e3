package main

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltua/moltuatest"
)

func TestAgentRefusesWrongUsageAndRepeatsNoSecret(t *testing.T) {
	sim := filepath.Join(t.TempDir(), "agent.json")
	require.NoError(t, moltuatest.NewCarrier().SIM.Save(sim))
	t.Setenv("MOLT_TEST_TOKEN", "secret\nsecret")
	for cause, args := range map[string][]string{
		"must be such as":   {"--a2a", "localhost:9999"},
		"--bearer-env":      {"--bearer-env", "secret"},
		"--header-env":      {"--header-env", "X-Key: secret"},
		"control character": {"--header-env", "X-Key=MOLT_TEST_TOKEN"},
		"--min-attestation": {"--min-attestation", ""},
		"--concurrency":     {"--concurrency", "0"},
		"--timeout":         {"--timeout", "0s"},
	} {
		got := molt(t, append([]string{"agent", "--sim", sim, "--a2a", "http://127.0.0.1:0"}, args...)...)
		assert.Equal(t, 2, got.status, got.stderr)
		assert.Contains(t, got.stderr, cause)
		assert.NotContains(t, got.stderr, "secret")
		assert.NoDirExists(t, sim+".state")
	}
}
