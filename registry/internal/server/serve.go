package server

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"

	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/wire"
)

// serve returns the handler of a route.
func (s *Server) serve(route Route) http.HandlerFunc {
	limiter := s.reads
	if route.cost == costly {
		limiter = s.writes
	}
	parameters := route.parameters()
	handle := s.fees.Charge(route.Path, route.handle)
	return func(w http.ResponseWriter, request *http.Request) {
		c := &api.Call{Ctx: request.Context(), Request: request, Now: s.Now(), Header: w.Header()}
		if limiter != nil && !api.IsInProcess(c.Ctx) {
			peer := ratelimit.AddrKey(ratelimit.Peer(request, s.Config.TrustedProxies))
			if wait, _ := limiter.Take(peer, c.Now.Time); wait > 0 {
				s.fail(w, request, api.TooSoon(wait, "too many requests from this address"))
				return
			}
		}
		var answer any
		err := c.ReadURL(parameters)
		// The body comes first, or a slow one would outlast a nonce or an API key.
		if err == nil && route.Method == http.MethodPost {
			err = c.ReadBody(w, s.Config.MaxBodyBytes)
			c.Now = s.Now()
		}
		if err == nil {
			err = s.refreshKeys(c, w.Header())
		}
		if err == nil {
			err = s.admit(c, route.Access)
		}
		if err == nil {
			answer, err = handle(c)
			s.logAction(c, err)
		}
		if err == nil {
			err = api.WriteJSON(w, cmp.Or(c.Status, http.StatusOK), answer)
		}
		if err != nil {
			s.fail(w, request, err)
		}
	}
}

// refreshKeys sees to it that the answer goes by the operator's keys of now, and says which those are.
func (s *Server) refreshKeys(c *api.Call, header http.Header) error {
	if err := s.Operator.Refresh(c.Ctx); err != nil {
		return api.Fault(err)
	}
	if version := s.Operator.Version(); version != "" {
		header.Set(wire.OperatorKeysHeader, version)
	}
	return nil
}

func (s *Server) fail(w http.ResponseWriter, request *http.Request, err error) {
	answer := api.Refusal(err)
	if answer == nil {
		if request.Context().Err() == nil {
			s.Config.Logger.ErrorContext(request.Context(), "request failed", "route", request.Pattern, "error", err)
		}
		answer = api.Refusal(api.Unavailable.Errorf("the registry could not finish the request; try again"))
	}
	if answer.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(ratelimit.Seconds(answer.RetryAfter)))
	}
	_ = api.WriteJSON(w, answer.Status, answer)
}

// admit refuses a wrong key even where none is needed, since its sender expects it to count.
func (s *Server) admit(c *api.Call, access Access) error {
	if access == Public {
		return nil
	}
	err := s.Identify(c)
	s.logWrongKey(c, access)
	if err != nil {
		return err
	}
	switch {
	case c.Operator, access == OptionalKey, access == AgentKey && c.Agent != "", access == ReporterKey && c.Reporter:
		return nil
	case access == AgentKey:
		return api.Unauthenticated.Errorf("this route needs an agent's %s", wire.APIKeyHeader)
	case c.Agent != "" || c.Reporter:
		return api.Forbidden.Errorf("only the operator may do this")
	}
	return api.Unauthenticated.Errorf("this route needs the operator's %s", wire.AdminKeyHeader)
}

func (r Route) parameters() (names []string) {
	for segment := range strings.SplitSeq(r.Path, "/") {
		if strings.HasPrefix(segment, "{") {
			names = append(names, strings.Trim(segment, "{}"))
		}
	}
	return names
}

func (s *Server) newMux() *http.ServeMux {
	mux := http.NewServeMux()
	for _, route := range s.Routes() {
		mux.Handle(route.Method+" "+route.Path, s.serve(route))
	}
	if path, ok := s.discovery.DocumentPath(); ok {
		mux.Handle(http.MethodGet+" "+path, s.serve(Route{http.MethodGet, path, Public, cheap, s.discovery.OwnDocument}))
	}
	// The mux's own refusals are plain text.
	mux.HandleFunc("/", func(w http.ResponseWriter, request *http.Request) {
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			if _, pattern := mux.Handler(&http.Request{Method: method, URL: request.URL}); pattern != "/" {
				w.Header().Add("Allow", method)
			}
		}
		if allowed := w.Header()["Allow"]; allowed != nil {
			s.fail(w, request, api.WrongMethod.Errorf("this route takes %s", strings.Join(allowed, " or ")))
		} else {
			s.fail(w, request, api.NotFound.Errorf("there is no such route; /openapi.json lists them"))
		}
	})
	return mux
}
