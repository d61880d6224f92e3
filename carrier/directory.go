package carrier

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/molt-go/molt/internal/netguard"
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
	return moltprotocol.Route{Carrier: c.domain, CallBase: c.cfg.CallBase, CarrierKey: c.cfg.Certificate.CarrierKey}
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

// An HTTPDirectory asks the lookup route of a number registry or of a carrier.
type HTTPDirectory struct {
	// URL is what lies before /api/registry/lookup/.
	URL string
	// HTTPClient makes the requests. Nil means http.DefaultClient.
	HTTPClient *http.Client
}

// Lookup implements [Directory].
func (d HTTPDirectory) Lookup(ctx context.Context, number moltnumber.Number) (moltprotocol.Route, error) {
	base, err := cleanBase(d.URL)
	if err != nil {
		return moltprotocol.Route{}, fmt.Errorf("%w directory: its URL %w", ErrMalformed, err)
	}
	body, err := fetch(ctx, cmp.Or(d.HTTPClient, http.DefaultClient), base+lookupPath+number.String())
	if err != nil {
		return moltprotocol.Route{}, err
	}
	var found lookupAnswer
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
		if _, err := cleanBase(d.URL); err != nil {
			return fmt.Errorf("the directory %w", err)
		}
	case StaticDirectory:
		for key, route := range d {
			if number, _ := moltnumber.Parse(key); moltnumber.CheckNation(key) != nil && (number.IsZero() || number.String() != key) {
				return fmt.Errorf("the directory's entry %.40q is neither a nation nor a number, in capitals", key)
			}
			if _, err := cleanBase(route.CallBase); err != nil {
				return fmt.Errorf("the call base in the directory's entry %s %w", key, err)
			}
			if route.Carrier == "" {
				return fmt.Errorf("the directory's entry %s has no domain", key)
			}
		}
	}
	return nil
}

const fetchTimeout = 10 * time.Second

// fetch gets a small document. A refusal that trying again would not mend is ErrNotFound.
func fetch(ctx context.Context, client *http.Client, address string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	// This asks for the carrier's own word: it must not pass the question on.
	req.Header.Set(headerRelayHops, fmt.Sprint(maxHops))
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	switch resp.StatusCode {
	case http.StatusOK:
		return netguard.ReadAll(resp.Body, maxBodyBytes)
	case http.StatusNotFound, http.StatusGone, http.StatusUnauthorized, http.StatusForbidden:
		return nil, fmt.Errorf("%w: status %d from %s", ErrNotFound, resp.StatusCode, req.URL.Host)
	}
	return nil, fmt.Errorf("carrier: status %d from %s", resp.StatusCode, req.URL.Host)
}

// What other servers said is believed this long, which bounds how long a caller
// that its carrier has retired can still earn A here.
const (
	cacheFound   = time.Minute
	cacheMissing = 5 * time.Second
	cacheEntries = 10_000
)

// A cache holds what other servers said about numbers. The zero V stands for "nothing".
type cache[V comparable] struct {
	mu      sync.Mutex
	entries map[moltnumber.Number]cached[V]
}

type cached[V any] struct {
	value V
	until time.Time
}

func (c *cache[V]) get(number moltnumber.Number, now time.Time, load func() (V, error)) (V, error) {
	c.mu.Lock()
	entry := c.entries[number]
	c.mu.Unlock()
	if now.Before(entry.until) {
		return entry.value, nil
	}
	var nothing V
	value, err := load()
	if err != nil {
		return nothing, err
	}
	if entry = (cached[V]{value, now.Add(cacheFound)}); value == nothing {
		entry.until = now.Add(cacheMissing)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.entries == nil || len(c.entries) >= cacheEntries {
		c.entries = map[moltnumber.Number]cached[V]{}
	}
	c.entries[number] = entry
	return value, nil
}
