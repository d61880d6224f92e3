package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

type outcome struct {
	status         int
	stdout, stderr string
}

// molt runs the command in this process.
func molt(t *testing.T, args ...string) outcome { return moltWithInput(t, "", args...) }

func moltWithInput(t *testing.T, stdin string, args ...string) outcome {
	var stdout, stderr strings.Builder
	status := run(t.Context(), args, strings.NewReader(stdin), &stdout, &stderr)
	return outcome{status, stdout.String(), stderr.String()}
}

// moltOK runs a command that must succeed, and returns what it printed.
func moltOK(t *testing.T, args ...string) string {
	t.Helper()
	got := molt(t, args...)
	require.Zero(t, got.status, got.stderr)
	return got.stdout
}

// tempFile writes content to a file in a new folder.
func tempFile(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestWrongUsage(t *testing.T) {
	for args, want := range map[string]string{
		"":                     "a verb is needed",
		"conformanse":          `did you mean "conformance"`,
		"zzzzzzzz":             "unknown verb",
		"conformance":          "at least 1 arg",
		"conformance --nope .": "unknown flag",
	} {
		got := molt(t, strings.Fields(args)...)
		assert.Equal(t, 2, got.status, args)
		assert.Empty(t, got.stdout, args)
		assert.Contains(t, got.stderr, want)
	}
	assert.Contains(t, moltOK(t, "--help"), "conformance")
}

func TestPrintable(t *testing.T) {
	assert.Equal(t, "é\n\\x1b[2J\\r\\u202e", printable("é\n\x1b[2J\r\u202e"))
}
