package dispatch

import (
	"context"
	"errors"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/content"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltprotocol"
)

// How long a store may fail before a ring's caller is told, and before its outcome is dropped.
const (
	callerOutlasts  = 10 * time.Second
	outcomeOutlasts = 10 * time.Minute
)

// record stores what came of a ring. An answer that is dropped has to be worked out
// a second time, so it outlasts a failure of the store, though the caller does not wait that long.
func (r *Ring) record(ctx context.Context, o outcome) (*task.Task, error) {
	r.judgeWebhook(ctx, o)
	began := time.Now()
	for pause := 50 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		t, err := r.store(ctx, o)
		if err == nil || errors.Is(err, store.ErrNotFound) {
			return t, err
		}
		if failing := time.Since(began); failing > callerOutlasts {
			if failing > outcomeOutlasts || !r.adopt() {
				return t, err
			}
			r.settleWith(t, err)
		}
		if !sleep(r.d.Stopped(), pause) {
			return t, err
		}
	}
}

func (r *Ring) store(ctx context.Context, o outcome) (*task.Task, error) {
	switch o.verdict {
	case answered:
		return r.storeAnswer(ctx, o.answer)
	case unreadable:
		// A 2xx is never rung again, so the caller must learn that the task has failed.
		answer, err := r.d.Limit.NewAnswer(moltprotocol.Answer{
			State:    moltprotocol.StateFailed,
			Parts:    []moltprotocol.Part{moltprotocol.TextPart("The carrier could not read the agent's answer: " + o.public())},
			Metadata: moltprotocol.Metadata{"molt.reason": "answer_unreadable"},
		})
		if err != nil {
			return nil, err
		}
		return r.storeAnswer(ctx, answer)
	case handedOver:
		return r.d.apply(ctx, r.task, task.HandedOver{Lease: r.lease()})
	case unwanted:
		return r.d.Store.Task(ctx, r.task.ID)
	}
	t, err := r.d.apply(ctx, r.task, r.giveBack(o))
	if errors.Is(err, store.ErrFull) {
		t, err = r.d.apply(ctx, t, task.TurnedAway{Lease: r.lease()})
		if err == nil && t.Phase != task.Ended {
			return r.d.apply(ctx, t, r.giveBack(o)) // it was promised meanwhile
		}
	}
	return t, err
}

func (r *Ring) storeAnswer(ctx context.Context, answer *content.Answer) (*task.Task, error) {
	reply := content.Reply{Answer: answer, DeliveryID: r.task.Messages[r.task.OpenTurn()].DeliveryID}
	t, err := r.d.Answer(ctx, r.d.Store.Write, r.task, r.callee, reply)
	if tooLate(err) || errors.Is(err, task.ErrTooLong) {
		return t, nil // it was canceled or replied to meanwhile
	}
	return t, err
}

// giveBack is the event for a ring that brought no answer.
func (r *Ring) giveBack(o outcome) task.Event {
	switch o.verdict {
	case stopped:
		return task.Released{Lease: r.lease(), Outcome: task.OutcomeInterrupted, Detail: o.detail}
	case postponed:
		after := min(max(o.after, time.Second), MaxPostponement)
		return task.Released{Lease: r.lease(), Outcome: task.OutcomeReleased, Detail: o.detail, After: after}
	case silent:
		return task.Failed{Lease: r.lease(), Outcome: task.OutcomeTimeout, Detail: o.detail}
	}
	return task.Failed{Lease: r.lease(), Outcome: task.OutcomeFailed, Detail: o.detail}
}

// judgeWebhook logs a failure, and moves the agent's circuit.
func (r *Ring) judgeWebhook(ctx context.Context, o outcome) {
	t, now := r.task, r.d.Clock()
	var change func(agent.Circuit) agent.Circuit
	switch o.verdict {
	case answered:
		if r.callee.Circuit.Failures > 0 {
			change = func(agent.Circuit) agent.Circuit { return agent.Circuit{} }
		}
	case unreachable:
		change = func(c agent.Circuit) agent.Circuit { return c.Unreachable(now) }
	case refused, silent:
		// A task from the queue backs off by itself, and an unproven caller could be anybody.
		if t.Phase == task.Ringing && t.Owner != "" {
			change = func(c agent.Circuit) agent.Circuit { return c.Failed(t.Owner, now) }
		}
	}
	switch o.verdict {
	case unreadable, unreachable, refused, silent:
		r.d.Logger.Warn("delivery failed", "agent", r.callee.Number, "task", t.ID, "attempt", t.Tries, "error", o.detail)
	}
	if change != nil {
		r.d.logStore(ctx, r.d.Store.ChangeCircuit(ctx, r.callee.ID, change))
	}
}

// Answer stores an agent's answer to a turn.
func (d *Dispatcher) Answer(ctx context.Context, write Writer, t *task.Task, a *agent.Agent, reply content.Reply) (*task.Task, error) {
	event := task.Answered{DeliveryID: reply.DeliveryID, Answer: reply.Stored, MaxBytes: d.Limit.Task()}
	if event.DeliveryID == "" {
		// The turn is fixed now, so that after a race the reply does not land on a later one.
		turn := t.OpenTurn()
		if turn < 0 {
			turn = t.LastTurn()
		}
		event.DeliveryID, event.Additional = t.Messages[turn].DeliveryID, true
	}
	if turn := t.Turn(event.DeliveryID); turn >= 0 && t.Messages[turn].Direct {
		// No grant is made for an answer that will be refused, or for a replayed request.
		_, err := task.Apply(t, d.Clock(), event)
		if err == nil {
			err = write(ctx, store.Write{Now: d.Clock()})
		}
		if err == nil {
			event.Answer.Metadata, err = d.grantDirect(ctx, t, a, reply.Answer)
		}
		if err != nil {
			return t, err
		}
	}
	return d.Apply(ctx, write, t, event)
}
