package carrier

import (
	"bytes"
	"context"
	"errors"
	"io"
	"mime"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	headerRelayHops = "X-Molt-Relay-Hops"
	headerRelayPath = "X-Molt-Relay-Path" // the path that the caller signed

	maxRelayedBytes = 8 << 20
)

// relay passes a request to the target's carrier, and stores nothing: only that
// carrier acknowledges the task, and it checks the caller's signature itself.
func (c *Carrier) relay(x *exchange) error {
	hops := 0
	if text := x.r.Header.Get(headerRelayHops); text != "" {
		n, err := strconv.ParseUint(text, 10, 8)
		if err != nil {
			return badRequest("%s must be a small number", headerRelayHops)
		}
		hops = int(n)
	}
	switch {
	case hops >= maxHops && x.route.sends:
		return refuse(moltprotocol.CodeForwardingFailed, "Forwarding failed: the task passed through too many carriers")
	case hops >= maxHops:
		return unknownNumber(x.target.String())
	case slices.Contains(strings.FieldsFunc(x.taskID, func(r rune) bool { return r == '/' || r == '\\' }), ".."):
		// A proxy in front of the far carrier might take the request to another path.
		return badRequest(`A task id with a ".." segment is not relayed; use the carrier's id`)
	}
	route, err := c.lookup(x.ctx, x.target)
	if errors.Is(err, ErrNotFound) {
		return unknownNumber(x.target.String())
	} else if err != nil {
		return c.unreachable(x, err)
	}
	if x.route.sends && (x.rpc == nil || x.rpc.Sends()) {
		in, err := x.incoming()
		if err != nil {
			return err
		}
		if err := c.askHost(x, in); err != nil {
			return err
		}
	}
	header, err := c.relayHeader(x, hops+1)
	if err != nil {
		return err
	}
	return c.pass(x, route, header)
}

// relayHeader copies only values of a known form, so no free text of the caller's becomes a header.
func (c *Carrier) relayHeader(x *exchange, hops int) (http.Header, error) {
	header := http.Header{"Content-Type": {"application/json"}, headerRelayHops: {strconv.Itoa(hops)}}
	if strings.Contains(x.r.Header.Get("Accept"), eventStream) {
		header.Set("Accept", eventStream)
	}
	if id, err := strconv.Atoi(x.r.Header.Get("Last-Event-ID")); err == nil {
		header.Set("Last-Event-ID", strconv.Itoa(id))
	}
	if !x.who.claimed.IsZero() {
		header.Set(moltprotocol.HeaderCaller, x.who.claimed.String())
	}
	if !x.signed() {
		return header, nil
	}
	for _, name := range []string{moltprotocol.HeaderTimestamp, moltprotocol.HeaderNonce, moltprotocol.HeaderSignature} {
		values := x.r.Header[name]
		if len(values) != 1 || len(values[0]) > maxIDBytes || strings.ContainsFunc(values[0], notToken) {
			return nil, refuse(moltprotocol.CodeAuthRequired, "Signature invalid: "+name+" is missing or malformed")
		}
		header[name] = values
	}
	path := x.signedPath
	if path == "" {
		path = c.signedPaths(x)[0]
	}
	if len(path) > 2048 || strings.ContainsFunc(path, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, badRequest("The path is malformed")
	}
	header.Set(headerRelayPath, path)
	return header, nil
}

func notToken(r rune) bool {
	return (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && r != '-' && r != '_'
}

func (c *Carrier) pass(x *exchange, route moltprotocol.Route, header http.Header) error {
	// The far carrier may ring for the protocol's 30 seconds, whatever our own setting is.
	wait := max(c.cfg.RingTimeout, 30*time.Second) + leaseMargin
	ctx, cancel := context.WithTimeout(x.ctx, streamLasts+wait)
	defer cancel()
	unlessStreaming := time.AfterFunc(wait, cancel)
	defer unlessStreaming.Stop()

	req, err := http.NewRequestWithContext(ctx, x.r.Method, route.CallBase+x.path, bytes.NewReader(x.body))
	if err != nil {
		return c.unreachable(x, err)
	}
	req.Header = header
	resp, err := c.cfg.HTTPClient.Do(req)
	if err != nil {
		return c.unreachable(x, err)
	}
	defer resp.Body.Close()
	x.w.Header().Set("X-Molt-Proxied-Via", c.domain)
	kind, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	switch {
	case kind == eventStream && resp.StatusCode == http.StatusOK:
		unlessStreaming.Stop()
		s, err := c.reserveStream(x)
		if err != nil {
			// The far carrier has the task, so this must not read as a refusal.
			return c.unreachable(x, errors.New("too many streams are open"))
		}
		defer s.release()
		s.copy(resp.Body, cancel)
	case kind == "application/json" && resp.StatusCode >= http.StatusOK:
		body, err := netguard.ReadAll(resp.Body, maxRelayedBytes)
		if err != nil {
			return c.unreachable(x, err)
		}
		if seconds, err := strconv.ParseUint(resp.Header.Get("Retry-After"), 10, 20); err == nil {
			x.w.Header().Set("Retry-After", strconv.FormatUint(seconds, 10))
		}
		x.write(resp.StatusCode, kind, body)
	case resp.StatusCode == http.StatusNotFound || resp.StatusCode == http.StatusMethodNotAllowed:
		// Clients read a 404 that is not JSON-RPC as "not supported".
		x.write(resp.StatusCode, "text/plain", []byte("The target's carrier does not serve this route.\n"))
	default:
		return c.unreachable(x, errors.New("it answered with status "+strconv.Itoa(resp.StatusCode)+" and no JSON"))
	}
	c.observeRequest(EventRelayed, x, "")
	return nil
}

// copy passes on another carrier's stream, and cuts it off when this one stops.
func (s *stream) copy(from io.Reader, cut func()) {
	s.register("")
	s.x.beginStream()
	done := make(chan struct{})
	defer close(done)
	go func() {
		for !s.c.stopped.Load() {
			select {
			case <-done:
				return
			case <-s.changed:
			}
		}
		cut()
	}()
	_, _ = io.Copy(s, io.LimitReader(from, maxRelayedBytes)) // the client sees a stream without its end
}

func (c *Carrier) unreachable(x *exchange, err error) error {
	if x.ctx.Err() == nil {
		c.cfg.Logger.Warn("relay failed", "target", x.target, "error", withoutURL(err))
	}
	return refuse(moltprotocol.CodeWebhookFailed, "The target's carrier did not answer")
}
