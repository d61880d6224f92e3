package main

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/did"
)

// A keyInForms is one key as other programs write it.
type keyInForms struct {
	pair                         ed25519.PrivateKey
	public, der, jwk, array, hex string
}

func newKeyInForms(t *testing.T) keyInForms {
	pair := ed25519.NewKeyFromSeed([]byte("\x9d\x61\xb1\x9d\xef\xfd\x5a\x60 a seed that is for tests"[:ed25519.SeedSize]))
	der, err := x509.MarshalPKCS8PrivateKey(pair)
	require.NoError(t, err)
	encode := base64.RawURLEncoding.EncodeToString
	return keyInForms{
		pair:   pair,
		public: edkey.Text(pair[32:]),
		der:    string(der),
		jwk:    fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","d":%q,"x":%q}`, encode(pair.Seed()), encode(pair[32:])),
		array:  strings.ReplaceAll(fmt.Sprintf("%d", []byte(pair)), " ", ","),
		hex:    hex.EncodeToString(pair.Seed()),
	}
}

func TestEveryVerbReadsTheSameKeyFiles(t *testing.T) {
	k := newKeyInForms(t)
	id, err := did.Derive(k.pair.Public().(ed25519.PublicKey))
	require.NoError(t, err)
	for _, path := range []string{
		tempFile(t, "der", k.der), tempFile(t, "jwk", k.jwk), tempFile(t, "array", k.array), tempFile(t, "pair", string(k.pair)),
		"seed:" + tempFile(t, "raw", string(k.pair.Seed())), "seed:" + tempFile(t, "hex", k.hex),
	} {
		assert.Equal(t, k.public+"\n", moltOK(t, "key", "public", path))
		assert.Contains(t, moltOK(t, "key", "proof", path, "--carrier", "carrier.example", "--nation", "ACME"), k.public)
		assert.Contains(t, moltOK(t, "cert", "delegation", "--key", path, "--nation", "ACME", "--carrier", "a.example", "--carrier-key", path), k.public)
		assert.Contains(t, moltOK(t, "did", "new", path), id)
	}
	assert.Equal(t, k.public+"\n", moltWithInput(t, k.der, "key", "public", "-").stdout)
}

func TestAPublicKeyThatOneVerbPrintsIsAnArgumentOfTheOthers(t *testing.T) {
	t.Chdir(t.TempDir())
	printed := moltOK(t, "key", "new", "key")
	require.NoError(t, os.WriteFile("public", []byte(printed), 0o600))
	asDID := strings.TrimSpace(moltWithInput(t, moltOK(t, "did", "new", "--method", "key", "public"), "did", "id", "-").stdout)
	key, err := publicKey("key")
	require.NoError(t, err)
	inHex := hex.EncodeToString(key.Ed25519()) // as "registry keys" lists it
	number := strings.TrimSpace(moltOK(t, "number", "derive", "--nation", "ACME", "key"))
	for _, arg := range []string{printed, "public", asDID, strings.TrimPrefix(asDID, "did:key:"), "public:" + inHex} {
		assert.Equal(t, printed, moltOK(t, "key", "public", arg))
		assert.Contains(t, moltOK(t, "number", "check", number, arg), "belongs to the key")
	}
	assert.Contains(t, moltOK(t, "number", "check", number, inHex), "belongs to the key")
	assert.Contains(t, molt(t, "key", "public", "absent.pem").stderr, "open absent.pem")
}

func TestBareBytesAreNeverPublished(t *testing.T) {
	k := newKeyInForms(t)
	for _, arg := range []string{k.hex, tempFile(t, "hex", k.hex), tempFile(t, "raw", string(k.pair.Seed()))} {
		for _, verb := range []string{"key public", "did new", "number derive --nation ACME", "cert root --issuer a.example --key"} {
			got := molt(t, append(strings.Fields(verb), arg)...)
			assert.Empty(t, got.stdout)
			assert.Contains(t, got.stderr, `say which, with "seed:" or "public:"`)
		}
	}
}

func TestASeedIsNotRepeatedAsAPublicKey(t *testing.T) {
	// About half of all seeds pass for a public key, and so does this.
	seed := moltprotocol.GenerateKey().PublicKey().Ed25519()
	got := molt(t, "carrier", "withdraw-key", "--dir", newCarrierDir(t), fmt.Sprintf("%x", []byte(seed)))
	assert.Contains(t, got.stderr, "never had the key")
	assert.NotContains(t, got.stderr, base64.RawURLEncoding.EncodeToString(seed))
}

func TestNoFormOfAPastedKeyIsRepeated(t *testing.T) {
	k := newKeyInForms(t)
	seed, pair := base64.RawURLEncoding.EncodeToString(k.pair.Seed()), base64.StdEncoding.EncodeToString(k.pair)
	colons := strings.ReplaceAll(fmt.Sprintf("% x", k.pair.Seed()), " ", ":")
	for pasted, part := range map[string]string{
		k.jwk: seed[:12], k.array: k.array[1:20], k.hex: k.hex[:12], "seed:" + k.hex: k.hex[:12], seed: seed[:12], pair: pair[:12],
		colons: colons[:12], "-" + seed[1:]: seed[2:14],
		"-----BEGIN OPENSSH PRIVATE KEY-----\nb3BlbnNzaC1rZXktdjEA\n" + pair: pair[:12],
	} {
		for _, verb := range []string{
			"KEY", "key public KEY", "key public -- KEY", "key proof --carrier a.example -- KEY", "sim inspect -- KEY", "did resolve -- KEY",
			"chain verify --at=KEY", "cert carrier --issuer a.example --carrier a.example --carrier-key a --key KEY", "number check -- KEY",
		} {
			args := strings.Fields(verb)
			args[len(args)-1] = strings.Replace(args[len(args)-1], "KEY", pasted, 1)
			got := molt(t, args...)
			assert.NotZero(t, got.status, verb)
			assert.NotContains(t, strings.ToLower(got.stdout+got.stderr), strings.ToLower(part), verb)
		}
	}
}
