package testdb

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
)

// A Server is a PostgreSQL of one test's own.
type Server struct {
	URL string

	orders  io.Writer
	answers *bufio.Scanner
}

// StartServer starts a server that lasts as long as the test. Like the other tests
// of PostgreSQL, it skips unless MOLT_TEST_POSTGRES is set.
func StartServer(t testing.TB) *Server {
	t.Helper()
	testenv.Service(t, "MOLT_TEST_POSTGRES")
	const obey = `echo "$MOLT_TEST_POSTGRES"; while read -r _; do crash_postgres; echo restarted; done`
	cmd := exec.Command(filepath.Join(testenv.Root(t), "scripts", "with-postgres"), "--private", "eval", obey)
	cmd.Stderr = os.Stderr
	orders, err := cmd.StdinPipe()
	require.NoError(t, err)
	answers, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_ = orders.Close()
		_ = cmd.Wait()
	})
	s := &Server{orders: orders, answers: bufio.NewScanner(answers)}
	require.True(t, s.answers.Scan(), "PostgreSQL did not start")
	s.URL = s.answers.Text()
	return s
}

// Crash kills the server without a checkpoint, and waits until it is up again.
func (s *Server) Crash(t testing.TB) {
	t.Helper()
	_, err := fmt.Fprintln(s.orders)
	require.NoError(t, err)
	require.True(t, s.answers.Scan(), "PostgreSQL did not restart")
}

// NewDatabase makes an empty database on the server, and returns its URL.
func (s *Server) NewDatabase(t testing.TB, name string) string {
	t.Helper()
	_, err := Open(t, s.URL).Exec("CREATE DATABASE " + name)
	require.NoError(t, err)
	return strings.Replace(s.URL, "/postgres?", "/"+name+"?", 1)
}

// Pooler starts PgBouncer in transaction mode before a PostgreSQL [URL], and returns its own URL.
func Pooler(t testing.TB, address string) string {
	t.Helper()
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		program, err = exec.LookPath("/usr/sbin/pgbouncer")
	}
	if err != nil {
		testenv.Missing(t, "pgbouncer")
	}
	server, err := pgx.ParseConfig(address)
	require.NoError(t, err)

	// PgBouncer refuses to run as root, so another user has to reach this folder.
	dir, err := os.MkdirTemp("/tmp", "molt-pooler")
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	settings := filepath.Join(dir, "pgbouncer.ini")
	// Taking the server connections in turn shows up whatever leans on a session.
	require.NoError(t, os.WriteFile(settings, fmt.Appendf(nil, `[databases]
pooled = host=%s port=%d dbname=%s user=%s password=%s connect_query='SET search_path = %s'
[pgbouncer]
unix_socket_dir = %s
listen_port = 6432
auth_type = any
pool_mode = transaction
default_pool_size = 4
server_round_robin = 1
log_connections = 0
`, server.Host, server.Port, server.Database, server.User, server.Password, server.RuntimeParams["search_path"], dir), 0o600))
	cmd := exec.Command(program, settings)
	var log bytes.Buffer
	cmd.Stderr = &log
	if os.Geteuid() == 0 {
		require.NoError(t, exec.Command("chown", "-R", "nobody", dir).Run())
		cmd.Args = append(cmd.Args, "-u", "nobody")
	}
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		if err := cmd.Wait(); t.Failed() {
			t.Logf("PgBouncer ended with %v:\n%s", err, &log)
		}
	})

	pooled := "postgres://any@/pooled?" + url.Values{"host": {dir}, "port": {"6432"}}.Encode()
	pool := Open(t, pooled)
	require.Eventually(t, func() bool { return pool.Ping() == nil }, 30*time.Second, 10*time.Millisecond, "PgBouncer did not start")
	return pooled
}
