package ratelimit

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Peer returns the address that a request came from, or the zero Addr. It
// believes X-Forwarded-For only as far as the trusted proxies wrote it.
func Peer(r *http.Request, trusted []netip.Prefix) netip.Addr {
	peer := parseAddr(r.RemoteAddr)
	if len(trusted) == 0 {
		return peer
	}
	hops := strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")
	for _, hop := range slices.Backward(hops) {
		if !slices.ContainsFunc(trusted, func(p netip.Prefix) bool { return p.Contains(peer) }) {
			break
		}
		earlier := parseAddr(strings.TrimSpace(hop))
		if !earlier.IsValid() {
			break
		}
		peer = earlier
	}
	return peer
}

func parseAddr(text string) netip.Addr {
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort.Addr().WithZone("").Unmap()
	}
	addr, _ := netip.ParseAddr(text)
	return addr.WithZone("").Unmap()
}

// AddrKey is the key for an address. An IPv6 subscriber has a whole /64 to pick from.
func AddrKey(addr netip.Addr) string {
	if addr.Is6() {
		return netip.PrefixFrom(addr, 64).Masked().String()
	}
	return addr.String()
}
