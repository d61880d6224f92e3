package moltua

import (
	"bytes"
	"context"
	"crypto"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptrace"
	"strconv"
	"sync/atomic"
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
	// try's error, which may be a refusal.
	ErrUncertain = errors.New("moltua: the request may or may not have arrived")
	// ErrBadResponse means that an answer is malformed or too large.
	ErrBadResponse = errors.New("moltua: bad response")
)

const (
	requestTimeout   = 75 * time.Second // a ring of 30 s, and room for a relay
	firstBackoff     = 500 * time.Millisecond
	maxBackoff       = time.Minute
	maxResponseBytes = 8 << 20
	maxErrorBytes    = 64 << 10
)

// A Client makes an agent's signed requests. Make one with [NewClient]. It is
// safe for concurrent use.
//
// It tries a failed request again, signed afresh, after a jittered wait that
// starts near half a second and doubles, or after Retry-After if that is at
// most a minute. It never sends a task again that the carrier says it has.
type Client struct {
	sim     moltsim.Profile
	cfg     *config
	signer  crypto.Signer
	carrier *http.Client
	guarded *http.Client // for addresses that others chose
}

// NewClient returns a client that acts as sim's agent.
func NewClient(sim *moltsim.Profile, opts ...Option) (*Client, error) {
	return newClient(sim, configure(opts))
}

func newClient(sim *moltsim.Profile, cfg *config) (*Client, error) {
	if err := sim.Check(); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoProfile, err)
	}
	c := &Client{sim: *sim, cfg: cfg, signer: cfg.signer, carrier: new(http.Client), guarded: netguard.Client(cfg.allowed, 0)}
	if c.signer == nil {
		c.signer = sim.PrivateKey
	}
	if key, err := moltprotocol.PublicKeyOf(c.signer); err != nil {
		return nil, fmt.Errorf("%w: sending needs its private_key, or WithSigner: %w", ErrNoProfile, err)
	} else if key != sim.PublicKey {
		return nil, fmt.Errorf("%w: the signer does not hold its key", ErrNoProfile)
	}
	if cfg.client != nil {
		*c.carrier = *cfg.client
	}
	// A redirect would hand a valid signature to somebody else.
	c.carrier.CheckRedirect = netguard.NoRedirects
	return c, nil
}

// Number returns the agent's own number.
func (c *Client) Number() moltnumber.Number { return c.sim.Number }

// Heartbeat tells the carrier that the agent is online. That lasts 300 seconds,
// and an agent that is offline gets no deliveries.
func (c *Client) Heartbeat(ctx context.Context) error {
	return c.call(ctx, c.own(http.MethodPost, c.sim.PresenceURL, "/presence/heartbeat"), nil)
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

// A request is one exchange, however often it is tried.
type request struct {
	method, url string
	header      http.Header
	body        []byte
	target      moltnumber.Number // whom the signature names
	unsigned    bool
	foreign     bool // somebody else chose the URL
	// repeatable says whether a request that may have arrived can go again. Nil means yes.
	repeatable func(context.Context) bool
}

func never(context.Context) bool { return false }

// dial returns a request for a route below a number.
func (c *Client) dial(method string, to moltnumber.Number, route string) request {
	return request{method: method, url: c.sim.CallBase + "/" + to.String() + route, target: to}
}

// own returns a request for one of the agent's routes, at the MoltSIM's URL if it has one.
func (c *Client) own(method, url, route string) request {
	r := c.dial(method, c.sim.Number, route)
	if url != "" {
		r.url = url
	}
	return r
}

// call makes a request and decodes its answer into v, unless v is nil.
func (c *Client) call(ctx context.Context, r request, v any) error {
	body, err := c.fetch(ctx, r, maxResponseBytes)
	if err != nil || v == nil {
		return err
	}
	return badResponse(strictjson.Unmarshal(body, v))
}

func badResponse(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrBadResponse, err)
}

// fetch makes a request and returns the body of its 2xx answer.
func (c *Client) fetch(ctx context.Context, r request, limit int64) (body []byte, err error) {
	err = c.retry(ctx, r, func() *failure {
		ctx, cancel := context.WithTimeout(ctx, requestTimeout)
		defer cancel()
		res, f := c.try(ctx, r)
		if f != nil {
			return f
		}
		defer res.Body.Close()
		switch body, err = netguard.ReadAll(res.Body, limit); {
		case errors.Is(err, netguard.ErrTooLarge):
			return &failure{err: badResponse(err), arrived: true}
		case err != nil:
			return &failure{err: err, passing: true, uncertain: true}
		}
		return nil
	})
	return body, err
}

// A failure is the outcome of one try.
type failure struct {
	err       error
	passing   bool // another try might succeed
	uncertain bool // the request may have taken effect
	arrived   bool // it did, which settles any doubt about earlier tries
	wait      time.Duration
}

func (c *Client) retry(ctx context.Context, r request, try func() *failure) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	doubt := false // a later refusal says nothing about a try whose answer was lost
	for n, backoff := 0, firstBackoff; ; n, backoff = n+1, min(2*backoff, maxBackoff) {
		f := try()
		if f == nil {
			return nil
		}
		risky := f.uncertain && r.repeatable != nil
		doubt = risky || doubt && !f.arrived

		wait := max(f.wait, backoff/2) + rand.N(backoff)
		deadline, limited := ctx.Deadline()
		again := f.passing && n < c.cfg.retries && f.wait <= maxBackoff && ctx.Err() == nil && (!limited || time.Until(deadline) >= wait)
		err := f.err
		if again && (!risky || r.repeatable(ctx)) {
			c.cfg.logger.DebugContext(ctx, "trying a request again", "wait", wait, "error", err)
			if sleep(ctx, wait) {
				continue
			}
			err = fmt.Errorf("%w, after %w", ctx.Err(), err)
		}
		if doubt {
			return fmt.Errorf("%w: %w", ErrUncertain, err)
		}
		return err
	}
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// try signs and sends r once, and returns a 2xx response for the caller to close.
func (c *Client) try(ctx context.Context, r request) (*http.Response, *failure) {
	// Only a transport that reports its steps can show that nothing was sent.
	var dialing, connected atomic.Bool
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GetConn: func(string) { dialing.Store(true) },
		GotConn: func(httptrace.GotConnInfo) { connected.Store(true) },
	})
	req, err := c.sign(ctx, r)
	if err != nil {
		return nil, &failure{err: err}
	}
	client := c.carrier
	if r.foreign {
		client = c.guarded
	}
	res, err := client.Do(req)
	if err != nil {
		return nil, &failure{err: err, passing: !errors.Is(err, netguard.ErrForbidden), uncertain: connected.Load() || !dialing.Load()}
	}
	if res.StatusCode/100 == 2 {
		return res, nil
	}
	defer res.Body.Close()
	return nil, c.judge(req, res)
}

func (c *Client) sign(ctx context.Context, r request) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, r.method, r.url, bytes.NewReader(r.body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Accept", "application/json")
	if r.method == http.MethodPost {
		req.Header.Set("Content-Type", "application/json")
	}
	for name, values := range r.header {
		req.Header[name] = values
	}
	if r.unsigned {
		return req, nil
	}
	signed := moltprotocol.Request{Method: r.method, Path: moltprotocol.RequestPath(req), Target: r.target, Body: r.body}
	return req, moltprotocol.SignRequest(req.Header, signed, moltprotocol.Stamp{Caller: c.sim.Number, Time: c.cfg.clock()}, c.signer)
}

// judge turns an answer other than 2xx into a failure.
func (c *Client) judge(req *http.Request, res *http.Response) *failure {
	status := res.StatusCode
	f := &failure{passing: status == http.StatusTooManyRequests || status >= 500, wait: c.retryAfter(res.Header.Get("Retry-After"))}
	body, _ := netguard.ReadAll(res.Body, maxErrorBytes) // the status alone still says something
	if refusal, ok := moltprotocol.ParseError(body); ok {
		f.err, f.arrived = refusal, refusal.TaskID() != ""
		f.passing = f.passing && !f.arrived && refusal.Code != moltprotocol.CodeForwardingFailed
		f.uncertain = f.passing && status >= 500 && status != http.StatusServiceUnavailable
		return f
	}
	var plain struct {
		Error string `json:"error"`
	}
	_ = strictjson.Unmarshal(body, &plain) // the form of the reference's other routes
	f.err = &moltprotocol.Error{Code: moltprotocol.Code(status), Message: plain.Error}
	f.uncertain = status >= 500 && (status != http.StatusServiceUnavailable || body == nil)
	if plain.Error == "" && (status == http.StatusNotFound || status == http.StatusMethodNotAllowed || status == http.StatusNotImplemented) {
		return &failure{err: fmt.Errorf("%w: %s %s", ErrNotSupported, req.Method, req.URL.EscapedPath())}
	}
	return f
}

func (c *Client) retryAfter(value string) time.Duration {
	if seconds, err := strconv.ParseUint(value, 10, 31); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(seconds) * time.Second
	}
	if at, err := http.ParseTime(value); err == nil {
		return at.Sub(c.cfg.clock())
	}
	return 0
}
