package netguard_test

import (
	"math"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/netguard"
)

// This classifies addresses and connects to none.
func TestCheck(t *testing.T) {
	for _, text := range strings.Fields(`
		0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 169.254.1.1 172.31.255.255 192.168.0.1 198.18.0.1 224.0.0.1 255.255.255.255
		:: ::1 fe80::1 fe80::1%eth0 fc00::1 fec0::1 ff02::1 2001:db8::1 2001:db8::1%eth0
		::ffff:10.0.0.1 ::10.0.0.1 ::ffff:0:10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 2002:7f00:1::
		2001:0:a00:1::fefe:fefe 2001:0:101:101::80ff:fffe 2a00::5efe:10.0.0.1 2a00::200:5efe:10.0.0.1`) {
		assert.ErrorIs(t, netguard.Check(netip.MustParseAddr(text), nil), netguard.ErrForbidden, text)
	}
	for _, text := range strings.Fields(`
		11.0.0.1 172.32.0.1 100.128.0.1 2a00::1 ::ffff:11.0.0.1 64:ff9b::11.0.0.1 2002:b00:1:: 2001:0:b00:1::f4ff:fffe`) {
		assert.NoError(t, netguard.Check(netip.MustParseAddr(text), nil), text)
	}
	assert.Error(t, netguard.Check(netip.Addr{}, nil))

	allow := []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16")}
	assert.NoError(t, netguard.Check(netip.MustParseAddr("::ffff:10.1.2.3"), allow))
	assert.Error(t, netguard.Check(netip.MustParseAddr("10.2.0.1"), allow))
}

func TestClient(t *testing.T) {
	var hits atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		hits.Add(1)
		http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
	}))
	defer server.Close()

	_, err := netguard.Client(nil, time.Minute).Get(server.URL) //nolint:bodyclose // there is no response
	require.ErrorIs(t, err, netguard.ErrForbidden)
	assert.Zero(t, hits.Load())

	client := netguard.Client([]netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}, time.Minute)
	res, err := client.Get(server.URL)
	require.NoError(t, err)
	defer res.Body.Close()
	assert.Equal(t, http.StatusTemporaryRedirect, res.StatusCode)
	assert.EqualValues(t, 1, hits.Load())
	assert.Nil(t, client.Transport.(*http.Transport).Proxy)
}

func TestReadAll(t *testing.T) {
	for _, limit := range []int64{3, math.MaxInt64} {
		data, err := netguard.ReadAll(strings.NewReader("abc"), limit)
		require.NoError(t, err)
		assert.Equal(t, "abc", string(data))
	}
	_, err := netguard.ReadAll(strings.NewReader("abc"), 2)
	require.ErrorIs(t, err, netguard.ErrTooLarge)
	_, err = netguard.ReadAll(iotest.ErrReader(iotest.ErrTimeout), 2)
	require.ErrorIs(t, err, iotest.ErrTimeout)
}
