package keyfile_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/internal/edkey/keyfile"
	"github.com/molt-go/molt/internal/testenv"
)

var (
	std64 = base64.StdEncoding.EncodeToString
	url64 = base64.RawURLEncoding.EncodeToString
)

// base58 divides byte by byte, so that it shares nothing with the decoder.
func base58(data []byte) string {
	const alphabet = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
	number := bytes.Clone(bytes.TrimLeft(data, "\x00"))
	zeros, text := strings.Repeat("1", len(data)-len(number)), ""
	for len(number) > 0 {
		rest := 0
		for i, b := range number {
			rest = rest<<8 + int(b)
			number[i], rest = byte(rest/58), rest%58
		}
		number, text = bytes.TrimLeft(number, "\x00"), alphabet[rest:rest+1]+text
	}
	return zeros + text
}

func numbered(n int) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(strconv.Itoa(n)))
	return ed25519.NewKeyFromSeed(seed[:])
}

func file(t testing.TB, name string) string {
	data, err := os.ReadFile(filepath.Join("testdata", name))
	require.NoError(t, err)
	return string(data)
}

func asPEM(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func asArray(data []byte) string { return strings.ReplaceAll(fmt.Sprintf("%d", data), " ", ",") }

func asJWK(seed, public []byte) string {
	return fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","kid":"a","d":%q,"x":%q}`, url64(seed), url64(public))
}

func asPKCS8(seed []byte) []byte {
	der, _ := x509.MarshalPKCS8PrivateKey(ed25519.NewKeyFromSeed(seed))
	return der
}

// asPKCS8v2 adds the public key, as RFC 8410 shows it.
func asPKCS8v2(seed, public []byte) string {
	return "\x30\x51\x02\x01\x01" + string(asPKCS8(seed)[5:]) + "\x81\x21\x00" + string(public)
}

func privateTexts(key ed25519.PrivateKey) map[string]string {
	seed, public := key.Seed(), key[32:]
	block, jwk := asPEM("PRIVATE KEY", asPKCS8(seed)), asJWK(seed, public)
	return map[string]string{
		"PEM":                    block,
		"PEM with backslash-n":   strings.ReplaceAll(block, "\n", `\n`),
		"PEM escaped twice":      strings.ReplaceAll(block, "\n", `\\r\\n`),
		"PEM with spaces":        strings.ReplaceAll(block, "\n", " "),
		"PEM with no line ends":  strings.ReplaceAll(block, "\n", ""),
		"PEM in quotes":          `"` + block + `"`,
		"PEM in a .env file":     "# the agent\nexport KEY=" + strconv.Quote(block),
		"PEM as PHP's JSON":      strings.ReplaceAll(strconv.Quote(block), "/", `\/`),
		"PEM in base64":          std64([]byte(block))[:76] + "\n" + std64([]byte(block))[76:],
		"DER in base64":          std64(asPKCS8(seed)),
		"DER in base64url":       url64(asPKCS8(seed)),
		"DER in hex":             hex.EncodeToString(asPKCS8(seed)),
		"JWK":                    jwk,
		"JWK in a .env file":     "KEY='" + jwk + "'",
		"JWK as a string":        strconv.Quote(jwk),
		"JWK in Markdown":        "```json\n// the agent\n" + jwk + "\n```",
		"PEM as a C string":      block + "\x00",
		"JWK set":                `{"keys":[` + jwk + `]}`,
		"Solana's array":         asArray(key),
		"pair in base58":         base58(key),
		"pair in base64":         std64(key),
		"pair in base64url":      url64(key),
		"pair in hex":            hex.EncodeToString(key),
		"multibase":              "z" + base58(append([]byte{0x80, 0x26}, seed...)),
		"seed in hex":            "seed: 0x" + strings.ToUpper(hex.EncodeToString(seed)),
		"seed in base64":         "KEY=seed:" + std64(seed),
		"seed in base58 after z": "seed:z" + base58(seed),
		"seed as an array":       "seed:" + asArray(seed),
	}
}

func publicTexts(public []byte) map[string]string {
	multibase := "z" + base58(append([]byte{0xed, 1}, public...))
	blob := "\x00\x00\x00\x0bssh-ed25519\x00\x00\x00\x20" + string(public)
	return map[string]string{
		"ours":      edkey.Text(public),
		"PEM":       asPEM("PUBLIC KEY", []byte(edkey.SPKIPrefix+string(public))),
		"JWK":       fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","x":%q}`, url64(public)),
		"OpenSSH":   "ssh-ed25519 " + std64([]byte(blob)) + " zoë@a.example",
		"multibase": multibase,
		"did:key":   "did:key:" + multibase + "#" + multibase,
		"hex":       "public:" + hex.EncodeToString(public),
		"base64":    "public:" + std64(public),
	}
}

// The forms are told apart by their content, so each is tried with many keys.
func TestEveryFormOfManyKeys(t *testing.T) {
	for n := range 150 {
		key := numbered(n)
		seed, public := key.Seed(), ed25519.PublicKey(key[32:])
		private := privateTexts(key)
		maps.Copy(private, map[string]string{
			"DER": string(asPKCS8(seed)), "DER v2": asPKCS8v2(seed, public), "pair": string(key), "seed": "seed:" + string(seed),
		})
		for name, text := range private {
			got, err := keyfile.Parse([]byte(text))
			require.NoError(t, err, "%s of key %d", name, n)
			require.Equal(t, keyfile.Key{Public: public, Private: key}, got, name)
		}
		texts := publicTexts(public)
		maps.Copy(texts, map[string]string{"DER": edkey.SPKIPrefix + string(public), "raw": "public:" + string(public)})
		for name, text := range texts {
			got, err := keyfile.Parse([]byte(text))
			require.NoError(t, err, "%s of key %d", name, n)
			require.Equal(t, keyfile.Key{Public: public}, got, name)
		}
		for _, text := range []string{string(seed), hex.EncodeToString(seed), std64(seed), url64(seed), base58(seed), asArray(seed)} {
			_, err := keyfile.Parse([]byte(text))
			require.ErrorIs(t, err, keyfile.ErrBare, "key %d", n)
		}
	}
}

func TestTextAsEditorsSaveIt(t *testing.T) {
	key := numbered(0)
	for _, texts := range []map[string]string{privateTexts(key), publicTexts(key[32:])} {
		for name, text := range texts {
			for form, data := range testenv.SavedForms(text + "\n") {
				got, err := keyfile.Parse(data)
				require.NoError(t, err, "%s, %s", name, form)
				assert.Equal(t, key.Public(), got.Public)
			}
		}
	}
}

func TestRawBytesAreNotDecodedAsText(t *testing.T) {
	for _, start := range []string{"\xff\xfe", "\xfe\xff", "\xef\xbb\xbf", "a\x00", "\x00a", "\x30\x1e", "{", "\n"} {
		seed := numbered(1).Seed()
		copy(seed, start)
		key := ed25519.NewKeyFromSeed(seed)
		for _, data := range []string{"seed:" + string(seed), string(key)} {
			got, err := keyfile.Parse([]byte(data))
			require.NoError(t, err, "%q", start)
			assert.Equal(t, key, got.Private)
		}
	}
}

func TestBase58IsNotTakenForBase64(t *testing.T) {
	ambiguous := 0
	for n := range 1000 {
		public := numbered(n)[32:]
		for text, mended := range map[string]string{url64(public): url64(public) + "=", base58(public): "z" + base58(public)} {
			got, err := keyfile.Parse([]byte("public:" + text))
			if err != nil {
				require.ErrorContains(t, err, "reads as base64 and as base58")
				ambiguous++
				got, err = keyfile.Parse([]byte("public:" + mended))
			}
			require.NoError(t, err)
			require.EqualValues(t, public, got.Public)
		}
	}
	assert.NotZero(t, ambiguous)
}

func TestFilesOfOtherPrograms(t *testing.T) {
	for public, privates := range map[string][]string{
		"openssl.pub": {"openssl.pem", "openssl.der", "openssl.txt", "node.jwk"},
		"openssh.pub": {"openssh"},
	} {
		want, err := keyfile.Parse([]byte(file(t, public)))
		require.NoError(t, err)
		assert.Nil(t, want.Private)
		for _, name := range privates {
			got, err := keyfile.Parse([]byte(file(t, name)))
			require.NoError(t, err, name)
			assert.True(t, ed25519.Verify(want.Public, nil, ed25519.Sign(got.Private, nil)), name)
		}
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	key, other := numbered(0), numbered(1)
	seed, public := key.Seed(), key[32:]
	mixed := append(key.Seed(), other[32:]...)
	private, publics := privateTexts(key), publicTexts(public)
	for want, texts := range map[string][]string{
		"encrypted":       {file(t, "encrypted.pem"), file(t, "encrypted.der"), file(t, "openssh-encrypted"), `{"ciphertext":"a"}`},
		"an RSA key":      {file(t, "rsa.pem"), file(t, "rsa.der"), file(t, "rsa.pub"), `{"kty":"RSA"}`},
		"an ECDSA key":    {file(t, "ecparam.pem"), file(t, "sec1.der")},
		"a secp256k1 key": {file(t, "secp256k1.pem"), "did:key:z" + base58(append([]byte{0xe7, 1, 2}, public...))},
		"a P-256 key":     {file(t, "openssh-p256"), file(t, "openssh-p256.pub"), `{"kty":"EC","crv":"P-256"}`},
		"an X25519 key":   {file(t, "x25519.pem"), strings.Replace(private["JWK"], "Ed25519", "X25519", 1)},
		"X.509":           {file(t, "certificate.der"), asPEM("CERTIFICATE", []byte(file(t, "certificate.der")))},
		`are not "OKP"`:   {`{"kty":"OKP"}`, `{"kty":"okp","crv":"Ed25519"}`},
		"RFC 4716":        {file(t, "rfc4716.pub")},
		"PuTTY":           {"PuTTY-User-Key-File-3: ssh-ed25519\n"},
		"MoltSIM":         {`{"molt_number":"a"}`},
		"DID document":    {`{"verificationMethod":[]}`},
		"only a did:key":  {"did:web:a.example"},
		"does not belong": {string(mixed), asArray(mixed), std64(mixed), base58(mixed), asJWK(seed, other[32:]), asPKCS8v2(seed, other[32:])},
		"more than one": {
			private["PEM"] + publics["PEM"], file(t, "openssh.pub") + publics["OpenSSH"], file(t, "openssl.der") + string(asPKCS8(seed)),
			private["JWK"] + "\n" + publics["JWK"], `{"keys":[{},{}]}`, publics["ours"] + "\n" + edkey.Text(other[32:]),
			private["DER in base64"] + "\n" + std64(asPKCS8(other.Seed())), asArray(key) + asArray(other),
		},
		"cut short":            {private["PEM"][:80], private["JWK"][:80], private["Solana's array"][:80], private["DER in base64"][:60], publics["OpenSSH"][:60], publics["did:key"][:40]},
		"from 0 to 255":        {"[256]", "[-1]", "[1.5]"},
		"is null":              {"[1,null]"},
		"not 63":               {asArray(key[:63])},
		"holds 31 bytes":       {hex.EncodeToString(seed[:31])},
		"33 bytes are neither": {string(seed) + "\n"},
		"repeated":             {`{"d":"",` + private["JWK"][1:]},
		"small order":          {edkey.Text(make([]byte, 32)), "public:" + string(make([]byte, 32))},
		"labelled both":        {"public:" + private["seed in hex"]},
		"it is empty":          {"", " \n", "# " + private["PEM with spaces"]},
		"larger than":          {strings.Repeat("a", 1<<20+1)},
	} {
		for i, text := range texts {
			_, err := keyfile.Parse([]byte(text))
			if assert.ErrorContains(t, err, want, i) {
				assertWithheld(t, err, text)
			}
		}
	}
}

// assertWithheld checks that an error has no stretch of the input that could be part of a key.
func assertWithheld(t *testing.T, err error, input string) {
	for _, word := range strings.Fields(err.Error()) {
		assert.False(t, len(word) > 20 && strings.Contains(input, word[2:18]), "%q repeats the input", word)
	}
}

// Whatever byte is changed, no other private key comes out of a form that states both halves.
func TestDamageIsNoticed(t *testing.T) {
	block, _ := pem.Decode([]byte(file(t, "openssh")))
	key := numbered(0)
	for _, form := range []struct {
		data []byte
		wrap func([]byte) string
	}{
		{block.Bytes, func(data []byte) string { return asPEM(block.Type, data) }},
		{[]byte(asPKCS8v2(key.Seed(), key[32:])), std64},
		{key, asArray},
	} {
		want, err := keyfile.Parse([]byte(form.wrap(form.data)))
		require.NoError(t, err)
		for i := range form.data {
			_, err := keyfile.Parse([]byte(form.wrap(form.data[:i])))
			require.Error(t, err, "cut at %d", i)
			changed := bytes.Clone(form.data)
			changed[i] ^= 4
			if got, err := keyfile.Parse([]byte(form.wrap(changed))); err == nil {
				require.Equal(t, want, got, "changed at %d", i)
			}
		}
	}
}

func TestALabelBeforeAFileName(t *testing.T) {
	t.Chdir(t.TempDir())
	key := numbered(0)
	require.NoError(t, os.WriteFile("raw", key.Seed(), 0o600))
	require.NoError(t, os.WriteFile("hex", testenv.SavedForms(hex.EncodeToString(key[32:]))["UTF-16LE"], 0o600))
	for path, want := range map[string]keyfile.Key{"seed:raw": {Public: []byte(key[32:]), Private: key}, "public:hex": {Public: []byte(key[32:])}} {
		assert.True(t, keyfile.Exists(path))
		data, err := keyfile.Read(path)
		require.NoError(t, err)
		got, err := keyfile.Parse(data)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
	assert.Equal(t, "raw", keyfile.Path("seed:raw"))
	_, err := keyfile.Read("seed:absent")
	require.ErrorIs(t, err, fs.ErrNotExist)
	assert.ErrorContains(t, err, "open absent")
}

func TestAKeyInPlaceOfAFileNameIsNotRepeated(t *testing.T) {
	key := numbered(0)
	texts := privateTexts(key)
	maps.Copy(texts, map[string]string{"OpenSSH": file(t, "openssh"), "RSA": file(t, "rsa.pem"), "bare": std64(key.Seed())})
	maps.Copy(texts, map[string]string{
		"hex cut short":       hex.EncodeToString(key.Seed())[1:],
		"hex and a line end":  hex.EncodeToString(key.Seed())[1:] + "\r",
		"hex from a list":     hex.EncodeToString(key.Seed()) + ",",
		"base64 cut short":    "XEWQrcmsEQRnyxaJftbqhCYXuAtjiSGtTA1lwIsSIg=",
		"base58 cut short":    "44Pp7zfVqTkX2mBh9wRcYs5LdNe3GuJa8HtK6oWyEi",
		"pair with a slash":   "/" + std64(key)[1:85],
		"pair cut short":      std64(key)[:85],
		"multibase cut short": "z3u2en7t5LR2WtQH5PfFqMqwVHBeXouLzo6haApm8XHqvjx",
		"ECDSA in base64":     std64([]byte(file(t, "sec1.der"))),
	})
	for name, text := range texts {
		assert.True(t, keyfile.Pasted(text), name)
		_, err := keyfile.Read(text)
		require.ErrorContains(t, err, "in place of a file name", name)
		assertWithheld(t, err, text)
	}
	for _, text := range []string{"", "agent.key", edkey.Text(key[32:]), "testdata/" + strings.Repeat("A", 34),
		"0x" + strings.Repeat("ab", 20), strings.Repeat("/no/such/folder", 8), "schlüssel-für-den-agenten1.pub",
		"0x" + strings.Repeat("aB", 20), "5B0E7C1A-8F43-4D2E-9A67-3C1D2E4F5A60",
		"/Users/Alice/Documents/Keys/Production/Agent", filepath.Join(t.TempDir(), strings.Repeat("noSuch/Folder", 6))} {
		assert.False(t, keyfile.Pasted(text), text)
	}
	_, err := keyfile.Read(strings.Repeat("ab", 32))
	assert.ErrorIs(t, err, fs.ErrNotExist, "a file may be named after a hash")
}

func TestTextOf32BytesIsNoRawKey(t *testing.T) {
	_, err := keyfile.Parse([]byte("seed:schlüssel-für-den-agenten1.key"))
	assert.ErrorIs(t, err, keyfile.ErrUnknownForm)
}

func FuzzParse(f *testing.F) {
	key := numbered(0)
	for _, texts := range []map[string]string{privateTexts(key), publicTexts(key[32:])} {
		for _, text := range texts {
			f.Add([]byte(text))
		}
	}
	for _, name := range []string{"openssh", "openssl.der", "encrypted.der", "sec1.der"} {
		f.Add([]byte(file(f, name)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		got, err := keyfile.Parse(data)
		if err != nil {
			require.Zero(t, got)
			require.Less(t, len(err.Error()), 200)
			return
		}
		require.NoError(t, edkey.Check(got.Public))
		if got.Private != nil {
			require.Equal(t, got.Public, ed25519.NewKeyFromSeed(got.Private.Seed()).Public())
		}
	})
}
