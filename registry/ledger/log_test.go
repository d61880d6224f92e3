package ledger_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry/ledger"
)

func publishAll(t testing.TB, path string, texts ...string) (log *ledger.Log, receipts []ledger.Receipt) {
	log, err := ledger.NewLog(path)
	require.NoError(t, err)
	for _, text := range texts {
		receipt, err := log.Publish(t.Context(), []byte(text))
		require.NoError(t, err)
		receipts = append(receipts, receipt)
	}
	return log, receipts
}

func TestLogSurvivesACrashInAWrite(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	earlier, first := publishAll(t, path, "one", "two\n\"quoted\"")
	whole, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(path, append(whole, bytes.Repeat([]byte("torn"), 100)...), 0o600))

	log, second := publishAll(t, path, "two\n\"quoted\"", "three")
	assert.Equal(t, first[1], second[0], "a retry is not a second line")
	fourth, err := earlier.Publish(t.Context(), []byte("four"))
	require.NoError(t, err)
	for text, receipt := range map[string]ledger.Receipt{"one": first[0], "three": second[1], "four": fourth} {
		tx, err := log.Transaction(t.Context(), receipt)
		require.NoError(t, err)
		assert.Equal(t, anchor.Transaction{From: ledger.NoSender, Input: fmt.Sprintf("0x%x", text)}, tx)
	}
	for _, receipt := range []ledger.Receipt{{}, {Chain: ledger.NoChain, Block: 2, TxHash: first[0].TxHash}, {Block: 9}} {
		_, err = log.Transaction(t.Context(), receipt)
		assert.ErrorIs(t, err, ledger.ErrNotFound)
	}
}

func TestLogNoticesChanges(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	log, receipts := publishAll(t, path, "one", "two", "three")
	whole, err := os.ReadFile(path)
	require.NoError(t, err)

	require.NoError(t, os.WriteFile(path, bytes.Replace(whole, []byte("two"), []byte("owt"), 1), 0o600))
	_, err = ledger.NewLog(path)
	assert.ErrorContains(t, err, "line 2")
	_, err = log.Transaction(t.Context(), receipts[2])
	assert.ErrorContains(t, err, "line 2")

	require.NoError(t, os.Remove(path))
	_, err = log.Transaction(t.Context(), receipts[2])
	assert.ErrorIs(t, err, os.ErrNotExist)
	_, err = log.Publish(t.Context(), []byte("four"))
	assert.ErrorContains(t, err, "lost lines")
}

func TestLogRefusals(t *testing.T) {
	_, err := ledger.NewLog("")
	assert.ErrorContains(t, err, "needs a path")
	_, err = ledger.NewLog(t.TempDir())
	assert.Error(t, err)
	log, _ := publishAll(t, filepath.Join(t.TempDir(), "missing", "log"))
	assert.Equal(t, ledger.NoSender, log.Sender())
	for _, calldata := range [][]byte{nil, {0xff}, make([]byte, 513)} {
		_, err = log.Publish(t.Context(), calldata)
		assert.ErrorContains(t, err, "512 bytes of UTF-8")
	}
	_, err = log.Publish(t.Context(), []byte("text"))
	assert.ErrorIs(t, err, os.ErrNotExist)
}

func FuzzLog(f *testing.F) {
	path := filepath.Join(f.TempDir(), "log")
	publishAll(f, path, "one", "two")
	seed, err := os.ReadFile(path)
	require.NoError(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, file []byte) {
		require.NoError(t, os.WriteFile(path, file, 0o600))
		if _, err := ledger.NewLog(path); err == nil {
			log, receipts := publishAll(t, path, "more")
			tx, err := log.Transaction(t.Context(), receipts[0])
			require.NoError(t, err)
			assert.Equal(t, fmt.Sprintf("0x%x", "more"), tx.Input)
		}
	})
}

func ExampleLog() {
	dir, _ := os.MkdirTemp("", "ledger")
	defer os.RemoveAll(dir)

	log, _ := ledger.NewLog(filepath.Join(dir, "anchors.log"))
	receipt, _ := log.Publish(context.Background(), []byte("an anchor"))
	tx, _ := log.Transaction(context.Background(), receipt)
	fmt.Printf("%s, line %d: %s\n", receipt.Chain, receipt.Block, tx.Input)
	// Output: local-log-not-a-chain, line 1: 0x616e20616e63686f72
}
