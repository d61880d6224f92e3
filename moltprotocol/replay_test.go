package moltprotocol_test

import (
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/moltprotocol"
)

func after(seconds int) time.Time { return now.Add(time.Duration(seconds) * time.Second) }

func TestGuardAgreesWithAModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		capacity := rapid.IntRange(1, 12).Draw(t, "capacity")
		guard, live, clock := &moltprotocol.MemoryGuard{MaxEntries: capacity}, map[string]int{}, 0
		for range 100 {
			clock += rapid.IntRange(0, 3).Draw(t, "step")
			for key, until := range live {
				if until < clock {
					delete(live, key)
				}
			}
			key, until := strconv.Itoa(rapid.IntRange(0, 15).Draw(t, "key")), clock+rapid.IntRange(0, 30).Draw(t, "life")
			err := guard.Remember(t.Context(), key, after(clock), after(until))
			switch _, known := live[key]; {
			case known:
				require.ErrorIs(t, err, moltprotocol.ErrReplayed)
			case len(live) == capacity:
				require.ErrorIs(t, err, moltprotocol.ErrGuardFull)
			default:
				require.NoError(t, err)
				live[key] = until
			}
		}
	})
}

func TestAStalledReplayIsStillRefused(t *testing.T) {
	guard := &moltprotocol.MemoryGuard{MaxEntries: 1}
	require.NoError(t, guard.Remember(t.Context(), "a", now, after(300)))
	require.NoError(t, guard.Remember(t.Context(), "b", after(301), after(600))) // sweeps "a" away
	require.ErrorIs(t, guard.Remember(t.Context(), "a", after(300), after(300)), moltprotocol.ErrReplayed)
}

func TestAClockThatIsSetRight(t *testing.T) {
	const ahead = 2 * 3600
	for _, deliveries := range []int{1000, 10_000} {
		guard := new(moltprotocol.MemoryGuard)
		for i := range deliveries {
			require.NoError(t, guard.Remember(t.Context(), "ahead"+strconv.Itoa(i), after(ahead+i), after(ahead+i+300)))
		}
		refused := 0
		for i := range 3 * ahead {
			if guard.Remember(t.Context(), strconv.Itoa(i), after(i), after(i+300)) != nil {
				refused++
				continue
			}
			require.ErrorIs(t, guard.Remember(t.Context(), strconv.Itoa(i), after(i), after(i+300)), moltprotocol.ErrReplayed)
		}
		assert.Zero(t, refused)
	}
}

func TestAClockThatIsSetBackLetsNoReplayIn(t *testing.T) {
	guard := new(moltprotocol.MemoryGuard)
	spend := func(nonce, at int) error {
		stamp := moltprotocol.Stamp{Caller: caller, Time: after(nonce), Nonce: strconv.Itoa(nonce)}
		return stamp.Remember(t.Context(), guard, after(at))
	}
	const requests = 10_000
	for i := range requests {
		require.NoError(t, spend(i, i))
	}
	for i := range requests {
		require.ErrorIs(t, spend(i, i+300), moltprotocol.ErrReplayed, "nonce %d", i)
	}
}

func TestAStepBackPastTheSummaryRefuses(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes over a million entries")
	}
	guard := new(moltprotocol.MemoryGuard)
	remember := func(key string, at int) error { return guard.Remember(t.Context(), key, after(at), after(at+300)) }
	const seconds, perSecond = 12_000, 100
	for i := range seconds * perSecond {
		if err := remember(strconv.Itoa(i), i/perSecond); err != nil {
			require.NoError(t, err)
		}
	}
	refused := 0
	for at := 0; at < seconds; at += 2 {
		require.ErrorIs(t, remember(strconv.Itoa(at*perSecond), at), moltprotocol.ErrReplayed)
		if at > seconds/2 && remember("fresh"+strconv.Itoa(at), at) != nil {
			refused++
		}
	}
	assert.Less(t, refused, 9, "of 3,000")
}

func TestALeapOfTheClockLetsNoReplayIn(t *testing.T) {
	guard := new(moltprotocol.MemoryGuard)
	require.NoError(t, guard.Remember(t.Context(), "a", now, after(300)))
	require.NoError(t, guard.Remember(t.Context(), "b", after(7200), after(7500)))
	require.NoError(t, guard.Remember(t.Context(), "c", after(10), after(300)))
	require.ErrorIs(t, guard.Remember(t.Context(), "a", after(10), after(300)), moltprotocol.ErrReplayed)
}

func TestGuardIsAtomic(t *testing.T) {
	guard := new(moltprotocol.MemoryGuard)
	var accepted atomic.Int32
	var all sync.WaitGroup
	for range 50 {
		all.Go(func() {
			if guard.Remember(t.Context(), "key", now, after(1)) == nil {
				accepted.Add(1)
			}
		})
	}
	all.Wait()
	assert.EqualValues(t, 1, accepted.Load())
}

func TestFutureSignaturesAreRememberedToTheEnd(t *testing.T) {
	guard := new(moltprotocol.MemoryGuard)
	id, err := moltprotocol.VerifyDelivery(delivery(t, proven(), ""), nil, receiver(t), after(-300))
	require.NoError(t, err)
	require.NoError(t, id.Remember(t.Context(), guard, after(-300)))
	require.ErrorIs(t, id.Remember(t.Context(), guard, after(300).Add(999*time.Millisecond)), moltprotocol.ErrReplayed)

	stamp := moltprotocol.Stamp{Caller: caller, Time: now, Nonce: "n"}
	require.NoError(t, stamp.Remember(t.Context(), guard, after(-300)))
	require.ErrorIs(t, stamp.Remember(t.Context(), guard, after(600)), moltprotocol.ErrReplayed)
	stamp.Caller = target
	require.NoError(t, stamp.Remember(t.Context(), guard, now), "nonces are per caller")

	assert.Error(t, stamp.Remember(t.Context(), nil, now))
	assert.Error(t, stamp.Remember(t.Context(), (*moltprotocol.MemoryGuard)(nil), now))
	assert.ErrorIs(t, proven().Remember(t.Context(), guard, now), moltprotocol.ErrMalformed)
}

// BenchmarkGuardMemory reports the heap that a million live entries hold, both
// when the guard has just filled and after two million more have passed through.
func BenchmarkGuardMemory(b *testing.B) {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc) / (1 << 20)
	}
	const live, perSecond = 1_000_000, 2000
	for b.Loop() {
		before, guard := heap(), new(moltprotocol.MemoryGuard)
		for i := range 3 * live {
			at := i / perSecond
			if err := guard.Remember(b.Context(), strconv.Itoa(i), after(at), after(at+live/perSecond-1)); err != nil {
				b.Fatal(err)
			}
			if i == live-1 {
				b.ReportMetric(heap()-before, "MiB-filled")
			}
		}
		b.ReportMetric(heap()-before, "MiB-steady")
		runtime.KeepAlive(guard)
	}
}
