package routing

import (
	"context"
	"errors"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/dispatch"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	// resendWaits is how long a resend waits for the ring that it overtook.
	resendWaits          = 2 * time.Second
	recheckPresenceEvery = 10 * time.Second
)

// A Receipt is a turn that is safely stored.
type Receipt struct {
	Task       *task.Task
	DeliveryID string

	callee *agent.Agent
	ring   *dispatch.Ring // set if the caller is to wait for the webhook
	resend bool
	reason string // why the turn waits, once that is known
}

// Turn is the position of the receipt's turn in a version of its task.
func (rc *Receipt) Turn(t *task.Task) int { return t.Turn(rc.DeliveryID) }

// Answer returns the latest answer to the turn, or nil.
func (rc *Receipt) Answer() *task.Message { return rc.Task.AnswerTo(rc.Turn(rc.Task)) }

// Settle waits as long as the caller should for an answer, and returns the receipt as it is to be reported.
func (r *Router) Settle(ctx context.Context, accepted *Receipt) (_ *Receipt, err error) {
	rc := *accepted
	switch {
	case rc.ring != nil:
		rc.Task, err = rc.ring.Wait()
	case rc.resend:
		rc.Task, err = r.awaitRing(ctx, rc.Task)
		if err == nil && rc.Task.Phase != task.Ended {
			rc.callee, err = r.Store.AgentByID(ctx, r.Clock(), rc.Task.Callee)
		}
	default:
		return &rc, nil
	}
	if err != nil {
		return nil, err
	}
	r.explain(&rc)
	return &rc, nil
}

// explain notes why the receipt's turn still waits.
func (r *Router) explain(rc *Receipt) {
	switch t := rc.Task; {
	case rc.callee == nil:
	case t.OpenTurn() == rc.Turn(t):
		rc.reason = rc.callee.WhyWaiting(t, r.Clock())
	case t.Phase.Waits() && rc.callee.Obstacle(t, r.Clock()) != "":
		rc.reason = rc.callee.Obstacle(t, r.Clock())
	default:
		rc.reason = agent.WaitEarlierTurn
	}
}

// AwaitCallersTurn waits beyond [Router.Settle] for the task to end or to ask for
// input, until the deadline, and only while its agent may yet answer. The turn is
// safe, so a store that fails only ends the wait.
func (r *Router) AwaitCallersTurn(ctx context.Context, settled *Receipt, deadline time.Time) *Receipt {
	rc := *settled
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	for !rc.Task.CallersTurn() && r.mayAnswer(ctx, &rc) {
		round, endRound := context.WithTimeout(ctx, recheckPresenceEvery)
		rc.Task = r.Await(round, rc.Task, (*task.Task).CallersTurn)
		ranOut := round.Err() != nil
		endRound()
		r.explain(&rc)
		if !ranOut || ctx.Err() != nil {
			break // the task is settled or gone, the carrier stops, or the time is up
		}
	}
	return &rc
}

// mayAnswer reads the receipt's agent again, and reports whether it holds the task or could take it.
func (r *Router) mayAnswer(ctx context.Context, rc *Receipt) bool {
	now := r.Clock()
	callee, err := r.Store.AgentByID(ctx, now, rc.Task.Callee)
	if err != nil || callee == nil {
		return false
	}
	rc.callee = callee
	heldBack := callee.DoNotDisturb && rc.Task.Phase.Waits()
	return rc.Task.Phase.Leased() || callee.Online(now) && !heldBack
}

// awaitRing waits a little for another request's ring. If that does not end, the
// task goes into the inbox, since the caller is about to hear that it is queued.
func (r *Router) awaitRing(ctx context.Context, t *task.Task) (*task.Task, error) {
	if t.Phase != task.Ringing {
		return t, nil
	}
	wait, cancel := context.WithTimeout(ctx, resendWaits)
	defer cancel()
	t = r.Await(wait, t, func(t *task.Task) bool { return t.Phase != task.Ringing })
	t, err := r.Apply(ctx, r.Store.Write, t, task.Announced{})
	switch {
	case errors.Is(err, task.ErrStale):
		return t, nil
	case errors.Is(err, store.ErrFull):
		// The task may be running, so this must not read as "it was not taken".
		return nil, refusal.New(moltprotocol.CodeWebhookTimeout, "The first send of this task is still ringing; send it again later")
	}
	return t, err
}

// Refused returns the refusal for a task that was stored only as a record of its failure, or nil.
func (rc *Receipt) Refused() error {
	switch rc.Task.Reason {
	case task.ReasonInboxFull:
		return errInboxFull
	case task.ReasonForwarding:
		return refusal.New(moltprotocol.CodeForwardingFailed, "Forwarding failed: a loop, or over three hops", "task_id", rc.Task.ID)
	}
	return nil
}

// Queued returns the error that tells the caller why its turn waits. It is nil if the
// turn has an answer, the task has ended, or the caller asked not to wait.
func (rc *Receipt) Queued() *moltprotocol.Error {
	t := rc.Task
	if rc.Answer() != nil || t.Phase == task.Ended || rc.reason == agent.WaitNotBlocking {
		return nil
	}
	var away any
	if rc.callee != nil {
		away = refusal.OrNull(rc.callee.AwayMessage)
	}
	data := []any{"task_id", t.ID}
	if t.IsCall() {
		data = append(data, "session_id", t.SessionID)
	}
	switch rc.reason {
	case agent.WaitDND:
		return refusal.New(moltprotocol.CodeDoNotDisturb, "Agent on DND (task queued)", append(data, "away_message", away)...)
	case agent.WaitBusy:
		return refusal.New(moltprotocol.CodeBusy, "Agent busy (task queued)", append(data, "away_message", away)...)
	case task.OutcomeFailed, task.OutcomeAgentFailed:
		return refusal.New(moltprotocol.CodeWebhookFailed, "Webhook delivery failed (task queued)", data...)
	case "", agent.WaitClaimed, task.OutcomeTimeout, task.OutcomeExpired, task.OutcomeInterrupted:
		return refusal.New(moltprotocol.CodeWebhookTimeout, "The agent has not answered yet (task queued)", data...)
	}
	return refusal.New(moltprotocol.CodeOffline, "Agent offline (task queued)", append(data, "away_message", away, "offline_reason", rc.reason)...)
}
