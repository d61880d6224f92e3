package agent

import (
	"slices"
	"time"
)

const (
	degradedAfter = 3
	openAfter     = 5
	openFor       = 5 * time.Minute
	refusalsKept  = 40
)

// A Circuit spares a failing webhook. A webhook that cannot be reached is spared
// every task. One that is reached and fails may be failing on what a caller sent,
// so it is spared only that caller's tasks. Any answer gives the zero Circuit.
type Circuit struct {
	Failures int // in a row
	Until    time.Time
	// Refused names the caller of each of the latest failures. It is empty if the
	// failures were those of a webhook that could not be reached.
	Refused []string
}

// Unreachable returns the circuit after a ring that got no connection.
func (c Circuit) Unreachable(now time.Time) Circuit {
	if len(c.Refused) > 0 {
		c = Circuit{}
	}
	c.Failures++
	if c.Failures >= openAfter {
		c.Until = now.Add(openFor)
	}
	return c
}

// Failed returns the circuit after the webhook failed on a proven caller's new task.
func (c Circuit) Failed(caller string, now time.Time) Circuit {
	pauseOver := !c.Until.IsZero() && !c.Until.After(now)
	if len(c.Refused) == 0 || pauseOver {
		c = Circuit{Failures: c.Failures}
	}
	c.Failures++
	c.Refused = append(slices.Clone(c.Refused[max(0, len(c.Refused)+1-refusalsKept):]), caller)
	if c.count(caller) >= openAfter {
		c.Until = now.Add(openFor)
	}
	return c
}

// Open reports whether the webhook is spared every task.
func (c Circuit) Open(now time.Time) bool { return len(c.Refused) == 0 && c.Until.After(now) }

// Paused lists the callers whose tasks the webhook is spared.
func (c Circuit) Paused(now time.Time) (callers []string) {
	if !c.Until.After(now) {
		return nil
	}
	for _, caller := range c.Refused {
		if c.count(caller) >= openAfter && !slices.Contains(callers, caller) {
			callers = append(callers, caller)
		}
	}
	return callers
}

// Degraded reports whether the agent's card should warn of failures.
func (c Circuit) Degraded() bool { return c.Failures >= degradedAfter }

func (c Circuit) count(caller string) (n int) {
	for _, refused := range c.Refused {
		if refused == caller {
			n++
		}
	}
	return n
}
