package dispatch

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
)

const (
	// LeaseMargin is how long a ring's lease outlasts the time of its next renewal.
	LeaseMargin = 15 * time.Second

	// Most rings are over before this, and so never need a second goroutine.
	superviseAfter = 100 * time.Millisecond
	minRenewGap    = 5 * time.Second
	longestRing    = 2 * time.Hour
)

// Why the carrier cuts a ring off.
var (
	errSilent   = errors.New("the webhook did not answer in time")
	errEndless  = errors.New("the webhook has streamed for " + longestRing.String())
	errStopping = errors.New("the carrier is stopping")
	errUnwanted = errors.New("the turn has ended or gone to somebody else")
)

// A Ring is one request to a webhook for a leased turn.
//
// It is settled when it has ended, or when the ring time has passed and the caller
// can be told that the turn is queued. The request then stays open as part of
// Run's work, because hanging up on a slow agent would only have it start again.
type Ring struct {
	d        *Dispatcher
	task     *task.Task // as it was leased
	callee   *agent.Agent
	verbatim *Verbatim
	cut      context.CancelCauseFunc
	began    time.Time
	heard    atomic.Int64 // how long after it began the webhook last sent something

	onSettled func()
	settle    sync.Once
	settled   chan struct{}
	result    *task.Task
	err       error

	mu    sync.Mutex
	leave func() // set once Run has adopted the ring
	over  bool
}

// Verbatim is the caller's own bytes, and the time that their delivery id names.
type Verbatim struct {
	Body     []byte
	SignedAt time.Time
}

// Ring rings the webhook for a task that was just leased. With a nil verbatim, the
// body is made from the task. The end of ctx does not end the ring, since a caller
// who hangs up must not cost the agent its answer.
func (d *Dispatcher) Ring(ctx context.Context, t *task.Task, callee *agent.Agent, verbatim *Verbatim) *Ring {
	r := d.newRing(t, callee, verbatim)
	r.start(ctx)
	return r
}

func (d *Dispatcher) newRing(t *task.Task, callee *agent.Agent, verbatim *Verbatim) *Ring {
	return &Ring{d: d, task: t, callee: callee, verbatim: verbatim, began: time.Now(), settled: make(chan struct{})}
}

// Wait returns the task as it stood when the ring was settled.
func (r *Ring) Wait() (*task.Task, error) {
	<-r.settled
	return r.result, r.err
}

func (r *Ring) lease() string { return r.task.LastAttempt().Lease }

func (r *Ring) start(ctx context.Context) {
	ctx, r.cut = context.WithCancelCause(context.WithoutCancel(ctx))
	if r.task.Phase != task.Ringing && !r.adopt() {
		r.cut(errStopping) // no caller waits for this ring, and Run has ended
	}
	supervisor := time.AfterFunc(min(superviseAfter, r.d.RingTimeout), func() { r.supervise(ctx) })
	go func() {
		said := r.call(ctx)
		supervisor.Stop()
		r.cut(nil)
		r.finish(r.record(context.WithoutCancel(ctx), said))
	}()
}

// adopt makes the ring part of Run's work, and reports whether Run is running.
func (r *Ring) adopt() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.leave != nil || r.over {
		return true
	}
	run := r.d.join()
	if run == nil {
		return false
	}
	stop := context.AfterFunc(run.ctx, func() { r.cut(errStopping) })
	r.leave = func() {
		stop()
		run.Done()
	}
	return true
}

func (r *Ring) finish(t *task.Task, err error) {
	if err != nil {
		r.d.Logger.Error("storing the outcome of a delivery failed", "task", r.task.ID, "error", err)
	}
	r.settleWith(t, err)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.over = true
	if r.leave != nil {
		r.leave()
	}
}

func (r *Ring) settleWith(t *task.Task, err error) {
	r.settle.Do(func() {
		r.result, r.err = t, err
		close(r.settled)
		if r.onSettled != nil {
			r.onSettled()
		}
	})
}

// supervise keeps the lease while the webhook works, and cuts the ring off when
// the webhook falls silent or nobody wants its answer any more.
func (r *Ring) supervise(ctx context.Context) {
	watch := r.d.Feeds.Watch(ctx, r.task, false)
	defer watch.Close()
	renewal := time.NewTimer(r.d.RingTimeout - time.Since(r.began))
	defer renewal.Stop()
	deadline := time.NewTimer(0)
	defer deadline.Stop()
	for {
		t := watch.View().Task
		if r.unwanted(t) {
			r.cut(errUnwanted)
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-watch.Changed:
		case <-deadline.C:
			left, cause := r.timeLeft()
			if left <= 0 {
				r.cut(cause)
				return
			}
			deadline.Reset(left)
		case <-renewal.C:
			if left, _ := r.timeLeft(); left <= 0 || !r.adopt() {
				r.cut(errSilent)
				return
			}
			gap := max(r.d.RingTimeout, minRenewGap)
			renewal.Reset(gap)
			r.renew(ctx, t, gap+LeaseMargin)
		}
	}
}

// unwanted reports whether the task was ended from outside, or another attempt has
// taken the turn. A reply does not count, since the handler itself may have sent it.
func (r *Ring) unwanted(t *task.Task) bool {
	if t == nil || t.Phase == task.Ended && t.Reason != "" {
		return true
	}
	ours, latest := r.task.LastAttempt(), t.LastAttempt()
	return latest.Number > ours.Number && latest.Turn == ours.Turn
}

// timeLeft says how long the webhook may still take, and what it is then cut off for.
func (r *Ring) timeLeft() (time.Duration, error) {
	elapsed := time.Since(r.began)
	untilSilent := time.Duration(r.heard.Load()) + r.d.AnswerTimeout - elapsed
	if untilEndless := max(longestRing, r.d.AnswerTimeout) - elapsed; untilEndless < untilSilent {
		return untilEndless, errEndless
	}
	return untilSilent, errSilent
}

// renew extends the lease, and settles the ring. While the inbox is full the caller
// cannot be told that its turn is queued, so it goes on waiting.
func (r *Ring) renew(ctx context.Context, t *task.Task, duration time.Duration) {
	t, err := r.d.apply(ctx, t, task.Extended{Lease: r.lease(), For: duration})
	if err == nil && t.Phase == task.Ringing && t.HeldBy(r.lease()) {
		t, err = r.d.apply(ctx, t, task.Announced{})
	}
	if err == nil {
		r.settleWith(t, nil)
	} else if !errors.Is(err, store.ErrFull) {
		r.d.logStore(ctx, err)
	}
}
