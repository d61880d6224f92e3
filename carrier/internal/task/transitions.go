package task

import (
	"errors"
	"slices"
	"time"

	"github.com/molt-go/molt/moltprotocol"
)

// This file holds every transition between phases.

const (
	// MaxMessages bounds a task, whose history travels with each turn.
	MaxMessages = 1000

	maxWaitingTurns = 3
	maxAttemptsKept = 20
	idleAfter       = 30 * time.Minute
)

// Why an event does not apply to a task.
var (
	ErrEnded    = errors.New("the task has ended")
	ErrStale    = errors.New("the task has moved on")
	ErrAnswered = errors.New("the turn has its answer")
	ErrNoTurn   = errors.New("the delivery id names no turn that can be answered")
	ErrBacklog  = errors.New("too many turns await an answer")
	ErrTooLong  = errors.New("the task is too long")
)

// An Event is something that happens to a task.
type Event interface {
	apply(t *Task, now time.Time) error
}

// Apply returns the next version of t, after the events have happened at the time now.
func Apply(t *Task, now time.Time, events ...Event) (*Task, error) {
	next := *t
	next.Version++
	next.Messages = slices.Clone(t.Messages)
	next.Attempts = slices.Clone(t.Attempts)
	for _, e := range events {
		if err := e.apply(&next, now); err != nil {
			return nil, err
		}
	}
	return &next, nil
}

// Sent is a turn from the caller. The first one begins the task.
type Sent struct {
	Turn Message
	// CallerKey goes with a turn that proposes a direct connection.
	CallerKey []byte
	MaxBytes  int
}

func (e Sent) apply(t *Task, now time.Time) error {
	open := t.OpenTurn()
	switch {
	case len(t.Messages) > 0 && t.Over(now):
		return ErrEnded
	case open >= 0 && len(t.Messages)-open > maxWaitingTurns:
		return ErrBacklog
	case !t.hasRoom(&e.Turn, e.MaxBytes):
		return ErrTooLong
	}
	e.Turn.Created = now
	t.Messages = append(t.Messages, e.Turn)
	t.Updated = now
	if e.Turn.Direct {
		t.CallerKey = e.CallerKey
	}
	switch {
	case open < 0, t.Phase == SetAside:
		t.queueAfresh()
	case t.Phase == Ringing:
		t.Phase = Delivering // the new turn's caller hears that it is queued
	}
	return nil
}

// Taken is a ring or a claim that leases the open turn.
type Taken struct {
	As    Phase // Ringing, Delivering or Claimed
	Lease string
	For   time.Duration
}

func (e Taken) apply(t *Task, now time.Time) error {
	if !t.Phase.Waits() {
		return ErrStale
	}
	attempt := Attempt{Number: t.LastAttempt().Number + 1, Turn: t.TurnsAnswered(), Lease: e.Lease, Claim: e.As == Claimed, Started: now}
	t.Attempts = append(t.Attempts[max(0, len(t.Attempts)+1-maxAttemptsKept):], attempt)
	t.Tries++
	t.Phase = e.As
	t.Until = now.Add(e.For)
	return nil
}

// Extended is a sign of life from a lease's holder. With Claim it comes from the
// agent, which thereby takes over the lease of a ring.
type Extended struct {
	Lease string
	For   time.Duration
	Claim bool
}

func (e Extended) apply(t *Task, now time.Time) error {
	switch {
	case t.Over(now):
		return ErrEnded
	case !t.HeldBy(e.Lease):
		return ErrStale
	case t.Phase == Working:
		t.Until = now.Add(idleAfter)
		return nil
	case t.Phase.Waits():
		t.reopenAttempt()
		t.Phase = Delivering
		t.Until = now
	}
	if e.Claim {
		t.Phase = Claimed
	}
	if until := now.Add(e.For); e.Claim || until.After(t.Until) {
		t.Until = until
	}
	return nil
}

// HandedOver means that a ring's connection broke, and that the agent has
// undertaken to go on without it. The lease keeps its time.
type HandedOver struct{ Lease string }

func (e HandedOver) apply(t *Task, _ time.Time) error {
	if !t.leasedTo(e.Lease, false) {
		return ErrStale
	}
	t.Phase = Claimed
	return nil
}

// Announced means that the caller is about to hear that its ringing turn is queued.
type Announced struct{}

func (Announced) apply(t *Task, _ time.Time) error {
	if t.Phase != Ringing {
		return ErrStale
	}
	t.Phase = Delivering
	return nil
}

// Answered is the agent's answer to a turn. The first one wins, whoever holds the lease.
type Answered struct {
	DeliveryID string
	Answer     Message
	// Additional lets the answer follow others to the same turn.
	Additional bool
	MaxBytes   int
}

func (e Answered) apply(t *Task, now time.Time) error {
	e.Answer.Created = now
	if e.Answer.State == "" {
		e.Answer.State = t.defaultState()
	}
	turn, open := t.Turn(e.DeliveryID), t.OpenTurn()
	if err := e.fits(t, turn, open, now); err != nil {
		return err
	}
	decides := turn == open || turn == t.LastTurn()
	if decides {
		e.Answer.Attempt = t.LastAttempt().Number
	}
	at := turn + 1
	for at < len(t.Messages) && t.Messages[at].Agent {
		at++
	}
	t.Messages = slices.Insert(t.Messages, at, e.Answer)
	t.Updated = now
	if !decides {
		return nil
	}
	t.closeAttempt(OutcomeAnswered, "", now)
	switch {
	case t.OpenTurn() >= 0:
		t.queueAfresh() // that turn was acknowledged, so it is delivered even if this answer hung up
	case e.Answer.State == moltprotocol.StateWorking:
		t.Phase = Working
		t.Until = now.Add(idleAfter)
	case e.Answer.State == moltprotocol.StateInputRequired:
		t.Phase = Asking
		t.Until = now.Add(idleAfter)
	default:
		t.end(e.Answer.State, "", now)
	}
	return nil
}

func (e Answered) fits(t *Task, turn, open int, now time.Time) error {
	switch {
	case t.Over(now):
		return ErrEnded
	case turn < 0, open >= 0 && turn > open:
		return ErrNoTurn
	case turn == open:
		return nil // an acknowledged turn can be answered, however long the task is
	}
	isOutcome := !t.IsCall() && t.AnswerTo(turn).State == moltprotocol.StateWorking && e.Answer.State != moltprotocol.StateWorking
	endsTask := turn == t.LastTurn() && e.Answer.State.IsFinal()
	switch {
	case !isOutcome && !e.Additional:
		return ErrAnswered
	case !endsTask && !t.hasRoom(&e.Answer, e.MaxBytes):
		return ErrTooLong
	}
	return nil
}

// Failed ends an attempt without an answer. The turn steps aside for a while,
// and is set aside once its retries have run out.
type Failed struct {
	Lease   string
	Outcome string
	Detail  string
	// Claim says that the agent reports this. A ring that fails after the agent
	// has taken over its lease changes nothing.
	Claim bool
}

func (e Failed) apply(t *Task, now time.Time) error {
	if !t.leasedTo(e.Lease, e.Claim) {
		return ErrStale
	}
	t.closeAttempt(e.Outcome, e.Detail, now)
	phase, wait := t.pause()
	t.Phase = phase
	t.Until = now.Add(wait)
	return nil
}

// Released is [Failed] for an attempt that does not count against the turn,
// which is ready again after the given time.
type Released struct {
	Lease   string
	Outcome string
	Detail  string
	Claim   bool
	After   time.Duration
}

func (e Released) apply(t *Task, now time.Time) error {
	if !t.leasedTo(e.Lease, e.Claim) {
		return ErrStale
	}
	t.closeAttempt(e.Outcome, e.Detail, now)
	t.Tries--
	t.Phase = Queued
	t.Until = now.Add(e.After)
	return nil
}

// Expired means that the time of a lease, or of an idle task, has run out.
type Expired struct{}

func (Expired) apply(t *Task, now time.Time) error {
	switch {
	case !t.Overdue(now):
		return ErrStale
	case t.Phase.Idles():
		t.end(t.FinalState(), ReasonIdle, now)
		return nil
	}
	t.closeAttempt(OutcomeExpired, "", now)
	phase, wait := t.pause()
	if phase == Queued {
		wait = 0 // the lease was wait enough
	}
	t.Phase = phase
	t.Until = now.Add(wait)
	return nil
}

// Redelivered is the operator's wish that a waiting turn be tried now, with all of its retries.
type Redelivered struct{}

func (Redelivered) apply(t *Task, _ time.Time) error {
	if !t.Phase.Waits() {
		return ErrStale
	}
	t.queueAfresh()
	return nil
}

// Canceled is either party's wish to end the task.
type Canceled struct {
	// HangsUp completes a call whose turns are all answered, as MoltProtocol does.
	HangsUp bool
}

func (e Canceled) apply(t *Task, now time.Time) error {
	switch {
	case t.Over(now):
		return ErrEnded
	case e.HangsUp && t.IsCall() && t.Phase.Idles():
		t.end(moltprotocol.StateCompleted, ReasonCanceled, now)
	default:
		t.end(moltprotocol.StateCanceled, ReasonCanceled, now)
	}
	return nil
}

// Abandoned fails a task that the carrier cannot take further.
type Abandoned struct{ Reason string }

func (e Abandoned) apply(t *Task, now time.Time) error {
	if t.Phase == Ended {
		return ErrEnded
	}
	t.end(moltprotocol.StateFailed, e.Reason, now)
	return nil
}

// TurnedAway fails a task whose first ring failed while the inbox was full. The
// task gives up the sender's id, so that the caller can send it again.
type TurnedAway struct{ Lease string }

func (e TurnedAway) apply(t *Task, now time.Time) error {
	if !t.Unpromised() || t.LastAttempt().Lease != e.Lease {
		return ErrStale
	}
	t.end(moltprotocol.StateFailed, ReasonInboxFull, now)
	t.Ref = ""
	t.Messages[0].SenderID = ""
	return nil
}

// Unpromised reports whether the caller has heard nothing of the task yet.
func (t *Task) Unpromised() bool { return t.Phase == Ringing && len(t.Messages) == 1 }

// queueAfresh makes the open turn ready, with all of its retries.
func (t *Task) queueAfresh() {
	t.Phase = Queued
	t.Until = time.Time{}
	t.Tries = 0
}

func (t *Task) end(outcome moltprotocol.State, reason string, now time.Time) {
	t.closeAttempt(reason, "", now)
	t.Phase = Ended
	t.Until = time.Time{}
	t.Outcome = outcome
	t.Reason = reason
	t.Updated = now
}

// closeAttempt records how the attempt under way ended, if there is one.
func (t *Task) closeAttempt(outcome, detail string, now time.Time) {
	if n := len(t.Attempts); n > 0 && t.Attempts[n-1].Outcome == "" {
		last := &t.Attempts[n-1]
		last.Outcome, last.Detail, last.Ended = outcome, detail, now
	}
}

// reopenAttempt takes back the end of an attempt whose holder turns out to be alive.
func (t *Task) reopenAttempt() {
	last := &t.Attempts[len(t.Attempts)-1]
	if last.Outcome == OutcomeInterrupted {
		t.Tries++
	}
	last.Outcome, last.Detail, last.Ended = "", "", time.Time{}
}

func (t *Task) leasedTo(lease string, claim bool) bool {
	return t.Phase.Leased() && t.LastAttempt().Lease == lease && (claim || t.Phase != Claimed)
}

func (t *Task) defaultState() moltprotocol.State {
	if t.IsCall() {
		return moltprotocol.StateWorking
	}
	return moltprotocol.StateCompleted
}

func (t *Task) hasRoom(m *Message, maxBytes int) bool {
	return len(t.Messages) < MaxMessages && t.Size()+m.Size() <= maxBytes
}
