package solana

import (
	"bytes"
	"slices"
	"testing"

	"github.com/mr-tron/base58"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func key(seed byte) []byte { return bytes.Repeat([]byte{seed}, keySize) }

// transaction has the accounts 1, 2 and 3 and the token program, and one checked transfer.
func transaction(version []byte, signers, authority byte) []byte {
	program, _ := base58.Decode(tokenProgram)
	return slices.Concat(
		[]byte{signers}, make([]byte, int(signers)*signatureSize), version, []byte{signers, 0, 1},
		[]byte{4}, key(1), key(2), key(3), program, key(9),
		[]byte{1, 3}, []byte{4, 2, 2, 2, authority}, []byte{2, 12, 0},
	)
}

func TestPayers(t *testing.T) {
	first, second := base58.Encode(key(1)), base58.Encode(key(2))
	for _, version := range [][]byte{nil, {versionZero}} {
		for _, c := range []struct {
			signers, authority byte
			want               []string
		}{
			{2, 1, []string{second}},
			{1, 0, []string{first}},
			{2, 0, []string{first, second}}, // the second signer is a decoy
		} {
			whole := transaction(version, c.signers, c.authority)
			got, err := Payers(whole)
			require.NoError(t, err)
			assert.Equal(t, c.want, got)
			for n := range whole {
				_, err := Payers(whole[:n])
				require.Error(t, err, n)
			}
		}
	}
	for _, bad := range [][]byte{transaction([]byte{versionZero + 1}, 2, 1), transaction(nil, 0, 0), transaction(nil, 5, 0)} {
		_, err := Payers(bad)
		assert.Error(t, err)
	}
}

func FuzzPayers(f *testing.F) {
	f.Add(transaction([]byte{versionZero}, 2, 1))
	f.Fuzz(func(t *testing.T, data []byte) {
		payers, err := Payers(data)
		assert.Equal(t, err == nil, len(payers) > 0)
		for _, payer := range payers {
			raw, err := base58.Decode(payer)
			require.NoError(t, err)
			assert.True(t, bytes.Contains(data, raw))
		}
	})
}
