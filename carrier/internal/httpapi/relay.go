package httpapi

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/carrier/internal/address"
	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/dispatch"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/peers"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/sse"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	headerRelayPath = "X-Molt-Relay-Path" // the path that the caller signed

	// A relayed stream is never held in memory, so these only stop an endless one.
	maxRelayedStreamBytes = 256 << 20
	longestRelayedStream  = 2 * time.Hour
)

// relay passes a request to the target's carrier, and stores nothing: only that
// carrier acknowledges the task, and it checks the caller's signature itself.
func (s *Server) relay(x *exchange) error {
	hops := 0
	if text := x.r.Header.Get(peers.HeaderHops); text != "" {
		n, err := strconv.ParseUint(text, 10, 8)
		if err != nil {
			return refusal.BadRequest("%s must be a small number", peers.HeaderHops)
		}
		hops = int(n)
	}
	switch {
	case hops >= peers.MaxHops && x.route.sends:
		return refusal.New(moltprotocol.CodeForwardingFailed, "Forwarding failed: the task passed through too many carriers")
	case hops >= peers.MaxHops:
		return refusal.UnknownNumber(x.target.String())
	case slices.Contains(strings.FieldsFunc(x.taskID, func(r rune) bool { return r == '/' || r == '\\' }), ".."):
		// A proxy in front of the far carrier might take the request to another path.
		return refusal.BadRequest(`A task id with a ".." segment is not relayed; use the carrier's id`)
	}
	route, err := s.Peers.Lookup(x.ctx, x.target)
	if errors.Is(err, agent.ErrNotFound) {
		return refusal.UnknownNumber(x.target.String())
	} else if err != nil {
		return s.unreachable(x, err)
	}
	if x.carriesTurn() {
		send, err := s.readSend(x)
		if err != nil {
			return err
		}
		if err := s.Router.Vet(x.ctx, &x.who, x.target, true, send.Turn.Task); err != nil {
			return err
		}
	}
	header, err := s.relayHeader(x, hops+1)
	if err != nil {
		return err
	}
	return s.pass(x, route, header)
}

// relayHeader copies only values of a known form, so no free text of the caller's becomes a header.
func (s *Server) relayHeader(x *exchange, hops int) (http.Header, error) {
	header := http.Header{"Content-Type": {"application/json"}, peers.HeaderHops: {strconv.Itoa(hops)}}
	if strings.Contains(x.r.Header.Get("Accept"), sse.MediaType) {
		header.Set("Accept", sse.MediaType)
	}
	if id := x.r.Header.Get("Last-Event-ID"); cursorForm.MatchString(id) {
		header.Set("Last-Event-ID", id)
	}
	dispatch.PassTrace(header, s.Router.TraceOf(x.ctx))
	if x.rpc != nil {
		if err := x.relayA2AHeaders(header); err != nil {
			return nil, err
		}
	}
	if !x.who.Claimed.IsZero() {
		header.Set(moltprotocol.HeaderCaller, x.who.Claimed.String())
	}
	if !x.who.Signed {
		return header, nil
	}
	for _, name := range []string{moltprotocol.HeaderTimestamp, moltprotocol.HeaderNonce, moltprotocol.HeaderSignature} {
		values := x.r.Header[name]
		if len(values) != 1 || len(values[0]) > ids.MaxBytes || strings.ContainsFunc(values[0], notToken) {
			return nil, badSignature(name + " is missing or malformed")
		}
		header[name] = values
	}
	path := x.signedPath
	if path == "" {
		path = s.signedPaths(x)[0]
	}
	if len(path) > 2048 || strings.ContainsFunc(path, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, refusal.BadRequest("The path is malformed")
	}
	header.Set(headerRelayPath, path)
	return header, nil
}

func notToken(r rune) bool {
	return (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && r != '-' && r != '_'
}

// relayWait is how long another carrier may be silent. It may ring for the
// protocol's 30 seconds, whatever our own setting is.
func (s *Server) relayWait() time.Duration {
	return max(s.Router.RingTimeout, 30*time.Second) + dispatch.LeaseMargin
}

func (s *Server) pass(x *exchange, route moltprotocol.Route, header http.Header) error {
	ctx, cancel := context.WithTimeout(x.ctx, longestRelayedStream)
	defer cancel()
	wait := s.relayWait()
	if x.rpc != nil && x.rpc.Method == a2a.MethodSend {
		wait += blockingWait
	}
	silence := time.AfterFunc(wait, cancel)
	defer silence.Stop()

	req, err := http.NewRequestWithContext(ctx, x.r.Method, route.CallBase+x.path, bytes.NewReader(x.body))
	if err != nil {
		return s.unreachable(x, err)
	}
	req.Header = header
	x.beforeWait()
	resp, err := s.Peers.Client.Do(req)
	if err != nil {
		return s.unreachable(x, err)
	}
	defer resp.Body.Close()
	x.w.Header().Set("X-Molt-Proxied-Via", s.Peers.Domain)
	kind, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	switch {
	case kind == sse.MediaType && resp.StatusCode == http.StatusOK:
		st, err := s.reserveStream(x)
		if err != nil {
			// The far carrier has the task, so this must not read as a refusal.
			return s.unreachable(x, errors.New("too many streams are open"))
		}
		defer st.close()
		st.copy(ctx, resp.Body, silence, cancel)
	case kind == "application/json" && resp.StatusCode >= http.StatusOK:
		body, err := netguard.ReadAll(resp.Body, int64(max(8<<20, s.Router.Limit.Task()+s.Router.Limit.Message())))
		if err != nil {
			return s.unreachable(x, err)
		}
		if seconds, err := strconv.ParseUint(resp.Header.Get("Retry-After"), 10, 20); err == nil {
			x.w.Header().Set("Retry-After", strconv.FormatUint(seconds, 10))
		}
		x.write(resp.StatusCode, kind, body)
	case resp.StatusCode == http.StatusNotFound || resp.StatusCode == http.StatusMethodNotAllowed:
		// Clients read a 404 that is not JSON-RPC as "not supported".
		x.write(resp.StatusCode, "text/plain", []byte("The target's carrier does not serve this route.\n"))
	default:
		return s.unreachable(x, fmt.Errorf("it answered with status %d and no JSON", resp.StatusCode))
	}
	s.ObserveRequest(EventRelayed, &x.who, x.target, "")
	return nil
}

// copy passes on another carrier's stream. It cuts the stream off when this carrier
// stops or the caller's key is withdrawn, and the client then sees one without its end.
func (st *stream) copy(ctx context.Context, from io.Reader, silence *time.Timer, cut func()) {
	st.x.beginStream()
	go func() {
		select {
		case <-st.s.Router.Stopped():
			cut()
		case <-ctx.Done():
		}
	}()
	from = io.LimitReader(from, maxRelayedStreamBytes)
	buffer := make([]byte, 16<<10)
	for st.err == nil {
		silence.Reset(st.s.relayWait())
		n, err := from.Read(buffer)
		silence.Stop()
		if n > 0 && !st.keyHeldWithin(recheckKeyEvery) {
			return
		}
		st.send("%s", buffer[:n])
		st.flush()
		if err != nil {
			return
		}
	}
}

func (s *Server) unreachable(x *exchange, err error) error {
	if x.ctx.Err() == nil {
		s.Router.Logger.Warn("relay failed", "target", x.target, "error", address.Hide(err))
	}
	return refusal.New(moltprotocol.CodeWebhookFailed, "The target's carrier did not answer")
}
