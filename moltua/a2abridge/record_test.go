package a2abridge

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestASweepRemovesOnlyOurOwnOldFiles(t *testing.T) {
	f, err := openFolder(t.TempDir())
	require.NoError(t, err)
	open, ended, old, damaged := digest("open"), digest("ended"), digest("old"), digest("damaged")
	require.NoError(t, f.save(open, record{Open: true}))
	require.NoError(t, f.save(ended, record{ServerTask: "T"}))
	require.NoError(t, f.save(old, record{Open: true}))
	require.NoError(t, os.WriteFile(f.path(damaged), []byte("{"), 0o600))
	theirs := filepath.Join(string(f), "shopping.task")
	require.NoError(t, os.WriteFile(theirs, nil, 0o600))
	for _, path := range []string{f.path(old), theirs} {
		require.NoError(t, os.Chtimes(path, time.Time{}, time.Now().Add(-retention-time.Hour)))
	}

	keys, err := f.sweep()
	assert.ErrorContains(t, err, damaged+".task is damaged")
	assert.Equal(t, []string{open}, keys)
	assert.NoFileExists(t, f.path(old))
	assert.FileExists(t, f.path(ended))
	assert.FileExists(t, theirs)
}

// A folder outlives an upgrade, so neither its keys nor its members may change.
func TestAStoredRecordStillOpens(t *testing.T) {
	s, dir := newStage(t), t.TempDir()
	const stored = `{"caller":{"attestation":"A","number":"SOLR-47QD-GKWV-NPWQ-2YW0"},"carrier_task":"1",` +
		`"turn":"4af694e2-10dc-877b-ab59-84e98ec2cb58","server_task":"T","context":"C","open":true}`
	require.NoError(t, os.WriteFile(filepath.Join(dir, "dcbee05d-3640-8c89-8304-f9c54e09033b.task"), []byte(stored), 0o600))
	s.on(methodGet, whole(task("completed", "done")))
	assert.Equal(t, "completed: done", answered(t, s.bridge(Config{StateDir: dir}), first, text("")))
}

func TestMemoryIsBounded(t *testing.T) {
	var m memoryRecords
	const total = 2*memoryGeneration + 1
	for i := range total {
		require.NoError(t, m.save(strconv.Itoa(i), record{Open: true}))
	}
	oldest, _ := m.load("0")
	recent, _ := m.load(strconv.Itoa(total - memoryGeneration))
	assert.False(t, oldest.Open)
	assert.True(t, recent.Open)
}
