package task

import (
	"time"

	"github.com/molt-go/molt/moltprotocol"
)

// A Phase is where a task's open turn stands or, with no open turn, what the
// task waits for. The numbers are stored.
type Phase int

// The phases.
const (
	// Ended is entered once and never left. Outcome says how the task ended.
	Ended Phase = 0
	// Queued means that the turn waits in its agent's queue. After a failed
	// attempt it steps aside until Until, and younger turns go first.
	Queued Phase = 1
	// SetAside means that the turn has used up its retries. It stays in the
	// inbox, and gets another attempt at Until or when its agent comes back.
	SetAside Phase = 2
	// Delivering means that a ring holds the lease until Until. The caller has
	// heard that the turn is safe, so it shows in the inbox.
	Delivering Phase = 3
	// Claimed means that the agent holds the lease until Until.
	Claimed Phase = 4
	// Ringing is Delivering while the caller is still on the line. Nothing has
	// been promised yet, so a full inbox can still turn the task away.
	Ringing Phase = 5
	// Working means that the agent answered "working". A call then waits for the
	// caller's next turn, and a text for its outcome. It falls idle at Until.
	Working Phase = 6
	// Asking means that the agent asked for input. It falls idle at Until.
	Asking Phase = 7
)

func (p Phase) String() string {
	return [...]string{"ended", "queued", "set_aside", "delivering", "claimed", "ringing", "working", "asking"}[p]
}

// Waits reports whether a turn in this phase can be leased once its time has come.
func (p Phase) Waits() bool { return p == Queued || p == SetAside }

// Leased reports whether somebody holds the turn.
func (p Phase) Leased() bool { return p == Ringing || p == Delivering || p == Claimed }

// Idles reports whether the phase ends the task when it runs out.
func (p Phase) Idles() bool { return p == Working || p == Asking }

// Pending reports whether the turn counts toward the limit of its agent's inbox.
func (p Phase) Pending() bool { return p.Waits() || p == Delivering || p == Claimed }

// Listed reports whether the task shows in its agent's inbox.
func (p Phase) Listed() bool { return p.Waits() || p == Delivering || p == Asking }

// State is the task's state as the protocol names it.
func (t *Task) State() moltprotocol.State {
	switch t.Phase {
	case Ended:
		return t.Outcome
	case Working:
		return moltprotocol.StateWorking
	case Asking:
		return moltprotocol.StateInputRequired
	}
	return moltprotocol.StateSubmitted
}

// Overdue reports whether the task's lease or its idle time has run out.
func (t *Task) Overdue(now time.Time) bool {
	return (t.Phase.Leased() || t.Phase.Idles()) && !t.Until.After(now)
}

// Over reports whether the task has ended, or is idle and about to be ended.
func (t *Task) Over(now time.Time) bool {
	return t.Phase == Ended || t.Phase.Idles() && t.Overdue(now)
}

// FinalState is the state of a task that is over.
func (t *Task) FinalState() moltprotocol.State {
	switch {
	case t.Phase == Ended:
		return t.Outcome
	case t.IsCall():
		return moltprotocol.StateCompleted
	}
	return moltprotocol.StateFailed
}

// CallersTurn reports whether nothing more will come until the caller speaks.
func (t *Task) CallersTurn() bool {
	return t.Phase == Ended || t.Phase == Asking || t.Phase == Working && t.IsCall()
}

// A Line says what a task needs of the few lines that its agent has. An agent
// whose lines are all held is busy. The numbers are stored.
type Line int

// The needs.
const (
	LineFree   Line = 0 // a new text waits for a free line, but does not take it
	LineWanted Line = 1 // a new call waits for a free line, and takes it
	LineExempt Line = 2 // a task that is under way is never turned away as busy
	LineHeld   Line = 3
)

// Line returns the task's need.
func (t *Task) Line() Line {
	switch {
	case t.Phase == Working, t.Phase.Leased() && t.IsCall():
		return LineHeld
	case t.UnderWay():
		return LineExempt
	case t.IsCall():
		return LineWanted
	}
	return LineFree
}

// HeldBy reports whether the lease is the task's latest and its holder should go on.
// That is also so after the lease has lapsed, as long as nobody else took the turn.
func (t *Task) HeldBy(lease string) bool {
	last := t.LastAttempt()
	switch {
	case lease == "" || last.Lease != lease:
		return false
	case t.Phase.Leased():
		return true
	case t.Phase == Working:
		return !t.IsCall() && last.Turn == t.TurnsAnswered()-1 // the text still awaits its outcome
	case t.Phase.Waits():
		return last.Turn == t.TurnsAnswered() && last.Outcome != OutcomeReleased && last.Outcome != OutcomeAgentFailed
	}
	return false
}
