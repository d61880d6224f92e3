package netguard

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
)

// ErrForbidden means that an address is neither public nor allowed.
var ErrForbidden = errors.New("not a public address, and not in the allowed networks")

var (
	notPublic = prefixes(
		"0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12",
		"192.0.0.0/24", "192.0.2.0/24", "192.88.99.0/24", "192.168.0.0/16", "198.18.0.0/15",
		"198.51.100.0/24", "203.0.113.0/24", "224.0.0.0/3",
		"2001:2::/48", "2001:db8::/32", "3fff::/20",
	)
	globalV6  = netip.MustParsePrefix("2000::/3")
	nat64     = netip.MustParsePrefix("64:ff9b::/96")
	sixToFour = netip.MustParsePrefix("2002::/16")
	teredo    = netip.MustParsePrefix("2001::/32")
)

func prefixes(texts ...string) []netip.Prefix {
	list := make([]netip.Prefix, len(texts))
	for i, text := range texts {
		list[i] = netip.MustParsePrefix(text)
	}
	return list
}

// Check returns [ErrForbidden] unless addr is public or inside allow.
func Check(addr netip.Addr, allow []netip.Prefix) error {
	// A prefix contains no address that has a zone, nor a mapped IPv4 one.
	plain := addr.WithZone("").Unmap()
	if within(plain, allow) || isPublic(plain) {
		return nil
	}
	return fmt.Errorf("%s is %w", addr, ErrForbidden)
}

func within(addr netip.Addr, list []netip.Prefix) bool {
	return slices.ContainsFunc(list, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func isPublic(addr netip.Addr) bool {
	if !addr.IsValid() || within(addr, notPublic) {
		return false
	}
	if addr.Is4() {
		return true
	}
	b := addr.As16()
	embedded := func(at int, mask byte) bool {
		return isPublic(netip.AddrFrom4([4]byte{b[at] ^ mask, b[at+1] ^ mask, b[at+2] ^ mask, b[at+3] ^ mask}))
	}
	isatap := b[8]&^0x03 == 0 && b[9] == 0 && b[10] == 0x5e && b[11] == 0xfe
	switch {
	case nat64.Contains(addr):
		return embedded(12, 0)
	case !globalV6.Contains(addr), isatap && !embedded(12, 0):
		return false
	case sixToFour.Contains(addr):
		return embedded(2, 0)
	case teredo.Contains(addr):
		return embedded(4, 0) && embedded(12, 0xff)
	}
	return true
}
