package httpapi

import (
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/peers"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/moltprotocol"
)

func (s *Server) blocksPeer(x *exchange) bool {
	return slices.ContainsFunc(s.BlockedNetworks, func(p netip.Prefix) bool { return p.Contains(x.who.Peer) })
}

// screen finds the target and the caller, and applies blocks, rate limits and policy.
func (s *Server) screen(x *exchange) (err error) {
	if s.blocksPeer(x) {
		return routing.ErrBlocked
	}
	who, h := &x.who, x.r.Header
	who.Level = moltprotocol.AttestationC
	who.Claimed, _ = moltprotocol.ClaimedCaller(h) // anything else is anonymous, unless it is signed
	who.Signed = h[moltprotocol.HeaderSignature] != nil || h[moltprotocol.HeaderNonce] != nil || h[moltprotocol.HeaderTimestamp] != nil
	if x.dialed, err = s.Router.Parties(x.ctx, x.target, who); err != nil {
		return err
	}
	switch {
	case x.dialed == nil && (s.Peers == nil || !x.route.relays):
		return refusal.UnknownNumber(x.target.String())
	case who.BlockedBy(s.Router.Blocked), x.dialed != nil && x.route.access == routing.ByPolicy && who.BlockedBy(x.dialed.BlockedCallers):
		return routing.ErrBlocked
	}
	if err := s.identify(x); err != nil {
		return err
	}
	if err := s.limit(x); err != nil {
		who.SkipNonce() // a flood must not cost a commit each
		return err
	}
	if x.dialed != nil {
		if err := who.Authorize(x.dialed, x.route.access, x.route.sends); err != nil {
			return err
		}
		if x.route.writes || x.carriesTurn() {
			return nil
		}
	}
	return s.Router.Spend(x.ctx, who)
}

// identify sets the attestation. A signature that fails is an error at every policy.
func (s *Server) identify(x *exchange) (err error) {
	who := &x.who
	if !who.Signed || x.dialed == nil && x.r.Header[peers.HeaderHops] != nil {
		if who.Agent != nil {
			who.Level = moltprotocol.AttestationB
		}
		return nil
	}
	var key moltprotocol.PublicKey
	switch {
	case who.Agent != nil:
		key = who.Agent.Key
	case who.Claimed.IsZero():
		err = badSignature("X-Molt-Caller must be one MoltNumber")
	default:
		key, err = s.visitorKey(x)
	}
	if err != nil || key.IsZero() {
		return err
	}
	var stamp moltprotocol.Stamp
	for _, path := range s.signedPaths(x) {
		x.signedPath = path
		request := moltprotocol.Request{Method: x.r.Method, Path: path, Target: x.target, Body: x.body}
		stamp, err = moltprotocol.VerifyRequest(x.r.Header, request, key, s.Router.Clock())
		if !errors.Is(err, moltprotocol.ErrBadSignature) {
			break
		}
	}
	if err != nil {
		return badSignature(strings.TrimPrefix(err.Error(), "moltprotocol: "))
	}
	who.Prove(key, stamp)
	return nil
}

func badSignature(why string) error {
	return refusal.New(moltprotocol.CodeAuthRequired, "Signature invalid: "+why)
}

// visitorKey returns the key of a signing caller who is not ours, or the zero key if nobody vouches for one.
func (s *Server) visitorKey(x *exchange) (moltprotocol.PublicKey, error) {
	switch err := s.Router.Absent(x.ctx, x.who.Claimed); {
	case errors.Is(err, agent.ErrRetired):
		return moltprotocol.PublicKey{}, badSignature("the caller's number is retired")
	case !errors.Is(err, agent.ErrNotFound):
		return moltprotocol.PublicKey{}, err
	case s.Peers == nil || x.dialed == nil || x.route.access == routing.Itself:
		return moltprotocol.PublicKey{}, nil
	}
	return s.Peers.VisitorKey(x.ctx, x.who.Claimed, func() error {
		return s.charge(x, charge{s.Limits.Lookups, ratelimit.AddrKey(x.who.Peer)})
	})
}

// signedPaths lists what the caller may have requested: this path, or the one
// before a proxy or another carrier passed the request on. Each ends in the same
// number and route, so no signature is taken for another purpose.
func (s *Server) signedPaths(x *exchange) []string {
	if relayed := x.r.Header.Get(headerRelayPath); strings.HasSuffix(relayed, x.path) {
		return []string{relayed}
	}
	paths := []string{moltprotocol.RequestPath(x.r), s.basePath + x.path}
	if x.who.Agent == nil && x.dialed != nil {
		// The reference carrier relays without saying which of its layouts was dialled.
		paths = append(paths, "/call"+x.path, x.path)
	}
	var distinct []string
	for _, path := range paths {
		if !slices.Contains(distinct, path) {
			distinct = append(distinct, path)
		}
	}
	return distinct
}

// stillProven refuses a request that has waited, if its key has been withdrawn meanwhile.
func (s *Server) stillProven(x *exchange) error {
	number := x.who.Proven()
	withdrawn := badSignature("the caller's number is retired")
	switch {
	case number.IsZero():
		return nil
	case x.who.Agent != nil:
		_, err := s.Router.Agent(x.ctx, number)
		switch {
		case errors.Is(err, agent.ErrRetired):
			return withdrawn
		case errors.Is(err, agent.ErrNotFound):
			return badSignature("the caller has left this carrier")
		}
		return err
	}
	// A number that has left can still be retired here.
	switch retired, err := s.Router.Store.Retired(x.ctx, number.String()); {
	case err != nil:
		return err
	case retired:
		return withdrawn
	}
	key, err := s.Peers.VisitorKey(x.ctx, number, func() error { return nil })
	if err == nil && key != x.who.Key {
		return withdrawn
	}
	return err
}
