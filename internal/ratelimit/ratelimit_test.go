package ratelimit

import (
	"net/http"
	"net/netip"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

var start = time.Unix(1_800_000_000, 0)

func allowed(l *Limiter, key string, now time.Time, tries int) (n int) {
	for range tries {
		if wait, _ := l.Take(key, now); wait == 0 {
			n++
		}
	}
	return n
}

func TestEveryRateHolds(t *testing.T) {
	l := New(10, Rate{2, time.Second}, Rate{3, time.Minute})
	assert.Equal(t, 2, allowed(l, "a", start, 9))
	wait, burst := l.Take("a", start)
	assert.Equal(t, time.Second, wait)
	assert.Equal(t, 2, burst)
	assert.Equal(t, 2, allowed(l, "b", start, 9))

	later := start.Add(10 * time.Second)
	assert.Equal(t, 1, allowed(l, "a", later, 9))
	wait, burst = l.Take("a", later)
	assert.Equal(t, 50, Seconds(wait-time.Millisecond))
	assert.Equal(t, 3, burst)
	l.Refund("a", later)
	assert.Equal(t, 1, allowed(l, "a", later, 9))

	var off *Limiter
	off.Refund("a", start)
	assert.Equal(t, 9, allowed(off, "a", start, 9))
}

func TestAFloodOfKeysResetsNobody(t *testing.T) {
	l := New(100, Rate{1, time.Minute})
	assert.Equal(t, 1, allowed(l, "a", start, 2))
	passed := 0
	for i := range 10_000 {
		passed += allowed(l, strconv.Itoa(i), start, 1)
	}
	assert.Len(t, l.buckets, 100)
	assert.LessOrEqual(t, passed, 99+len(l.overflow))
	assert.Zero(t, allowed(l, "a", start, 1))

	assert.Equal(t, 1, allowed(l, "new", start.Add(time.Minute), 2))
	assert.Len(t, l.buckets, 1)
}

func TestPeer(t *testing.T) {
	proxies := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	for _, c := range []struct {
		remote, forwarded string
		trusted           []netip.Prefix
		want              string
	}{
		{"10.0.0.1:5", "192.0.2.9", nil, "10.0.0.1"},
		{"192.0.2.1:5", "192.0.2.9", proxies, "192.0.2.1"},
		{"10.0.0.1:5", "192.0.2.8, 192.0.2.9, 10.0.0.2", proxies, "192.0.2.9"},
		{"10.0.0.1:5", "192.0.2.8, junk", proxies, "10.0.0.1"},
		{"[::ffff:192.0.2.1]:5", "", nil, "192.0.2.1"},
		{"[2001:db8::7%eth0]:5", "", nil, "2001:db8::/64"},
		{"@", "192.0.2.9", proxies, "invalid IP"},
	} {
		r := &http.Request{RemoteAddr: c.remote, Header: http.Header{"X-Forwarded-For": {c.forwarded}}}
		assert.Equal(t, c.want, AddrKey(Peer(r, c.trusted)), c)
	}
}
