package main

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestStreaming(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out, 20*time.Millisecond))
	assert.Equal(t, `(thinking)
Once upon a time an agent took its time, and nobody had to wait for the end.
The task is completed, with one stored answer of 76 bytes.

Once upon a time an `+`
The task is canceled.
The agent has stopped: moltua: the task was canceled
`, out.String())
}
