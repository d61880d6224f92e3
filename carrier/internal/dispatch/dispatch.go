// Package dispatch gets turns to their agents. Each agent has one queue, and a
// ring of its webhook and a claim by the agent are two ways to take the same lease
// on that queue's head. Every change to a task is stored through [Dispatcher.Commit],
// which tells those whom it concerns.
//
// A ring is one attempt to deliver a turn to a webhook. Without MaxTasks a new turn
// rings at once, and each replica works through an agent's backlog one turn at a time.
// A slow agent never holds up another agent's rings or pushes. A cancel closes the ring's
// connection. If a replica dies while it rings, the turn is due again within 45 seconds.
// If the store fails, a replica holds on to a webhook's answer for 10 minutes, and the
// turn may be rung again only if the failure outlasts its lease.
package dispatch

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier/internal/content"
	"github.com/molt-go/molt/carrier/internal/feed"
	"github.com/molt-go/molt/carrier/internal/identity"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
)

// Config holds what package carrier documents under the same names. All but the two hooks for tracing is required.
type Config struct {
	Store    store.Store
	Identity func() *identity.Identity // as it is at the moment
	Client   *http.Client
	Clock    func() time.Time
	Logger   *slog.Logger
	Observe  func(kind Event, t *task.Task, reason string)

	TraceParent    func(context.Context) string
	ObserveAttempt func(*task.Task, task.Attempt)

	RingTimeout   time.Duration
	AnswerTimeout time.Duration
	Retention     time.Duration
	MaxInbox      int
	Limit         content.Limit
}

// An Event is what an observer is told about a task.
type Event string

// The events.
const (
	EventQueued    Event = "queued"
	EventAnswered  Event = "answered"
	EventClosed    Event = "closed"
	EventExhausted Event = "exhausted"
)

// A Dispatcher is one replica's share of the work.
type Dispatcher struct {
	Config
	Feeds *feed.Hub

	queues   crew
	pushers  crew
	pushes   pushQueues
	claimers claimers
	// blocked holds the ids of the agents that were at their limit of tasks, and
	// whose queue must therefore be looked at when a lease ends.
	blocked sync.Map
	// A worker holds one of these while it waits for a ring or a push. They are
	// handed out in turn, which is what makes the queues fair to each other.
	ringSlots, pushSlots chan struct{}

	mu      sync.Mutex
	run     *run          // nil unless Run is running
	stopped chan struct{} // closed when Run has ended
}

// New returns a dispatcher that does no background work until [Dispatcher.Run].
func New(cfg Config) *Dispatcher {
	return &Dispatcher{
		Config:    cfg,
		Feeds:     feed.NewHub(cfg.Store, cfg.Logger),
		ringSlots: make(chan struct{}, 4096),
		pushSlots: make(chan struct{}, 1024),
		stopped:   make(chan struct{}),
	}
}

// A Writer makes a write. It lets a request spend its nonce in the same commit.
type Writer func(context.Context, store.Write) error

// Commit stores the change from old to w.Task. For a new task, old has no messages.
func (d *Dispatcher) Commit(ctx context.Context, write Writer, old *task.Task, w store.Write) error {
	if err := write(ctx, w); err != nil {
		return err
	}
	t := w.Task
	d.Feeds.Publish(t)
	d.observe(old, t)
	d.observeAttempt(old, t)

	ready := t.Phase == task.Queued && !t.Until.After(w.Now)
	lineFreed := old.Line() == task.LineHeld && t.Line() != task.LineHeld
	awaited := false
	if old.Phase.Leased() && !t.Phase.Leased() {
		_, awaited = d.blocked.LoadAndDelete(t.Callee)
	}
	if ready || lineFreed || awaited {
		d.Kick(t.Callee)
	}
	return nil
}

// observe leaves a turn that is queued as it arrives to the router, which knows why.
func (d *Dispatcher) observe(old, t *task.Task) {
	switch {
	case answers(t) > answers(old):
		d.Observe(EventAnswered, t, "")
	case t.Phase == task.Ended:
		d.Observe(EventClosed, t, t.Reason)
	case old.Phase.Leased() && t.Phase.Waits():
		d.Observe(EventQueued, t, t.LastAttempt().Outcome)
	case old.Phase == task.Ringing && t.Phase != task.Ringing && t.Phase.Leased() && len(t.Messages) == len(old.Messages):
		// The work goes on, but the caller is no longer on the line.
		d.Observe(EventQueued, t, task.OutcomeTimeout)
	}
}

func answers(t *task.Task) (n int) {
	for i := range t.Messages {
		if t.Messages[i].Agent {
			n++
		}
	}
	return n
}

// Apply stores what events make of a task. If somebody else wrote first, it reads
// the task again and repeats. With an error it returns the task as it last saw it.
func (d *Dispatcher) Apply(ctx context.Context, write Writer, t *task.Task, events ...task.Event) (*task.Task, error) {
	for {
		now := d.Clock()
		next, err := task.Apply(t, now, events...)
		if err != nil {
			return t, err
		}
		w := store.Write{Now: now, Task: next}
		// This is the moment when the task enters the inbox. A lease that has run out
		// must end even if that is full, and no caller is left on the line to be refused.
		if t.Unpromised() && !t.Overdue(now) && next.Phase.Listed() && next.Phase.Pending() {
			w.MaxPending = d.MaxInbox
		}
		switch err := d.Commit(ctx, write, t, w); {
		case err == nil:
			return next, nil
		case !errors.Is(err, store.ErrConflict):
			return t, err
		}
		latest, err := d.Store.Task(ctx, t.ID)
		if err != nil {
			return t, err
		}
		t = latest
	}
}

// apply is Apply for the carrier's own changes, where an event that came too late is no error.
func (d *Dispatcher) apply(ctx context.Context, t *task.Task, events ...task.Event) (*task.Task, error) {
	t, err := d.Apply(ctx, d.Store.Write, t, events...)
	if tooLate(err) {
		return t, nil
	}
	return t, err
}

// applyByID is apply for a task that may have been deleted meanwhile.
func (d *Dispatcher) applyByID(ctx context.Context, id string, event func(*task.Task) task.Event) error {
	t, err := d.Store.Task(ctx, id)
	if err == nil {
		_, err = d.apply(ctx, t, event(t))
	}
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	return err
}

func tooLate(err error) bool {
	return errors.Is(err, task.ErrStale) || errors.Is(err, task.ErrEnded) || errors.Is(err, task.ErrAnswered)
}

func (d *Dispatcher) logStore(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		d.Logger.Error("the store failed", "error", err)
	}
}

// sleep reports whether the time passed before done was closed.
func sleep(done <-chan struct{}, duration time.Duration) bool {
	timer := time.NewTimer(duration)
	defer timer.Stop()
	select {
	case <-done:
		return false
	case <-timer.C:
		return true
	}
}
