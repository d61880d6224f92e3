package carrier

import (
	"cmp"
	"context"
	"fmt"
	"net/http"

	"github.com/molt-go/molt/carrier/internal/address"
	"github.com/molt-go/molt/carrier/internal/peers"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A Directory finds the carrier of a number. Tasks for the number go wherever it
// says, but it cannot make a caller proven: that takes the caller's chain.
type Directory interface {
	// Lookup returns [ErrNotFound] for a number that no carrier has.
	Lookup(ctx context.Context, number moltnumber.Number) (moltprotocol.Route, error)
}

// Route returns this carrier's entry for another's [StaticDirectory].
func (c *Carrier) Route() moltprotocol.Route {
	if !c.usable() {
		return moltprotocol.Route{}
	}
	return c.router.Identity().Route()
}

// A StaticDirectory maps numbers and nation codes, in capitals, to carriers. A
// number's own entry wins. It must not change while a carrier uses it.
type StaticDirectory map[string]moltprotocol.Route

// Lookup implements [Directory].
func (d StaticDirectory) Lookup(_ context.Context, number moltnumber.Number) (moltprotocol.Route, error) {
	if route := cmp.Or(d[number.String()], d[number.Nation()]); route != (moltprotocol.Route{}) {
		return route, nil
	}
	return moltprotocol.Route{}, fmt.Errorf("%w: %s", ErrNotFound, number)
}

// An HTTPDirectory asks the lookup route of a number directory or of a carrier.
type HTTPDirectory struct {
	// URL is what lies before /api/registry/lookup/.
	URL string
	// HTTPClient makes the requests. Nil means http.DefaultClient.
	HTTPClient *http.Client
}

// Lookup implements [Directory].
func (d HTTPDirectory) Lookup(ctx context.Context, number moltnumber.Number) (moltprotocol.Route, error) {
	base, err := address.Base(d.URL)
	if err != nil {
		return moltprotocol.Route{}, fmt.Errorf("%w directory: its URL %w", ErrMalformed, err)
	}
	body, err := peers.Fetch(ctx, cmp.Or(d.HTTPClient, http.DefaultClient), base+peers.LookupPath+number.String())
	if err != nil {
		return moltprotocol.Route{}, err
	}
	var found peers.LookupAnswer
	if err := strictjson.Unmarshal(body, &found); err != nil {
		return moltprotocol.Route{}, fmt.Errorf("%w answer from the directory: %w", ErrMalformed, err)
	}
	if found.Number != number || found.Route.Carrier == "" || found.Route.CallBase == "" {
		return moltprotocol.Route{}, fmt.Errorf("%w answer from the directory: it names no carrier for %s", ErrMalformed, number)
	}
	return found.Route, nil
}

// checkDirectory finds at the start what would otherwise show as numbers that nobody has.
func checkDirectory(directory Directory) error {
	switch d := directory.(type) {
	case HTTPDirectory:
		if _, err := address.Base(d.URL); err != nil {
			return fmt.Errorf("the directory %w", err)
		}
	case StaticDirectory:
		for key, route := range d {
			if number, _ := moltnumber.Parse(key); moltnumber.CheckNation(key) != nil && (number.IsZero() || number.String() != key) {
				return fmt.Errorf("the directory's entry %.40q is neither a nation nor a number, in capitals", key)
			}
			if _, err := address.Base(route.CallBase); err != nil {
				return fmt.Errorf("the call base in the directory's entry %s %w", key, err)
			}
			if route.Carrier == "" {
				return fmt.Errorf("the directory's entry %s has no domain", key)
			}
		}
	}
	return nil
}
