// Package ratelimit keeps token buckets for many keys in bounded memory. Begin
// with [New], and key unproven callers by [Peer] and [AddrKey].
package ratelimit

import (
	"hash/maphash"
	"sync"
	"time"
)

// A Rate allows Burst requests at once, and one more for each interval Every.
type Rate struct {
	Burst int
	Every time.Duration
}

// A Limiter holds each key to all of its rates. A nil Limiter allows everything.
type Limiter struct {
	rates   []Rate
	maxKeys int
	seed    maphash.Seed

	mu sync.Mutex
	// A bucket is the time at which it will be full again, so a full one needs no entry.
	buckets  map[uint64][]time.Time
	overflow [256][]time.Time
	swept    time.Time
}

// New returns a limiter that tracks up to maxKeys keys. Further keys share a few
// buckets until there is room: a flood of keys never resets anybody's count.
func New(maxKeys int, rates ...Rate) *Limiter {
	return &Limiter{rates: rates, maxKeys: maxKeys, seed: maphash.MakeSeed(), buckets: map[uint64][]time.Time{}}
}

// Take spends one of key's tokens and returns 0. If there is none, it spends
// nothing and returns the wait for the next, with the burst of the spent rate.
func (l *Limiter) Take(key string, now time.Time) (wait time.Duration, burst int) {
	if l == nil {
		return 0, 0
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	full := l.bucket(maphash.String(l.seed, key), now)
	for i, rate := range l.rates {
		if full[i].Before(now) {
			full[i] = now
		}
		if w := full[i].Sub(now) - time.Duration(rate.Burst-1)*rate.Every; w > wait {
			wait, burst = w, rate.Burst
		}
	}
	if wait == 0 {
		for i, rate := range l.rates {
			full[i] = full[i].Add(rate.Every)
		}
	}
	return wait, burst
}

// Refund gives back a token that [Limiter.Take] spent.
func (l *Limiter) Refund(key string, now time.Time) {
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	full := l.bucket(maphash.String(l.seed, key), now)
	for i, rate := range l.rates {
		full[i] = full[i].Add(-rate.Every)
	}
}

func (l *Limiter) bucket(hash uint64, now time.Time) []time.Time {
	if full := l.buckets[hash]; full != nil {
		return full
	}
	if len(l.buckets) >= l.maxKeys && now.Sub(l.swept).Abs() >= time.Second {
		l.sweep(now)
	}
	full := make([]time.Time, len(l.rates))
	if len(l.buckets) < l.maxKeys {
		l.buckets[hash] = full
		return full
	}
	shared := &l.overflow[hash%uint64(len(l.overflow))]
	if *shared == nil {
		*shared = full
	}
	return *shared
}

func (l *Limiter) sweep(now time.Time) {
	l.swept = now
next:
	for hash, full := range l.buckets {
		for _, at := range full {
			if at.After(now) {
				continue next
			}
		}
		delete(l.buckets, hash)
	}
}

// Seconds rounds a wait up for a Retry-After header.
func Seconds(wait time.Duration) int { return int((wait + time.Second - 1) / time.Second) }
