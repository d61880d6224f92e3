package carrier

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/molt-go/molt/carrier/internal/httpapi"
	"github.com/molt-go/molt/internal/ratelimit"
)

// A Rate allows Burst requests at once, and one more for each interval Every.
type Rate struct {
	Burst int
	Every time.Duration
}

// RateLimits hold for each replica by itself. A caller is a proven caller, or else
// an address. A request must fit all rates of a list, and a field that is empty keeps its default.
type RateLimits struct {
	// Sends limits a caller's tasks. The default is a burst of 10 with 2 a second, and 60 a minute.
	Sends []Rate
	// SendsToOne limits a caller's tasks to one agent. The default is a burst of 5
	// with 1 a second, and 20 a minute.
	SendsToOne []Rate
	// Requests limits a caller's other requests. The default is a burst of 600 with 100 a second.
	Requests []Rate
	// Lookups limits how often an address can make this carrier ask another about a
	// caller, and apart from that how often it can search. The default is a burst of 100 with 10 a second.
	Lookups []Rate

	// Streams is how many event streams may be open. The default is 4,096, and
	// [Config.NoRateLimit] leaves it in force.
	Streams int
	// StreamsPerCaller is how many of them one caller may have. The default is 64.
	StreamsPerCaller int
}

func (l RateLimits) check() error {
	unusable := func(r Rate) bool {
		return r.Burst <= 0 || r.Every <= 0 || r.Every > 365*24*time.Hour/time.Duration(r.Burst)
	}
	if slices.ContainsFunc(slices.Concat(l.Sends, l.SendsToOne, l.Requests, l.Lookups), unusable) {
		return errors.New("a rate needs a Burst and an Every above zero, and must refill within a year")
	}
	if l.Streams < 0 || l.StreamsPerCaller < 0 {
		return errors.New("the limits of streams cannot be negative")
	}
	return nil
}

func (l RateLimits) limiters(off bool) httpapi.Limits {
	streams := cmp.Or(l.Streams, 4096)
	if off {
		return httpapi.Limits{Streams: streams, StreamsPerCaller: streams}
	}
	return httpapi.Limits{
		Sends:            limiter(l.Sends, Rate{10, time.Second / 2}, Rate{60, time.Second}),
		SendsToOne:       limiter(l.SendsToOne, Rate{5, time.Second}, Rate{20, 3 * time.Second}),
		Requests:         limiter(l.Requests, Rate{600, time.Second / 100}),
		Lookups:          limiter(l.Lookups, Rate{100, time.Second / 10}),
		Streams:          streams,
		StreamsPerCaller: cmp.Or(l.StreamsPerCaller, 64),
	}
}

func limiter(given []Rate, defaults ...Rate) *ratelimit.Limiter {
	const keys = 100_000
	if len(given) == 0 {
		given = defaults
	}
	rates := make([]ratelimit.Rate, len(given))
	for i, r := range given {
		rates[i] = ratelimit.Rate(r)
	}
	return ratelimit.New(keys, rates...)
}
