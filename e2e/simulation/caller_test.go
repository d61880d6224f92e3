package simulation

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

// converse plays the caller's side of a conversation, and checks what it is told.
func (w *world) converse(ctx context.Context, c *conversation) {
	to := w.sims[c.agent].Number
	var aside sync.WaitGroup
	defer aside.Wait()
	sleep(ctx, c.at)

	var waiting sync.WaitGroup
	var tasks []string
	for _, t := range c.turns {
		task := t.task()
		w.locked(func() { t.sentAt = time.Now() })
		var resending sync.WaitGroup
		if t.resent > 0 {
			resending.Go(func() {
				sleep(ctx, t.resent)
				result, err := w.persist(ctx, func() (moltua.Result, error) { return w.caller.Send(ctx, to, task) })
				w.check(ctx, t, to, result, err)
			})
		}
		if t.index == 0 && c.cancelAfter > 0 {
			aside.Go(func() { w.cancel(ctx, c, to, task.ID) })
		}
		result, err := w.persist(ctx, func() (moltua.Result, error) { return w.send(ctx, t, to, task) })
		if err == nil {
			tasks = append(tasks, result.TaskID)
		}
		if c.pipelined && err == nil {
			waiting.Go(func() { w.check(ctx, t, to, result, nil) })
			waiting.Go(resending.Wait)
			continue
		}
		goesOn := w.check(ctx, t, to, result, err)
		resending.Wait() // under one id, a repeat that came after the next turn would be a turn of its own
		if !goesOn {
			break
		}
	}
	waiting.Wait()
	w.hangUp(ctx, to, tasks)
}

func (t *turn) task() moltprotocol.Task {
	task := moltua.NewTask(t.of.intent, moltprotocol.TextPart(t.words))
	task.ID, task.SessionID = t.name(), t.of.name
	if t.of.oneID {
		task.ID = t.of.name
	}
	task.Metadata = moltprotocol.Metadata{"turn": t.name()}
	task.Extra = map[string]json.RawMessage{"unknown": json.RawMessage("true")}
	return task
}

// send subscribes if the plan says so, and then checks the pieces too.
func (w *world) send(ctx context.Context, t *turn, to moltnumber.Number, task moltprotocol.Task) (moltua.Result, error) {
	if !t.of.streams || t.of.pipelined {
		return w.caller.Send(ctx, to, task)
	}
	attempt, seen := 0, ""
	return w.caller.Stream(ctx, to, task, func(e moltua.Event) {
		if e.Type != moltua.EventPiece {
			return
		}
		if e.Attempt != attempt {
			attempt, seen = e.Attempt, ""
		}
		seen += e.Message.Text()
		if !strings.HasPrefix(t.answer(), seen) {
			w.locked(func() { w.fail("the pieces of %s read %q", t.name(), seen) })
		}
	})
}

// persist repeats a request until the carrier has taken it, or says that the task is closed.
func (w *world) persist(ctx context.Context, request func() (moltua.Result, error)) (moltua.Result, error) {
	for {
		result, err := request()
		if err == nil || errors.Is(err, moltprotocol.CodeConflict) || !sleep(ctx, 500*time.Millisecond) {
			return result, err
		}
		w.locked(func() {
			w.note("the caller tries again after: %v", err)
			if w.lastFault.IsZero() {
				w.fail("a request failed with no fault: %v", err)
			}
		})
	}
}

// check waits for a turn's outcome, and reports whether the conversation can go on.
func (w *world) check(ctx context.Context, t *turn, to moltnumber.Number, sent moltua.Result, err error) bool {
	result := sent
	if err == nil {
		result, err = w.persist(ctx, func() (moltua.Result, error) { return w.caller.Wait(ctx, to, sent) })
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	text := result.Message.Text()
	w.note("%s: the caller reads %q, %q, %v", t.name(), result.State, text, err)
	switch {
	case ctx.Err() != nil:
		w.fail("%s never gets its outcome", t.name())
	case text == t.answer() && t.answeredOnce && (result.State == t.state || t.of.cancelSent && result.State.IsFinal()):
		return !t.of.cancelSent
	case t.of.cancelSent && (err != nil || result.State == moltprotocol.StateCanceled && text == ""):
	case result.Metadata.Text("molt.reason") == "answer_unreadable" && result.State == moltprotocol.StateFailed && w.disturbed(t) &&
		w.plan.agents[t.of.agent].kind == plainWebhook:
		// A fault cut off an answer that had begun, which only an Agent can take up again.
	default:
		w.fail("%s should end as %q with %q, but its caller reads %q with %q and the error %v", t.name(), t.state, t.answer(), result.State, text, err)
	}
	return false
}

func (w *world) cancel(ctx context.Context, c *conversation, to moltnumber.Number, senderID string) {
	sleep(ctx, c.cancelAfter)
	w.locked(func() { c.cancelSent = true })
	state, err := w.caller.Cancel(ctx, to, senderID)
	w.locked(func() { w.note("%s is canceled: %q, %v", c.name, state, err) })
}

// hangUp frees the lines of calls that a cancel has left open.
func (w *world) hangUp(ctx context.Context, to moltnumber.Number, tasks []string) {
	var last string
	for _, id := range tasks {
		if id != last {
			_, _ = w.persist(ctx, func() (moltua.Result, error) { // closed is as good as hung up
				_, err := w.caller.Cancel(ctx, to, id)
				return moltua.Result{}, err
			})
		}
		last = id
	}
}
