package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The folder is a registry's, with throwaway keys. It was killed while it served --db moved.db,
// and the sqlite3 shell then merged the log. Its database.url names a database that is gone.
// In its paths, /srv/molt stands for the folder.
func TestAStoredFolderRemembersWhatItServed(t *testing.T) {
	t.Parallel()
	const agent = "did:moltrust:d96c678e7fd6aef6"
	dir := realPath(copyFolder(t, filepath.Join("testdata", "served-v1")))
	for _, name := range []string{"registry.url", "database.url", "moved.db-served"} {
		path := filepath.Join(dir, name)
		stored, err := os.ReadFile(path)
		require.NoError(t, err)
		moved := strings.ReplaceAll(string(stored), "/srv/molt/", dir+string(filepath.Separator))
		require.NoError(t, os.WriteFile(path, []byte(moved), 0o600))
	}

	// The mark in the database tells a copy, and the note tells the original.
	copied := copyFolder(t, dir)
	_, err := openWholeSQLite(t.Context(), filepath.Join(copied, "moved.db"))
	assert.ErrorIs(t, err, errIncomplete)
	assert.True(t, startServer(t, "registry", dir).knows(t, agent))

	moltOK(t, "carrier", "init", "--dir", dir, "--domain", "carrier.example", "--url", "https://carrier.example")
	refusedToServe(t, "database.url shows that it has been served", "carrier", dir)
}
