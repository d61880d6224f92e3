package ledger_test

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/registry/ledger"
)

// The first wallet of every development chain of Foundry and Hardhat.
const (
	wellKnownKey     = "ac0974bec39a17e36ba4a6b4d238ff944bacb478cbed5efcae784d7bf4f2ff80"
	wellKnownAddress = "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266"
)

func TestKeyFiles(t *testing.T) {
	for _, text := range []string{wellKnownKey, "0x" + wellKnownKey + "\n", `"0X` + strings.ToUpper(wellKnownKey) + `"`} {
		for _, saved := range testenv.SavedForms(text) {
			key, err := ledger.ParseKey(saved)
			require.NoError(t, err)
			assert.Equal(t, wellKnownAddress, key.Address())
		}
	}
	key, err := ledger.GenerateKey()
	require.NoError(t, err)
	path := filepath.Join(t.TempDir(), "wallet.key")
	require.NoError(t, key.Save(path))
	assert.ErrorIs(t, key.Save(path), os.ErrExist)
	loaded, err := ledger.LoadKey(path)
	require.NoError(t, err)
	assert.Equal(t, key.Address(), loaded.Address())
	assert.ErrorContains(t, new(ledger.Key).Save(path), "GenerateKey")
}

func TestAKeyShowsNowhere(t *testing.T) {
	key, err := ledger.ParseKey([]byte(wellKnownKey))
	require.NoError(t, err)
	config := ledger.EVMConfig{URL: "http://127.0.0.1", Signer: key, ChainID: 1}
	evm, err := ledger.NewEVM(config)
	require.NoError(t, err)
	var shown strings.Builder
	for _, v := range []any{key, *key, config, evm} {
		fmt.Fprintf(&shown, "%v %+v %#v %x", v, v, v, v)
		slog.New(slog.NewJSONHandler(&shown, nil)).Info("", "v", v)
		require.NoError(t, json.NewEncoder(&shown).Encode(v))
	}
	for text, cause := range map[string]string{
		wellKnownKey[:62]:                   "64 hex digits",
		wellKnownKey + "0":                  "64 hex digits",
		`{"crypto":"` + wellKnownKey + `"}`: "keystore",
		strings.Repeat("0", 64):             "zero",
		strings.Repeat("f", 64):             "too large",
	} {
		_, err := ledger.ParseKey([]byte(text))
		require.ErrorContains(t, err, cause)
		fmt.Fprint(&shown, err)
	}
	_, err = ledger.LoadKey("0x" + wellKnownKey)
	require.ErrorContains(t, err, "put it in a file")
	fmt.Fprint(&shown, err)
	_, err = ledger.NewEVM(ledger.EVMConfig{URL: "http://127.0.0.1", Sender: "0x" + wellKnownKey})
	fmt.Fprint(&shown, err)
	assert.NotContains(t, shown.String(), wellKnownKey[:12])
}

func FuzzParseKey(f *testing.F) {
	f.Add([]byte("0x" + wellKnownKey))
	f.Fuzz(func(t *testing.T, text []byte) {
		if key, err := ledger.ParseKey(text); err == nil {
			assert.Len(t, key.Address(), 42)
		}
	})
}
