// Package testbin builds the molt command and runs it as a user would.
package testbin

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
)

var built struct {
	sync.Once
	path string
	err  error
}

// Path returns the molt binary of this checkout, alone in its folder. It is kept
// in the user's cache, where go build leaves it untouched while it is current.
func Path(t testing.TB) string {
	t.Helper()
	root := testenv.Root(t)
	built.Do(func() {
		cache, err := os.UserCacheDir()
		if err != nil {
			cache = os.TempDir()
		}
		// Packages are tested at the same time, and one must not run what another is still writing.
		dir, _ := os.Getwd() // testenv.Root has just read it
		built.path = filepath.Join(cache, "molt-e2e", fmt.Sprintf("%.8x", sha256.Sum256([]byte(dir))), "molt")
		if runtime.GOOS == "windows" {
			built.path += ".exe"
		}
		build := exec.Command("go", "build", "-buildvcs=false", "-o", built.path, ".")
		build.Dir = filepath.Join(root, "cmd", "molt")
		// Without the workspace, the command would be built on its pinned siblings and not on the checkout's.
		build.Env = append(build.Environ(), "GOWORK="+filepath.Join(root, "go.work"))
		if out, err := build.CombinedOutput(); err != nil {
			built.err = fmt.Errorf("building molt: %w\n%s", err, out)
		}
	})
	require.NoError(t, built.err)
	return built.path
}

// Try runs molt to its end.
func Try(t testing.TB, args ...string) (stdout, stderr string, status int) {
	t.Helper()
	var out, errOut strings.Builder
	cmd := exec.CommandContext(t.Context(), Path(t), args...)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	if err := cmd.Run(); !errors.As(err, new(*exec.ExitError)) {
		require.NoError(t, err)
	}
	return out.String(), errOut.String(), cmd.ProcessState.ExitCode()
}

// Run runs a command that must succeed, and returns its standard output.
func Run(t testing.TB, args ...string) string {
	t.Helper()
	stdout, stderr, status := Try(t, args...)
	require.Zero(t, status, stderr)
	return stdout
}

// A Server is a running serve verb.
type Server struct {
	URL string // where it listens, as http://HOST:PORT

	cmd    *exec.Cmd
	output lockedBuffer
	exited chan struct{}
}

var listening = regexp.MustCompile(`"msg":"listening","url":"([^"]+)"`)

// Serve starts molt and waits until it listens. The test's end kills it.
func Serve(t testing.TB, args ...string) *Server {
	t.Helper()
	s := &Server{cmd: exec.Command(Path(t), args...), exited: make(chan struct{})}
	s.cmd.Stdout, s.cmd.Stderr = &s.output, &s.output
	require.NoError(t, s.cmd.Start())
	go func() {
		_ = s.cmd.Wait()
		close(s.exited)
	}()
	t.Cleanup(s.Kill)
	for deadline := time.After(time.Minute); ; {
		if m := listening.FindStringSubmatch(s.Output()); m != nil {
			s.URL = m[1]
			return s
		}
		select {
		case <-s.exited:
			t.Fatalf("molt ended before it listened:\n%s", s.Output())
		case <-deadline:
			t.Fatalf("molt did not listen:\n%s", s.Output())
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// Kill ends the server with SIGKILL, and waits for it.
func (s *Server) Kill() {
	_ = s.cmd.Process.Kill()
	<-s.exited
}

// Signal sends a signal, unless the server has ended.
func (s *Server) Signal(signal os.Signal) { _ = s.cmd.Process.Signal(signal) }

// Stop sends SIGTERM, and returns the exit status.
func (s *Server) Stop() int {
	if s.cmd.Process.Signal(syscall.SIGTERM) != nil {
		s.Kill()
	}
	<-s.exited
	return s.cmd.ProcessState.ExitCode()
}

// Output returns what the server has written so far, on both streams.
func (s *Server) Output() string {
	s.output.mu.Lock()
	defer s.output.mu.Unlock()
	return s.output.buf.String()
}

type lockedBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}
