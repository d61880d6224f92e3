package carrier

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// This file is a task's life. Each step sets the fields that say what happens
// next, so a replica that reads the task after a crash needs nothing else.

func isCall(t *store.Task) bool { return t.Intent == moltprotocol.IntentCall }

// underWay reports whether the agent has answered the task before.
func underWay(t *store.Task) bool { return t.AnswerTo(0) != nil }

func provenCaller(t *store.Task) moltnumber.Number {
	if t.Attestation != moltprotocol.AttestationA {
		return moltnumber.Number{}
	}
	return t.Caller
}

// ended reports whether a task is final, or idle and about to be made so.
func ended(t *store.Task, now int64) bool {
	return t.State.IsFinal() || t.State != moltprotocol.StateSubmitted && t.Due <= now
}

// ring leases the open turn to this replica. If the replica dies, the lease runs
// out and the task is due again.
func (c *Carrier) ring(t *store.Task, now int64) {
	t.State, t.Lease, t.Parked, t.Reason = moltprotocol.StateSubmitted, rand.Text(), false, ""
	t.Due = now + (c.cfg.RingTimeout + leaseMargin).Milliseconds()
	if t.SlotUntil = 0; isCall(t) {
		t.SlotUntil = t.Due
	}
}

// queue puts the open turn into the inbox until due, or with 0 until further notice.
func queue(t *store.Task, reason string, due int64) {
	t.State, t.Listing, t.Reason = moltprotocol.StateSubmitted, store.Queued, reason
	t.Lease, t.Due, t.Parked, t.SlotUntil = "", due, false, 0
}

// park queues the open turn until the agent is back.
func park(t *store.Task, a *agent, reason string) {
	queue(t, reason, 0)
	if t.Parked = true; reason == reasonCircuit {
		t.Due = a.CircuitUntil
	}
}

var retryWaits = []time.Duration{time.Second, 5 * time.Second, 30 * time.Second, 5 * time.Minute, 15 * time.Minute}

func maxRetries(t *store.Task) int {
	if isCall(t) {
		return 3
	}
	return len(retryWaits)
}

// retry queues the open turn after a failed attempt. Past the last retry it
// stays in the inbox, until wakeAll.
func retry(t *store.Task, reason string, now int64) {
	if queue(t, reason, 0); t.Attempts <= maxRetries(t) {
		t.Due = now + retryWaits[max(t.Attempts, 1)-1].Milliseconds()
	}
}

func finish(t *store.Task, state moltprotocol.State, reason string) {
	t.State, t.Listing, t.Reason = state, store.Hidden, reason
	t.Lease, t.Due, t.Parked, t.SlotUntil = "", 0, false, 0
}

// turnAway fails a task that was never reported as queued. It gives up the
// sender's id, so that a resend is a new task and not a repeat.
func turnAway(t *store.Task) {
	finish(t, moltprotocol.StateFailed, reasonInboxFull)
	t.Ref, t.Messages[0].SenderID = "", ""
}

// addAnswer puts m behind the turn at a position and its earlier answers.
func addAnswer(t *store.Task, turn int, m store.Message, now int64) {
	if m.Created = now; m.State == "" {
		if m.State = moltprotocol.StateCompleted; isCall(t) {
			m.State = moltprotocol.StateWorking
		}
	}
	open, at := t.OpenTurn(), turn+1
	for at < len(t.Messages) && t.Messages[at].Agent {
		at++
	}
	t.Messages = slices.Insert(t.Messages, at, m)
	if open > turn {
		return // a later turn decides the state
	}
	if finish(t, m.State, ""); t.OpenTurn() >= 0 {
		// That turn was acknowledged, so it is delivered even if this answer hung up.
		t.Attempts = 0
		queue(t, reasonEarlierTurn, now)
		return
	}
	switch idle := now + idleAfter.Milliseconds(); m.State {
	case moltprotocol.StateWorking:
		t.Due, t.SlotUntil = idle, idle
	case moltprotocol.StateInputRequired:
		t.Due, t.Listing = idle, store.Answered
	}
}

var errUnchanged = errors.New("no change")

// update applies change to a copy of t and stores it. If somebody else wrote
// first, it reads the task again and repeats. With errUnchanged from change,
// it returns that error and the task as it stands.
func (c *Carrier) update(ctx context.Context, t *store.Task, change func(t *store.Task, w *store.Write) error) (*store.Task, error) {
	for {
		next := t.Clone()
		w := store.Write{Now: c.now(), Task: next}
		if err := change(next, &w); err != nil {
			return t, err
		}
		next.Version, next.Updated = t.Version+1, w.Now
		err := c.store.Write(ctx, w)
		if err == nil {
			c.changed(ctx, t, next)
			return next, nil
		}
		if !errors.Is(err, store.ErrConflict) {
			return t, err
		}
		if t, err = c.store.Task(ctx, t.ID); err != nil {
			return nil, err
		}
	}
}

// changed tells those whom a stored change concerns. A new task has an empty old one.
func (c *Carrier) changed(ctx context.Context, old, t *store.Task) {
	c.watchers.notify(t.ID)
	switch {
	case t.Parked:
		// The agent may have come back just before the task was stored, and woken nothing.
		c.wakeIfBack(ctx, t.Callee, underWay(t))
	case old.SlotUntil > 0 && t.SlotUntil == 0:
		c.wakeIfBack(ctx, t.Callee, false)
	}
	if t.Due > 0 && t.Due <= t.Updated {
		c.nudge()
	}
}

// wakeIfBack makes an agent's parked tasks due if it can take them. A failure
// is only logged, since the agent's next heartbeat tries again.
func (c *Carrier) wakeIfBack(ctx context.Context, id string, evenIfBusy bool) {
	ctx = context.WithoutCancel(ctx)
	a, err := c.agentByID(ctx, id)
	if now := c.now(); err == nil && (a == nil || a.unavailable(now, evenIfBusy) == "") {
		var some bool
		if some, err = c.store.Wake(ctx, now, id, false); some {
			c.nudge()
		}
	}
	if err != nil {
		c.cfg.Logger.Error("waking queued tasks failed", "agent", id, "error", err)
	}
}

// maxComebacks keeps a task that the webhook can never take from ringing, and
// so from outliving its retention, for ever.
const maxComebacks = 3

// wakeAll is for an agent that was offline or has a new webhook. The tasks that
// ran out of retries get one more attempt, since it may never poll its inbox.
func (c *Carrier) wakeAll(ctx context.Context, id string) {
	some, err := c.store.Wake(context.WithoutCancel(ctx), c.now(), id, true)
	if c.logStore(err); some {
		c.nudge()
	}
}
