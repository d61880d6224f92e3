package address

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"

	"github.com/molt-go/molt/internal/netguard"
)

// Client connects only to public addresses and the allowed networks. Its error for
// any other address tells the operator how to allow it.
func Client(allowed []netip.Prefix) *http.Client {
	client := netguard.Client(allowed, 0)
	client.Transport = advising{client.Transport}
	return client
}

type advising struct{ next http.RoundTripper }

func (a advising) RoundTrip(r *http.Request) (*http.Response, error) {
	resp, err := a.next.RoundTrip(r)
	if errors.Is(err, netguard.ErrForbidden) {
		// The remedy comes first, since the record of an attempt cuts a long reason short.
		return nil, fmt.Errorf("the address needs Config.AllowedNetworks or --allow-webhooks: %w", err)
	}
	return resp, err
}
