package a2abridge

import (
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/moltprotocol"
)

// An outage means that the server certainly did not act on a request, and may later.
type outage struct {
	cause      error
	retryAfter time.Duration // what the server asked for, if anything
}

func (o *outage) Error() string { return o.cause.Error() }

func (o *outage) pause() time.Duration {
	if o.retryAfter <= 0 {
		return 3 * time.Second
	}
	return min(o.retryAfter, 15*time.Minute)
}

// A breakage means that a response was lost, so the server may have acted.
type breakage struct{ cause error }

func (b *breakage) Error() string { return b.cause.Error() }

// A failure ends a turn.
type failure struct {
	text     string // for the caller
	cause    error  // for the log alone, since it may name internal addresses
	rejected bool
}

func (f *failure) Error() string {
	if f.cause == nil {
		return f.text
	}
	return f.text + " (" + f.cause.Error() + ")"
}

func (f *failure) Unwrap() error { return f.cause }

func (f *failure) answer() moltprotocol.Answer {
	answer := moltprotocol.TextAnswer(f.text)
	answer.State = moltprotocol.StateFailed
	if f.rejected {
		answer.Metadata = moltprotocol.Metadata{a2a.MetaState: string(a2a.StateRejected)}
	}
	return answer
}

func nonsense(cause error) *failure {
	return &failure{text: "The agent's server answered with something that is not A2A.", cause: cause}
}

func tooLarge(limit int) *failure {
	return &failure{text: fmt.Sprintf("The agent's answer is over %d bytes.", limit)}
}

func uncertain(cause error) *failure {
	return &failure{text: "The agent's server may have begun this task, but its answer was lost. The task was not sent to it again.", cause: cause}
}

// refusal passes on what any client of the server would have been told.
func refusal(e *a2a.Error) error {
	if e.Code == a2a.CodeUnauthenticated {
		return &outage{cause: e} // the bridge's credentials are at fault, not the task
	}
	return &failure{text: "The agent's server answered with " + e.Error(), cause: e, rejected: e.Code == a2a.CodePermissionDenied}
}

// codeOf returns the code with which the server refused, or 0.
func codeOf(err error) int {
	if e := (*a2a.Error)(nil); errors.As(err, &e) {
		return e.Code
	}
	return 0
}

func isOutage(err error) bool   { return errors.As(err, new(*outage)) }
func isBreakage(err error) bool { return errors.As(err, new(*breakage)) }
