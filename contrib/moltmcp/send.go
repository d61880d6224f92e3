package moltmcp

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

type sendInput struct {
	To           string `json:"to" jsonschema:"the agent's MoltNumber"`
	Text         string `json:"text" jsonschema:"what to say"`
	Conversation bool   `json:"conversation,omitempty" jsonschema:"start a conversation of many turns, which you end with the cancel tool"`
	TaskID       string `json:"task_id,omitempty" jsonschema:"continue this conversation, or answer the question that this task asked"`
}

type taskInput struct {
	To     string `json:"to" jsonschema:"the MoltNumber to which you sent the task"`
	TaskID string `json:"task_id" jsonschema:"the task_id that the send tool returned"`
}

type taskOutput struct {
	TaskID    string   `json:"task_id"`
	State     string   `json:"state"`
	Next      string   `json:"next,omitempty" jsonschema:"what you can do now"`
	Notice    string   `json:"notice,omitempty"`
	Untrusted *content `json:"untrusted,omitempty" jsonschema:"the other agent's answer, or its away message"`
}

func (t tools) send(ctx context.Context, in sendInput) (taskOutput, error) {
	deadline := time.Now().Add(t.Wait)
	to, err := parseNumber("to", in.To)
	if err != nil {
		return taskOutput{}, err
	}
	if in.Text == "" {
		return taskOutput{}, errors.New(`"text" is empty`)
	}
	task, err := t.newTurn(ctx, to, in)
	if err != nil {
		return taskOutput{}, err
	}
	// The model never learns the id of a task whose call was canceled, so nobody else could end it.
	defer func() {
		if ctx.Err() != nil {
			t.abandon(ctx, to, cmp.Or(in.TaskID, task.ID))
		}
	}()

	result, err := t.Client.Send(ctx, to, task)
	switch {
	case errors.Is(err, moltua.ErrUncertain):
		return taskOutput{}, failure(fmt.Sprintf("The task may have arrived. Before you send it again, call wait with the task_id %s.", word(cmp.Or(in.TaskID, task.ID))), err)
	case err != nil:
		return taskOutput{}, failure("The task was not sent.", err)
	}
	// The task exists whatever goes wrong now, and an error would invite sending it again.
	result, _ = t.waitUntil(ctx, deadline, to, result)
	return describeResult(result)
}

func (t tools) newTurn(ctx context.Context, to moltnumber.Number, in sendInput) (moltprotocol.Task, error) {
	task := moltua.NewTask(moltprotocol.IntentText, moltprotocol.TextPart(in.Text))
	task.ID = rand.Text()
	if in.TaskID == "" {
		task.SessionID = rand.Text()
		if in.Conversation {
			task.Intent = moltprotocol.IntentCall
		}
		return task, nil
	}

	earlier, err := t.Client.Task(ctx, to, in.TaskID)
	if err != nil {
		return task, failure("Nothing was sent, because the task to continue could not be read.", err)
	}
	if earlier.State.IsFinal() {
		return task, fmt.Errorf("nothing was sent, because that task is %s; leave out task_id to start another", earlier.State)
	}
	task.Intent = earlier.Task.Intent
	task.SessionID = earlier.Task.SessionID
	if task.Intent != moltprotocol.IntentCall {
		task.ID = earlier.Task.ID // only a call is found by its session
	}
	return task, nil
}

func (t tools) abandon(ctx context.Context, to moltnumber.Number, taskID string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	_, _ = t.Client.Cancel(ctx, to, taskID) // it may never have arrived, and nobody is left to tell
}

func (t tools) wait(ctx context.Context, in taskInput) (taskOutput, error) {
	to, err := parseNumber("to", in.To)
	if err != nil {
		return taskOutput{}, err
	}
	waiting := moltua.Result{TaskID: in.TaskID, State: moltprotocol.StateSubmitted, Queued: new(moltua.Queued)}
	result, err := t.waitUntil(ctx, time.Now().Add(t.Wait), to, waiting)
	if err != nil {
		return taskOutput{}, failure("The task could not be read.", err)
	}
	return describeResult(result)
}

// waitUntil returns the result as it was if the deadline passes first.
func (t tools) waitUntil(ctx context.Context, deadline time.Time, to moltnumber.Number, result moltua.Result) (moltua.Result, error) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	answered, err := t.Client.Wait(ctx, to, result)
	switch {
	case err == nil:
		return t.outlastProgress(ctx, to, answered), nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return result, nil
	}
	return result, err
}

// outlastProgress waits on while an agent only says that it is working. In a
// conversation, that state comes with an ordinary answer.
func (t tools) outlastProgress(ctx context.Context, to moltnumber.Number, result moltua.Result) moltua.Result {
	for pause := time.Duration(0); result.State == moltprotocol.StateWorking; pause = time.Second {
		if !ctxtime.Sleep(ctx, pause) {
			return result
		}
		task, err := t.Client.Task(ctx, to, result.TaskID)
		if err != nil || task.Task.Intent == moltprotocol.IntentCall || task.Answer == nil {
			return result
		}
		result.State, result.Message.Parts = task.State, task.Answer.Parts
	}
	return result
}

func describeResult(result moltua.Result) (taskOutput, error) {
	out := taskOutput{TaskID: word(result.TaskID), State: stateName(result.State)}
	parts := result.Message.Parts
	switch {
	case result.Queued != nil:
		out.Next = "The task has arrived and has no answer yet. Do not send it again: call wait with this task_id."
		if away := result.Queued.AwayMessage; away != "" {
			parts = []moltprotocol.Part{moltprotocol.TextPart(away)}
		}
	case result.State == moltprotocol.StateFailed || result.State == moltprotocol.StateCanceled:
		what := fmt.Sprintf("The task %s ended as %s.", out.TaskID, out.State)
		return taskOutput{}, failure(what, errors.New(describe(parts, maxTextRunes).Text))
	case result.State == moltprotocol.StateInputRequired:
		out.Next = "The agent asks a question. To answer, call send with this task_id."
	case result.State == moltprotocol.StateWorking:
		out.Next = "The task is still open. In a conversation, call send with this task_id to say more, or cancel to end it. " +
			"Otherwise this is not the answer yet: call wait with this task_id."
	case !result.State.IsFinal():
		out.Next = "The task is still open. To say more, call send with this task_id. To end it, call cancel."
	}
	if len(parts) > 0 {
		out.Notice = untrustedNotice
		out.Untrusted = describe(parts, maxTextRunes)
	}
	return out, nil
}

func (t tools) cancel(ctx context.Context, in taskInput) (taskOutput, error) {
	to, err := parseNumber("to", in.To)
	if err != nil {
		return taskOutput{}, err
	}
	state, err := t.Client.Cancel(ctx, to, in.TaskID)
	if err != nil {
		return taskOutput{}, failure("The task was not canceled.", err)
	}
	return taskOutput{TaskID: word(in.TaskID), State: stateName(state)}, nil
}
