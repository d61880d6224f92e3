// Package proxy is what "molt gate serve" runs. It passes the requests that envelopes
// allow on to an HTTP service. Begin with [ParseRoutes] and [New].
//
// The service parses each request again, with software that the proxy does not know.
// So the proxy refuses a request that common frameworks would read as another action
// or amount than it does.
package proxy

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/http/httputil"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/aae"
)

// Config holds the settings of a proxy. Only Jurisdiction and ReleaseOn may be left out.
type Config struct {
	Verifier *aae.Verifier
	Routes   []Route
	// URL is where clients reach the proxy, and Upstream is the service. Neither ends in a slash.
	URL, Upstream *url.URL
	Jurisdiction  string
	MaxBodyBytes  int64
	// ReleaseOn holds the statuses by which the service says that it did nothing.
	ReleaseOn []int
	Logger    *slog.Logger
}

// A Refusal is the answer to a request that did not reach the service.
type Refusal struct {
	aae.Decision
	Detail string `json:"detail,omitempty"`
}

type proxy struct {
	Config
	transport http.RoundTripper
	guarded   []http.Handler // for each route
}

// New returns a proxy.
func New(c Config) (http.Handler, error) {
	p := &proxy{Config: c}
	// Each request gets a new connection. On a reused one that breaks, nobody knows
	// whether the service did the work, and net/http might send the request again.
	p.transport = &http.Transport{
		DisableKeepAlives: true, DisableCompression: true,
		DialContext: (&net.Dialer{Timeout: 10 * time.Second}).DialContext, TLSHandshakeTimeout: 10 * time.Second,
	}
	for _, route := range p.Routes {
		gate, err := aae.NewGate(aae.GateConfig{
			Verifier: p.Verifier, URL: p.URL.String(), MaxBodyBytes: p.MaxBodyBytes, Logger: p.Logger,
			Call: func(r *http.Request, body []byte) (aae.Call, error) {
				call, err := route.call(r, body)
				call.Resource, call.Jurisdiction, call.Reserve = p.URL.String()+r.URL.Path, p.Jurisdiction, true
				return call, err
			},
		})
		if err != nil {
			return nil, err
		}
		p.guarded = append(p.guarded, gate.Middleware(http.HandlerFunc(p.forward)))
	}
	return p, nil
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	segments, err := requestSegments(r.URL)
	if err != nil {
		p.refuse(w, r, http.StatusBadRequest, aae.Malformed, err.Error())
		return
	}
	i := slices.IndexFunc(p.Routes, func(route Route) bool { return route.matches(r.Method, segments) })
	if i < 0 {
		p.refuse(w, r, http.StatusForbidden, aae.ActionNotPermitted, "the gate has no route for this method and path")
		return
	}
	p.guarded[i].ServeHTTP(w, r)
}

func (p *proxy) refuse(w http.ResponseWriter, r *http.Request, status int, reason aae.Reason, detail string) {
	p.Logger.Warn("request denied", "reason", reason, "method", r.Method, "path", r.URL.Path, "error", detail)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(Refusal{aae.Decision{Reason: reason}, detail}) // The caller has gone.
}

// forward sends an allowed request on, and ends its reservation before the caller sees the answer.
func (p *proxy) forward(w http.ResponseWriter, r *http.Request) {
	grant, _ := aae.FromContext(r.Context())
	// Some servers take a chunked body for an empty one. The gate holds all of it in memory.
	if r.ContentLength < 0 {
		body, _ := io.ReadAll(r.Body) // The gate has read it once without an error.
		r.Body, r.ContentLength, r.TransferEncoding = io.NopCloser(bytes.NewReader(body)), int64(len(body)), nil
	}
	// A language model may think or stream for longer than the server's usual limit, and
	// may begin its answer while the body is still on its way. These calls fail only for
	// a writer that has no such limits.
	control := http.NewResponseController(w)
	_ = control.SetWriteDeadline(time.Time{})
	_ = control.EnableFullDuplex()

	var connected atomic.Bool
	trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }}
	reverse := httputil.ReverseProxy{
		Transport:     p.transport,
		FlushInterval: -1,
		ErrorLog:      slog.NewLogLogger(p.Logger.Handler(), slog.LevelWarn),
		Rewrite:       func(pr *httputil.ProxyRequest) { p.rewrite(pr, grant) },
		ModifyResponse: func(answer *http.Response) error {
			p.account(r, grant, slices.Contains(p.ReleaseOn, answer.StatusCode), "status", answer.StatusCode)
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			message := "the service gave no answer, and the request counts against your limits"
			released := p.account(r, grant, !connected.Load(), "error", err.Error())
			if released {
				message = "the service cannot be reached, and nothing was charged"
			}
			http.Error(w, message, http.StatusBadGateway)
		},
	}
	reverse.ServeHTTP(w, r.WithContext(httptrace.WithClientTrace(r.Context(), trace)))
}

// account releases or settles a reservation, even if the caller has gone. If that fails, the call counts in full.
func (p *proxy) account(r *http.Request, grant *aae.Grant, release bool, outcome ...any) (released bool) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), 15*time.Second)
	defer cancel()
	var err error
	if release {
		err = p.Verifier.Release(ctx, grant.Reservation)
	} else {
		err = p.Verifier.Settle(ctx, grant.Reservation, "")
	}
	released = release && err == nil
	logger := p.Logger.With("method", r.Method, "path", r.URL.Path, "holder", grant.Holder, "principal", grant.Principal,
		"action", grant.Call.Action, "amount", string(grant.Call.Amount), "currency", grant.Call.Currency, "released", released)
	logger.Info("request allowed", outcome...)
	if err != nil {
		logger.Error("the reservation could not be ended, so it counts in full", "error", err)
	}
	return released
}
