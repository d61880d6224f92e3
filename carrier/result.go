package carrier

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/moltprotocol"
)

// queuedCodes, together with a task id, mean that the task is safe and waits.
var queuedCodes = []moltprotocol.Code{
	moltprotocol.CodeOffline, moltprotocol.CodeBusy, moltprotocol.CodeDoNotDisturb,
	moltprotocol.CodeWebhookFailed, moltprotocol.CodeWebhookTimeout,
}

// repeatWaits is how long a repeat waits for the attempt that it overtook.
const repeatWaits = 2 * time.Second

func (c *Carrier) serveSend(x *exchange) error {
	if x.rpc != nil {
		return c.serveA2A(x)
	}
	r, err := c.take(x)
	if err != nil {
		return err
	}
	if err := c.settle(x, r); err != nil {
		return err
	}
	t := r.task
	m := t.AnswerTo(t.Turn(r.deliveryID))
	if t.Reason == reasonInboxFull {
		return x.orInboxFull(store.ErrFull)
	}
	if m == nil {
		return r.unanswered()
	}
	return x.answer(struct {
		ID        string             `json:"id"`
		SessionID string             `json:"sessionId,omitempty"`
		Status    moltprotocol.State `json:"status"`
		Message   wireMessage        `json:"message"`
		Metadata  json.RawMessage    `json:"metadata,omitempty"`
	}{t.ID, t.SessionID, m.State, wireMessage{Parts: m.Parts}, m.Metadata})
}

func (c *Carrier) take(x *exchange) (*receipt, error) {
	in, err := x.incoming()
	if err != nil {
		return nil, err
	}
	return c.accept(x, in)
}

// settle rings the webhook if that is this request's job, and leaves r as it
// should be reported.
func (c *Carrier) settle(x *exchange, r *receipt) (err error) {
	switch {
	case r.attempt != nil:
		// A caller who hangs up must not cost the agent its answer.
		r.task, err = c.deliver(context.WithoutCancel(x.ctx), r.task, r.attempt)
	case r.repeat:
		if r.task, err = c.awaitAttempt(x.ctx, r.task); err == nil && !r.task.State.IsFinal() {
			r.callee, err = c.agentByID(x.ctx, r.task.Callee)
		}
	}
	return err
}

// awaitAttempt waits a little for another request's attempt. If that does not
// end, the task goes into the inbox, since the caller is about to hear "queued".
func (c *Carrier) awaitAttempt(ctx context.Context, t *store.Task) (_ *store.Task, err error) {
	ringing := func(t *store.Task) bool { return t.Lease != "" && t.Listing == store.Hidden }
	for waited := time.Duration(0); ringing(t) && waited < repeatWaits; waited += repeatWaits / 40 {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(repeatWaits / 40):
		}
		if t, err = c.store.Task(ctx, t.ID); err != nil {
			return nil, err
		}
	}
	t, err = c.update(ctx, t, func(t *store.Task, _ *store.Write) error {
		if !ringing(t) {
			return errUnchanged
		}
		t.Listing = store.Queued
		return nil
	})
	if errors.Is(err, errUnchanged) {
		err = nil
	}
	return t, err
}

// unanswered is the error that stands for a turn without an answer.
func (r *receipt) unanswered() *moltprotocol.Error {
	t := r.task
	var away any
	if r.callee != nil {
		away = orNull(r.callee.AwayMessage)
	}
	reason := t.Reason
	if !t.Parked && t.OpenTurn() != t.Turn(r.deliveryID) {
		reason = reasonEarlierTurn
	}
	var e *moltprotocol.Error
	switch {
	case t.Reason == reasonForwarding:
		return refuseWith(moltprotocol.CodeForwardingFailed, "Forwarding failed: a loop, or over three hops", "task_id", t.ID)
	case t.State.IsFinal():
		return taskClosed(t)
	case reason == reasonDND:
		e = refuseWith(moltprotocol.CodeDoNotDisturb, "Agent on DND (task queued)", "away_message", away)
	case reason == reasonBusy:
		e = refuseWith(moltprotocol.CodeBusy, "Agent busy (task queued)", "away_message", away)
	case reason == reasonFailed:
		e = refuseWith(moltprotocol.CodeWebhookFailed, "Webhook delivery failed (task queued)")
	case reason == reasonTimeout, reason == "":
		e = refuseWith(moltprotocol.CodeWebhookTimeout, "The webhook has not answered (task queued)")
	default:
		e = refuseWith(moltprotocol.CodeOffline, "Agent offline (task queued)", "away_message", away, "offline_reason", reason)
	}
	if e.Data["task_id"] = t.ID; isCall(t) {
		e.Data["session_id"] = t.SessionID
	}
	return e
}

func taskClosed(t *store.Task) *moltprotocol.Error {
	status := t.State
	if !status.IsFinal() {
		status = moltprotocol.StateCompleted // it is idle
	}
	return refuseWith(moltprotocol.CodeConflict, "Task already closed", "task_id", t.ID, "status", status)
}

func unknownTask(id string) error {
	return refuseWith(moltprotocol.CodeNotFound, "Task not found", "task_id", id[:min(len(id), maxIDBytes)])
}
