package main

import (
	"os/exec"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAShellReadsAQuotedWordBack(t *testing.T) {
	sh, err := exec.LookPath("sh")
	if err != nil {
		t.Skip("there is no shell")
	}
	for _, word := range []string{"dev", "", "my dev", `back\slash`, "it's", "$HOME", "~", "two\nlines"} {
		printed, err := exec.CommandContext(t.Context(), sh, "-c", "printf '<%s>' "+shellWord(word)+" end").Output()
		require.NoError(t, err)
		assert.Equal(t, "<"+word+"><end>", string(printed))
	}
}
