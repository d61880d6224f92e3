package moltprotocol_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
)

func cosigned(t testing.TB, keys ...moltprotocol.PrivateKey) http.Header {
	h := delivery(t, proven(), "body")
	for _, key := range keys {
		require.NoError(t, moltprotocol.CosignDelivery(h, target, []byte("body"), key))
	}
	return h
}

func verifyWith(t testing.TB, key moltprotocol.PrivateKey, h http.Header, body string) (moltprotocol.Identity, error) {
	to := receiver(t)
	to.CarrierKey = key.PublicKey()
	return moltprotocol.VerifyDelivery(h, []byte(body), to, now)
}

func TestACosignedDeliveryIsOneDeliveryUnderEveryKey(t *testing.T) {
	keys := []moltprotocol.PrivateKey{fixedKey(t), moltprotocol.GenerateKey(), moltprotocol.GenerateKey()}
	h, guard := cosigned(t, keys[1:]...), new(moltprotocol.MemoryGuard)
	for i, key := range keys {
		id, err := verifyWith(t, key, h, "body")
		require.NoError(t, err)
		assert.Equal(t, caller, id.Caller)
		if err := id.Remember(t.Context(), guard, now); i == 0 {
			assert.NoError(t, err)
		} else {
			assert.ErrorIs(t, err, moltprotocol.ErrReplayed)
		}
		_, err = verifyWith(t, key, h, "another body")
		assert.ErrorIs(t, err, moltprotocol.ErrBadSignature)
	}
	_, err := verifyWith(t, moltprotocol.GenerateKey(), h, "body")
	assert.ErrorIs(t, err, moltprotocol.ErrBadSignature)
	assert.ErrorIs(t, moltprotocol.CosignDelivery(http.Header{}, target, nil, keys[1]), moltprotocol.ErrMissingHeader)
}

// Each of these would give a replay guard another name for the same delivery.
func TestACosignatureCannotBeMoved(t *testing.T) {
	key := moltprotocol.GenerateKey()
	for name, change := range map[string]func(http.Header){
		"beside another first signature": func(h http.Header) {
			h.Set(moltprotocol.HeaderIdentity, delivery(t, proven(), "other").Get(moltprotocol.HeaderIdentity))
		},
		"into the first place": func(h http.Header) {
			_, signature, _ := strings.Cut(h.Get(moltprotocol.HeaderIdentityCosigned), ":")
			h.Set(moltprotocol.HeaderIdentity, signature)
			h.Del(moltprotocol.HeaderIdentityCosigned)
		},
	} {
		h := cosigned(t, key)
		change(h)
		_, err := verifyWith(t, key, h, "body")
		assert.ErrorIs(t, err, moltprotocol.ErrBadSignature, name)
	}
}

func FuzzCosignedHeader(f *testing.F) {
	key := moltprotocol.GenerateKey()
	h := cosigned(f, key)
	honest := h.Get(moltprotocol.HeaderIdentityCosigned)
	for _, seed := range []string{honest, "," + honest + ", x", honest[:len(honest)-1], key.PublicKey().String() + ":", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, list string) {
		h := h.Clone()
		h.Set(moltprotocol.HeaderIdentityCosigned, list)
		if _, err := verifyWith(t, key, h, "body"); err == nil {
			assert.Contains(t, list, honest)
		}
	})
}
