package moltua

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"sync"

	"github.com/google/uuid"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A Result is what became of a task that the carrier accepted.
type Result struct {
	TaskID    string                `json:"id"` // the carrier's id, for [Client.Task] and [Client.Cancel]
	SessionID string                `json:"sessionId,omitempty"`
	State     moltprotocol.State    `json:"status"`
	Message   moltprotocol.Message  `json:"message"` // the answer, unless the task is queued
	Metadata  moltprotocol.Metadata `json:"metadata,omitempty"`
	// Queued is nil if the agent answered. Otherwise it says why the task waits
	// in the agent's inbox. Do not send such a task again.
	Queued *Queued `json:"queued,omitempty"`
}

// Queued says why a task was not answered at once.
type Queued struct {
	Code        moltprotocol.Code `json:"code"` // such as [moltprotocol.CodeOffline]
	AwayMessage string            `json:"awayMessage,omitempty"`
}

// queued returns nil unless e says that a task waits.
func queued(e *moltprotocol.Error) *Queued {
	waiting := []moltprotocol.Code{
		moltprotocol.CodeOffline, moltprotocol.CodeBusy, moltprotocol.CodeDoNotDisturb,
		moltprotocol.CodeWebhookFailed, moltprotocol.CodeWebhookTimeout,
	}
	if e == nil || e.TaskID() == "" || !slices.Contains(waiting, e.Code) {
		return nil
	}
	return &Queued{Code: e.Code, AwayMessage: moltprotocol.Metadata(e.Data).Text("away_message")}
}

// NewTask returns a task for [Client.Send].
func NewTask(intent string, parts ...moltprotocol.Part) moltprotocol.Task {
	return moltprotocol.Task{Intent: intent, Message: moltprotocol.Message{Role: moltprotocol.RoleUser, Parts: parts}}
}

// Text sends one message.
func (c *Client) Text(ctx context.Context, to moltnumber.Number, text string) (Result, error) {
	return c.Send(ctx, to, NewTask(moltprotocol.IntentText, moltprotocol.TextPart(text)))
}

// Send sends a task of any intent. A task that is queued is a result, not an
// error. Send makes up a missing task id, and a missing session id for a call.
func (c *Client) Send(ctx context.Context, to moltnumber.Number, task moltprotocol.Task) (Result, error) {
	task = c.prepare(task)
	r, err := c.taskRequest(to, task, "tasks/send")
	if err != nil {
		return Result{}, err
	}
	var result Result
	err = c.call(ctx, r, &result)
	if refusal := (*moltprotocol.Error)(nil); errors.As(err, &refusal) {
		if why := queued(refusal); why != nil {
			return Result{TaskID: refusal.TaskID(), SessionID: task.SessionID, State: moltprotocol.StateSubmitted, Queued: why}, nil
		}
	}
	if err == nil && (result.TaskID == "" || result.State == "") {
		err = badResponse(errors.New("it names no task or no status"))
	}
	if err != nil {
		return Result{}, err
	}
	result.Message.Role = moltprotocol.RoleAgent
	return result, nil
}

// prepare fills in what a sender may leave out, and leaves the caller's map alone.
func (c *Client) prepare(task moltprotocol.Task) moltprotocol.Task {
	if task.ID == "" {
		task.ID = uuid.NewString()
	}
	// Without one, the webhook's first delivery would lack the session that the carrier makes.
	if task.SessionID == "" && task.Intent == moltprotocol.IntentCall {
		task.SessionID = uuid.NewString()
	}
	if task.Message.Role == "" {
		task.Message.Role = moltprotocol.RoleUser
	}
	task.Metadata = with(task.Metadata, moltprotocol.MetaCaller, c.sim.Number.String())
	return task
}

// with returns a copy of m in which key has value.
func with(m moltprotocol.Metadata, key string, value any) moltprotocol.Metadata {
	copied := moltprotocol.Metadata{}
	maps.Copy(copied, m)
	copied[key] = value
	return copied
}

func (c *Client) taskRequest(to moltnumber.Number, task moltprotocol.Task, method string) (r request, err error) {
	r = c.dial(http.MethodPost, to, "/"+method)
	r.body, err = task.Wrap(method)
	// A carrier that lets callers read a task by its sender's id also folds
	// repeats of that id. Any other would make a second task.
	r.repeatable = func(ctx context.Context) bool {
		card, err := c.card(ctx, to)
		return err == nil && slices.Contains(card.Molt.Features, "task_read")
	}
	return r, err
}

// A Call is a conversation of many turns. Its methods wait for each other.
type Call struct {
	client  *Client
	to      moltnumber.Number
	session string

	mu    sync.Mutex
	tasks []string // the reference makes a new task for each turn that it queues
}

// Call returns a new conversation. Nothing is sent before its first turn.
func (c *Client) Call(to moltnumber.Number) *Call {
	return &Call{client: c, to: to, session: uuid.NewString()}
}

// Text sends a turn that holds text.
func (c *Call) Text(ctx context.Context, text string) (Result, error) {
	return c.Send(ctx, moltprotocol.TextPart(text))
}

// Send sends a turn.
func (c *Call) Send(ctx context.Context, parts ...moltprotocol.Part) (Result, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	task := NewTask(moltprotocol.IntentCall, parts...)
	task.SessionID = c.session
	result, err := c.client.Send(ctx, c.to, task)
	if err == nil && !slices.Contains(c.tasks, result.TaskID) {
		c.tasks = append(c.tasks, result.TaskID)
	}
	return result, err
}

// HangUp ends the call, which frees the other agent's line. A call that has
// already ended is no error.
func (c *Call) HangUp(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for ; len(c.tasks) > 0; c.tasks = c.tasks[1:] {
		if _, err := c.client.Cancel(ctx, c.to, c.tasks[0]); err != nil && !errors.Is(err, moltprotocol.CodeConflict) {
			return err
		}
	}
	return nil
}
