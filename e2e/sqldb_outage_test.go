package e2e

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/internal/sqldb"
)

func openCounter(t testing.TB, pool *sql.DB) *sqldb.DB {
	t.Helper()
	db, err := sqldb.Open(t.Context(), pool)
	require.NoError(t, err)
	require.NoError(t, db.Migrate(t.Context(), "counter", counterSchema))
	return db
}

func increment(ctx context.Context, db *sqldb.DB) error {
	_, err := db.Exec(ctx, `UPDATE counter SET n = n + ?`, 1)
	return err
}

func counted(t testing.TB, db *sqldb.DB) (n int) {
	t.Helper()
	require.NoError(t, db.QueryRow(t.Context(), `SELECT n FROM counter`).Scan(&n))
	return n
}

// A frozen replica has one transaction that holds a lock, and others that wait for
// it. If each of those got its turn, the delay would grow with their number.
func TestSQLOutlivesAFrozenReplica(t *testing.T) {
	t.Parallel()
	ctx, address := t.Context(), testdb.URL(t, testdb.Postgres)
	frozenPool, healthyPool := testdb.Open(t, address), testdb.Open(t, address)
	frozen, healthy := openCounter(t, frozenPool), openCounter(t, healthyPool)

	const waiters = 5
	thaw, holding := make(chan struct{}), make(chan struct{}, waiters)
	var stuck sync.WaitGroup
	for range waiters {
		stuck.Go(func() {
			assert.Error(t, frozen.Tx(ctx, func(tx *sqldb.Tx) error {
				_, err := tx.Exec(ctx, `UPDATE counter SET n = 1000`)
				if err == nil {
					holding <- struct{}{}
				}
				<-thaw
				if err != nil {
					return errors.New("it lost its place in the queue")
				}
				return nil
			}), "the server has ended it, so it must not pass for committed")
		})
	}
	<-holding

	var writers sync.WaitGroup
	for range 40 {
		writers.Go(func() { assert.NoError(t, increment(ctx, healthy)) })
	}
	require.Eventually(t, func() bool { return healthyPool.Stats().InUse > 0 }, time.Minute, time.Millisecond)
	counted(t, healthy)
	writers.Wait()
	assert.Zero(t, healthyPool.Stats().WaitCount, "waiting writers took every connection")
	assert.Empty(t, holding, "a second frozen transaction got the lock")

	close(thaw)
	stuck.Wait()
	require.NoError(t, increment(ctx, frozen))
	assert.Equal(t, 41, counted(t, healthy))
}

// Such a client is not idle: the server is waiting to send to it.
func TestSQLOutlivesAReplicaFrozenInALongResult(t *testing.T) {
	t.Parallel()
	ctx, address := t.Context(), testdb.URL(t, testdb.Postgres)
	frozen, healthy := openCounter(t, testdb.Open(t, address)), openCounter(t, testdb.Open(t, address))
	var onLinuxOverTCP bool
	require.NoError(t, healthy.QueryRow(ctx, `SELECT version() LIKE '%linux%' AND inet_server_port() IS NOT NULL`).Scan(&onLinuxOverTCP))
	if !onLinuxOverTCP {
		t.Skip("skipped: only a server on Linux can time such a client out")
	}
	assert.Error(t, frozen.Tx(ctx, func(tx *sqldb.Tx) error {
		_, err := tx.Exec(ctx, `UPDATE counter SET n = 1000`)
		require.NoError(t, err)
		return sqldb.Each(ctx, tx, func(*sql.Rows) error {
			assert.NoError(t, increment(ctx, healthy))
			return errors.New("thawed")
		}, `SELECT repeat('x', 100000) FROM generate_series(1, 1000)`)
	}))
	assert.Equal(t, 1, counted(t, healthy))
}

func TestSQLLeavesReadOnlyConnections(t *testing.T) {
	ctx, address := t.Context(), testdb.URL(t, testdb.Postgres)
	pool := testdb.Open(t, address)
	db := openCounter(t, pool)
	var conns []*sql.Conn
	for range 16 {
		conn, err := pool.Conn(ctx)
		require.NoError(t, err)
		_, err = conn.ExecContext(ctx, `SET default_transaction_read_only = on`)
		require.NoError(t, err)
		conns = append(conns, conn)
	}
	for _, conn := range conns {
		require.NoError(t, conn.Close())
	}
	require.NoError(t, increment(ctx, db), "not even the first write fails")
	assert.Equal(t, 1, pool.Stats().OpenConnections, "readers keep no connection to the old server")

	standby := openCounter(t, testdb.Open(t, address+"&default_transaction_read_only=on"))
	assert.ErrorContains(t, standby.Ready(ctx), "read-only")
	assert.ErrorContains(t, increment(ctx, standby), "read-only")
	assert.Equal(t, 1, counted(t, standby))
}

func TestSQLReadyKnowsItsSchema(t *testing.T) {
	testdb.Each(t, func(t *testing.T, address string) {
		ctx := t.Context()
		old, next := openCounter(t, testdb.Open(t, address)), openCounter(t, testdb.Open(t, address))
		require.NoError(t, next.Migrate(ctx, "counter", counterSchema, `ALTER TABLE counter ADD COLUMN note TEXT`))
		assert.NoError(t, next.Ready(ctx))
		assert.ErrorIs(t, old.Ready(ctx), sqldb.ErrNewerSchema)
	})
}

func TestSQLNeverTakesARollbackForACommit(t *testing.T) {
	ctx := t.Context()
	db := openCounter(t, testdb.Open(t, testdb.URL(t, testdb.Postgres)))
	for name, mistake := range map[string]func(*sqldb.Tx){
		"an error is overlooked": func(tx *sqldb.Tx) { _, _ = tx.Exec(ctx, `SELECT 1 / 0`) },
		"rows are still open": func(tx *sqldb.Tx) {
			_ = sqldb.Each(ctx, tx, func(*sql.Rows) error { return tx.QueryRow(ctx, `SELECT 1`).Err() }, `SELECT generate_series(1, 3)`)
		},
	} {
		assert.Error(t, db.Tx(ctx, func(tx *sqldb.Tx) error {
			_, err := tx.Exec(ctx, `UPDATE counter SET n = 1000`)
			mistake(tx)
			return err
		}), name)
	}
	assert.Panics(t, func() {
		_ = db.Tx(ctx, func(tx *sqldb.Tx) error {
			_, err := tx.Exec(ctx, `UPDATE counter SET n = 1000`)
			panic(err)
		})
	})
	require.NoError(t, increment(ctx, db))
	assert.Equal(t, 1, counted(t, db))
}

// withoutCreate returns the URL of a new role that may use the tables at address, and make none.
func withoutCreate(t *testing.T, address string) string {
	u, err := url.Parse(address)
	require.NoError(t, err)
	owner, role, password := testdb.Open(t, address), "role_"+strings.ToLower(rand.Text()), rand.Text()
	names := strings.NewReplacer("$role", role, "$schema", u.Query().Get("search_path"), "$password", password)
	_, err = owner.Exec(names.Replace(`CREATE ROLE $role LOGIN PASSWORD '$password'; GRANT USAGE ON SCHEMA $schema TO $role;
		GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA $schema TO $role`))
	require.NoError(t, err)
	t.Cleanup(func() {
		_, err := owner.Exec(names.Replace(`DROP OWNED BY $role; DROP ROLE $role`))
		assert.NoError(t, err)
	})
	u.User = url.UserPassword(role, password)
	return u.String()
}

func TestSQLNeedsNoCreateOnceMigrated(t *testing.T) {
	ctx, address := t.Context(), testdb.URL(t, testdb.Postgres)
	openCounter(t, testdb.Open(t, address))
	db := openCounter(t, testdb.Open(t, withoutCreate(t, address)))
	_, err := db.Exec(ctx, `INSERT INTO journal (entry) VALUES (NULL)`)
	assert.NoError(t, err)
	assert.NoError(t, db.Ready(ctx))
	assert.ErrorContains(t, db.Migrate(ctx, "counter", counterSchema, `CREATE TABLE more (a BIGINT)`), "the role that owns the tables")
}

func TestSQLBehindAPooler(t *testing.T) {
	ctx, pooled := t.Context(), testdb.Pooler(t, testdb.URL(t, testdb.Postgres))
	pool := testdb.Open(t, pooled+"&default_query_exec_mode=cache_describe")
	db := openCounter(t, pool)
	var wg sync.WaitGroup
	for range 40 {
		wg.Go(func() { assert.NoError(t, increment(ctx, db)) })
	}
	wg.Wait()
	assert.Equal(t, 40, counted(t, db))
	var timeout string
	require.NoError(t, pool.QueryRow(`SHOW lock_timeout`).Scan(&timeout))
	assert.Equal(t, "0", timeout, "the pooler's other clients get none of our settings")

	// With prepared statements, there are soon more clients than sessions to keep them in.
	var err error
	for i := 0; i < 5 && err == nil; i++ {
		_, err = sqldb.Open(ctx, testdb.Open(t, pooled))
	}
	assert.ErrorContains(t, err, "default_query_exec_mode=cache_describe")
}

func TestSQLBackupIsOfOneInstant(t *testing.T) {
	ctx, dir := t.Context(), t.TempDir()
	db := openCounter(t, testdb.Open(t, testdb.URL(t, testdb.SQLite)))
	write := func(tx *sqldb.Tx) error {
		_, errCounter := tx.Exec(ctx, `UPDATE counter SET n = n + 1`)
		_, errJournal := tx.Exec(ctx, `INSERT INTO journal (entry) VALUES (zeroblob(9000))`)
		return errors.Join(errCounter, errJournal)
	}
	var wg sync.WaitGroup
	wg.Go(func() {
		for range 200 {
			assert.NoError(t, db.Tx(ctx, write))
		}
	})
	for _, name := range []string{"plain.db", "it's a copy.db", "third.db"} {
		before, path := counted(t, db), filepath.Join(dir, name)
		require.NoError(t, db.Backup(ctx, path))
		require.ErrorIs(t, db.Backup(ctx, path), os.ErrExist)
		var n, entries int
		require.NoError(t, testdb.Open(t, "sqlite:"+path).QueryRow(`SELECT n, (SELECT count(*) FROM journal) FROM counter`).Scan(&n, &entries))
		assert.Equal(t, n, entries)
		assert.GreaterOrEqual(t, n, before)
	}
	wg.Wait()

	canceled, cancel := context.WithCancel(ctx)
	cancel()
	empty := t.TempDir()
	require.Error(t, db.Backup(canceled, filepath.Join(empty, "copy.db")))
	left, err := os.ReadDir(empty)
	require.NoError(t, err)
	assert.Empty(t, left)
}

// BenchmarkSQLWrite compares a write through sqldb, with its timeouts, to a bare transaction.
func BenchmarkSQLWrite(b *testing.B) {
	ctx, pool := b.Context(), testdb.Open(b, testdb.URL(b, testdb.Postgres))
	db := openCounter(b, pool)
	var bare, ours time.Duration
	for b.Loop() {
		start := time.Now()
		tx, err := pool.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted})
		require.NoError(b, err)
		_, err = tx.ExecContext(ctx, `UPDATE counter SET n = n + $1`, 1)
		require.NoError(b, errors.Join(err, tx.Commit()))
		middle := time.Now()
		require.NoError(b, increment(ctx, db))
		bare, ours = bare+middle.Sub(start), ours+time.Since(middle)
	}
	b.ReportMetric(float64(ours)/float64(bare), "x-bare")
}
