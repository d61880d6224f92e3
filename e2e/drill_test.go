//go:build unix

package e2e

import (
	"errors"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/e2e/internal/testdb"
)

// A drill takes a server through the events of docs/operations.md while writers keep it busy.
// On PostgreSQL it has two replicas, each with its own copy of the folder. On SQLite it has one.
type drill struct {
	*testing.T
	kind     string // "carrier" or "registry"
	flags    []string
	postgres *testdb.Server
	dirs     []string

	mu      sync.Mutex
	servers []*testbin.Server
	checks  []writeCheck
	written [2]int // by replica
}

// A writeCheck looks for an acknowledged write at a server's URL.
type writeCheck func(url string) error

func eachDrill(t *testing.T, kind string, flags []string, f func(d *drill)) {
	if testing.Short() {
		t.Skip("skipped: this takes half a minute")
	}
	for _, database := range []string{testdb.SQLite, testdb.Postgres} {
		t.Run(database, func(t *testing.T) {
			t.Parallel()
			d := &drill{T: t, kind: kind, flags: flags, dirs: []string{filepath.Join(t.TempDir(), kind)}}
			if database == testdb.Postgres {
				d.postgres = testdb.StartServer(t)
			}
			f(d)
		})
	}
}

// molt runs a verb on the first folder.
func (d *drill) molt(verb string, args ...string) string {
	return testbin.Run(d, append([]string{d.kind, verb, "--dir", d.dirs[0]}, args...)...)
}

func (d *drill) serve(dir string, flags ...string) *testbin.Server {
	return testbin.Serve(d, slices.Concat([]string{d.kind, "serve", "--dir", dir, "--listen", "0", "--no-rate-limit"}, d.flags, flags)...)
}

func (d *drill) start() {
	if d.postgres == nil {
		d.servers = append(d.servers, d.serve(d.dirs[0]))
		return
	}
	d.servers = append(d.servers, d.serve(d.dirs[0], "--db", d.postgres.URL))
	d.dirs = append(d.dirs, d.TempDir())
	d.copyKeys()
	d.servers = append(d.servers, d.serve(d.dirs[1], "--db", d.postgres.URL+"&application_name=second"))
}

// copyKeys brings the second replica's folder up to date.
func (d *drill) copyKeys() {
	for _, dir := range d.dirs[1:] {
		for _, pattern := range []string{"*.json", "*.key"} {
			paths, err := filepath.Glob(filepath.Join(d.dirs[0], pattern))
			require.NoError(d, err)
			for _, path := range paths {
				data, err := os.ReadFile(path)
				require.NoError(d, errors.Join(err, os.WriteFile(filepath.Join(dir, filepath.Base(path)), data, 0o600)))
			}
		}
	}
}

func (d *drill) url(replica int) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.servers[replica].URL
}

// load runs four writers until stop is called. A write that is not acknowledged returns nil.
func (d *drill) load(write func(url string) writeCheck) (stop func()) {
	done := make(chan struct{})
	var wg sync.WaitGroup
	for i := range 4 {
		replica := i % len(d.dirs)
		wg.Go(func() {
			for {
				if check := write(d.url(replica)); check != nil {
					d.mu.Lock()
					d.checks = append(d.checks, check)
					d.written[replica]++
					d.mu.Unlock()
				}
				select {
				case <-done:
					return
				case <-time.After(50 * time.Millisecond):
				}
			}
		})
	}
	stop = sync.OnceFunc(func() {
		close(done)
		wg.Wait()
	})
	d.Cleanup(stop)
	return stop
}

func (d *drill) acknowledged() ([]writeCheck, [2]int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.checks), d.written
}

// writesGoOn waits until each of the first replicas has acknowledged more writes than it had under way.
func (d *drill) writesGoOn(replicas int, when string) {
	d.Helper()
	_, before := d.acknowledged()
	require.Eventually(d, func() bool {
		_, now := d.acknowledged()
		return now[0] >= before[0]+8 && now[replicas-1] >= before[replicas-1]+8
	}, time.Minute, 10*time.Millisecond, "no writes %s", when)
}

// run goes through the events, and returns the server that it has restored from the backup.
func (d *drill) run(write func(url string) writeCheck) (restored *testbin.Server) {
	all, stop := len(d.dirs), d.load(write)
	d.writesGoOn(all, "at the start")

	d.molt("rotate-key")
	d.writesGoOn(all, "while only one replica has the new key")
	d.copyKeys()
	d.writesGoOn(all, "after the rotation")

	beforeBackup, _ := d.acknowledged()
	backup := filepath.Join(d.TempDir(), "backup")
	d.molt("backup", "--to", backup)
	d.writesGoOn(all, "after the backup")

	d.freeze()
	d.writesGoOn(all, "after the thaw")
	d.crash()
	d.writesGoOn(all, "after the crash")
	stop()

	everything, _ := d.acknowledged()
	for replica := range all {
		d.verify(everything, d.url(replica))
	}
	restored = d.restore(backup)
	d.verify(beforeBackup, restored.URL)
	assert.Error(d, everything[len(everything)-1](restored.URL), "the restored server is not on the live database")
	d.Logf("%d acknowledged writes, %d of them before the backup", len(everything), len(beforeBackup))
	return restored
}

func (d *drill) verify(checks []writeCheck, url string) {
	d.Helper()
	assert.Equal(d, http.StatusOK, statusOf(d, url+"/health"))
	for _, check := range checks {
		require.NoError(d, check(url), "an acknowledged write is lost")
	}
}

func statusOf(t testing.TB, url string) int {
	response, err := http.Get(url)
	require.NoError(t, err)
	require.NoError(t, response.Body.Close())
	return response.StatusCode
}

// freeze stops the last replica. On PostgreSQL it catches it in the middle of a write.
func (d *drill) freeze() {
	victim := d.servers[len(d.servers)-1]
	defer victim.Signal(syscall.SIGCONT)
	if d.postgres == nil {
		victim.Signal(syscall.SIGSTOP)
		time.Sleep(time.Second)
		return
	}
	admin := testdb.Open(d, d.postgres.URL)
	writing := func() (n int) {
		assert.NoError(d, admin.QueryRow(`SELECT count(*) FROM pg_stat_activity
			WHERE application_name = 'second' AND state = 'idle in transaction' AND backend_xid IS NOT NULL`).Scan(&n))
		return n
	}
	require.Eventually(d, func() bool {
		victim.Signal(syscall.SIGSTOP)
		if writing() > 0 {
			time.Sleep(100 * time.Millisecond) // its COMMIT may be on the way
			if writing() > 0 {
				return true
			}
		}
		victim.Signal(syscall.SIGCONT)
		return false
	}, 2*time.Minute, time.Millisecond)
	d.writesGoOn(1, "while the other replica is frozen")
	require.Eventually(d, func() bool { return writing() == 0 }, time.Minute, 50*time.Millisecond, "PostgreSQL keeps the frozen transaction")
}

// crash kills whatever holds the data, and starts it again.
func (d *drill) crash() {
	if d.postgres != nil {
		d.postgres.Crash(d)
		return
	}
	// The second process listens before the first one's port is free, so no writer is sent to a stranger.
	old, next := d.servers[0], d.serve(d.dirs[0])
	d.mu.Lock()
	d.servers[0] = next
	d.mu.Unlock()
	old.Kill()
}

func (d *drill) restore(backup string) *testbin.Server {
	if d.postgres == nil {
		return d.serve(backup)
	}
	address := d.postgres.NewDatabase(d, "restored")
	for _, flags := range [][]string{nil, {"--db", address}} {
		_, stderr, status := testbin.Try(d, append([]string{d.kind, "serve", "--dir", backup, "--listen", "0"}, flags...)...)
		assert.Equal(d, 1, status)
		assert.Contains(d, stderr, "pg_restore")
	}
	command := strings.Fields("--single-transaction --no-owner --dbname")
	output, err := exec.Command("pg_restore", append(command, address, filepath.Join(backup, "database.dump"))...).CombinedOutput()
	require.NoError(d, err, "%s", output)
	return d.serve(backup, "--db", address)
}
