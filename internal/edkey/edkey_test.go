package edkey

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"io"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// Each listed encoding really is weak: a constant signature passes under it.
func TestSmallOrderKeysAreRefused(t *testing.T) {
	constant := make([]byte, ed25519.SignatureSize)
	constant[0] = 1
	require.Len(t, smallOrder, 7)
	for y := range smallOrder {
		for _, sign := range []byte{0, 0x80} {
			y[31] |= sign
			passes := false
			for message := range 256 {
				passes = passes || ed25519.Verify(y[:], []byte{byte(message)}, constant)
			}
			assert.True(t, passes, "%x", y)
			assert.ErrorContains(t, Check(y[:]), "small order")
		}
	}
}

type remote struct {
	public    crypto.PublicKey
	signature []byte
	err       error
}

func (r remote) Public() crypto.PublicKey { return r.public }

func (r remote) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) { return r.signature, r.err }

func TestSign(t *testing.T) {
	public, private, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	signature, err := Sign(private, []byte("m"))
	require.NoError(t, err)
	assert.True(t, ed25519.Verify(public, []byte("m"), signature))

	other, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	for _, c := range []struct {
		signer crypto.Signer
		want   string
	}{
		{nil, "no signing key"},
		{(*remote)(nil), "no signing key"},
		{remote{}, "no signing key"},
		{ed25519.PrivateKey(nil), "64 bytes, not 0"},
		{remote{public: public[:31]}, "32 bytes, not 31"},
		{other, "not Ed25519"},
		{remote{public: public, err: errors.New("vault sealed")}, "vault sealed"},
		{remote{public: public, signature: []byte{1}}, "returned 1 bytes"},
	} {
		_, err := Sign(c.signer, nil)
		assert.ErrorContains(t, err, c.want)
	}
}

func TestTextHasOneSpelling(t *testing.T) {
	key := make([]byte, ed25519.PublicKeySize)
	text := Text(key)
	der := make([]byte, len(SPKIPrefix)+len(key))
	require.NoError(t, DecodeExact(der, text))
	assert.Equal(t, append([]byte(SPKIPrefix), key...), der)
	for _, other := range []string{text + "=", text[:58] + "B", text[:55] + "\n\n\n\n", "+" + text[1:], ""} {
		assert.Error(t, DecodeExact(der, other), other)
	}
}
