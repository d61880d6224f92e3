package eth

import (
	"context"
	"encoding/asn1"
	"math/big"
	"net/http"
	"slices"
	"testing"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A service signs as key services do, in a form of its choosing.
type service struct {
	key    *secp256k1.PrivateKey
	wallet Address
	encode func(r, s *big.Int) []byte
}

func (s service) Address() string { return s.wallet.String() }

func (s service) SignDigest(_ context.Context, digest [32]byte) ([]byte, error) {
	compact := ecdsa.SignCompact(s.key, digest[:], false)
	return s.encode(new(big.Int).SetBytes(compact[1:33]), new(big.Int).SetBytes(compact[33:])), nil
}

func TestSignTakesWhatKeyServicesGive(t *testing.T) {
	key := secp256k1.PrivKeyFromBytes([]byte{7})
	wallet := KeyAddress(key.PubKey())
	der := func(r, s *big.Int) []byte {
		data, err := asn1.Marshal([]*big.Int{r, s})
		require.NoError(t, err)
		return data
	}
	plain := func(r, s *big.Int) []byte { return Join(Amount(r), Amount(s)) }
	high := func(s *big.Int) *big.Int { return new(big.Int).Sub(secp256k1.Params().N, s) }
	for i := range uint64(8) { // both parities
		digest := Number(i + 1)
		compact := ecdsa.SignCompact(key, digest[:], false)
		want := Signature(append(compact[1:], compact[0]))
		for _, encode := range []func(r, s *big.Int) []byte{
			der, plain,
			func(r, s *big.Int) []byte { return der(r, high(s)) },
			func(r, s *big.Int) []byte { return append(plain(r, high(s)), 99) },
		} {
			got, err := Sign(t.Context(), service{key, wallet, encode}, digest)
			require.NoError(t, err)
			assert.Equal(t, want, got)
		}
	}
	_, err := Sign(t.Context(), service{key, Address{1}, der}, Number(1))
	assert.ErrorContains(t, err, "not that of")
	_, err = Sign(t.Context(), service{key, wallet, func(_, _ *big.Int) []byte { return nil }}, Number(1))
	assert.ErrorContains(t, err, "neither")
}

func TestOutbid(t *testing.T) {
	next, ok := outbid(Fees{Tip: 0, Max: 1000}, Fees{Tip: 0, Max: 10}, 5000)
	assert.True(t, ok)
	assert.Equal(t, Fees{Tip: 1, Max: 1251}, next)
	next, ok = outbid(Fees{Tip: 100, Max: 1000}, Fees{Tip: 900, Max: 1200}, 1200)
	assert.True(t, ok)
	assert.Equal(t, Fees{Tip: 900, Max: 1200}, next)
	_, ok = outbid(Fees{Tip: 100, Max: 1000}, Fees{Tip: 100, Max: 1050}, 1050)
	assert.False(t, ok, "a node would refuse less than a tenth more")
}

func TestAmounts(t *testing.T) {
	for text, units := range map[string]int64{"10": 10_000_000, "0.25": 250_000, "0.000001": 1, "0": 0, "100": 100_000_000} {
		got, err := ParseAmount(text, 6)
		require.NoError(t, err)
		assert.Equal(t, units, got.Int64())
		assert.Equal(t, text, FormatAmount(got, 6))
	}
	for _, text := range []string{"", ".5", "5.", "-1", "+1", "1e3", "1,5", "1_0", "1.2.3", "$5", " 5", "0.0000001"} {
		_, err := ParseAmount(text, 6)
		assert.Error(t, err, text)
	}
}

func FuzzAmount(f *testing.F) {
	f.Add("10.50", uint8(6))
	f.Fuzz(func(t *testing.T, text string, decimals uint8) {
		units, err := ParseAmount(text, int(decimals%37))
		if err != nil {
			return
		}
		again, err := ParseAmount(FormatAmount(units, int(decimals%37)), int(decimals%37))
		require.NoError(t, err)
		assert.Equal(t, Amount(units), Amount(again))
	})
}

// FuzzNodeAnswer reads an answer as each of the things that a node sends.
func FuzzNodeAnswer(f *testing.F) {
	word := transferTopic.String()
	f.Add([]byte(`{"result":{"number":"0x1","hash":"` + word + `","baseFeePerGas":"0x7","transactions":["` + word + `"],"blockNumber":"0x1","from":"0x"}}`))
	f.Add([]byte(`{"result":[{"topics":["` + word + `","` + word + `","` + word + `"],"data":"` + word + `"}]}`))
	f.Add([]byte(`{"result":"` + Data(slices.Concat(Join(Number(32)), Tail([]byte("USDC")))).String() + `"}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		var logs []Log
		var data Data
		for _, result := range []any{new(Block), new(Receipt), new(Content), &logs, &data} {
			_ = readAnswer(http.StatusOK, body, result)
		}
		for _, log := range logs {
			if transfer, ok := log.Transfer(); ok {
				assert.Equal(t, []byte(log.Data), Join(Amount(transfer.Amount)))
			}
		}
		if text, err := Text(data); err == nil {
			assert.Contains(t, string(data), text)
		}
	})
}
