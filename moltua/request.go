package moltua

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptrace"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A request is one exchange, however often it is tried.
type request struct {
	method, url string
	header      http.Header
	body        []byte
	target      moltnumber.Number // whom the signature names
	unsigned    bool
	foreign     bool // somebody else chose the URL
	// rpcOnly says that only a JSON-RPC error is the carrier's word. Any other
	// refusal comes from a gateway, and its status means nothing.
	rpcOnly bool
	// farRoute is the route to try at the target's own carrier, if ours does not pass it on.
	farRoute string
	timeout  time.Duration // of one try; zero means requestTimeout
	// repeatable says whether a request that may have arrived can go again. Nil means yes.
	repeatable func(context.Context) bool
}

func never(context.Context) bool { return false }

// dial returns a request for a route below a number.
func (c *Client) dial(method string, to moltnumber.Number, route string) request {
	return request{method: method, url: c.sim.CallBase + "/" + to.String() + route, target: to}
}

// reach is [Client.dial] for a request that the reference carrier does not relay.
func (c *Client) reach(method string, to moltnumber.Number, route string) request {
	r := c.dial(method, to, route)
	if to != c.sim.Number {
		r.farRoute = route
	}
	return r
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
	err = c.exchange(ctx, r, func(r request) *failure {
		ctx, cancel := context.WithTimeout(ctx, cmp.Or(r.timeout, requestTimeout))
		defer cancel()
		res, f := c.try(ctx, r)
		if f != nil {
			return f
		}
		defer res.Body.Close()
		body, err = netguard.ReadAll(res.Body, limit)
		switch {
		case errors.Is(err, netguard.ErrTooLarge):
			return &failure{err: badResponse(err), uncertain: true}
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

// exchange tries a request at the agent's carrier. If that knows nothing of the
// target, and the request has a farRoute, it goes to the target's own carrier.
func (c *Client) exchange(ctx context.Context, r request, try func(request) *failure) error {
	err := c.retry(ctx, r, try)
	noRoute := errors.Is(err, ErrNotSupported) && !errors.Is(err, errNoStream)
	noNumber := errors.Is(err, moltprotocol.CodeNotFound) && !namesTask(err)
	if r.farRoute == "" || !noRoute && !noNumber {
		return err
	}
	route, lookupErr := c.Lookup(ctx, r.target)
	if lookupErr != nil || route.Carrier == c.sim.Carrier || route.CallBase == "" {
		return err
	}
	r.url = strings.TrimSuffix(route.CallBase, "/") + "/" + r.target.String() + r.farRoute
	r.foreign = true
	return c.retry(ctx, r, try)
}

// namesTask reports whether err is a refusal that is about one task.
func namesTask(err error) bool {
	var refusal *moltprotocol.Error
	return errors.As(err, &refusal) && refusal.TaskID() != ""
}

func (c *Client) retry(ctx context.Context, r request, try func(request) *failure) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	doubt := false // a later refusal says nothing about a try whose answer was lost
	for n, backoff := 0, firstBackoff; ; n, backoff = n+1, min(2*backoff, maxBackoff) {
		f := try(r)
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
			if ctxtime.Sleep(ctx, wait) {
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
	return nil, c.judge(r, req, res)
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
	return req, c.signInto(req, r.target, r.body)
}

func (c *Client) signInto(req *http.Request, target moltnumber.Number, body []byte) error {
	c.cfg.passTrace(req)
	signed := moltprotocol.Request{Method: req.Method, Path: moltprotocol.RequestPath(req), Target: target, Body: body}
	return moltprotocol.SignRequest(req.Header, signed, moltprotocol.Stamp{Caller: c.sim.Number, Time: c.cfg.clock()}, c.signer)
}

// judge turns an answer other than 2xx into a failure.
func (c *Client) judge(r request, req *http.Request, res *http.Response) *failure {
	status := res.StatusCode
	f := &failure{passing: status == http.StatusTooManyRequests || status >= 500, wait: c.retryAfter(res.Header.Get("Retry-After"))}
	body, _ := netguard.ReadAll(res.Body, maxErrorBytes) // the status alone still says something
	if refusal, ok := moltprotocol.ParseError(body); ok {
		f.err, f.arrived = refusal, refusal.TaskID() != ""
		f.passing = f.passing && !f.arrived && refusal.Code != moltprotocol.CodeForwardingFailed
		f.uncertain = f.passing && status >= 500 && status != http.StatusServiceUnavailable || relayGaveUp(refusal)
		return f
	}
	if r.rpcOnly {
		f.err = fmt.Errorf("moltua: status %d from %s, in a form that is not a carrier's", status, req.URL.Redacted())
		return f
	}
	var plain struct {
		Error string `json:"error"`
	}
	_ = strictjson.Unmarshal(body, &plain) // the form of the reference carrier's other routes
	f.err = &moltprotocol.Error{Code: moltprotocol.Code(status), Message: plain.Error}
	f.uncertain = status >= 500 && (status != http.StatusServiceUnavailable || body == nil)
	if plain.Error == "" && (status == http.StatusNotFound || status == http.StatusMethodNotAllowed || status == http.StatusNotImplemented) {
		return &failure{err: fmt.Errorf("%w: %s %s", ErrNotSupported, req.Method, req.URL.EscapedPath())}
	}
	return f
}

// relayGaveUp recognizes how the reference carrier says that it has stopped waiting
// for another carrier, which goes on with the task. Only the text tells it from an unknown number.
func relayGaveUp(e *moltprotocol.Error) bool {
	return e.Code == moltprotocol.CodeNotFound && strings.Contains(strings.ToLower(e.Message), "unreachable")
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
