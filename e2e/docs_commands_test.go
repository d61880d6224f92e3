package e2e

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/internal/testenv"
)

// docsPrelude stands in for a reader at the terminal.
const docsPrelude = `
# Each job gets a process group, so that the program behind "go run" ends too.
set -m
set -o pipefail
trap 'for job in $(jobs -p); do kill -- -$job 2>/dev/null || true; done; wait' EXIT
trap 'echo "failed: $BASH_COMMAND" >&2' ERR

# serve starts a server and waits until it prints its address, so that nothing is sent before its bind.
serve() {
	local log
	log=$(mktemp "$LOGS/server.XXXXXX")
	env "$@" >"$log" 2>&1 &
	until grep -qE '(listening|is at ).*http://' "$log"; do
		kill -0 $! || { cat "$log" >&2; exit 1; }
		sleep 0.1
	done
}

# The README's test command is what is running now, so it only has to be the one that CI runs.
go() { if [ "$1" = test ]; then grep -qx "go $*" "$REPO/.ci/run"; else command go "$@"; fi; }
`

// A page's sh blocks run in order as one script. A page of the manual starts in
// an empty folder, and one at the top of the repository starts there.
func TestCommandsInTheDocsRun(t *testing.T) {
	if testing.Short() || runtime.GOOS == "windows" {
		t.Skip("skipped: this builds the command, and needs bash")
	}
	for name, page := range repoFiles(t, ".md") {
		script := strings.Join(codeBlocks(page, "sh"), "\n")
		if script == "" {
			continue
		}
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			if !strings.Contains(name, "/") {
				// The folder of "molt dev" must not land in the checkout.
				script = regexp.MustCompile(`(--dir )dev\b|( )dev(/)`).ReplaceAllString(script, "$1$2"+dir+"$3")
				dir = testenv.Root(t)
			}
			script = strings.ReplaceAll(script, "\\\n", "") // one command on each line
			output := runScript(t, dir, expectingRefusals(waitingForServers(withFreePorts(t, script))))
			if name == "docs/tutorial.md" {
				assertShows(t, output, strings.Join(codeBlocks(page, "text"), ""))
			}
		})
	}
}

// withFreePorts replaces each fixed port on loopback by one that the system picks.
func withFreePorts(t *testing.T, script string) string {
	picked := map[string]net.Listener{}
	script = regexp.MustCompile(`127\.0\.0\.1:[1-9]\d*`).ReplaceAllStringFunc(script, func(fixed string) string {
		if picked[fixed] == nil {
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			require.NoError(t, err)
			picked[fixed] = listener
		}
		return picked[fixed].Addr().String()
	})
	for _, listener := range picked {
		require.NoError(t, listener.Close())
	}
	return script
}

// waitingForServers hands each command that ends in "&" to serve, unless it redirects its own output.
func waitingForServers(script string) string {
	return regexp.MustCompile(`(?m)^([^>#\n]*) &( +#.*)?$`).ReplaceAllString(script, "serve $1")
}

// expectingRefusals makes a command that is followed by "|| true" or "|| echo" fail the test unless it exits with 1.
func expectingRefusals(script string) string {
	return regexp.MustCompile(`(?m)^(.*) \|\| (true|echo .*?)( +#.*)?$`).ReplaceAllString(script,
		`status=0; $1 || { status=$$?; (exit $$status) || $2; }; [ $$status = 1 ]`)
}

func runScript(t *testing.T, dir, script string) string {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "bash", "-ec", docsPrelude+script)
	cmd.Dir = dir
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) } // lets the trap end the servers
	cmd.WaitDelay = 30 * time.Second
	cmd.Env = append(cmd.Environ(), "REPO="+testenv.Root(t), "GOWORK=", "GOBIN="+t.TempDir(), "LOGS="+t.TempDir(),
		"PATH="+filepath.Dir(testbin.Path(t))+string(os.PathListSeparator)+os.Getenv("PATH"))
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", output)
	return string(output)
}

// assertShows checks that output has the lines of want in their order. In those, "…" stands for any text.
func assertShows(t *testing.T, output, want string) {
	require.NotEmpty(t, want)
	rest := output
	for line := range strings.Lines(want) {
		pattern := strings.ReplaceAll(regexp.QuoteMeta(strings.TrimSpace(line)), "…", ".*")
		found := regexp.MustCompile(`(?m)^` + pattern + `$`).FindStringIndex(rest)
		if assert.NotNil(t, found, "no line like %q in:\n%s", line, rest) {
			rest = rest[found[1]:]
		}
	}
}
