package main

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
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
	losing string // the answers under this path are lost, after the work is done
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
	w.registry.ServeHTTP(out, r)
}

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
	require.NotEmpty(w, accounts)
	return accounts[len(accounts)-1].APIKey
}

func TestDIDRegister(t *testing.T) {
	w := newTrustWorld(t)
	key := w.newKey()
	got := molt(t, w.registerArgs(key, "--name", "Hotel")...)
	require.Zero(t, got.status, got.stderr)
	id := strings.TrimSpace(got.stdout)
	assert.Equal(t, w.ok("did", "id", w.save("did", "new", key)), id)
	assert.NotContains(t, got.stdout+got.stderr, w.apiKey(key))
	agent, err := w.registry.Client().Agent(t.Context(), id)
	require.NoError(t, err)
	assert.True(t, agent.KeyProven)
	assert.Equal(t, "Hotel", agent.DisplayName)
	info, err := os.Stat(key + accountSuffix)
	require.NoError(t, err)
	assert.True(t, info.Mode().Perm() == 0o600 || runtime.GOOS == "windows")

	first := w.apiKey(key)
	assert.Equal(t, id, w.ok("did", "register", "--key", key))
	assert.Equal(t, first, w.apiKey(key), "a second run changes nothing")
	w.ahead.Store(int64(time.Hour))
	w.ok(w.registerArgs(key, "--replace-api-key")...)
	assert.NotEqual(t, first, w.apiKey(key))
	w.ok("credential", "reserve", "--key", key)

	w.fails("--registry-url", "did", "register", "--key", w.newKey())
	unused := w.newKey()
	w.fails("is the URL a registry's?", "did", "register", "--key", unused, "--registry-url", w.url+"/wrong")
	assert.NoFileExists(t, unused+accountSuffix)
}

func TestDIDRegisterNeverLosesTheAPIKey(t *testing.T) {
	w := newTrustWorld(t)

	key := w.newKey()
	w.fails("cannot write the account file", w.registerArgs(key, "--account", filepath.Join(t.TempDir(), "missing", "account"))...)
	w.fails("no account file", w.registerArgs(key, "--account", key)...)
	w.fails("no such DID", "did", "resolve", w.save("did", "new", key), "--registry-url", w.url)

	w.lose("/identity/register")
	w.ok(w.registerArgs(key)...)
	w.ok("credential", "reserve", "--key", key)

	soon, late := w.newKey(), w.newKey()
	w.interrupted("/identity/", w.registerArgs(soon)...)
	w.interrupted("/identity/", w.registerArgs(late)...)
	w.ok(w.registerArgs(soon)...)
	w.ok("credential", "reserve", "--key", soon)

	w.ahead.Store(int64(time.Hour))
	w.fails("--admin-key-file", w.registerArgs(late)...)
	w.ok(w.registerArgs(late, "--replace-api-key", "--admin-key-file", tempFile(t, "admin.key", testAdminKey+"\r\n"))...)
	w.ok("credential", "reserve", "--key", late)
}

func TestACopyOfAKeyLeavesTheAPIKeyAlone(t *testing.T) {
	w := newTrustWorld(t)
	a := w.agent()
	copied := tempFile(t, "copy.key", w.read(a.key))
	w.fails("--replace-api-key", w.registerArgs(copied)...)
	w.ok("credential", "reserve", "--key", copied, "--account", a.key+accountSuffix)

	w.fails("does not hold the API key", w.registerArgs(copied, "--api-key-file", tempFile(t, "k", w.apiKey(w.agent().key)))...)
	assert.NotContains(t, molt(t, w.registerArgs(copied, "--api-key-file", w.apiKey(a.key))...).stderr, w.apiKey(a.key))
	assert.Zero(t, moltWithInput(t, w.apiKey(a.key), w.registerArgs(copied, "--api-key-file", "-")...).status)
	w.ok("credential", "reserve", "--key", copied)

	// With a stale API key the holder can still revoke, which needs only a signature.
	credential := w.save(grantArgs(a.key, "did:a:b")...)
	w.ok(w.registerArgs(copied, "--replace-api-key")...)
	w.fails("does not work", "credential", "reserve", "--key", a.key)
	w.ok("credential", "revoke", "--key", a.key, credential)
}

func TestAnAPIKeyStaysWithItsRegistryAndKey(t *testing.T) {
	w, other := newTrustWorld(t), newTrustWorld(t)
	a := w.agent()
	w.fails("has an account at "+w.url, "credential", "reserve", "--key", a.key, "--registry-url", other.url)
	w.ok(other.registerArgs(a.key)...)
	w.fails("choose with --registry-url", "credential", "reserve", "--key", a.key)
	for _, url := range []string{w.url, other.url + "/"} {
		assert.Contains(t, w.ok("credential", "reserve", "--key", a.key, "--registry-url", url), strings.TrimSuffix(url, "/"))
	}

	require.NoError(t, os.Rename(w.newKey(), a.key))
	assert.NotContains(t, w.ok(grantArgs(a.key, "did:a:b")...), a.did)
}

func TestDIDRotateAtARegistry(t *testing.T) {
	w := newTrustWorld(t)
	a, next := w.agent(), w.newKey()
	before := w.save(grantArgs(a.key, "did:a:b", "--revocable")...)
	rotate := []string{"did", "rotate", "--key", a.key, next}
	w.interrupted("/identity/rotate-key", rotate...)
	w.fails("run 'molt did rotate' again", grantArgs(next, "did:a:b")...)
	w.ok("credential", "reserve", "--key", next)
	document := w.save(rotate...)
	assert.JSONEq(t, w.read(document), w.ok(rotate...), "a second run changes nothing")
	assert.Equal(t, a.did, w.ok("did", "register", "--key", next))

	bare := tempFile(t, "bare.key", w.read(next))
	for _, args := range [][]string{
		grantArgs(next, "did:a:b"),
		grantArgs(next, "did:a:b", "--issuer", a.did),
		grantArgs(next, "did:a:b", "--revocable"),
		grantArgs(bare, "did:a:b", "--issuer", document),
		grantArgs(bare, a.did, "--issuer", a.did, "--registry-url", w.url),
	} {
		assert.Contains(t, w.ok(w.verifyArgs(w.save(args...))...), "signed by "+a.did+" with its key #keys-2")
	}
	w.ok("credential", "revoke", "--key", next, before)

	w.fails("no longer signs", grantArgs(a.key, "did:a:b")...)
	w.fails("no longer signs", "did", "rotate", "--key", a.key, w.newKey())
	w.fails("no longer signs", "did", "deactivate", "--key", a.key)
	w.fails("cannot return", "did", "rotate", "--key", next, a.key)
	w.fails("same key", "did", "rotate", "--key", next, next)
	w.fails("belongs to", "did", "rotate", "--key", next, w.agent().key)
	w.fails("with --key", "did", "rotate", document, w.newKey(), "--registry-url", w.url)

	third := w.rotated(registered{next, a.did})
	require.NoError(t, os.Rename(third.key, next))
	assert.Contains(t, w.ok(grantArgs(next, "did:a:b", "--revocable")...), "#keys-3")
}

func TestDIDDeactivateAtARegistry(t *testing.T) {
	w := newTrustWorld(t)
	a, subKey := w.agent(), w.newKey()
	grant := w.save(grantArgs(a.key, w.save("did", "new", subKey))...)
	sub := w.ok(w.registerArgs(subKey, "--credential", grant)...)
	w.ok(w.registerArgs(subKey, "--credential", grant)...)
	w.fails("needs a new key", w.registerArgs(w.agent().key, "--credential", grant)...)
	w.fails("forbidden", "did", "deactivate", "--key", subKey, "--sub-agent", a.did)
	w.fails("--sub-agent is empty", "did", "deactivate", "--key", a.key, "--sub-agent", "")
	w.ok("did", "deactivate", "--key", a.key, "--sub-agent", sub)
	w.fails("is deactivated", "credential", "reserve", "--key", subKey)
	w.ok(w.verifyArgs(grant)...)

	deactivate := []string{"did", "deactivate", "--key", a.key, "--reason", "sold"}
	w.interrupted("/identity/revoke", deactivate...)
	assert.JSONEq(t, w.ok(deactivate...), w.ok("did", "resolve", a.did, "--registry-url", w.url))
	agent, err := w.registry.Client().Agent(t.Context(), a.did)
	require.NoError(t, err)
	assert.Equal(t, "sold", agent.Reason)
	assert.Equal(t, "signature", refusalOf(t, w.verifyArgs(grant)...))
	w.fails("is deactivated", w.registerArgs(a.key)...)
	w.fails("no longer signs", grantArgs(a.key, "did:a:b")...)
}

func TestCredentialRevoke(t *testing.T) {
	w := newTrustWorld(t)
	a, stranger := w.agent(), w.agent()
	reserved := w.save("credential", "reserve", "--key", a.key)
	for name, flags := range map[string][]string{
		"plain": nil, "revocable": {"--revocable"}, "W3C": {"--revocable", "--data-integrity"}, "reserved": {"--reservation", reserved},
	} {
		credential := w.save(grantArgs(a.key, "did:a:b", flags...)...)
		assert.Contains(t, w.ok(w.verifyArgs(credential)...), "not revoked", name)
		w.fails("only an issuer revokes", "credential", "revoke", "--key", stranger.key, credential)
		w.interrupted("/identity/revoke", "credential", "revoke", "--key", a.key, credential)
		got := moltWithInput(t, w.read(credential), "credential", "revoke", "--key", a.key, "-")
		assert.Equal(t, "revoked "+w.idIn(credential)+"\n", got.stdout, got.stderr)
		assert.Equal(t, flags == nil, strings.Contains(got.stderr, "only verifiers that ask this registry"), name)
		assert.Equal(t, "revoked", refusalOf(t, w.verifyArgs(credential)...), name)
	}

	credential := w.save(grantArgs(a.key, "did:a:b", "--revocable")...)
	w.fails("only its issuer", "credential", "revoke", "--key", stranger.key, w.idIn(credential))
	w.ok("credential", "revoke", "--key", a.key, "--reason", "key_compromise", w.idIn(credential))
	assert.Equal(t, "revoked", refusalOf(t, w.verifyArgs(credential)...))

	w.fails("give the credential's file", "credential", "revoke", "--key", a.key, artifact.GenerateID())
	w.fails("--reason is", "credential", "revoke", "--key", a.key, "--reason", "why", credential)
	w.fails("it is empty", "credential", "revoke", "--key", a.key, tempFile(t, "c.json", "\n"))
	w.fails("holds no credential", "credential", "revoke", "--key", a.key, a.key)
	w.fails("is reserved for", grantArgs(stranger.key, "did:a:b", "--reservation", reserved)...)
	w.fails("is no reservation", grantArgs(a.key, "did:a:b", "--reservation", credential)...)
	unknown := w.newKey()
	w.fails("molt did register", grantArgs(unknown, a.did, "--revocable", "--registry-url", w.url)...)
	w.fails("molt did register", "credential", "revoke", "--key", unknown, "--registry-url", w.url, w.save(grantArgs(unknown, a.did)...))
}

func TestRevokingOneLinkOfAChain(t *testing.T) {
	w := newTrustWorld(t)
	principal, agent := newDIDOwner(t, "--method", "key"), w.agent()
	root, child := principal.authorize(t, agent.did), w.save(grantArgs(agent.key, "did:a:b")...)
	chain := tempFile(t, "chain.json", "["+w.read(root)+","+w.read(child)+"]")
	w.ok("credential", "revoke", "--key", principal.key, "--issuer", principal.document, "--registry-url", w.url, chain)
	assert.Equal(t, "revoked", refusalOf(t, w.verifyArgs(root)...))
	w.ok(w.verifyArgs(child)...)
	w.fails("one by one", "credential", "revoke", "--key", agent.key, tempFile(t, "two.json", "["+w.read(child)+","+w.read(child)+"]"))
}

func TestADIDInEveryPrintedForm(t *testing.T) {
	w := &trustWorld{T: t}
	o := newDIDOwner(t)
	for _, form := range []string{o.did, o.document, w.read(o.document), tempFile(t, "did.txt", "\ufeff"+o.did+"\r\n")} {
		assert.Equal(t, o.did, w.ok("did", "id", form))
		assert.Contains(t, w.ok(grantArgs(w.newKey(), form)...), o.did)
	}
	assert.Contains(t, moltWithInput(t, o.did, grantArgs(w.newKey(), "-")...).stdout, o.did)
	w.fails("neither a DID nor a DID document", "did", "id", o.key)
}

func FuzzIdentityFiles(f *testing.F) {
	f.Add([]byte(`{"version":1,"accounts":[{"public_key":"k","registry_url":"u","did":"did:a:b"}]}`))
	f.Add([]byte(`[{"issuer":{"id":"did:a:b"}},"a.e30.c"]`))
	f.Add([]byte("did:a:b\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if accounts, err := parseAccounts(data); err == nil {
			saved, err := json.Marshal(accountFileContent{accountVersion, accounts})
			require.NoError(t, err)
			again, err := parseAccounts(saved)
			require.NoError(t, err)
			assert.Equal(t, accounts, again)
		}
		if id, _, err := parseDID(data); err == nil {
			assert.NoError(t, did.Check(id))
		}
		credentials, _ := splitCredentials(data)
		assert.LessOrEqual(t, len(credentials), artifact.MaxChainLength)
		for _, credential := range credentials {
			claimedIssuer(credential)
		}
	})
}
