package did_test

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
)

func unhex(t *testing.T, s string) []byte {
	t.Helper()
	data, err := hex.DecodeString(s)
	require.NoError(t, err)
	return data
}

func TestPublicMoltrustCases(t *testing.T) {
	var cases struct {
		Syntax, Derivation []struct {
			DID, Result string
			Key         string `json:"public_key_hex"`
		}
	}
	trusttest.DecodePublic(t, "did-moltrust/cases.json", &cases)
	require.Equal(t, 17, len(cases.Syntax)+len(cases.Derivation))
	for _, c := range cases.Syntax {
		assert.Equal(t, c.Result == "CONFORMS", did.CheckMoltrust(c.DID) == nil, c.DID)
	}
	for _, c := range cases.Derivation {
		id, err := did.Derive(unhex(t, c.Key))
		require.NoError(t, err)
		assert.Equal(t, c.Result == "CONFORMS", id == c.DID, c.DID)
	}
}

func TestPublicKeyCases(t *testing.T) {
	var cases map[string]struct {
		Seed        string
		DIDDocument json.RawMessage
	}
	trusttest.DecodePublic(t, "did-key/ed25519-x25519.json", &cases)
	require.Len(t, cases, 5)
	for id, c := range cases {
		key := ed25519.NewKeyFromSeed(unhex(t, c.Seed))
		pub := key.Public().(ed25519.PublicKey)
		derived, err := did.FromKey(pub)
		require.NoError(t, err)
		assert.Equal(t, id, derived)

		signer, err := did.NewSigner(key, id)
		require.NoError(t, err)
		theirs, err := did.ParseDocument(c.DIDDocument)
		require.NoError(t, err)
		for _, r := range []did.Resolver{did.KeyResolver{}, did.NewStatic(theirs)} {
			got, err := did.ResolveKey(t.Context(), r, signer.KeyID(), did.Assertion)
			require.NoError(t, err)
			assert.Equal(t, pub, got)
		}
	}
}

func TestRFC8032(t *testing.T) {
	var cases []struct {
		Name, Seed, Message, Signature string
		Key                            string `json:"public_key"`
	}
	trusttest.DecodePublic(t, "rfc8032/ed25519.json", &cases)
	require.Len(t, cases, 5)
	for _, c := range cases {
		signer, err := did.NewSigner(ed25519.NewKeyFromSeed(unhex(t, c.Seed)), "")
		require.NoError(t, err)
		sig, err := signer.Sign(nil, unhex(t, c.Message), crypto.Hash(0))
		require.NoError(t, err)
		assert.Equal(t, c.Signature, hex.EncodeToString(sig), c.Name)

		doc, err := did.ParseDocument(trusttest.Marshal(t, signer.Document()))
		require.NoError(t, err)
		pub, err := doc.Key("#keys-1", did.Assertion)
		require.NoError(t, err)
		assert.Equal(t, c.Key, hex.EncodeToString(pub))
	}
}

func TestCheck(t *testing.T) {
	for _, id := range []string{"did:moltrust:registry", "did:web:a.example%3A8443:b", "did:x1:A_b-c::d", "did:a:%2f"} {
		assert.NoError(t, did.Check(id))
	}
	for _, id := range []string{
		"", "did:", "did:a", "did:a:", "did::a", "DID:a:b", "did:A:b", "did:aAa:b", "did:a:b:", "did:a:b#k", "did:a:b/c", "did:a:b?c",
		"did:a:b c", "did:a:é", "did:a:%2", "did:a:%zz", "did:a:b\n", "did:a:" + strings.Repeat("b", 507),
	} {
		assert.ErrorIs(t, did.Check(id), moltrust.ErrMalformed, id)
	}
}

func TestWeakKeysAreRefused(t *testing.T) {
	signer := trusttest.Signer(t, "a")
	identity := append([]byte{1}, make([]byte, 31)...)
	for _, pub := range []ed25519.PublicKey{nil, make([]byte, 31), identity} {
		_, errDerive := did.Derive(pub)
		_, errKey := did.FromKey(pub)
		_, errDocument := did.NewDocument("did:a:b", pub)
		_, errRotate := signer.Document().Rotate(pub, trusttest.Start())
		_, errSign := signer.SignRotation(pub)
		for _, err := range []error{errDerive, errKey, errDocument, errRotate, errSign} {
			assert.ErrorIs(t, err, moltrust.ErrMalformed)
		}
		doc := signer.Document()
		doc.Keys[0].Public = pub
		_, err := doc.Key("#keys-1", did.Assertion)
		assert.ErrorIs(t, err, moltrust.ErrBadSignature)
	}
}

func TestNewSigner(t *testing.T) {
	assert.Equal(t, "did:web:a.example#keys-1", trusttest.SignerAs(t, "a", "did:web:a.example").KeyID())
	assert.Equal(t, "did:web:a.example", trusttest.SignerAs(t, "a", "did:web:a.example#k2").DID())
	other, err := did.FromKey(trusttest.Public("b"))
	require.NoError(t, err)
	for _, id := range []string{"a", "did:a:b#", "did:a:b#c d", "#keys-1", other} {
		_, err := did.NewSigner(trusttest.Key("a"), id)
		assert.ErrorIs(t, err, moltrust.ErrMalformed, id)
	}
	_, err = did.NewSigner(nil, "")
	assert.Error(t, err)

	signer, err := did.GenerateSigner()
	require.NoError(t, err)
	assert.NoError(t, did.CheckMoltrust(signer.DID()))
	for _, opts := range []crypto.SignerOpts{crypto.SHA512, &ed25519.Options{Context: "x"}} {
		_, err = signer.Sign(nil, nil, opts)
		assert.ErrorContains(t, err, "pure Ed25519")
	}
	for _, empty := range []*did.Signer{nil, {}} {
		_, err = empty.Respond(did.GenerateNonce())
		assert.ErrorContains(t, err, "no key")
		assert.Nil(t, empty.Document())
		assert.Empty(t, empty.Public())
	}
}

func TestSignerNeverShowsItsKey(t *testing.T) {
	signer, seed := trusttest.Signer(t, "a"), trusttest.Key("a").Seed()
	var shown bytes.Buffer
	for _, v := range []any{signer, *signer, struct{ s did.Signer }{*signer}} {
		for _, verb := range []string{"%v", "%+v", "%#v", "%x", "%d"} {
			fmt.Fprintf(&shown, verb, v)
		}
		slog.New(slog.NewTextHandler(&shown, nil)).Info("", "signer", v)
		shown.Write(trusttest.Marshal(t, v))
	}
	for _, form := range []string{hex.EncodeToString(seed), strings.Trim(fmt.Sprintf("%d", seed), "[]"), fmt.Sprintf("%#x, %#x, %#x", seed[0], seed[1], seed[2])} {
		assert.NotContains(t, shown.String(), form)
	}
}

func TestChallenge(t *testing.T) {
	agent, stranger := trusttest.Signer(t, "agent"), trusttest.Signer(t, "stranger")
	nonce := did.GenerateNonce()
	assert.Regexp(t, `^[0-9a-f]{32}$`, nonce)
	response, err := agent.Respond(nonce)
	require.NoError(t, err)
	verify := func(doc *did.Document, nonce string, r did.Response) error {
		id, err := did.VerifyResponse(t.Context(), did.NewStatic(doc, stranger.Document()), nonce, r)
		assert.Equal(t, err == nil, id == agent.DID())
		return err
	}
	require.NoError(t, verify(agent.Document(), nonce, response))

	next := did.GenerateNonce()
	trusttest.Refused(t, verify(agent.Document(), next, response), moltrust.ErrBadSignature, "nonce")
	trusttest.Refused(t, verify(agent.Document(), next, did.Response{DID: agent.DID(), Nonce: next, Signature: response.Signature}), moltrust.ErrBadSignature, "signature")
	trusttest.Refused(t, verify(nil, nonce, did.Response{DID: stranger.DID(), Nonce: nonce, Signature: response.Signature}), moltrust.ErrBadSignature, "signature")
	trusttest.Refused(t, verify(nil, nonce, response), moltrust.ErrUnresolvable, "did")
	trusttest.Refused(t, verify(nil, "", did.Response{}), moltrust.ErrMalformed, "nonce")
	trusttest.Refused(t, verify(nil, nonce, did.Response{}), moltrust.ErrMalformed, "did")
	trusttest.Refused(t, verify(nil, nonce, did.Response{DID: agent.DID(), Signature: "z11"}), moltrust.ErrMalformed, "signature")
	trusttest.Refused(t, verify(agent.Document().Deactivate(trusttest.Start()), nonce, response), moltrust.ErrBadSignature, "did")

	rotated, err := agent.Document().Rotate(trusttest.Public("next"), trusttest.Start())
	require.NoError(t, err)
	assertOnly := agent.Document()
	assertOnly.Keys[0].Purposes = []did.Purpose{did.Assertion}
	for _, doc := range []*did.Document{rotated, assertOnly} {
		trusttest.Refused(t, verify(doc, nonce, response), moltrust.ErrBadSignature, "signature")
	}
}

func TestAChallengerCannotGetAnythingElseSigned(t *testing.T) {
	for _, nonce := range []string{"f7a3c2d9", strings.Repeat("A", 32), strings.Repeat("a", 257), `{"type":"AuthorizationCredential","id":"x"}`} {
		_, err := trusttest.Signer(t, "agent").Respond(nonce)
		trusttest.Refused(t, err, moltrust.ErrMalformed, "nonce")
	}
}

func TestLoadSigner(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	require.NoError(t, os.WriteFile(path, trusttest.Key("a").Seed(), 0o600))
	signer, err := did.LoadSigner("seed:"+path, "did:web:a.example")
	require.NoError(t, err)
	assert.Equal(t, trusttest.SignerAs(t, "a", "did:web:a.example").Document(), signer.Document())

	for name, want := range map[string]string{path: "say which", "public:" + path: "cannot sign"} {
		_, err = did.LoadSigner(name, "")
		trusttest.Refused(t, err, moltrust.ErrMalformed, "")
		assert.ErrorContains(t, err, want)
	}
	_, err = did.LoadSigner(path+".absent", "")
	assert.ErrorIs(t, err, os.ErrNotExist)
}
