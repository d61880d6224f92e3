package aae

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net/http"
	"strings"
)

// GateConfig holds the settings of a [Gate]. It needs exactly one of Presenter
// and URL.
type GateConfig struct {
	// Verifier decides, and is required.
	Verifier *Verifier
	// Call maps a request to what it asks, and is required. If it leaves
	// Credentials empty, they come from the headers that a [Transport] sets.
	// Name the action as the handler will understand it: from the route or the
	// decoded path, never from the raw one.
	Call func(r *http.Request, body []byte) (Call, error)

	// Presenter reports whether the caller has proven to hold key, for a host
	// that authenticates callers before the gate.
	Presenter func(r *http.Request, key ed25519.PublicKey) bool
	// URL makes the gate demand the signature of a [Transport] instead. It is the
	// origin by which clients reach the service, and any path that a proxy strips.
	URL string

	// Advisory records denials and lets the requests through (§17.1). False enforces.
	// An advisory gate uses nothing up, so it changes no other gate's decision. It sees
	// the counts that enforcing gates leave in its State, and notices no replay.
	Advisory bool
	// Record is told each outcome, in either mode. It may be nil.
	Record func(r *http.Request, grant *Grant, err error)
	// Deny answers a request that is refused. Nil sends the [Decision] as JSON with
	// status 403, or 400 if it is malformed, 413 if too large, and 503 in an outage.
	Deny func(w http.ResponseWriter, r *http.Request, denial *Denial)

	// MaxBodyBytes bounds the body, which is read first. Zero means 1 MiB.
	MaxBodyBytes int64
	// Logger gets a warning for each denial. Nil logs nothing.
	Logger *slog.Logger
}

// A Gate puts a [Verifier] in front of HTTP handlers. It is safe for concurrent use.
//
// Do not put it in front of an MCP server: use the guard of
// [github.com/molt-go/molt/contrib/moltmcp]. A gate decides HTTP requests, not tool
// calls. Its refusal is an HTTP error that can end the session, and [FromContext]
// in a tool gives the grant of the session's handshake, not of that call.
type Gate struct{ config GateConfig }

// NewGate checks c and returns a gate.
func NewGate(c GateConfig) (*Gate, error) {
	switch {
	case c.Verifier.zero():
		return nil, errors.New("aae: GateConfig.Verifier is required")
	case c.Call == nil:
		return nil, errors.New("aae: GateConfig.Call is required")
	case (c.Presenter == nil) == (c.URL == ""):
		return nil, errors.New("aae: set either GateConfig.Presenter or GateConfig.URL")
	case c.Advisory && c.Record == nil && c.Logger == nil:
		return nil, errors.New("aae: an advisory gate needs GateConfig.Record or GateConfig.Logger, or it does nothing")
	case c.MaxBodyBytes < 0:
		return nil, errors.New("aae: GateConfig.MaxBodyBytes is negative")
	}
	if c.URL != "" {
		var err error
		if c.URL, err = baseURL(c.URL); err != nil {
			return nil, fmt.Errorf("aae: GateConfig.URL %w", err)
		}
	}
	c.MaxBodyBytes = min(cmp.Or(c.MaxBodyBytes, 1<<20), math.MaxInt64-1)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.Deny == nil {
		c.Deny = writeDenial
	}
	return &Gate{c}, nil
}

type grantKey struct{}

// FromContext returns the grant of a request that a [Gate] allowed. There is
// none for a request that an advisory gate only let through.
func FromContext(ctx context.Context) (*Grant, bool) {
	grant, _ := ctx.Value(grantKey{}).(*Grant)
	return grant, grant != nil
}

// Middleware returns a handler that decides each request before next sees it,
// body and all.
func (g *Gate) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if g == nil || g.config.Verifier == nil || next == nil {
			writeDenial(w, r, deny(Unavailable, nil))
			return
		}
		r = r.WithContext(r.Context()) // a copy, whose body can be replaced
		grant, err := g.decide(r)
		if g.config.Record != nil {
			g.config.Record(r, grant, err)
		}
		if err != nil {
			g.config.Logger.WarnContext(r.Context(), "aae: request denied", "reason", string(ReasonOf(err)),
				"enforced", !g.config.Advisory, "method", r.Method, "path", r.URL.Path, "error", err.Error())
			if !g.config.Advisory {
				g.config.Deny(w, r, asDenial(err))
				return
			}
		}
		// A nil grant hides that of any gate further out.
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), grantKey{}, grant)))
	})
}

func (g *Gate) decide(r *http.Request) (*Grant, error) {
	body, err := g.readBody(r)
	if err != nil {
		return nil, deny(Malformed, err)
	}
	view := r.WithContext(r.Context()) // Call may drain this one, as FormValue does
	view.Body = io.NopCloser(bytes.NewReader(body))
	call, err := g.config.Call(view, body)
	if err != nil {
		return nil, deny(Malformed, err)
	}
	call.DryRun = call.DryRun || g.config.Advisory
	ctx, v := r.Context(), g.config.Verifier
	presented, digest, err := v.seen.decode(headerCredentials(r.Header))
	if len(call.Credentials) == 0 {
		if err != nil {
			return nil, deny(Malformed, err)
		}
		call.Credentials = presented
	}
	if g.config.Presenter != nil {
		return v.Authorize(ctx, call, func(key ed25519.PublicKey) bool { return g.config.Presenter(r, key) })
	}
	proof := strings.Join(r.Header.Values(proofHeader), ",")
	signed := &subject{requestDomain, r.Method, calledAt(g.config.URL, r), digest, body}
	return v.authorize(ctx, call, func(c *chain) error { return v.checkProof(ctx, c, proof, signed, g.config.Advisory) })
}

// readBody leaves the whole body for the handler, even one that is too large.
func (g *Gate) readBody(r *http.Request) ([]byte, error) {
	if r.Body == nil {
		return nil, nil
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, g.config.MaxBodyBytes+1))
	r.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(body), r.Body), r.Body}
	switch {
	case err != nil:
		return nil, fmt.Errorf("reading the body: %w", err)
	case int64(len(body)) > g.config.MaxBodyBytes:
		return nil, &http.MaxBytesError{Limit: g.config.MaxBodyBytes}
	case int64(len(body)) < r.ContentLength:
		return nil, errors.New("the body was read before the gate")
	}
	return body, nil
}

func writeDenial(w http.ResponseWriter, _ *http.Request, d *Denial) {
	status := http.StatusForbidden
	switch {
	case errors.As(d, new(*http.MaxBytesError)):
		status = http.StatusRequestEntityTooLarge
	case d.Reason == Malformed:
		status = http.StatusBadRequest
	case d.Reason == Unavailable, d.Reason == RevocationUnreachable:
		status = http.StatusServiceUnavailable
	}
	answer := struct {
		Decision
		Detail string `json:"detail,omitempty"`
	}{Decision: d.Decision}
	// These causes tell only of what the caller itself sent.
	var wide *AttenuationError
	var bad *MalformedError
	if errors.As(d, &wide) {
		answer.Detail = joinFaults(wide.Faults)
	} else if errors.As(d, &bad) {
		answer.Detail = joinFaults(bad.Faults)
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(answer) // the caller has gone
}
