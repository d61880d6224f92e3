package httpapi

import (
	"fmt"
	"strconv"
	"sync"

	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/moltprotocol"
)

// Limits hold for one replica. A nil limiter allows everything.
type Limits struct {
	Sends      *ratelimit.Limiter // by caller
	SendsToOne *ratelimit.Limiter // by caller and target
	Requests   *ratelimit.Limiter // the routes that carry no task, by caller
	Lookups    *ratelimit.Limiter // the requests to other servers that a stranger can cause, by peer

	Streams, StreamsPerCaller int
}

type charge struct {
	limiter *ratelimit.Limiter
	key     string
}

// callerKey is a proven caller, or else its address: a mere claim must not use up
// somebody else's allowance.
func (x *exchange) callerKey() string {
	if party := x.who.Party(); party != "" {
		return party
	}
	return ratelimit.AddrKey(x.who.Peer)
}

func (s *Server) limit(x *exchange) error {
	key := x.callerKey()
	if !x.carriesTurn() {
		return s.charge(x, charge{s.Limits.Requests, key})
	}
	return s.charge(x, charge{s.Limits.Sends, key}, charge{s.Limits.SendsToOne, key + " " + x.target.String()})
}

func (s *Server) charge(x *exchange, charges ...charge) error {
	now := s.Router.Clock()
	x.charged = nil
	for _, ch := range charges {
		if ch.limiter == nil {
			continue
		}
		if wait, burst := ch.limiter.Take(ch.key, now); wait > 0 {
			s.refund(x)
			h, seconds := x.w.Header(), ratelimit.Seconds(wait)
			h.Set("Retry-After", strconv.Itoa(seconds))
			h.Set("X-RateLimit-Limit", strconv.Itoa(burst))
			h.Set("X-RateLimit-Remaining", "0")
			h.Set("X-RateLimit-Reset", strconv.FormatInt(now.Unix()+int64(seconds), 10))
			return refusal.New(moltprotocol.CodeRateLimited, fmt.Sprintf("Rate limit exceeded. Retry after %ds.", seconds))
		}
		x.charged = append(x.charged, ch)
	}
	return nil
}

func (s *Server) refund(x *exchange) {
	for _, ch := range x.charged {
		ch.limiter.Refund(ch.key, s.Router.Clock())
	}
	x.charged = nil
}

// slots count the requests that stay open.
type slots struct {
	max, maxPerKey int

	mu    sync.Mutex
	total int
	byKey map[string]int
}

// take reports whether there was a slot for the key, which must then be freed.
func (s *slots) take(key string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.total >= s.max || s.byKey[key] >= s.maxPerKey {
		return false
	}
	if s.byKey == nil {
		s.byKey = map[string]int{}
	}
	s.total++
	s.byKey[key]++
	return true
}

func (s *slots) free(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.total--
	s.byKey[key]--
	if s.byKey[key] == 0 {
		delete(s.byKey, key)
	}
}
