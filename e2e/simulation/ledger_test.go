package simulation

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"
)

// A ledger notes what can be seen from outside the carrier, and what of that is wrong.
type ledger struct {
	began time.Time

	mu        sync.Mutex
	lastFault time.Time
	leases    map[string]*lease // by their ids
	trace     []string
	wrong     []string
}

// A lease is the right to work on a turn, as its holder understands it.
type lease struct {
	deliveryID string
	ring       *http.Request // live while its connection is
	ringOver   bool
	until      time.Time // live until then, as a claim
}

func (l *lease) live() bool {
	return l.ring != nil && !l.ringOver && l.ring.Context().Err() == nil || l.until.After(time.Now())
}

func (l *ledger) locked(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f()
}

// The lock is held for these two.
func (l *ledger) note(format string, args ...any) {
	l.trace = append(l.trace, fmt.Sprintf("%12s ", time.Since(l.began).Round(time.Microsecond))+fmt.Sprintf(format, args...))
}

func (l *ledger) fail(format string, args ...any) {
	l.wrong = append(l.wrong, fmt.Sprintf(format, args...))
	l.note("WRONG: "+format, args...)
}

func (l *ledger) fault(what string) {
	l.locked(func() {
		l.lastFault = time.Now()
		l.note("fault: %s", what)
	})
}

// disturbed reports whether a fault has struck since the turn was first sent.
func (l *ledger) disturbed(t *turn) bool { return !l.lastFault.Before(t.sentAt) }

// watch follows leases through the requests that grant, extend and end them.
func (l *ledger) watch(r *http.Request, body []byte) func(int, []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if id := r.Header.Get("X-Molt-Lease"); id != "" {
		ring := &lease{deliveryID: r.Header.Get("X-Molt-Delivery-Id"), ring: r}
		l.grant(id, ring)
		return func(status int, _ []byte) {
			l.locked(func() {
				ring.ringOver = true
				l.note("ring %.6s ended with %d", id, status)
			})
		}
	}
	var request struct {
		Lease        string
		LeaseSeconds int
	}
	_ = json.Unmarshal(body, &request) // most bodies have neither
	held, arrived := l.leases[request.Lease], time.Now()
	route := r.URL.Path[strings.LastIndex(r.URL.Path, "/"):]
	if held != nil && (route == "/release" || route == "/reply") {
		held.ringOver, held.until = true, time.Time{}
		delete(l.leases, request.Lease)
	}
	return func(status int, answer []byte) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.note("%s %s: %d %.150s", r.Method, route, status, strings.Join(strings.Fields(string(answer)), " "))
		var claimed struct {
			Tasks []struct{ Lease, DeliveryID string }
		}
		switch {
		case status != http.StatusOK:
		case route == "/lease" && held != nil:
			held.until = arrived.Add(time.Duration(request.LeaseSeconds) * time.Second)
			l.checkAlone(request.Lease, held)
		case route == "/claim" && json.Unmarshal(answer, &claimed) == nil:
			for _, t := range claimed.Tasks {
				l.grant(t.Lease, &lease{deliveryID: t.DeliveryID, until: time.Now().Add(time.Duration(request.LeaseSeconds) * time.Second)})
			}
		}
	}
}

func (l *ledger) grant(id string, granted *lease) {
	l.note("lease %.6s on %.16s, by ring: %v", id, granted.deliveryID, granted.ring != nil)
	l.leases[id] = granted
	l.checkAlone(id, granted)
}

func (l *ledger) checkAlone(id string, own *lease) {
	if l.leases[id] != own {
		return // it has been given back meanwhile
	}
	for otherID, other := range l.leases {
		if other != own && other.deliveryID == own.deliveryID && other.live() {
			l.fail("one turn is under the live leases %.6s and %.6s", otherID, id)
		}
	}
}

// started notes a run of the handler, and returns which one it is.
func (l *ledger) started(t *turn, history int) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	t.runs++
	l.note("%s starts run %d", t.name(), t.runs)
	c := t.of
	if t.runs > t.failures+1 && !l.disturbed(t) {
		l.fail("%s runs %d times with no fault, and only %d of those were to fail", t.name(), t.runs, t.failures)
	}
	// After a cancel, or an answer that a fault cut short, the next turn rightly begins a new task.
	if t.index == 0 || c.cancelSent || l.disturbed(c.turns[0]) && history != 2*t.index {
		return t.runs
	}
	if earlier := c.turns[t.index-1]; !earlier.answeredOnce && !l.disturbed(earlier) || earlier.runs == 0 {
		l.fail("%s starts before %s is answered", t.name(), earlier.name())
	}
	if history != 2*t.index {
		l.fail("%s comes with a history of %d messages", t.name(), history)
	}
	return t.runs
}
