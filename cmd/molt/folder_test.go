package main

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
)

// A runningServer is a serve verb in this process.
type runningServer struct {
	url  string
	stop func()

	mu        sync.Mutex
	log       []byte
	listening chan string
}

var listeningLine = regexp.MustCompile(`"msg":"listening","url":"([^"]+)"`)

func (s *runningServer) Write(line []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log = append(s.log, line...)
	if m := listeningLine.FindSubmatch(line); m != nil {
		s.listening <- string(m[1])
	}
	return len(line), nil
}

func (s *runningServer) output() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return string(s.log)
}

// startServer serves a kind of server until the test ends.
func startServer(t *testing.T, kind, dir string, flags ...string) *runningServer {
	t.Helper()
	s := &runningServer{listening: make(chan string, 1)}
	ctx, cancel := context.WithCancel(t.Context())
	status := make(chan int, 1)
	go func() {
		status <- run(ctx, append([]string{kind, "serve", "--dir", dir, "--listen", "0"}, flags...), nil, io.Discard, s)
	}()
	select {
	case s.url = <-s.listening:
	case <-status:
		cancel()
		t.Fatalf("the server did not start:\n%s", s.output())
	}
	s.stop = sync.OnceFunc(func() {
		cancel()
		assert.Zero(t, <-status, s.output())
	})
	t.Cleanup(s.stop)
	return s
}

// refusedToServe expects a refusal, and the same one again.
func refusedToServe(t *testing.T, want, kind, dir string) {
	t.Helper()
	for range 2 {
		ctx, cancel := context.WithCancel(t.Context())
		s := &runningServer{listening: make(chan string, 1)}
		go func() {
			select {
			case <-s.listening:
				cancel()
			case <-ctx.Done():
			}
		}()
		assert.Equal(t, 1, run(ctx, []string{kind, "serve", "--dir", dir, "--listen", "0"}, nil, io.Discard, s))
		cancel()
		assert.Contains(t, s.output(), want)
	}
}

func (s *runningServer) registry(t *testing.T) *registry.Client {
	c, err := registry.NewClient(registry.ClientConfig{URL: s.url, CacheTTL: -1})
	require.NoError(t, err)
	return c
}

func (s *runningServer) register(t *testing.T) string {
	signer, err := did.GenerateSigner()
	require.NoError(t, err)
	_, err = s.registry(t).Register(t.Context(), signer, registry.Registration{})
	require.NoError(t, err)
	return signer.DID()
}

func (s *runningServer) knows(t *testing.T, id string) bool {
	_, err := s.registry(t).Agent(t.Context(), id)
	if !errors.Is(err, registry.ErrNotFound) {
		require.NoError(t, err)
	}
	return err == nil
}

// copyFolder is what cp does, leaving some files out.
func copyFolder(t *testing.T, from string, without ...string) string {
	to := t.TempDir()
	for _, name := range fileNames(t, from) {
		if data, err := os.ReadFile(filepath.Join(from, name)); !slices.Contains(without, name) && assert.NoError(t, err) {
			require.NoError(t, os.WriteFile(filepath.Join(to, name), data, 0o600))
		}
	}
	return to
}

func fileNames(t *testing.T, dir string) (names []string) {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func TestIncompleteCopiesAreRefused(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	live := startServer(t, "registry", dir, "--interval", "1h")
	agent := live.register(t)
	const db, log, index, note = "registry.db", "registry.db-wal", "registry.db-shm", "registry.db-served"

	noLog := copyFolder(t, dir, log, index)
	refusedToServe(t, "without its -wal file", "registry", noLog)
	refusedToServe(t, "without its -wal file", "registry", copyFolder(t, dir, log, index, note))
	refusedToServe(t, "missing or empty", "registry", copyFolder(t, dir, db))
	refusedToServe(t, "missing or empty", "registry", copyFolder(t, dir, db, log, index))
	assert.Contains(t, molt(t, "registry", "backup", "--dir", noLog, "--to", t.TempDir()).stderr, "without its -wal file")

	accepted := startServer(t, "registry", noLog, "--accept-data-loss")
	assert.False(t, accepted.knows(t, agent), "this is the loss that the refusal was about")
	accepted.stop()
	startServer(t, "registry", noLog)

	whole := copyFolder(t, dir, index)
	moltOK(t, "registry", "keys", "--dir", whole) // which merges the log, and deletes it
	assert.True(t, startServer(t, "registry", whole).knows(t, agent))

	torn := copyFolder(t, dir, index)
	data, err := os.ReadFile(filepath.Join(torn, db))
	require.NoError(t, err)
	clear(data[len(data)/2:])
	require.NoError(t, os.WriteFile(filepath.Join(torn, db), data, 0o600))
	refusedToServe(t, "registry.db", "registry", torn)

	live.stop()
	assert.True(t, startServer(t, "registry", copyFolder(t, dir, note)).knows(t, agent), "a stopped server's file is whole")

	anchored := copyFolder(t, dir, db, note)
	require.NoError(t, os.WriteFile(filepath.Join(anchored, "anchors.log"), []byte("{"), 0o600))
	refusedToServe(t, "anchors.log shows", "registry", anchored)
}

func TestAnIncompleteCopyIsRefusedInTheOriginalsPlace(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	live := startServer(t, "registry", dir)
	live.register(t)
	copied := copyFolder(t, dir)
	live.stop()
	require.NoError(t, os.Rename(filepath.Join(copied, "registry.db"), filepath.Join(dir, "registry.db")))
	refusedToServe(t, "without its -wal file", "registry", dir)
}

func TestALinkToAFolderIsNoCopy(t *testing.T) {
	t.Parallel()
	dir, link := t.TempDir(), filepath.Join(t.TempDir(), "link")
	if err := os.Symlink(dir, link); err != nil {
		t.Skip("this system makes no links:", err)
	}
	crashed, err := openWholeSQLite(t.Context(), filepath.Join(dir, "registry.db"))
	require.NoError(t, err)
	require.NoError(t, registry.Migrate(t.Context(), crashed))
	_, err = markServed(t.Context(), crashed, filepath.Join(dir, "registry.db"))
	require.NoError(t, err)
	require.NoError(t, crashed.Close())
	moltOK(t, "registry", "migrate", "--dir", link)
}

func TestACarrierAndARegistryShareAFolder(t *testing.T) {
	t.Parallel()
	dir, elsewhere := t.TempDir(), t.TempDir()
	carriers := "sqlite:" + filepath.Join(elsewhere, "c.db")
	moltOK(t, "carrier", "init", "--dir", dir, "--domain", "carrier.example", "--url", "https://carrier.example")
	startServer(t, "carrier", dir, "--db", carriers).stop()
	startServer(t, "registry", dir).stop()
	assert.FileExists(t, filepath.Join(dir, "registry.db"))

	startServer(t, "registry", dir, "--db", "sqlite:"+filepath.Join(elsewhere, "r.db")).stop()
	recorded, err := os.ReadFile(filepath.Join(dir, "database.url"))
	require.NoError(t, err)
	assert.Equal(t, carriers+"\n", string(recorded))
}

func TestARegistryReturnsToItsOwnDatabase(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	first := startServer(t, "registry", dir)
	agent := first.register(t)
	first.stop()
	startServer(t, "registry", dir, "--db", "sqlite:"+filepath.Join(t.TempDir(), "trial.db")).stop()
	again := startServer(t, "registry", dir)
	assert.True(t, again.knows(t, agent))
	assert.Contains(t, again.output(), "not the --db that was last served")

	to := t.TempDir()
	moltOK(t, "registry", "backup", "--dir", dir, "--to", to)
	assert.True(t, startServer(t, "registry", to).knows(t, agent), "the other verbs follow")
}

// An earlier release set no mark, and until its first checkpoint every table was in the log.
func TestACopyWithoutTablesIsRefused(t *testing.T) {
	dir := t.TempDir()
	db, err := openSQLite(filepath.Join(dir, "registry.db"))
	require.NoError(t, err)
	defer db.Close()
	require.NoError(t, registry.Migrate(t.Context(), db))
	refusedToServe(t, "without its -wal file", "registry", copyFolder(t, dir, "registry.db-wal", "registry.db-shm"))
}

func TestACrashIsNoIncompleteCopy(t *testing.T) {
	path := filepath.Join(t.TempDir(), "registry.db")
	db, err := openWholeSQLite(t.Context(), path)
	require.NoError(t, err)
	require.NoError(t, registry.Migrate(t.Context(), db))
	_, err = markServed(t.Context(), db, path)
	require.NoError(t, err)
	require.NoError(t, db.Close()) // as the sqlite3 shell would, after a crash
	require.NoFileExists(t, path+logSuffix)
	db, err = openWholeSQLite(t.Context(), path)
	require.NoError(t, err)
	require.NoError(t, db.Close())
}

func TestTheFolderRemembersItsDatabase(t *testing.T) {
	t.Parallel()
	dir, elsewhere := t.TempDir(), t.TempDir()
	first := startServer(t, "registry", dir, "--db", "sqlite:"+filepath.Join(elsewhere, "r.db"))
	agent := first.register(t)
	first.stop()
	second := startServer(t, "registry", dir)
	assert.True(t, second.knows(t, agent))
	second.stop()

	for _, name := range fileNames(t, elsewhere) {
		require.NoError(t, os.Remove(filepath.Join(elsewhere, name)))
	}
	refusedToServe(t, "registry.url shows that it has been served", "registry", dir)
}

func TestBackup(t *testing.T) {
	t.Parallel()
	dir, shelf := t.TempDir(), t.TempDir()
	live := startServer(t, "registry", dir, "--db", "sqlite:"+filepath.Join(dir, "named.db"), "--interval", "1h")
	agent, to := live.register(t), filepath.Join(shelf, "new", "monday")
	moltOK(t, "registry", "backup", "--dir", dir, "--to", to)
	late := live.register(t)
	assert.Equal(t, []string{"admin.key", "operator.key", "registry.db", "reporter.key"}, slices.DeleteFunc(fileNames(t, to), func(name string) bool { return name == "anchors.log" }))
	for _, name := range append(fileNames(t, to), "") {
		info, err := os.Stat(filepath.Join(to, name))
		require.NoError(t, err)
		assert.True(t, info.Mode().Perm()&0o077 == 0 || runtime.GOOS == "windows", name)
	}
	assert.Contains(t, molt(t, "registry", "backup", "--dir", dir, "--to", to).stderr, "never overwritten")
	assert.Contains(t, molt(t, "registry", "backup", "--dir", dir, "--to", filepath.Join(to, "admin.key")).stderr, "never overwritten")
	assert.Contains(t, molt(t, "registry", "backup", "--dir", shelf, "--to", t.TempDir()).stderr, "holds no registry")
	keysOnly := copyFolder(t, to, "registry.db")
	assert.Contains(t, molt(t, "registry", "backup", "--dir", keysOnly, "--to", t.TempDir()).stderr, "the database is empty")
	moltOK(t, "registry", "backup", "--dir", dir, "--to", t.TempDir())

	restored := startServer(t, "registry", to)
	assert.True(t, restored.knows(t, agent))
	assert.False(t, restored.knows(t, late))
}

func TestTheKeyPasswordNeverReachesPgDumpsArguments(t *testing.T) {
	socketFolder := url.QueryEscape(t.TempDir())
	err := dumpPostgres(t.Context(), "postgres:///molt?sslpassword=hush&host="+socketFolder, filepath.Join(t.TempDir(), "dump"))
	require.ErrorContains(t, err, "service file")
	assert.NotContains(t, err.Error(), "hush")
}

func TestAnUnfinishedBackupLeavesNothingToServe(t *testing.T) {
	shelf, failure := t.TempDir(), errors.New("disk full")
	to := filepath.Join(shelf, "monday")
	assert.ErrorIs(t, makeWhole(to, func(draft string) error {
		// This is what a kill at this moment would leave.
		assert.NoDirExists(t, to)
		refusedToServe(t, "never finished", "registry", draft)
		return failure
	}), failure)
	assert.Empty(t, fileNames(t, shelf))
}

func (s *runningServer) get(t *testing.T, path string) (status int, body string) {
	response, err := http.Get(s.url + path)
	require.NoError(t, err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	return response.StatusCode, string(data)
}
