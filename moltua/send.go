package moltua

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/google/uuid"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A Result is what became of a task that the carrier accepted. The task has
// succeeded only if State is [moltprotocol.StateCompleted]. A task that failed,
// was canceled or is still open is a Result too, and not an error.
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
	// TurnID is the sender's id of a turn in a session, whose turns share one task.
	// It lets [Client.Wait] pick this turn's answer.
	TurnID string `json:"turnId,omitempty"`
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

// turnIDOf returns "" for a task that has only one turn.
func turnIDOf(task moltprotocol.Task) string {
	if task.SessionID == "" {
		return ""
	}
	return task.ID
}

// NewTask returns a task for [Client.Send].
func NewTask(intent string, parts ...moltprotocol.Part) moltprotocol.Task {
	return moltprotocol.Task{Intent: intent, Message: moltprotocol.Message{Role: moltprotocol.RoleUser, Parts: parts}}
}

// Text sends one message.
func (c *Client) Text(ctx context.Context, to moltnumber.Number, text string) (Result, error) {
	return c.Send(ctx, to, NewTask(moltprotocol.IntentText, moltprotocol.TextPart(text)))
}

// Send sends a task of any intent. A task that is queued or has failed is a result,
// not an error, so check [Result.Queued] and [Result.State]. Send makes up a missing
// task id, and a missing session id for a call.
func (c *Client) Send(ctx context.Context, to moltnumber.Number, task moltprotocol.Task) (Result, error) {
	task = c.prepare(task)
	r, err := c.taskRequest(to, task, "tasks/send")
	if err != nil {
		return Result{}, err
	}
	body, err := c.fetch(ctx, r, maxResponseBytes)
	if refusal := (*moltprotocol.Error)(nil); errors.As(err, &refusal) {
		if why := queued(refusal); why != nil {
			why.TurnID = turnIDOf(task)
			return Result{TaskID: refusal.TaskID(), SessionID: task.SessionID, State: moltprotocol.StateSubmitted, Queued: why}, nil
		}
	}
	if err != nil {
		return Result{}, err
	}
	var result Result
	err = strictjson.Unmarshal(body, &result)
	if err == nil && (result.TaskID == "" || result.State == "") {
		err = errors.New("it names no task or no status")
	}
	if err != nil {
		// Something took the task, and it may have been the carrier.
		return Result{}, fmt.Errorf("%w: %w", ErrUncertain, badResponse(err))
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
	r.repeatable = func(ctx context.Context) bool {
		return c.knowsSenderIDs(ctx, c.dial(http.MethodGet, to, cardRoute))
	}
	return r, err
}

// knowsSenderIDs reports whether a card shows a carrier that finds a task by its
// sender's id. Such a carrier recognises a resend by that id. Any other makes a second task.
func (c *Client) knowsSenderIDs(ctx context.Context, cardRequest request) bool {
	card, err := c.fetchCard(ctx, cardRequest)
	return err == nil && slices.Contains(card.Molt.Features, featureTaskRead)
}
