package carrier

import (
	"fmt"
	"strconv"
	"time"

	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/moltprotocol"
)

// limits are per replica. The zero limits allow everything.
type limits struct {
	sends   *ratelimit.Limiter // by caller
	pairs   *ratelimit.Limiter // by caller and target
	others  *ratelimit.Limiter // the routes that carry no task, by caller
	lookups *ratelimit.Limiter // requests to other servers that a stranger can cause, by peer
}

func newLimits() limits {
	const keys = 100_000
	rate := func(burst int, every time.Duration) ratelimit.Rate { return ratelimit.Rate{Burst: burst, Every: every} }
	return limits{
		sends:   ratelimit.New(keys, rate(10, time.Second/2), rate(60, time.Second)),
		pairs:   ratelimit.New(keys, rate(5, time.Second), rate(20, 3*time.Second)),
		others:  ratelimit.New(keys, rate(600, time.Second/100)),
		lookups: ratelimit.New(keys, rate(100, time.Second/10)),
	}
}

type charge struct {
	limiter *ratelimit.Limiter
	key     string
}

// limit counts a request against a proven caller, or else its address: a mere
// claim must not use up somebody else's allowance.
func (c *Carrier) limit(x *exchange) error {
	if c.cfg.NoRateLimit {
		return nil
	}
	key := x.who.party()
	if key == "" {
		key = ratelimit.AddrKey(x.who.peer)
	}
	if !x.route.sends || x.rpc != nil && !x.rpc.Sends() {
		return c.charge(x, charge{c.limits.others, key})
	}
	return c.charge(x, charge{c.limits.sends, key}, charge{c.limits.pairs, key + " " + x.target.String()})
}

func (c *Carrier) charge(x *exchange, charges ...charge) error {
	now := c.cfg.Clock()
	x.who.charged = nil
	for _, ch := range charges {
		if wait, burst := ch.limiter.Take(ch.key, now); wait > 0 {
			c.refund(x)
			h, seconds := x.w.Header(), ratelimit.Seconds(wait)
			h.Set("Retry-After", strconv.Itoa(seconds))
			h.Set("X-RateLimit-Limit", strconv.Itoa(burst))
			h.Set("X-RateLimit-Remaining", "0")
			h.Set("X-RateLimit-Reset", strconv.FormatInt(now.Unix()+int64(seconds), 10))
			return refuse(moltprotocol.CodeRateLimited, fmt.Sprintf("Rate limit exceeded. Retry after %ds.", seconds))
		}
		x.who.charged = append(x.who.charged, ch)
	}
	return nil
}

func (c *Carrier) refund(x *exchange) {
	for _, ch := range x.who.charged {
		ch.limiter.Refund(ch.key, c.cfg.Clock())
	}
	x.who.charged = nil
}

// tryLater refuses a task for which there is no room.
func (x *exchange) tryLater(reason, message string) error {
	x.w.Header().Set("Retry-After", "60")
	return refuseWith(moltprotocol.CodeRateLimited, message, "reason", reason)
}
