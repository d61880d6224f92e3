package httpapi

import (
	"errors"
	"net/http"
	"strings"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/peers"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltnumber"
)

// servePublic serves what lies under no number.
func (s *Server) servePublic(x *exchange, path string) error {
	id := s.Router.Identity()
	var document any
	maxAge := "3600"
	_, number, isLookup := strings.Cut(path, peers.LookupPath)
	isSearch := x.r.Method == http.MethodGet && strings.HasSuffix(path, searchPath) // a POST would be a sign-up
	switch {
	case isLookup, isSearch:
	case strings.HasSuffix(path, certchain.RootPath):
		document, maxAge = id.Root, "86400"
	case strings.HasSuffix(path, certchain.CarrierPath):
		document = certchain.CarrierDocument{Certificate: id.Certificate}
	case strings.HasSuffix(path, certchain.NationPath):
		document = id.NationDocument(s.Router.Clock())
	default:
		return errNoRoute
	}
	if err := x.allow(http.MethodGet); err != nil {
		return err
	}
	if s.blocksPeer(x) {
		return routing.ErrBlocked
	}
	if err := s.limit(x); err != nil {
		return err
	}
	if isLookup {
		return s.serveLookup(x, number)
	}
	if isSearch {
		return s.serveSearch(x)
	}
	x.w.Header().Set("Cache-Control", "public, max-age="+maxAge)
	x.w.Header().Set("Access-Control-Allow-Origin", "*")
	return x.answer(document)
}

func (s *Server) serveLookup(x *exchange, text string) error {
	number, _ := moltnumber.Parse(text) // nobody has the zero number
	switch _, err := s.Router.Agent(x.ctx, number); {
	case errors.Is(err, agent.ErrNotFound) || errors.Is(err, agent.ErrRetired):
		return x.answerStatus(http.StatusNotFound, map[string]string{"error": "Number not found in registry"})
	case err != nil:
		return err
	}
	route := s.Router.Identity().Route()
	return x.answer(peers.LookupAnswer{Number: number, Nation: number.Nation(), Route: route, Domain: route.Carrier, CallBase: route.CallBase})
}

func (s *Server) serveCertificates(x *exchange) error {
	chain, err := s.Router.Identity().Certificates(x.dialed)
	if err != nil {
		return err
	}
	return x.answer(chain)
}
