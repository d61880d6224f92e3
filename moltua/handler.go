package moltua

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/moltprotocol"
)

// ErrCanceled is the [context.Cause] of a handler's context when its task was
// canceled, or has ended in another way. After any other cause the turn comes again.
var ErrCanceled = errors.New("moltua: the task was canceled")

// ErrPostponed matches every error that [RetryAfter] returns.
var ErrPostponed = errors.New("moltua: not now")

// RetryAfter returns the error by which a handler says "not now". The turn comes
// again after wait, which is kept between a second and an hour, and the attempt
// does not count as failed. The carrier records reason. A carrier without claims
// cannot be told so, and takes a webhook's "not now" for a failure.
func RetryAfter(wait time.Duration, reason string) error {
	return &postponed{wait: min(max(wait, time.Second), time.Hour), reason: reason}
}

// postponed is an error that is nobody's fault.
type postponed struct {
	wait   time.Duration
	reason string
}

func (p *postponed) Error() string { return ErrPostponed.Error() + ": " + p.reason }

func (p *postponed) Is(target error) bool { return target == ErrPostponed }

// interrupted is the error of a handler whose context ended. The carrier is told
// "not now", but the text does not say so, since a canceled turn never comes again.
type interrupted struct{ cause, returned error }

const interruptedReason = "the handler was interrupted"

func (i interrupted) Error() string {
	text := interruptedReason + ": " + i.cause.Error()
	if i.returned != nil && !errors.Is(i.cause, i.returned) {
		text += ": " + i.returned.Error()
	}
	return text
}

func (i interrupted) Unwrap() error {
	return errors.Join(RetryAfter(0, interruptedReason), i.cause, i.returned)
}

// A setback tells the carrier why a turn was not answered.
type setback struct {
	Failed     bool   `json:"failed,omitempty"`
	Reason     string `json:"reason"`
	RetryAfter int    `json:"retryAfter,omitempty"` // in seconds
}

// setbackOf keeps the text of a handler's error, which may hold secrets, in the process.
func setbackOf(err error) setback {
	var p *postponed
	if !errors.As(err, &p) {
		return setback{Failed: true, Reason: "the handler failed"}
	}
	return setback{Reason: fmt.Sprintf("%.200s", p.reason), RetryAfter: int((p.wait + time.Second - 1) / time.Second)}
}

// A run is one call of a handler. Every delivery of its turn that arrives
// meanwhile follows the same run.
type run struct {
	draft  draft
	cancel context.CancelCauseFunc
	lease  atomic.Pointer[lease] // the latest under which the carrier gave out its turn

	done    chan struct{} // closed once the fields below are set
	answer  moltprotocol.Answer
	encoded []byte // the answer as JSON
	err     error
}

// startRun calls handle in a goroutine, and then ended, before the run is done.
func startRun(ctx context.Context, handle func(context.Context) (moltprotocol.Answer, error), ended func(*run)) *run {
	r := &run{done: make(chan struct{}), err: errors.New("the handler ended its goroutine")}
	ctx, r.cancel = context.WithCancelCause(context.WithValue(ctx, draftKey{}, &r.draft))
	go func() {
		defer func() {
			if p := recover(); p != nil {
				r.err = fmt.Errorf("the handler panicked: %v\n%s", p, debug.Stack())
			}
			r.cancel(nil)
			ended(r)
			close(r.done)
		}()
		answer, err := handle(ctx)
		r.conclude(ctx, answer, err)
	}()
	return r
}

// endedRun returns a run that has given answer.
func endedRun(answer moltprotocol.Answer) *run {
	r := &run{cancel: func(error) {}, done: make(chan struct{}), answer: answer}
	r.encoded, r.err = answer.MarshalJSON()
	close(r.done)
	return r
}

// conclude never lets pieces that were cut short pass for a whole answer.
func (r *run) conclude(ctx context.Context, answer moltprotocol.Answer, err error) {
	joined, lost := r.draft.close()
	fromPieces := len(answer.Parts) == 0
	cutShort := ctx.Err() != nil && (err != nil || fromPieces)
	switch {
	case cutShort && errors.Is(context.Cause(ctx), context.DeadlineExceeded):
		r.err = errors.Join(context.Cause(ctx), err) // another attempt may take as long, so this one counts as failed
		return
	case cutShort:
		r.err = interrupted{cause: context.Cause(ctx), returned: err}
		return
	case errors.Is(lost, ErrBodyTooLarge) && (errors.Is(err, lost) || err == nil && fromPieces):
		answer = failed(lost) // another attempt would be as long
	case err != nil:
		r.err = err
		return
	case fromPieces && lost != nil:
		r.err = lost
		return
	case fromPieces:
		answer.Parts = joined
	}
	r.answer = answer
	r.encoded, r.err = answer.MarshalJSON()
}

func (r *run) hasEnded() bool {
	select {
	case <-r.done:
		return true
	default:
		return false
	}
}

// rest waits for d, and reports false if the run or ctx ends first.
func (r *run) rest(ctx context.Context, d time.Duration) bool {
	select {
	case <-r.done:
	case <-ctx.Done():
	case <-time.After(d):
		return true
	}
	return false
}
