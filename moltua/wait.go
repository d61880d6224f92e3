package moltua

import (
	"context"
	"errors"
	"time"

	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const maxWaitPause = 10 * time.Second

// Wait waits for the first answer to a queued turn. It does not wait for the task
// to finish, and a nil error does not mean that the task succeeded. Always check
// [Result.State].
//
// Wait returns a nil error in three cases:
//
//   - The result was not queued. Wait returns it at once, whatever its state.
//   - The agent has answered the turn. The state is completed, failed or canceled
//     if that answer ended the task. It is input_required if the agent asks a
//     question. It is working if a call goes on, or if the agent has only said that
//     the real answer will follow. Read that later answer with [Client.Task].
//   - The task has ended without an answer, as failed or canceled.
//
// Wait has no time limit but ctx. It returns an error when ctx ends, or when the
// task cannot be read after the client's retries. The reference carrier never shows
// a task to its sender, which gives [ErrNotSupported]. An error does not cancel the
// task, and the result that comes with it can be passed to Wait again.
//
// In a call, Wait returns the answer to the turn that result is for. If the carrier
// does not say which turn an answer is for, it returns the answer to the latest turn.
// Wait follows the task's stream. On a carrier without streams it polls, with pauses
// that grow from one second to ten.
func (c *Client) Wait(ctx context.Context, to moltnumber.Number, result Result) (Result, error) {
	if result.Queued == nil {
		return result, nil
	}
	w := waiter{client: c, to: to, turnID: result.Queued.TurnID, result: result, show: func(Event) {}}
	err := w.wait(ctx)
	return w.result, err
}

// Stream is [Client.Send] and [Client.Wait] in one, and calls show with each event
// on the way, such as an [EventPiece]. If the stream breaks, it resumes. Like Wait,
// it returns at the agent's first answer or when the task ends, so check
// [Result.State]. On a carrier without streams it is Send alone: show is not
// called, and the result may be queued.
//
// The end of ctx does not cancel the task. With an error, the result still has
// its TaskID if the carrier has named one.
func (c *Client) Stream(ctx context.Context, to moltnumber.Number, task moltprotocol.Task, show func(Event)) (Result, error) {
	task = c.prepare(task)
	w := waiter{client: c, to: to, turnID: turnIDOf(task), result: Result{SessionID: task.SessionID}, show: show}
	if show == nil {
		w.show = func(Event) {}
	}
	for event, err := range c.Subscribe(ctx, to, task) {
		switch {
		case err == nil:
			w.note(event)
			if event.Type == EventMessage && (event.turnID == "" || event.turnID == task.ID) {
				w.settle(event.State, &moltprotocol.Answer{Parts: event.Message.Parts, Metadata: event.Metadata})
				return w.result, nil
			}
		case errors.Is(err, ErrNotSupported) && !errors.Is(err, ErrUncertain):
			return c.Send(ctx, to, task)
		case w.result.TaskID == "" || errors.Is(err, ErrBadResponse):
			return w.result, err
		}
	}
	err := w.wait(ctx)
	return w.result, err
}

// A waiter follows one task until it has its result.
type waiter struct {
	client *Client
	to     moltnumber.Number
	turnID string // empty if the task has only one turn
	show   func(Event)

	result  Result
	settled bool
	cursor  string
	earlier int // the messages up to this one are known not to be the answer
}

// wait treats the stream as a way to learn sooner. Where that fails, or leaves a
// doubt, the stored task decides.
func (w *waiter) wait(ctx context.Context) error {
	streams := true
	for pause := time.Second; ; pause = min(pause+pause/2, maxWaitPause) {
		began := time.Now()
		if streams {
			err := w.follow(ctx)
			streams = !errors.Is(err, ErrNotSupported) && !errors.Is(err, ErrBadResponse)
		}
		if w.settled {
			return nil
		}
		if err := w.read(ctx); err != nil || w.settled {
			return err
		}
		if !ctxtime.Sleep(ctx, pause-time.Since(began)) {
			return ctx.Err()
		}
	}
}

func (w *waiter) follow(ctx context.Context) error {
	for event, err := range w.client.Resume(ctx, w.to, w.result.TaskID, w.cursor) {
		if err != nil {
			return err
		}
		w.note(event)
		switch {
		case event.Type != EventMessage:
		case event.State.IsFinal() && w.turnID == "":
			w.settle(event.State, &moltprotocol.Answer{Parts: event.Message.Parts, Metadata: event.Metadata})
		case event.Sequence > w.earlier: // it may answer another turn, or not be the last word
			if err := w.read(ctx); err != nil {
				return err
			}
		}
		if w.settled {
			return nil
		}
	}
	return nil
}

func (w *waiter) read(ctx context.Context) error {
	task, err := w.client.taskUpTo(ctx, w.to, w.result.TaskID, w.turnID)
	if err != nil {
		return err
	}
	w.earlier = task.turns
	if task.Answer != nil || task.State.IsFinal() {
		w.settle(task.State, task.Answer)
	}
	return nil
}

func (w *waiter) note(event Event) {
	if w.result.TaskID == "" {
		w.result.TaskID, w.result.State = event.TaskID, event.State
	}
	if event.SessionID != "" {
		w.result.SessionID = event.SessionID
	}
	if event.Queued != nil {
		event.Queued.TurnID = w.turnID
		w.result.State, w.result.Queued = moltprotocol.StateSubmitted, event.Queued
	}
	if event.Cursor != "" {
		w.cursor = event.Cursor
	}
	w.show(event)
}

func (w *waiter) settle(state moltprotocol.State, answer *moltprotocol.Answer) {
	w.settled = true
	w.result.State, w.result.Queued = state, nil
	if answer != nil {
		w.result.Message = moltprotocol.Message{Role: moltprotocol.RoleAgent, Parts: answer.Parts}
		w.result.Metadata = answer.Metadata
	}
}
