package main

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
)

const testAdminKey = "the-operators-admin-key-in-tests"

// A trustWorld is a real registry that can lose its answers, and whose clock can run ahead.
type trustWorld struct {
	*testing.T
	url      string
	registry *registry.Registry
	operator moltprotocol.PrivateKey
	ahead    atomic.Int64

	mu     sync.Mutex
	losing string   // the answers under this path are lost, after the work is done
	delays sync.Map // from a path to the function that runs before its next answer is sent
}

func newTrustWorld(t *testing.T) *trustWorld {
	w := &trustWorld{T: t, operator: moltprotocol.GenerateKey()}
	server := httptest.NewUnstartedServer(w)
	w.url = "http://" + server.Listener.Addr().String()
	signer, err := did.NewSigner(w.operator, "")
	require.NoError(t, err)
	db, err := openDB("sqlite:" + filepath.Join(t.TempDir(), "registry.db"))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	w.registry, err = registry.New(t.Context(), registry.Config{
		DB: db, Signer: signer, URL: w.url, AdminKey: testAdminKey,
		Clock: func() time.Time { return time.Now().Add(time.Duration(w.ahead.Load())) },
	})
	require.NoError(t, err)
	server.Start()
	t.Cleanup(server.Close)
	return w
}

func (w *trustWorld) ServeHTTP(out http.ResponseWriter, r *http.Request) {
	w.mu.Lock()
	lost := w.losing != "" && r.Method == http.MethodPost && strings.HasPrefix(r.URL.Path, w.losing)
	w.mu.Unlock()
	if lost {
		w.registry.ServeHTTP(httptest.NewRecorder(), r)
		out.WriteHeader(http.StatusBadGateway)
		return
	}
	if meanwhile, ok := w.delays.LoadAndDelete(r.URL.Path); ok {
		// A short answer is buffered until the handler returns.
		defer meanwhile.(func())()
	}
	w.registry.ServeHTTP(out, r)
}

func (w *trustWorld) delay(path string, meanwhile func()) { w.delays.Store(path, meanwhile) }

func (w *trustWorld) lose(path string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.losing = path
}

// interrupted runs a command whose answer is lost, and which therefore has to fail.
func (w *trustWorld) interrupted(path string, args ...string) {
	w.Helper()
	w.lose(path)
	defer w.lose("")
	w.fails("run this again", args...)
}

func (w *trustWorld) ok(args ...string) string {
	w.Helper()
	return strings.TrimSpace(moltOK(w.T, args...))
}

// save runs a command, and returns a file with what it printed.
func (w *trustWorld) save(args ...string) string {
	w.Helper()
	return tempFile(w.T, "saved.json", moltOK(w.T, args...))
}

func (w *trustWorld) fails(want string, args ...string) {
	w.Helper()
	got := molt(w.T, args...)
	assert.NotZero(w, got.status, args)
	assert.Empty(w, got.stdout, args)
	assert.Contains(w, got.stderr, want)
}

func (w *trustWorld) newKey() string {
	path := filepath.Join(w.TempDir(), "agent.key")
	w.ok("key", "new", path)
	return path
}

func (w *trustWorld) registerArgs(key string, flags ...string) []string {
	return append([]string{"did", "register", "--key", key, "--registry-url", w.url}, flags...)
}

// A registered is an agent's key file and DID.
type registered struct{ key, did string }

func (w *trustWorld) agent() registered {
	key := w.newKey()
	return registered{key, w.ok(w.registerArgs(key)...)}
}

func (w *trustWorld) rotated(a registered) registered {
	next := w.newKey()
	w.ok("did", "rotate", "--key", a.key, next)
	return registered{next, a.did}
}

func grantArgs(key, subject string, flags ...string) []string {
	args := strings.Fields("credential issue authorization --action transact,delegate --vertical moltrust/travel --valid-for 1d")
	return append(append(args, "--key", key, "--subject", subject), flags...)
}

func (w *trustWorld) verifyArgs(file string, flags ...string) []string {
	return append([]string{"credential", "verify", file, "--registry-url", w.url, "--check-revocation"}, flags...)
}

func (w *trustWorld) read(path string) string {
	data, err := os.ReadFile(path)
	require.NoError(w, err)
	return string(data)
}

func (w *trustWorld) idIn(path string) string {
	found, err := artifact.Peek([]byte(w.read(path)))
	require.NoError(w, err)
	return found.ID
}

func (w *trustWorld) apiKey(key string) string {
	accounts, err := accountFile(key + accountSuffix).read()
	require.NoError(w, err)
	require.Len(w, accounts, 1)
	return accounts[0].APIKey
}
