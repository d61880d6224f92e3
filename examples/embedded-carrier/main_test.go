package main

import (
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
