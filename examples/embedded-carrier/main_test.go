package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestRun(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out))
	require.Regexp(t, `^carrier: refused, attestation A
buyer: .*403: No advertising
buyer: Is the blue one in stock\?
carrier: queued, attestation A
carrier: answered, attestation A
seller: Yes, three of them\.
$`, out.String())
}

func TestTheKeyOutlastsARestart(t *testing.T) {
	path := filepath.Join(t.TempDir(), "carrier.key")
	first, err := keptKey(path)
	require.NoError(t, err)
	again, err := keptKey(path)
	require.NoError(t, err)
	require.Equal(t, first.PublicKey(), again.PublicKey())
}
