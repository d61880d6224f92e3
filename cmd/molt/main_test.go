package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltprotocol"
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

func TestAPastedKeyIsNotRepeated(t *testing.T) {
	key := moltprotocol.GenerateKey().Reveal()
	for _, args := range [][]string{{"key", "public", "-----BEGIN PRIVATE KEY-----\n" + key}, {key}, {"chain", "verify", "--at", key}} {
		got := molt(t, args...)
		assert.NotZero(t, got.status)
		assert.NotContains(t, got.stderr, key[24:40])
	}
}

func TestTheManualListsEveryVerb(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "command.md"))
	require.NoError(t, err)
	var visit func(cmd *cobra.Command)
	visit = func(cmd *cobra.Command) {
		if !cmd.HasSubCommands() {
			assert.Contains(t, string(page), "`molt "+cmd.CommandPath()+"`")
		}
		for _, child := range cmd.Commands() {
			visit(child)
		}
	}
	for _, verb := range verbs {
		visit(verb())
	}
}

func TestPrintable(t *testing.T) {
	assert.Equal(t, "é\n\\x1b[2J\\r\\u202e", printable("é\n\x1b[2J\r\u202e"))
}
