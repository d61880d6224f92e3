package task

import "time"

// retryWaits are the pauses after a turn's first failed attempts.
var retryWaits = [...]time.Duration{time.Second, 5 * time.Second, 30 * time.Second, 5 * time.Minute, 15 * time.Minute}

// asideWaits are the pauses after the retries have run out. The webhook is rung
// once after each. Only claims go on beyond that, with the last pause.
var asideWaits = [...]time.Duration{time.Hour, 4 * time.Hour, 16 * time.Hour}

// MaxRetries is how many attempts follow the first before a turn is set aside.
func (t *Task) MaxRetries() int {
	if t.IsCall() {
		return 3
	}
	return len(retryWaits)
}

// pause returns the phase and the wait that follow a failed attempt.
func (t *Task) pause() (Phase, time.Duration) {
	beyond := t.Tries - t.MaxRetries()
	if beyond <= 0 {
		return Queued, retryWaits[max(t.Tries, 1)-1]
	}
	return SetAside, asideWaits[min(beyond, len(asideWaits))-1]
}

// SetAsideAt returns when the turn was set aside, if the webhook may still be
// rung for it. Otherwise it returns the zero time.
func (t *Task) SetAsideAt() time.Time {
	if t.Phase != SetAside || t.Tries > t.MaxRetries()+len(asideWaits) {
		return time.Time{}
	}
	return t.LastAttempt().Ended
}

// Ready reports whether the turn may be taken now, by a claim or by a ring.
// Its agent last came back, or got another webhook, at the time back.
func (t *Task) Ready(claim bool, back, now time.Time) bool {
	if !t.Phase.Waits() {
		return false
	}
	aside := t.SetAsideAt()
	if !aside.IsZero() && aside.Before(back) {
		return true
	}
	return !t.Until.After(now) && (claim || t.Phase == Queued || !aside.IsZero())
}

// LastFailure returns the outcome of the failed attempt that the turn waits after, or "".
func (t *Task) LastFailure() string {
	last := t.LastAttempt()
	if !t.Phase.Waits() || last.Turn != t.TurnsAnswered() || last.Outcome == OutcomeReleased {
		return ""
	}
	return last.Outcome
}
