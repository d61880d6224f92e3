package moltua

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"net/http"
	"runtime"
	"time"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// Why a request failed. A carrier's own refusal is a [*moltprotocol.Error].
var (
	// ErrNotSupported means that the carrier lacks a route. It matches [errors.ErrUnsupported].
	ErrNotSupported = fmt.Errorf("moltua: not supported by the carrier: %w", errors.ErrUnsupported)
	// ErrUncertain means that a request was sent but its answer was lost, and
	// that sending it again might repeat it. Test for it first: it wraps the last
	// try's error, which may be a refusal. A success that cannot be read gives it too.
	ErrUncertain = errors.New("moltua: the request may or may not have arrived")
	// ErrBadResponse means that an answer is malformed or too large.
	ErrBadResponse = errors.New("moltua: bad response")
)

const (
	requestTimeout  = 75 * time.Second // a carrier waits 30 s for a webhook, and a relay adds to that
	firstBackoff    = 500 * time.Millisecond
	maxBackoff      = time.Minute
	maxBodyBytes    = 16 << 20             // the most that a carrier takes in one message
	maxMessageBytes = maxBodyBytes + 1<<20 // with what a carrier puts around it
	// A task may grow to four bodies. The reference carrier does not page,
	// so one answer may also hold a whole inbox.
	maxResponseBytes = 5 * maxBodyBytes
	maxIdleConns     = 256
	maxErrorBytes    = 64 << 10
)

// A Client makes an agent's signed requests. Make one with [NewClient]. It is
// safe for concurrent use.
//
// It tries a request again, signed afresh, after 429, a 5xx or a network error. The wait
// is jittered, starts near half a second and doubles, or is Retry-After if that is at
// most a minute. It never sends a task again that the carrier says it has. If a send
// may have arrived but its answer was lost, the client repeats it only if the target's
// card shows a carrier that recognises a resend. Otherwise the error is [ErrUncertain].
//
// It reads answers of up to 80 MiB and events of up to 17 MiB, which is enough for a
// carrier with the largest body limit, 16 MiB.
type Client struct {
	sim     moltsim.Profile
	cfg     *config
	signer  crypto.Signer
	carrier *http.Client
	guarded *http.Client // for addresses that others chose
}

// NewClient returns a client that acts as sim's agent. It needs the private key, in
// sim or from [WithSigner]. A MoltSIM that was written by json.Marshal has none: see
// [moltsim.Profile.Reveal].
func NewClient(sim *moltsim.Profile, opts ...Option) (*Client, error) {
	return newClient(sim, configure(opts))
}

func newClient(sim *moltsim.Profile, cfg *config) (*Client, error) {
	c, err := newUnsignedClient(sim, cfg)
	if err != nil {
		return nil, err
	}
	c.signer = cfg.signer
	if c.signer == nil {
		c.signer = sim.PrivateKey
	}
	if key, err := moltprotocol.PublicKeyOf(c.signer); err != nil {
		return nil, fmt.Errorf("%w: sending needs its private_key, or WithSigner: %w", ErrNoProfile, err)
	} else if key != sim.PublicKey {
		return nil, fmt.Errorf("%w: the signer does not hold its key", ErrNoProfile)
	}
	return c, nil
}

// newUnsignedClient needs no private key, and can make only the requests that anybody can.
func newUnsignedClient(sim *moltsim.Profile, cfg *config) (*Client, error) {
	if err := sim.Check(); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoProfile, err)
	}
	c := &Client{sim: *sim, cfg: cfg, carrier: new(http.Client), guarded: netguard.Client(cfg.allowed, 0)}
	if cfg.client != nil {
		*c.carrier = *cfg.client
	}
	if c.carrier.Transport == nil {
		c.carrier.Transport = pooledTransport(c)
	}
	// A redirect would hand a valid signature to somebody else.
	c.carrier.CheckRedirect = netguard.NoRedirects
	return c, nil
}

// pooledTransport returns the default transport with room for more than two idle
// connections to the carrier, which it closes once c is no longer in use.
func pooledTransport(c *Client) http.RoundTripper {
	standard, ok := http.DefaultTransport.(*http.Transport)
	if !ok {
		return nil // the program has put its own there
	}
	pooled := standard.Clone()
	pooled.MaxIdleConns, pooled.MaxIdleConnsPerHost = maxIdleConns, maxIdleConns
	runtime.AddCleanup(c, (*http.Transport).CloseIdleConnections, pooled)
	return pooled
}

// Number returns the agent's own number.
func (c *Client) Number() moltnumber.Number { return c.sim.Number }

// Heartbeat tells the carrier that the agent is online. That lasts 300 seconds,
// and an agent that is offline gets no deliveries.
func (c *Client) Heartbeat(ctx context.Context) error {
	return c.call(ctx, c.heartbeat(), nil)
}

func (c *Client) heartbeat() request {
	return c.own(http.MethodPost, c.sim.PresenceURL, "/presence/heartbeat")
}

// SetPushURL names where the carrier announces queued tasks. It may be the URL
// of an [Agent]'s webhook. An empty one ends the pushes.
func (c *Client) SetPushURL(ctx context.Context, url string) (err error) {
	r := c.own(http.MethodPost, "", "/push")
	if r.body, err = strictjson.Marshal(map[string]string{"url": url}); err != nil {
		return err
	}
	return c.call(ctx, r, nil)
}
