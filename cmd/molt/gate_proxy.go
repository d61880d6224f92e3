package main

import (
	"context"
	"encoding/json"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/aae"
)

// A gateProxy passes the requests that envelopes allow on to the operator's service.
type gateProxy struct {
	verifier          *aae.Verifier
	routes            []gateRoute
	url, jurisdiction string
	maxBodyBytes      int64
	upstream          *url.URL
	// releaseOn holds the statuses by which the service says that it did nothing.
	releaseOn []int
	logger    *slog.Logger
}

// A gateRefusal is the body of a request that did not reach the service.
type gateRefusal struct {
	aae.Decision
	Detail string `json:"detail,omitempty"`
}

func (p *gateProxy) handler() (http.Handler, error) {
	// Each request gets a new connection. On a reused one that breaks, nobody knows
	// whether the service did the work, and net/http might send the request again.
	transport := &http.Transport{
		DisableKeepAlives: true, DisableCompression: true,
		DialContext: (&net.Dialer{Timeout: 10 * time.Second}).DialContext, TLSHandshakeTimeout: 10 * time.Second,
	}
	forward := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { p.forward(w, r, transport) })
	guarded := make([]http.Handler, len(p.routes))
	for i, route := range p.routes {
		gate, err := aae.NewGate(aae.GateConfig{
			Verifier: p.verifier, URL: p.url, MaxBodyBytes: p.maxBodyBytes, Logger: p.logger,
			Call: func(r *http.Request, body []byte) (aae.Call, error) {
				call, err := route.call(r, body)
				call.Resource, call.Jurisdiction, call.Reserve = p.url+r.URL.Path, p.jurisdiction, true
				return call, err
			},
		})
		if err != nil {
			return nil, err
		}
		guarded[i] = gate.Middleware(forward)
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		segments, err := requestSegments(r.URL)
		if err != nil {
			p.refuse(w, r, http.StatusBadRequest, aae.Malformed, err.Error())
			return
		}
		i := slices.IndexFunc(p.routes, func(route gateRoute) bool { return route.matches(r.Method, segments) })
		if i < 0 {
			p.refuse(w, r, http.StatusForbidden, aae.ActionNotPermitted, "the gate has no route for this method and path")
			return
		}
		guarded[i].ServeHTTP(w, r)
	}), nil
}

func (p *gateProxy) refuse(w http.ResponseWriter, r *http.Request, status int, reason aae.Reason, detail string) {
	p.logger.Warn("request denied", "reason", reason, "method", r.Method, "path", r.URL.Path, "error", detail)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(gateRefusal{aae.Decision{Reason: reason}, detail}) // The caller has gone.
}

// forward sends an allowed request on, and ends its reservation before the caller sees the answer.
func (p *gateProxy) forward(w http.ResponseWriter, r *http.Request, transport http.RoundTripper) {
	grant, _ := aae.FromContext(r.Context())
	// A language model may think or stream for longer than the server's usual limit, and
	// may begin its answer while the body is still on its way. These calls fail only for
	// a writer that has no such limits.
	control := http.NewResponseController(w)
	_ = control.SetWriteDeadline(time.Time{})
	_ = control.EnableFullDuplex()

	var connected atomic.Bool
	trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }}
	proxy := httputil.ReverseProxy{
		Transport:     transport,
		FlushInterval: -1,
		ErrorLog:      slog.NewLogLogger(p.logger.Handler(), slog.LevelWarn),
		Rewrite:       func(pr *httputil.ProxyRequest) { p.rewrite(pr, grant) },
		ModifyResponse: func(answer *http.Response) error {
			p.account(r, grant, slices.Contains(p.releaseOn, answer.StatusCode), "status", answer.StatusCode)
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			message := "the service gave no answer, and the request counts against your limits"
			if released := p.account(r, grant, !connected.Load(), "error", err.Error()); released {
				message = "the service cannot be reached, and nothing was charged"
			}
			http.Error(w, message, http.StatusBadGateway)
		},
	}
	proxy.ServeHTTP(w, r.WithContext(httptrace.WithClientTrace(r.Context(), trace)))
}

// reroutingHeaders make some frameworks serve another method or path than was decided.
var reroutingHeaders = []string{
	"x-http-method-override", "x-http-method", "x-method-override", "x-original-url", "x-rewrite-url", "x-forwarded-prefix",
	// After an upgrade, the connection would carry requests that the gate does not see.
	"connection", "upgrade",
}

func (p *gateProxy) rewrite(pr *httputil.ProxyRequest, grant *aae.Grant) {
	pr.SetURL(p.upstream)
	h := pr.Out.Header
	for name := range h {
		// CGI and its heirs read an underscore as a hyphen.
		folded := strings.ReplaceAll(strings.ToLower(name), "_", "-")
		if strings.HasPrefix(folded, "aae-") || slices.Contains(reroutingHeaders, folded) {
			delete(h, name)
		}
	}
	pr.Out.Trailer = nil
	pr.SetXForwarded()
	// The amount was read under this type, so a Connection header must not remove it.
	if kind := pr.In.Header.Values("Content-Type"); kind != nil {
		h["Content-Type"] = kind
	}
	h.Set("Aae-Holder", grant.Holder)
	h.Set("Aae-Principal", grant.Principal)
	h.Set("Aae-Action", grant.Call.Action)
	if grant.Call.Amount != "" {
		h.Set("Aae-Amount", string(grant.Call.Amount))
		h.Set("Aae-Currency", grant.Call.Currency)
	}
}

// account releases or settles a reservation, even if the caller has gone. If that fails, the call counts in full.
func (p *gateProxy) account(r *http.Request, grant *aae.Grant, release bool, outcome ...any) (released bool) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), 15*time.Second)
	defer cancel()
	var err error
	if release {
		err = p.verifier.Release(ctx, grant.Reservation)
	} else {
		err = p.verifier.Settle(ctx, grant.Reservation, "")
	}
	released = release && err == nil
	logger := p.logger.With("method", r.Method, "path", r.URL.Path, "holder", grant.Holder, "principal", grant.Principal,
		"action", grant.Call.Action, "amount", string(grant.Call.Amount), "currency", grant.Call.Currency, "released", released)
	logger.Info("request allowed", outcome...)
	if err != nil {
		logger.Error("the reservation could not be ended, so it counts in full", "error", err)
	}
	return released
}
