package e2e

import (
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/e2e/internal/testdb"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/registry"
)

// A new version of a schema needs a stored database of that version, so that later
// releases are tried on what this one wrote.
func TestEverySchemaHasAFixture(t *testing.T) {
	today := testdb.URL(t, testdb.SQLite)
	db := testdb.Open(t, today)
	tr.Must(carrier.NewSQLStore(t.Context(), db))(t)
	tr.Must(registry.NewState(t.Context(), db))(t)
	require.NoError(t, registry.Migrate(t.Context(), db))

	const versions = `SELECT component || ' ' || version FROM molt_schema`
	var stored []string
	filled := map[string]int{}
	for _, path := range tr.Must(filepath.Glob(filepath.Join("testdata", "*", "*.db")))(t) {
		url := "sqlite:" + filepath.Join(copyFixture(t, filepath.Base(filepath.Dir(path))), filepath.Base(path))
		stored = append(stored, queryTexts(t, url, versions)...)
		counts := rowCounts(t, url)
		maps.DeleteFunc(counts, func(_ string, rows int) bool { return rows == 0 })
		maps.Copy(filled, counts)
	}
	assert.Subset(t, stored, queryTexts(t, today, versions), "add a folder to testdata, and a test that opens it")
	for table := range rowCounts(t, today) {
		assert.Contains(t, filled, table, "no fixture has a row of it")
	}
}

// copyFixture returns a copy of a folder in testdata.
func copyFixture(t *testing.T, name string) string {
	dir := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.CopyFS(dir, os.DirFS(filepath.Join("testdata", name))))
	return dir
}

// fixtureDatabase returns the URL of the SQLite file, or fills the empty PostgreSQL at url from the dump.
func fixtureDatabase(t *testing.T, url, sqliteFile, dumpFile string) string {
	if isSQLite(url) {
		return "sqlite:" + sqliteFile
	}
	dump := tr.Must(os.ReadFile(dumpFile))(t)
	tr.Must(testdb.Open(t, url).ExecContext(t.Context(), string(dump)))(t)
	return url
}

// openFixture copies the folder name, or name-postgres, according to the kind of the
// empty database at url. The folder's own database is base.db, or base.sql.
func openFixture(t *testing.T, name, base, url string) (dir, database string) {
	if !isSQLite(url) {
		name += "-postgres"
	}
	dir = copyFixture(t, name)
	return dir, fixtureDatabase(t, url, filepath.Join(dir, base+".db"), filepath.Join(dir, base+".sql"))
}

func isSQLite(url string) bool { return filepath.Ext(url) == ".db" }

func readFixtureJSON[T any](t *testing.T, dir, name string) (value T) {
	require.NoError(t, json.Unmarshal(tr.Must(os.ReadFile(filepath.Join(dir, name)))(t), &value))
	return value
}

func queryTexts(t *testing.T, url, query string) (texts []string) {
	rows, err := testdb.Open(t, url).QueryContext(t.Context(), query)
	require.NoError(t, err)
	defer rows.Close()
	for rows.Next() {
		var text string
		require.NoError(t, rows.Scan(&text))
		texts = append(texts, text)
	}
	require.NoError(t, rows.Err())
	return texts
}

func rowCounts(t *testing.T, url string) map[string]int {
	tables := `SELECT tablename FROM pg_tables WHERE schemaname = current_schema()`
	if isSQLite(url) {
		tables = `SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'`
	}
	db, counts := testdb.Open(t, url), map[string]int{}
	for _, table := range queryTexts(t, url, tables) {
		var rows int
		require.NoError(t, db.QueryRowContext(t.Context(), "SELECT count(*) FROM "+table).Scan(&rows))
		counts[table] = rows
	}
	return counts
}

// assertRowCounts sees a migration lose rows that no answer shows, such as those of fees.
func assertRowCounts(t *testing.T, url string, want map[string]int) {
	require.NotEmpty(t, want)
	got := rowCounts(t, url)
	for table, rows := range want {
		assert.GreaterOrEqual(t, got[table], rows, table)
	}
}

// assertHolds is equality of JSON values, except that a later release may add members.
func assertHolds(t *testing.T, at string, want, got any) {
	t.Helper()
	require.IsType(t, want, got, at)
	switch want := want.(type) {
	case map[string]any:
		for name, member := range want {
			assertHolds(t, at+" "+name, member, got.(map[string]any)[name])
		}
	case []any:
		require.Len(t, got, len(want), at)
		for i, element := range want {
			assertHolds(t, at, element, got.([]any)[i])
		}
	default:
		assert.Equal(t, want, got, at)
	}
}
