package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
)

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

func TestAKeyFilesLabelIsNoPartOfItsAccountsName(t *testing.T) {
	w := newTrustWorld(t)
	seed := tempFile(t, "agent.seed", strings.Repeat("5a", 32))
	w.ok(w.registerArgs("seed:" + seed)...)
	assert.FileExists(t, seed+accountSuffix)
	w.ok("credential", "reserve", "--key", "seed:"+seed)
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

func TestRunsThatShareAnAccountFileKeepEveryAPIKey(t *testing.T) {
	w := newTrustWorld(t)
	file := filepath.Join(t.TempDir(), "shared.account")
	keys := []string{w.newKey(), w.newKey(), w.newKey()}
	var runs sync.WaitGroup
	for _, key := range slices.Concat(keys, keys) {
		runs.Go(func() {
			got := molt(t, w.registerArgs(key, "--account", file)...)
			assert.Zero(t, got.status, got.stderr)
		})
	}
	runs.Wait()
	for _, key := range keys {
		w.ok("credential", "reserve", "--key", key, "--account", file)
	}
}

func TestASecondRegistrationWaitsForASlowFirst(t *testing.T) {
	w := newTrustWorld(t)
	key := w.newKey()
	var second sync.WaitGroup
	w.delay("/identity/register", func() {
		second.Go(func() { assert.Zero(t, molt(t, w.registerArgs(key)...).status) })
		time.Sleep(300 * time.Millisecond)
	})
	w.ok(w.registerArgs(key)...)
	second.Wait()
	w.ok("credential", "reserve", "--key", key)
}

func TestARefusedRegistrationLeavesNoAccount(t *testing.T) {
	w, other := newTrustWorld(t), newTrustWorld(t)
	a := w.agent()
	w.fails("display_name", other.registerArgs(a.key, "--name", strings.Repeat("x", 200))...)
	w.ok("credential", "reserve", "--key", a.key)

	// A replica with its own copy of the key wins the race, and must keep its API key.
	key := w.newKey()
	replica := tempFile(t, "copy.key", w.read(key))
	w.delay("/identity/register-challenge", func() { assert.Zero(t, molt(t, w.registerArgs(replica)...).status) })
	w.fails("has just registered", w.registerArgs(key)...)
	w.fails("holds no API key that works", w.registerArgs(key)...)
	w.ok("credential", "reserve", "--key", replica)
}

func TestRegisteringKeepsTheAccountOfAnotherDID(t *testing.T) {
	w := newTrustWorld(t)
	a := w.rotated(w.agent())
	w.fails("a new --account file", w.registerArgs(a.key, "--issuer", w.save("did", "new", a.key))...)
	assert.Contains(t, w.ok("credential", "reserve", "--key", a.key), a.did)
}

func TestRetiringAKeyNamesItsOtherRegistries(t *testing.T) {
	w, other := newTrustWorld(t), newTrustWorld(t)
	for _, verb := range [][]string{{"rotate", w.newKey()}, {"deactivate"}} {
		a := w.agent()
		w.ok(other.registerArgs(a.key)...)
		got := molt(t, slices.Concat([]string{"did"}, verb, []string{"--key", a.key, "--registry-url", w.url})...)
		assert.Zero(t, got.status)
		assert.Contains(t, got.stderr, "still in force at "+other.url)
	}
}

// The stored file is from the first release that wrote one. Never edit it.
func TestAStoredAccountFileOpens(t *testing.T) {
	w := &trustWorld{T: t}
	stored := w.read(filepath.Join("testdata", "account-v1.json"))
	for _, text := range []string{stored, "\ufeff" + strings.ReplaceAll(stored, "\n", "\r\n")} {
		accounts, err := accountFile(tempFile(t, "a.account", text)).read()
		require.NoError(t, err)
		require.Len(t, accounts, 2)
		assert.True(t, accounts[0].Retired)
		assert.Equal(t, account{
			PublicKey: "MCowBQYDK2VwAyEAfLKB42QtnBREY5KA0yXYNLxoVX80e_DqC9a5DiP3OrU", RegistryURL: "https://registry.example",
			DID: "did:moltrust:c91d1f06bc4c2f84", KeyID: "did:moltrust:c91d1f06bc4c2f84#keys-2", APIKey: "mt_EXAMPLE",
		}, accounts[1])
	}
	for want, text := range map[string]string{
		"damaged": stored[:len(stored)/2], "newer molt": strings.Replace(stored, `"version": 1`, `"version": 2`, 1), "lacks": `{"version":1,"accounts":[{}]}`,
	} {
		_, err := accountFile(tempFile(t, "a.account", text)).read()
		assert.ErrorContains(t, err, want)
	}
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

func TestWhatIsNoDIDIsRefusedAsInTheFirstRelease(t *testing.T) {
	w := &trustWorld{T: t}
	o := newDIDOwner(t)
	assert.Equal(t, 1, molt(t, grantArgs(o.key, "nobody")...).status)
	assert.Equal(t, 1, molt(t, "did", "new", o.key, "--controller", "nobody").status)
	chain := []string{
		"credential", "verify-chain", o.authorize(t, "did:a:b"), "--document", o.document, "--offline", "--skip-revocation",
		"--action", "transact", "--vertical", "moltrust/travel",
	}
	assert.Equal(t, "not_authorized", refusalOf(t, append(chain, "--principal", o.did, "--agent", "nobody")...))
	assert.Equal(t, "not_authorized", refusalOf(t, append(chain, "--principal", "", "--agent", "did:a:b")...))

	if runtime.GOOS != "windows" {
		t.Chdir(filepath.Dir(tempFile(t, o.did+".json", w.read(o.document))))
		assert.Equal(t, o.did, w.ok("did", "id", o.did+".json"))
	}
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
			assert.NotContains(t, statusPlaces(unverifiedClaims(credential)), "")
		}
	})
}
