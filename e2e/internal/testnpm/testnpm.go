// Package testnpm runs the JavaScript programs of e2e/npm, which try our code
// against other people's npm packages. scripts/npm installs those packages.
package testnpm

import (
	"bufio"
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
)

// Command returns the command that runs a script such as "a2a/client.mjs". The
// test skips, or fails in CI, unless the packages of the script's subject are
// installed and current.
func Command(t testing.TB, script string, args ...string) *exec.Cmd {
	t.Helper()
	root := filepath.Join(testenv.Root(t), "e2e", "npm")
	subject, _, _ := strings.Cut(script, "/")
	wanted, err := os.ReadFile(filepath.Join(root, subject, "package-lock.json"))
	require.NoError(t, err)
	installed, err := os.ReadFile(filepath.Join(root, subject, "node_modules", ".installed.json"))
	if err != nil || !bytes.Equal(installed, wanted) {
		testenv.Missing(t, "npm packages (run scripts/npm install "+subject+")")
	}
	// Reading the script makes go test's cache notice when it changes.
	path := filepath.Join(root, filepath.FromSlash(script))
	_, err = os.ReadFile(path)
	require.NoError(t, err)
	return exec.CommandContext(t.Context(), "node", append([]string{path}, args...)...)
}

// Run runs a script that must succeed, and returns its standard output.
func Run(t testing.TB, stdin []byte, script string, args ...string) []byte {
	t.Helper()
	var stderr strings.Builder
	cmd := Command(t, script, args...)
	cmd.Stdin = bytes.NewReader(stdin)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	require.NoError(t, err, "%s:\n%s%s", script, stdout, &stderr)
	return stdout
}

// Serve starts a script whose first line of output is the URL where it listens,
// and returns that URL. The test's end kills it.
func Serve(t testing.TB, script string, args ...string) string {
	t.Helper()
	cmd := Command(t, script, args...)
	cmd.Stderr = t.Output()
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())

	first := make(chan string, 1)
	drained := make(chan struct{})
	go func() {
		defer close(drained)
		output := bufio.NewReader(stdout)
		line, _ := output.ReadString('\n')
		first <- strings.TrimSpace(line)
		_, _ = output.WriteTo(t.Output())
	}()
	t.Cleanup(func() {
		<-drained
		_ = cmd.Wait()
	})

	select {
	case url := <-first:
		require.NotEmpty(t, url, "%s ended before it listened", script)
		return url
	case <-time.After(time.Minute):
		t.Fatalf("%s did not listen", script)
		return ""
	}
}
