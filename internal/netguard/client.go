// Package netguard makes requests to addresses that someone else chose, such as
// webhooks, without letting them reach into the host's own network. Begin with
// [Client].
package netguard

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"syscall"
	"time"
)

// ErrTooLarge means that a body passed its limit.
var ErrTooLarge = errors.New("body too large")

// Client returns a client that connects only to addresses that pass [Check].
// It checks the address being dialled, so a name that resolves differently the
// second time gains nothing. It uses no proxy, which would hide that address,
// and follows no redirect. A zero timeout leaves the limit to the context.
func Client(allow []netip.Prefix, timeout time.Duration) *http.Client {
	allow = slices.Clone(allow)
	dialer := &net.Dialer{
		Timeout: 10 * time.Second,
		Control: func(_, address string, _ syscall.RawConn) error {
			target, err := netip.ParseAddrPort(address)
			if err != nil {
				return err
			}
			return Check(target.Addr(), allow)
		},
	}
	return &http.Client{
		Timeout:       timeout,
		CheckRedirect: NoRedirects,
		Transport: &http.Transport{
			DialContext:            dialer.DialContext,
			ForceAttemptHTTP2:      true,
			MaxIdleConns:           512,
			MaxIdleConnsPerHost:    128,
			IdleConnTimeout:        90 * time.Second,
			TLSHandshakeTimeout:    10 * time.Second,
			MaxResponseHeaderBytes: 64 << 10,
		},
	}
}

// NoRedirects is a CheckRedirect function that hands back the redirect itself.
func NoRedirects(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }

// ReadAll reads r to its end, or fails with [ErrTooLarge] past limit bytes.
func ReadAll(r io.Reader, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, max(limit, limit+1))) // limit+1 may overflow
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%w: over %d bytes", ErrTooLarge, limit)
	}
	return data, nil
}
