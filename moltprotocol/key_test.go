package moltprotocol_test

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	privateText = "MC4CAQAwBQYDK2VwBCIEIBHqD0JNBS2zHlbLHPYBywx6e7tRJjByOiAhP5k6NO3F"
	publicText  = "MCowBQYDK2VwAyEAxpG9r4x8zEdiCPvzPX4iT8eRBqM-KmDg9nEAFiUs1qw"
)

func fixedKey(t testing.TB) moltprotocol.PrivateKey {
	key, err := moltprotocol.ParsePrivateKey([]byte(privateText))
	require.NoError(t, err)
	return key
}

func asPEM(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func TestKeyFiles(t *testing.T) {
	key, dir := fixedKey(t), t.TempDir()
	assert.Equal(t, privateText, key.Reveal())
	assert.Equal(t, publicText, key.PublicKey().String())

	path := filepath.Join(dir, "key.pem")
	require.NoError(t, key.Save(path))
	require.ErrorIs(t, moltprotocol.GenerateKey().Save(path), fs.ErrExist)
	saved, err := os.ReadFile(path)
	require.NoError(t, err)
	spki, err := x509.MarshalPKIXPublicKey(key.Public())
	require.NoError(t, err)

	for text, private := range map[string]bool{string(saved): true, privateText + "\n": true, asPEM("PUBLIC KEY", spki): false, publicText: false} {
		for form, data := range testenv.SavedForms(text) {
			require.NoError(t, os.WriteFile(path, data, 0o600))
			public, err := moltprotocol.LoadPublicKey(path)
			require.NoError(t, err, form)
			assert.Equal(t, key.PublicKey(), public)

			if loaded, err := moltprotocol.LoadPrivateKey(path); private {
				require.NoError(t, err, form)
				assert.Equal(t, privateText, loaded.Reveal())
			} else {
				assert.ErrorContains(t, err, "this is a public key")
			}
		}
	}
}

func TestBadPrivateKeys(t *testing.T) {
	other, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	der, err := x509.MarshalPKCS8PrivateKey(other)
	require.NoError(t, err)
	for text, want := range map[string]string{
		"":                                  "want PEM",
		privateText + "!":                   "want PEM",
		privateText + "\xff":                "UTF-8",
		privateText[:60]:                    "not an Ed25519 key",
		asPEM("PRIVATE KEY", der):           "not an Ed25519 key",
		asPEM("ENCRYPTED PRIVATE KEY", der): "unencrypted",
		strings.Repeat(asPEM("PRIVATE KEY", der), 2):  "more than one",
		"-----BEGIN PRIVATE KEY-----\n" + privateText: "damaged",
	} {
		_, err := moltprotocol.ParsePrivateKey([]byte(text))
		require.ErrorIs(t, err, moltprotocol.ErrMalformed)
		assert.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), privateText[24:40])
	}
	_, err = moltprotocol.LoadPrivateKey(privateText)
	assert.NotContains(t, err.Error(), privateText[24:40])
	_, err = moltprotocol.LoadPublicKey(filepath.Join(t.TempDir(), "none"))
	require.ErrorIs(t, err, fs.ErrNotExist)
	_, err = moltprotocol.NewPrivateKey(make([]byte, 32))
	require.ErrorIs(t, err, moltprotocol.ErrMalformed)
}

func TestBadPublicKeys(t *testing.T) {
	identity := append([]byte{1}, make([]byte, 31)...)
	for _, text := range []string{"", publicText + "=", publicText[:58] + "x", "N" + publicText[1:], privateText, edkey.Text(identity)} {
		_, err := moltprotocol.ParsePublicKey(text)
		assert.ErrorIs(t, err, moltprotocol.ErrMalformed, text)
	}
}

// The zero PublicKey is a point of small order, under which this signature fits one message in four.
func TestZeroKeysDoNothing(t *testing.T) {
	signature := append([]byte{1}, make([]byte, 63)...)
	for message := range 64 {
		assert.False(t, moltprotocol.PublicKey{}.Verify([]byte{byte(message)}, signature))
	}
	var key moltprotocol.PrivateKey
	_, err := key.Sign(nil, nil, nil)
	require.ErrorIs(t, err, moltprotocol.ErrNoKey)
	require.ErrorIs(t, key.Save(filepath.Join(t.TempDir(), "key")), moltprotocol.ErrNoKey)
	assert.Nil(t, key.PublicKey().Ed25519())
	assert.Empty(t, key.Reveal()+key.PublicKey().String())
}

func TestAPrivateKeyNeverShows(t *testing.T) {
	key := fixedKey(t)
	holder := struct{ Shown, hidden moltprotocol.PrivateKey }{key, key}
	var out strings.Builder
	for _, v := range []any{key, &key, holder, &holder} {
		fmt.Fprintf(&out, "%v %+v %#v %s %x %d %q", v, v, v, v, v, v, v)
		require.NoError(t, json.NewEncoder(&out).Encode(v))
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "key", v)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "key", v)
	}
	der, err := base64.RawURLEncoding.DecodeString(privateText)
	require.NoError(t, err)
	seed := der[len(der)-ed25519.SeedSize:]
	for _, secret := range []string{privateText[24:40], fmt.Sprintf("%x", seed), strings.Trim(fmt.Sprintf("%d", seed[:8]), "[]"), string(seed)} {
		assert.NotContains(t, out.String(), secret)
	}
	assert.Contains(t, out.String(), publicText)
}

func TestKeysInJSON(t *testing.T) {
	var config struct {
		Private      moltprotocol.PrivateKey
		Public, None moltprotocol.PublicKey
	}
	require.NoError(t, json.Unmarshal([]byte(`{"Private":"`+privateText+`","Public":"`+publicText+`","None":""}`), &config))
	signature, err := config.Private.Sign(nil, []byte("m"), nil)
	require.NoError(t, err)
	assert.True(t, config.Public.Verify([]byte("m"), signature))
	assert.True(t, config.None.IsZero())
}

func FuzzParseKeys(f *testing.F) {
	f.Add(privateText)
	f.Add(publicText)
	f.Add("-----BEGIN PRIVATE KEY-----\n" + privateText + "\n-----END PRIVATE KEY-----")
	f.Fuzz(func(t *testing.T, text string) {
		if key, err := moltprotocol.ParsePublicKey(text); err == nil {
			require.Equal(t, text, key.String())
		}
		if key, err := moltprotocol.ParsePrivateKey([]byte(text)); err == nil {
			require.Len(t, key.Reveal(), len(privateText))
		}
	})
}
