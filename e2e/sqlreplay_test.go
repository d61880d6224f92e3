package e2e

import (
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/carrier/sqlreplay"
	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/internal/sqldb"
	"github.com/molt-go/molt/moltprotocol"
)

func TestSQLReplayGuard(t *testing.T) {
	testdb.Each(t, func(t *testing.T, url string) {
		ctx, db := t.Context(), testdb.Open(t, url)
		_, err := carrier.NewSQLStore(ctx, db) // they can share a database
		require.NoError(t, err)
		open := func() moltprotocol.ReplayGuard {
			guard, err := sqlreplay.New(ctx, testdb.Open(t, url))
			require.NoError(t, err)
			return guard
		}
		guards, now := []moltprotocol.ReplayGuard{open(), open()}, time.Unix(1_800_000_000, 0)
		until := now.Add(time.Minute)

		var accepted atomic.Int64
		var wg sync.WaitGroup
		for i := range 200 {
			wg.Go(func() {
				if err := guards[i%2].Remember(ctx, "\x00\xff"+strconv.Itoa(i/10), now, until); err == nil {
					accepted.Add(1)
				} else {
					assert.ErrorIs(t, err, moltprotocol.ErrReplayed)
				}
			})
		}
		wg.Wait()
		assert.EqualValues(t, 20, accepted.Load())
		assert.ErrorIs(t, open().Remember(ctx, "\x00\xff0", until.Add(time.Second-1), until), moltprotocol.ErrReplayed, "it lasts through its last second")
		assert.NoError(t, guards[0].Remember(ctx, "\x00\xff0", until.Add(time.Second), now.Add(2*time.Hour)))

		require.NoError(t, open().Remember(ctx, "later", now.Add(time.Hour), now.Add(2*time.Hour)))
		var left int
		require.NoError(t, db.QueryRow(`SELECT count(*) FROM molt_replay`).Scan(&left))
		assert.Equal(t, 2, left, "expired entries are cleared, and live ones kept")

		_, err = db.Exec(`UPDATE molt_schema SET version = version + 1`)
		require.NoError(t, err)
		_, err = sqlreplay.New(ctx, db)
		assert.ErrorIs(t, err, sqldb.ErrNewerSchema)
		_, err = carrier.NewSQLStore(ctx, db)
		assert.ErrorIs(t, err, sqldb.ErrNewerSchema)

		_, err = db.Exec(`DROP TABLE molt_replay`)
		require.NoError(t, err)
		assert.Error(t, guards[0].Remember(ctx, "new", now, until), "a broken database refuses")
	})
}
