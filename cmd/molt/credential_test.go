package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
)

// didOwner is a key file, and the file and DID of its document.
type didOwner struct{ key, document, did string }

func newDIDOwner(t *testing.T, flags ...string) didOwner {
	o := didOwner{key: filepath.Join(t.TempDir(), "key")}
	moltOK(t, "key", "new", o.key)
	o.document = tempFile(t, "did.json", moltOK(t, append([]string{"did", "new", o.key}, flags...)...))
	o.did = strings.TrimSpace(moltOK(t, "did", "id", o.document))
	return o
}

func (o didOwner) issueArgs(kind, subject string, flags ...string) []string {
	return append([]string{"credential", "issue", kind, "--key", o.key, "--issuer", o.did, "--subject", subject}, flags...)
}

func (o didOwner) authorizeArgs(subject string, flags ...string) []string {
	return o.issueArgs("authorization", subject, append(strings.Fields("--action transact,delegate --vertical moltrust/travel --valid-for 30d"), flags...)...)
}

func (o didOwner) authorize(t *testing.T, subject string, flags ...string) string {
	return tempFile(t, "credential.json", moltOK(t, o.authorizeArgs(subject, flags...)...))
}

// refusalOf runs a verification that must fail, and returns the kind of failure.
func refusalOf(t *testing.T, args ...string) string {
	t.Helper()
	got := molt(t, append(args, "--json")...)
	require.Equal(t, 1, got.status, got.stderr)
	var verdict struct {
		OK             bool
		Error, Message string
	}
	require.NoError(t, json.Unmarshal([]byte(got.stdout), &verdict), got.stderr)
	assert.False(t, verdict.OK)
	assert.Contains(t, got.stderr, verdict.Message)
	return verdict.Error
}

func TestMolTrustVectors(t *testing.T) {
	assert.Regexp(t, `^[1-9]\d+ passed, 0 failed`, moltOK(t, "conformance", filepath.Join(testenv.Root(t), "testvectors", "moltrust")))
	for _, file := range []string{
		`{"kind":"artifact","cases":[{"name":"a","artifact":"{}","expect":{"ok":true}}]}`,
		`{"kind":"artifact","cases":[{"name":"a","artifact":"{}","expect":{"error":"time"}}]}`,
		`{"kind":"artifact","documents":{"did:a:b":{}},"cases":[{"name":"a","artifact":"{}","expect":{"error":"malformed"}}]}`,
		`{"kind":"authorization","cases":[{"name":"a","credentials":["{}"],"expect":{"ok":true}}]}`,
		`{"kind":"authorization","documents":{"did:a:b":{"id":"did:a:c"}},"cases":[{"name":"a","expect":{"ok":false}}]}`,
	} {
		assert.Contains(t, molt(t, "conformance", filepath.Dir(tempFile(t, "v.json", file))).stdout, ".json: a: ", file)
	}
}

func TestCredentialVerify(t *testing.T) {
	const id = "550e8400-e29b-41d4-a716-446655440000"
	principal := newDIDOwner(t)
	credential := principal.authorize(t, "did:a:b", "--id", id, "--at", "2026-03-22T00:00:00Z", "--constraints", tempFile(t, "c.json", `{"max":5}`))
	verify := func(flags ...string) []string {
		return append([]string{"credential", "verify", credential, "--offline", "--at", "2026-04-01T00:00:00Z"}, flags...)
	}
	assert.Equal(t, "AuthorizationCredential "+id+`
Proven:
  signed by `+principal.did+` with its key #keys-1
  the issuer lets did:a:b transact, delegate in moltrust/travel
  valid from 2026-03-22T00:00:00Z until 2026-04-21T00:00:00Z
Not checked:
  whether the issuer has that authority
  whether the presenter is the subject
  its constraints
  whether it is revoked
`, moltOK(t, verify("--document", principal.document, "--skip-revocation")...))
	assert.Contains(t, moltOK(t, verify("--document", principal.document, "--revoked", tempFile(t, "r", "# none"), "--json")...), `"not revoked, by the revocation source"`)

	ended := tempFile(t, "ended.json", moltOK(t, "did", "deactivate", principal.document))
	assert.Equal(t, "revoked", refusalOf(t, verify("--document", principal.document, "--revoked", tempFile(t, "r", id))...))
	assert.Equal(t, "time", refusalOf(t, verify("--document", principal.document, "--skip-revocation", "--at", "2026-04-21T00:00:00Z")...))
	assert.Equal(t, "signature", refusalOf(t, verify("--document", ended, "--skip-revocation")...))
	assert.Equal(t, "unresolvable", refusalOf(t, verify("--skip-revocation")...))
	moltOK(t, verify("--document", ended, "--skip-revocation", "--received-at", "2000-01-01T00:00:00Z")...)

	got := molt(t, verify("--skip-revocation")...)
	assert.Empty(t, got.stdout)
	assert.Contains(t, got.stderr, "--document")
	for _, flags := range [][]string{
		nil, {"--skip-revocation=false"}, {"--check-revocation"}, {"--skip-revocation", "--registry", "x"}, {"--skip-revocation", "--allow-network", "x"},
		{"--skip-revocation", "--document", principal.document, "--document", ended},
	} {
		assert.Equal(t, 2, molt(t, verify(flags...)...).status, flags)
	}
}

func TestCredentialFilesAsPeopleSaveThem(t *testing.T) {
	principal := newDIDOwner(t, "--method", "key")
	text := moltOK(t, principal.authorizeArgs("did:a:b", "--constraints", tempFile(t, "c.json", "\ufeff{\"city\":\"Zürich \u202e\u009b\"}\r\n"))...)
	assert.Contains(t, text, `"Zürich \u202e\u009b"`, "controls stay text")
	wide := []byte{0xff, 0xfe}
	for _, unit := range utf16.Encode([]rune(text)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	want := moltOK(t, "credential", "verify", "--skip-revocation", tempFile(t, "c.json", text))
	for _, saved := range []string{"\ufeff" + text, string(wide), strings.ReplaceAll(text, "\n", "\r\n\r\n")} {
		assert.Equal(t, outcome{stdout: want}, moltWithInput(t, saved, "credential", "verify", "--skip-revocation", "-"))
	}
}

func TestCredentialVerifyChain(t *testing.T) {
	principal, agent := newDIDOwner(t, "--method", "key"), newDIDOwner(t, "--method", "key")
	root, child := principal.authorize(t, agent.did), agent.authorize(t, "did:a:b", "--data-integrity")
	verify := func(action string, files ...string) []string {
		return slices.Concat(strings.Fields("credential verify-chain --skip-revocation --agent did:a:b --vertical moltrust/travel"),
			[]string{"--principal", principal.did, "--action", action}, files)
	}
	assert.Contains(t, moltOK(t, verify("transact", root, child)...), "the chain leads from the principal to the agent")
	assert.Equal(t, "not_authorized", refusalOf(t, verify("publish", root, child)...))
	assert.Equal(t, "not_authorized", refusalOf(t, verify("transact", child)...))
	limited := agent.authorize(t, "did:a:b", "--envelope", envelopeBetween(t, agent.did, "did:a:b"))
	assert.Equal(t, "not_authorized", refusalOf(t, verify("transact", root, limited)...))
	assert.Contains(t, moltOK(t, verify("transact", root, limited, "--ignore-envelopes")...), "its authorization envelope")
	assert.Equal(t, "malformed", refusalOf(t, verify("transact", root, agent.document)...))
}

func TestCredentialOtherKinds(t *testing.T) {
	issuer := newDIDOwner(t, "--method", "key")
	endorsement := moltOK(t, issuer.issueArgs("endorsement", "did:a:b", strings.Fields("--vertical a/b --weight 0.5 --evidence 550e8400-e29b-41d4-a716-446655440000")...)...)
	assert.Contains(t, moltWithInput(t, endorsement, "credential", "verify", "--skip-revocation", "-").stdout, "endorses did:a:b in a/b with weight 0.5")

	identity := tempFile(t, "id.json", moltOK(t, issuer.issueArgs("identity", "did:a:b", strings.Fields(
		"--provider-name Example --jurisdiction CH --verified-at 1700000000 --at 1700000000 --status-list https://r.example/list --status-index 0")...)...))
	verify := []string{"credential", "verify", "--skip-revocation", "--at", "1700000000", identity}
	assert.Equal(t, "signature", refusalOf(t, verify...))
	assert.Contains(t, moltOK(t, append(verify, "--provider", issuer.did)...), "accredited provider")
}

func TestCredentialIssueRefuses(t *testing.T) {
	issuer := newDIDOwner(t)
	for want, args := range map[string][]string{
		"more than 365 days":  issuer.authorizeArgs("did:a:b", "--valid-for", "99999999999d"),
		"positive duration":   issuer.authorizeArgs("did:a:b", "--valid-for", "-1h"),
		"is not a DID":        issuer.authorizeArgs("agent"),
		"--issuer":            issuer.authorizeArgs("did:a:b", "--issuer", "me"),
		"not a JSON object":   issuer.authorizeArgs("did:a:b", "--constraints", tempFile(t, "c.json", "")),
		"--envelope is empty": issuer.authorizeArgs("did:a:b", "--envelope", ""),
		"status-index":        issuer.authorizeArgs("did:a:b", "--status-list", "https://r.example"),
		"with --evidence":     issuer.issueArgs("endorsement", "did:a:b", "--vertical", "a/b"),
		"not a UUID":          issuer.issueArgs("endorsement", "did:a:b", "--vertical", "a/b", "--evidence", "7"),
	} {
		got := molt(t, args...)
		assert.NotZero(t, got.status, want)
		assert.Empty(t, got.stdout)
		assert.Contains(t, got.stderr, want)
	}
}

func TestCredentialIssueChecksTheSubject(t *testing.T) {
	issuer, subject := newDIDOwner(t), newDIDOwner(t)
	moltOK(t, issuer.authorizeArgs(subject.did, "--document", subject.document)...)
	for _, args := range [][]string{
		issuer.authorizeArgs(subject.did, "--check-subject", "--offline"),
		issuer.authorizeArgs(subject.did+"0", "--document", subject.document),
	} {
		got := molt(t, args...)
		assert.Equal(t, 1, got.status)
		assert.Empty(t, got.stdout)
		assert.Contains(t, got.stderr, "credentialSubject.id")
		assert.Contains(t, got.stderr, "give its document with --document")
	}
}

func TestCredentialVerifyAsksARegistry(t *testing.T) {
	principal, mux := newDIDOwner(t), http.NewServeMux()
	mux.HandleFunc("/identity/resolve/"+principal.did, func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, principal.document) })
	mux.HandleFunc("/{place}/{id}", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"credentialId":%q,"revoked":%t}`, r.PathValue("id"), r.PathValue("place") == "withdrawn")
	})
	server := httptest.NewServer(mux)
	defer server.Close()
	assert.JSONEq(t, moltOK(t, "did", "new", principal.key), moltOK(t, "did", "resolve", principal.did, "--registry-url", server.URL))

	verify := []string{"credential", "verify", "--check-revocation", "--registry-url", server.URL}
	assert.Contains(t, moltOK(t, append(verify, principal.authorize(t, "did:a:b"))...), "not revoked")
	withdrawn := principal.authorize(t, "did:a:b", "--revocation-endpoint", server.URL+"/withdrawn/{id}")
	assert.Equal(t, "unreachable", refusalOf(t, append(verify, withdrawn)...))
	assert.Equal(t, "revoked", refusalOf(t, append(verify, withdrawn, "--allow-network", "127.0.0.1")...))
}

func TestCredentialVerifyHosted(t *testing.T) {
	document := tempFile(t, "did.json", `{"id":"did:web:moltrust.ch","assertionMethod":[{"id":"#moltguard-key-1","type":"JsonWebKey2020",
		"publicKeyJwk":{"kty":"OKP","crv":"Ed25519","x":"wP2bZU8N6aWSjYBXVSD7x3IUgdl3VdGWi1j2lcg1r38"}}]}`)
	verify := []string{
		"credential", "verify", "--offline", "--skip-revocation", "--document", document, "--at", "2026-03-10T00:00:00Z",
		testenv.Data(t, "public/moltrust-live/moltguard-trust-proof.json"),
	}
	assert.Equal(t, "malformed", refusalOf(t, verify...))
	assert.Contains(t, moltOK(t, append(verify, "--hosted", "did:web:moltrust.ch")...), "moltguard form")
	assert.Equal(t, "signature", refusalOf(t, append(verify, "--hosted", "did:web:other.example")...))
}

func TestDIDRotate(t *testing.T) {
	old, next := newDIDOwner(t, "--id", "did:web:a.example", "--controller", "did:a:b"), newDIDOwner(t)
	rotated := tempFile(t, "did.json", moltOK(t, "did", "rotate", old.document, next.key))
	verify := []string{"credential", "verify", "--offline", "--skip-revocation", "--document", rotated}
	assert.Equal(t, "signature", refusalOf(t, append(verify, old.authorize(t, "did:a:b"))...))
	moltOK(t, append(verify, next.authorize(t, "did:a:b", "--issuer", old.did+"#keys-2"))...)
	assert.Contains(t, molt(t, "did", "rotate", rotated, old.key).stderr, "used before")

	for _, flags := range []string{"--method web", "--id did:key:z6Mk", "--method key --controller did:a:b"} {
		assert.Equal(t, 2, molt(t, append([]string{"did", "new", old.key}, strings.Fields(flags)...)...).status, flags)
	}
	assert.Contains(t, molt(t, "did", "resolve", next.did).stderr, "--registry-url")
	assert.Contains(t, molt(t, "did", "id", tempFile(t, "bad.json", "{}")).stderr, "bad.json: malformed: id: is missing")
}

// An unset shell variable must not switch a check off, or change who signs.
func TestCredentialFlagsRefuseEmptyValues(t *testing.T) {
	issuer := newDIDOwner(t, "--method", "key")
	verify := []string{"credential", "verify", issuer.authorize(t, "did:a:b"), "--check-revocation"}
	for _, args := range [][]string{
		slices.Concat(verify, []string{"--registry-url", ""}),
		issuer.authorizeArgs("did:a:b", "--revocation-endpoint", ""),
		issuer.authorizeArgs("did:a:b", "--status-index", "0", "--status-list", ""),
		issuer.authorizeArgs("did:a:b", "--issuer", ""),
		issuer.authorizeArgs("did:a:b", "--id", ""),
		{"did", "new", issuer.key, "--id", ""},
	} {
		got := molt(t, args...)
		assert.Equal(t, 2, got.status, args)
		assert.Contains(t, got.stderr, args[len(args)-2]+" is empty")
	}
}

func TestHostedNeedsRevocationSkippedInSoManyWords(t *testing.T) {
	issuer := newDIDOwner(t, "--method", "key")
	verify := []string{"credential", "verify", issuer.authorize(t, "did:a:b", "--data-integrity"), "--hosted", issuer.did}
	got := molt(t, verify...)
	assert.Equal(t, 2, got.status)
	assert.Contains(t, got.stderr, "--skip-revocation")
	moltOK(t, append(verify, "--skip-revocation")...)
}
