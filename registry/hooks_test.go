package registry_test

import (
	"database/sql"
	"net/http"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// The e2e module runs all of this package's tests again with this file replaced:
// on PostgreSQL, and with every exchange checked against the OpenAPI file.

func newDB(t testing.TB) *sql.DB {
	db, err := sql.Open("sqlite", filepath.Join(t.TempDir(), "registry.db"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return db
}

func observe(_ testing.TB, h http.Handler) http.Handler { return h }
