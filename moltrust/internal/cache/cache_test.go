package cache_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/internal/cache"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
)

type item = cache.Item[int]

func get(ctx context.Context, c *cache.Cache[string, int], key string, fresh item) int {
	value, _ := c.Get(ctx, key, func() (item, error) { return fresh, nil })
	return value
}

func TestBounds(t *testing.T) {
	ctx, clock := t.Context(), new(trusttest.Clock)
	c := cache.New[string, int](time.Minute, 2, 100, clock.Now)
	get(ctx, c, "a", item{Value: 1})
	get(ctx, c, "b", item{Value: 1})
	get(ctx, c, "a", item{Value: 2})
	get(ctx, c, "c", item{Value: 1})
	assert.Equal(t, 1, get(ctx, c, "a", item{Value: 2}), "used recently")
	assert.Equal(t, 2, get(ctx, c, "b", item{Value: 2, Bytes: 60}), "pushed out by count")
	get(ctx, c, "d", item{Value: 1, Bytes: 60})
	assert.Equal(t, 3, get(ctx, c, "b", item{Value: 3, Bytes: 101}), "pushed out by size")
	assert.Equal(t, 4, get(ctx, c, "b", item{Value: 4}), "too large to keep")

	clock.Advance(-time.Hour)
	assert.Equal(t, 5, get(ctx, c, "b", item{Value: 5}), "the clock was set back")
}

func TestAgeCountsFromTheStartOfALoad(t *testing.T) {
	clock := new(trusttest.Clock)
	c := cache.New[string, int](time.Minute, 2, 100, clock.Now)
	_, err := c.Get(t.Context(), "a", func() (item, error) {
		clock.Advance(time.Minute)
		return item{Value: 1}, nil
	})
	require.NoError(t, err)
	assert.Equal(t, 2, get(t.Context(), c, "a", item{Value: 2}))
}

func TestWaitersOutliveTheLoader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := cache.New[string, int](time.Minute, 2, 100, time.Now)
		first, hangUp := context.WithCancel(t.Context())
		go func() {
			_, err := c.Get(first, "a", func() (item, error) {
				<-first.Done()
				return item{}, first.Err()
			})
			assert.ErrorIs(t, err, context.Canceled)
		}()
		synctest.Wait()

		impatient, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := c.Get(impatient, "a", func() (item, error) { return item{}, errors.New("not merged") })
		assert.ErrorIs(t, err, context.DeadlineExceeded)

		time.AfterFunc(time.Second, hangUp)
		assert.Equal(t, 7, get(t.Context(), c, "a", item{Value: 7}))
	})
}

func TestForgetDuringALoad(t *testing.T) {
	c := cache.New[string, int](time.Minute, 2, 100, time.Now)
	_, err := c.Get(t.Context(), "a", func() (item, error) {
		c.Forget("a")
		return item{Value: 1}, nil
	})
	require.NoError(t, err)
	assert.Equal(t, 2, get(t.Context(), c, "a", item{Value: 2}))
}

func TestAPanicBlocksNobody(t *testing.T) {
	c := cache.New[string, int](time.Minute, 2, 100, time.Now)
	assert.Panics(t, func() { _, _ = c.Get(t.Context(), "a", func() (item, error) { panic("in a user's resolver") }) })
	assert.Equal(t, 2, get(t.Context(), c, "a", item{Value: 2}))
}
