// Package testdb gives a test a fresh database of either kind. PostgreSQL is the
// server that MOLT_TEST_POSTGRES names; scripts/with-postgres starts one.
package testdb

import (
	"crypto/rand"
	"database/sql"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib" // the "pgx" driver
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite" // the "sqlite" driver

	"github.com/molt-go/molt/internal/testenv"
)

// The kinds of database.
const (
	SQLite   = "sqlite"
	Postgres = "postgres"
)

// Each runs f as a subtest for each kind, with the URL of an empty database.
func Each(t *testing.T, f func(t *testing.T, url string)) {
	for _, kind := range []string{SQLite, Postgres} {
		t.Run(kind, func(t *testing.T) { f(t, URL(t, kind)) })
	}
}

// URL makes an empty database that lasts as long as the test, and returns it in
// the form of molt's --db. It skips the test if there is no PostgreSQL.
func URL(t testing.TB, kind string) string {
	t.Helper()
	if kind == SQLite {
		return "sqlite:" + filepath.Join(t.TempDir(), "test.db")
	}
	require.Equal(t, Postgres, kind)
	server := testenv.Service(t, "MOLT_TEST_POSTGRES")
	address, err := url.Parse(server)
	require.NoError(t, err)

	// A schema isolates as well as a database, and is made a hundred times faster.
	schema := "test_" + strings.ToLower(rand.Text())
	admin := Open(t, server)
	_, err = admin.Exec("CREATE SCHEMA " + schema)
	require.NoError(t, err)
	t.Cleanup(func() {
		_, err := admin.Exec("DROP SCHEMA " + schema + " CASCADE")
		require.NoError(t, err)
	})
	query := address.Query()
	query.Set("search_path", schema)
	address.RawQuery = query.Encode()
	return address.String()
}

// Open returns a new pool for a [URL], closed with the test. SQLite gets no
// settings, since a store has to be safe on what a user opens plainly.
func Open(t testing.TB, url string) *sql.DB {
	t.Helper()
	driver := "pgx"
	if path, ok := strings.CutPrefix(url, "sqlite:"); ok {
		driver, url = "sqlite", path
	}
	db, err := sql.Open(driver, url)
	require.NoError(t, err)
	db.SetMaxOpenConns(16)
	db.SetMaxIdleConns(16)
	t.Cleanup(func() { _ = db.Close() })
	return db
}
