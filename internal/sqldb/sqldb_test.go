package sqldb

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
)

// What needs a driver is tested in the e2e module.

func TestRebind(t *testing.T) {
	const query = `SELECT '?''?', "a?" FROM t WHERE a = ? AND b IN (?,?)`
	assert.Equal(t, query, (&DB{Dialect: SQLite}).rebind(query))
	assert.Equal(t, `SELECT '?''?', "a?" FROM t WHERE a = $1 AND b IN ($2,$3)`, (&DB{Dialect: Postgres}).rebind(query))
	assert.Equal(t, "(?,?,?),(?,?,?)", Placeholders(2, 3))
}

func TestBatcherGroupsThoseWhoWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release, failure := make(chan struct{}), errors.New("disk full")
		var sizes []int
		b := Batcher[int]{Run: func(ctx context.Context, items []int) error {
			<-release
			assert.NoError(t, ctx.Err())
			assert.NotContains(t, items, -1)
			sizes = append(sizes, len(items))
			return failure
		}}
		ctx, cancel := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		wg.Go(func() { assert.ErrorIs(t, b.Do(ctx, 0), failure) })
		synctest.Wait()
		wg.Go(func() { assert.ErrorIs(t, b.Do(ctx, -1), context.Canceled) })
		for i := range maxBatch + 5 {
			wg.Go(func() { assert.ErrorIs(t, b.Do(t.Context(), i), failure) })
		}
		synctest.Wait()
		cancel()
		synctest.Wait()
		close(release)
		wg.Wait()
		assert.Equal(t, []int{1, maxBatch, 5}, sizes)
	})
}

func TestBatcherOutlivesAPanic(t *testing.T) {
	b := Batcher[bool]{Run: func(_ context.Context, items []bool) error {
		if items[0] {
			panic("driver bug")
		}
		return nil
	}}
	assert.Panics(t, func() { _ = b.Do(t.Context(), true) })
	assert.NoError(t, b.Do(t.Context(), false))
}
