package moltmcp

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

const (
	maxInboxEntries = 20
	maxEarlierTurns = 20
)

type inboxInput struct {
	TaskID string `json:"task_id,omitempty" jsonschema:"read this one task in full, with its earlier turns"`
}

type inboxOutput struct {
	Tasks      []inboxEntry `json:"tasks" jsonschema:"oldest first"`
	More       bool         `json:"more,omitempty" jsonschema:"further tasks wait behind these"`
	Unreadable int          `json:"unreadable,omitempty" jsonschema:"how many tasks could not be read"`
	Notice     string       `json:"notice"`
}

type inboxEntry struct {
	TaskID       string       `json:"task_id"`
	State        string       `json:"state"`
	Received     string       `json:"received"`
	ProvenCaller string       `json:"proven_caller,omitempty" jsonschema:"the sender's MoltNumber, if it signed the task; otherwise it could be anyone"`
	Conversation bool         `json:"conversation,omitempty"`
	Untrusted    inboxMessage `json:"untrusted"`
}

type inboxMessage struct {
	ClaimedCaller string        `json:"claimed_caller,omitempty"`
	Earlier       []earlierTurn `json:"earlier_turns,omitempty"`
	Message       *content      `json:"message"`
}

type earlierTurn struct {
	FromYou bool     `json:"from_you"`
	Message *content `json:"message"`
}

func (t tools) inbox(ctx context.Context, in inboxInput) (inboxOutput, error) {
	if in.TaskID != "" {
		return t.readTask(ctx, in.TaskID)
	}
	out := inboxOutput{Tasks: []inboxEntry{}, Notice: untrustedNotice}
	var lastErr error
	for task, err := range t.Client.Inbox(ctx) {
		switch {
		case err != nil:
			out.Unreadable++
			lastErr = err
		case task.State != moltprotocol.StateSubmitted:
			// It is the caller's turn.
		case len(out.Tasks) == maxInboxEntries:
			out.More = true
			return out, nil
		default:
			out.Tasks = append(out.Tasks, describeTask(task, maxPreviewRunes))
		}
	}
	if lastErr != nil && len(out.Tasks) == 0 {
		return inboxOutput{}, failure("The inbox could not be read.", lastErr)
	}
	return out, nil
}

func (t tools) readTask(ctx context.Context, id string) (inboxOutput, error) {
	task, err := t.findTask(ctx, id)
	if err != nil {
		return inboxOutput{}, failure("The task could not be read.", err)
	}
	entry := describeTask(task, maxTextRunes)
	history := task.Task.History
	for _, turn := range history[max(0, len(history)-maxEarlierTurns):] {
		entry.Untrusted.Earlier = append(entry.Untrusted.Earlier, earlierTurn{
			FromYou: turn.Role == moltprotocol.RoleAgent,
			Message: describe(turn.Parts, maxTextRunes/maxEarlierTurns),
		})
	}
	return inboxOutput{Tasks: []inboxEntry{entry}, Notice: untrustedNotice}, nil
}

// findTask searches the inbox on a carrier that cannot read a single task.
func (t tools) findTask(ctx context.Context, id string) (moltua.StoredTask, error) {
	task, err := t.Client.Task(ctx, t.Client.Number(), id)
	if !errors.Is(err, moltua.ErrNotSupported) {
		return task, err
	}
	var lastErr error
	for task, err := range t.Client.Inbox(ctx) {
		if err != nil {
			lastErr = err
		} else if task.TaskID == id {
			return task, nil
		}
	}
	return moltua.StoredTask{}, errors.Join(errors.New("the task is not in the inbox"), lastErr)
}

func describeTask(task moltua.StoredTask, limit int) inboxEntry {
	return inboxEntry{
		TaskID:       word(task.TaskID),
		State:        stateName(task.State),
		Received:     task.CreatedAt.UTC().Format(time.RFC3339),
		ProvenCaller: task.Caller.String(),
		Conversation: task.Task.Intent == moltprotocol.IntentCall,
		Untrusted: inboxMessage{
			ClaimedCaller: clip(task.ClaimedCaller, maxPreviewRunes).Text,
			Message:       describe(task.Task.Message.Parts, limit),
		},
	}
}

type replyInput struct {
	TaskID string `json:"task_id" jsonschema:"a task_id from the inbox"`
	Text   string `json:"text" jsonschema:"your answer"`
	State  string `json:"state,omitempty" jsonschema:"completed, failed, or input_required to ask the caller a question; by default a conversation goes on and any other task completes"`
}

func (t tools) reply(ctx context.Context, in replyInput) (taskOutput, error) {
	answer := moltprotocol.TextAnswer(in.Text)
	_ = answer.State.UnmarshalText([]byte(in.State)) // never fails
	switch answer.State {
	case "", moltprotocol.StateCompleted, moltprotocol.StateFailed, moltprotocol.StateInputRequired:
	default:
		return taskOutput{}, fmt.Errorf(`"state" must be completed, failed or input_required, not %.40q`, in.State)
	}
	if in.Text == "" {
		return taskOutput{}, errors.New(`"text" is empty`)
	}
	task, err := t.findTask(ctx, in.TaskID)
	if err != nil {
		return taskOutput{}, failure("No reply was sent, because the task could not be read.", err)
	}
	if task.Answer != nil {
		return taskOutput{}, errors.New("no reply was sent, because the task has been answered already")
	}
	state, err := t.Client.Reply(ctx, task, answer)
	switch {
	case errors.Is(err, moltua.ErrUncertain):
		return taskOutput{}, failure("The reply may have arrived. Read the inbox before you send it again.", err)
	case err != nil:
		return taskOutput{}, failure("The reply was not sent.", err)
	}
	return taskOutput{TaskID: word(task.TaskID), State: stateName(state)}, nil
}
