// Package peers asks other carriers: where a number lives, and whether a caller
// from elsewhere is who it says. It believes their word only for a short while.
package peers

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/molt-go/molt/carrier/internal/address"
	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	// HeaderHops counts the carriers that a request has passed through.
	HeaderHops = "X-Molt-Relay-Hops"
	// MaxHops bounds that count.
	MaxHops = 3
	// LookupPath lies before the number in a directory's route.
	LookupPath = "/api/registry/lookup/"

	fetchTimeout  = 10 * time.Second
	maxFetchBytes = 256 << 10
)

// A Directory finds the carrier of a number, or returns [agent.ErrNotFound].
type Directory interface {
	Lookup(ctx context.Context, number moltnumber.Number) (moltprotocol.Route, error)
}

// Peers are the other carriers, as one carrier sees them.
type Peers struct {
	Directory Directory
	Domain    string // our own
	Trust     certchain.Trust
	Client    *http.Client
	Clock     func() time.Time
	Logger    *slog.Logger

	routes   cache[moltprotocol.Route]
	visitors cache[certchain.Verified]
}

// Lookup returns the route to another carrier, or [agent.ErrNotFound].
func (p *Peers) Lookup(ctx context.Context, number moltnumber.Number) (moltprotocol.Route, error) {
	route, err := p.routes.get(number, p.Clock(), func() (moltprotocol.Route, error) {
		ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
		defer cancel()
		route, err := p.Directory.Lookup(ctx, number)
		if errors.Is(err, agent.ErrNotFound) || err == nil && route.Carrier == p.Domain {
			return moltprotocol.Route{}, nil
		} else if err != nil {
			return moltprotocol.Route{}, err
		}
		if route.CallBase, err = address.Base(route.CallBase); err != nil {
			return moltprotocol.Route{}, fmt.Errorf("the call base of %.100q %w", route.Carrier, err)
		}
		return route, nil
	})
	if err == nil && route == (moltprotocol.Route{}) {
		err = fmt.Errorf("%w: %s is not in the directory", agent.ErrNotFound, number)
	}
	return route, err
}

// A LookupAnswer repeats the domain and base at the top, where the reference's client reads them.
type LookupAnswer struct {
	Number   moltnumber.Number  `json:"moltNumber"`
	Nation   string             `json:"nationCode"`
	Route    moltprotocol.Route `json:"carrier"`
	Domain   string             `json:"carrierDomain"`
	CallBase string             `json:"callBaseUrl"`
}

// Fetch gets a small document. A refusal that trying again would not mend is [agent.ErrNotFound].
func Fetch(ctx context.Context, client *http.Client, url string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	// This asks for the carrier's own word: it must not pass the question on.
	req.Header.Set(HeaderHops, fmt.Sprint(MaxHops))
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	switch resp.StatusCode {
	case http.StatusOK:
		return netguard.ReadAll(resp.Body, maxFetchBytes)
	case http.StatusNotFound, http.StatusGone, http.StatusUnauthorized, http.StatusForbidden:
		return nil, fmt.Errorf("%w: status %d from %s", agent.ErrNotFound, resp.StatusCode, req.URL.Host)
	}
	return nil, fmt.Errorf("carrier: status %d from %s", resp.StatusCode, req.URL.Host)
}
