package e2e

import (
	"database/sql"
	"errors"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/internal/sqldb"
)

const counterSchema = `
	CREATE TABLE counter (name {text} PRIMARY KEY, n BIGINT NOT NULL) {compact};
	CREATE TABLE journal (id {serial}, entry {bytes});
	INSERT INTO counter VALUES ('a', 0);`

func TestSQLMigrations(t *testing.T) {
	testdb.Each(t, func(t *testing.T, url string) {
		ctx := t.Context()
		var wg sync.WaitGroup
		for range 6 {
			pool := testdb.Open(t, url)
			wg.Go(func() {
				db, err := sqldb.Open(ctx, pool)
				if assert.NoError(t, err) {
					assert.NoError(t, db.Migrate(ctx, "counter", counterSchema))
				}
			})
		}
		wg.Wait()

		db, err := sqldb.Open(ctx, testdb.Open(t, url))
		require.NoError(t, err)
		const second = `ALTER TABLE counter ADD COLUMN note TEXT`
		require.ErrorContains(t, db.Migrate(ctx, "counter", counterSchema, second, "NONSENSE"), "to version 3")
		require.NoError(t, db.Migrate(ctx, "counter", counterSchema, second), "the failed attempt left nothing behind")
		assert.ErrorIs(t, db.Migrate(ctx, "counter", counterSchema), sqldb.ErrNewerSchema)
		assert.NoError(t, db.Migrate(ctx, "other", `CREATE TABLE other (a BIGINT)`))
	})
}

func TestSQLTransactionsExcludeEachOther(t *testing.T) {
	testdb.Each(t, func(t *testing.T, url string) {
		ctx := t.Context()
		var wg sync.WaitGroup
		var db *sqldb.DB
		for range 3 {
			replica, err := sqldb.Open(ctx, testdb.Open(t, url))
			require.NoError(t, err)
			require.NoError(t, replica.Migrate(ctx, "counter", counterSchema))
			db = replica
			for range 10 {
				wg.Go(func() {
					assert.NoError(t, replica.Tx(ctx, func(tx *sqldb.Tx) error {
						var n int
						err := errors.Join(tx.Lock(ctx, "a"), tx.QueryRow(ctx, `SELECT n FROM counter WHERE name = ?`, "a").Scan(&n))
						_, errUpdate := tx.Exec(ctx, `UPDATE counter SET n = ?`, n+1)
						return errors.Join(err, errUpdate)
					}))
				})
			}
		}
		wg.Wait()
		undo := errors.New("undo")
		require.ErrorIs(t, db.Tx(ctx, func(tx *sqldb.Tx) error {
			_, err := tx.Exec(ctx, `UPDATE counter SET n = 0`)
			return errors.Join(err, undo)
		}), undo)
		var n int
		require.NoError(t, db.QueryRow(ctx, `SELECT n FROM counter`).Scan(&n))
		assert.Equal(t, 30, n)
	})
}

func TestSQLCommitsAreFlushedWhateverThePoolSays(t *testing.T) {
	testdb.Each(t, func(t *testing.T, url string) {
		ctx := t.Context()
		lazy, query, want := "&synchronous_commit=off", "SHOW synchronous_commit", "on"
		if url[0] == 's' {
			lazy, query, want = "?_pragma=synchronous(OFF)", "PRAGMA synchronous", "2"
		}
		db, err := sqldb.Open(ctx, testdb.Open(t, url+lazy))
		require.NoError(t, err)
		require.NoError(t, db.Migrate(ctx, "counter"))
		var got string
		require.NoError(t, db.Tx(ctx, func(tx *sqldb.Tx) error { return tx.QueryRow(ctx, query).Scan(&got) }))
		assert.Equal(t, want, got)
	})
}

func TestSQLiteInMemoryNeedsOneConnection(t *testing.T) {
	pool, err := sql.Open("sqlite", ":memory:")
	require.NoError(t, err)
	defer pool.Close()
	_, err = sqldb.Open(t.Context(), pool)
	require.ErrorContains(t, err, "SetMaxOpenConns(1)")

	pool.SetMaxOpenConns(1)
	db, err := sqldb.Open(t.Context(), pool)
	require.NoError(t, err)
	require.NoError(t, db.Migrate(t.Context(), "counter", counterSchema))
	for range 2 {
		n, err := db.Exec(t.Context(), `UPDATE counter SET n = ?`, 1)
		require.NoError(t, err)
		assert.EqualValues(t, 1, n)
	}
}
