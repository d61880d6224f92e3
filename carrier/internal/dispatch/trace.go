package dispatch

import (
	"context"
	"net/http"

	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/traceparent"
)

// TraceOf returns the trace that a request belongs to, or "".
func (d *Dispatcher) TraceOf(ctx context.Context) string {
	if d.TraceParent == nil {
		return ""
	}
	return traceparent.Clean(d.TraceParent(ctx))
}

// PassTrace makes a request part of a trace, unless that is "".
func PassTrace(header http.Header, trace string) {
	if trace != "" {
		header[traceparent.Header] = []string{trace}
	}
}

// observeAttempt reports the attempt that a change has ended, and whether it was the last retry.
func (d *Dispatcher) observeAttempt(old, t *task.Task) {
	if !old.Phase.Leased() || t.Phase.Leased() {
		return
	}
	attempt := t.LastAttempt()
	if d.ObserveAttempt != nil {
		d.ObserveAttempt(t, attempt)
	}
	if t.Phase == task.SetAside && t.Tries == t.MaxRetries()+1 {
		d.Logger.Warn("a task has used up its retries", "target", t.Number, "task", t.ID, "outcome", attempt.Outcome, "error", attempt.Detail)
		d.Observe(EventExhausted, t, attempt.Outcome)
	}
}
