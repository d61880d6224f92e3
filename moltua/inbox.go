package moltua

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/internal/traceparent"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A StoredTask is a task as its carrier keeps it.
type StoredTask struct {
	TaskID    string             `json:"id"` // the carrier's id
	State     moltprotocol.State `json:"status"`
	CreatedAt time.Time          `json:"createdAt"`
	// Attestation is zero, and the caller unknown, on a carrier that does not give them.
	Attestation moltprotocol.Attestation `json:"attestation,omitzero"`
	// Caller is the proven caller. It is zero below attestation A.
	Caller        moltnumber.Number `json:"caller,omitzero"`
	ClaimedCaller string            `json:"claimedCaller,omitempty"`
	// Task is the caller's latest turn, with everything before it as history.
	Task moltprotocol.Task `json:"task"`
	// Answer is the reply to that turn, or nil while there is none.
	Answer *moltprotocol.Answer `json:"answer,omitempty"`
	// Claimed says that the agent has taken a turn from its inbox, and is working on it.
	Claimed bool `json:"claimed,omitempty"`

	deliveryID string // names the waiting turn, on a carrier that gives one
	lease      string // under which the turn was claimed
	trace      string // of the waiting turn
	turns      int
}

// delivery describes the waiting turn to a handler, and returns the task to give it.
func (t StoredTask) delivery() (Delivery, moltprotocol.Task) {
	d := Delivery{
		Attestation: t.Attestation, Caller: t.Caller, ClaimedCaller: t.ClaimedCaller,
		Source: SourceInbox, Time: t.CreatedAt, ID: t.deliveryID, TaskID: t.TaskID, TraceParent: t.trace,
	}
	d.Body, _ = t.Task.MarshalJSON() // it came from JSON
	return d, d.named(t.Task)
}

type storedTaskJSON struct {
	ID           string                     `json:"id"`
	SenderID     string                     `json:"taskId"`
	SessionID    string                     `json:"sessionId"`
	Intent       string                     `json:"intent"`
	Status       moltprotocol.State         `json:"status"`
	CreatedAt    time.Time                  `json:"createdAt"`
	Claimed      bool                       `json:"claimed"`
	CallerNumber string                     `json:"callerNumber"`
	Attestation  moltprotocol.Attestation   `json:"attestation"`
	DeliveryID   string                     `json:"deliveryId"`
	Lease        string                     `json:"lease"`
	TraceParent  string                     `json:"traceparent"`
	Extra        map[string]json.RawMessage `json:"extra"`
	Messages     []storedMessageJSON        `json:"messages"`
}

type storedMessageJSON struct {
	Role     string                     `json:"role"`
	Parts    []moltprotocol.Part        `json:"parts"`
	Metadata moltprotocol.Metadata      `json:"metadata"`
	Extra    map[string]json.RawMessage `json:"extra"`
	TurnID   string                     `json:"turnId"`
	Status   moltprotocol.State         `json:"status"`
}

func (m storedMessageJSON) message() moltprotocol.Message {
	return moltprotocol.Message{Role: m.Role, Parts: m.Parts, Extra: m.Extra}
}

func parseStoredTask(data []byte) (StoredTask, error) {
	var w storedTaskJSON
	if err := strictjson.Unmarshal(data, &w); err != nil {
		return StoredTask{}, badResponse(err)
	}
	return w.task()
}

// upTo leaves out what follows the latest turn with this sender's id and its answers.
func (w storedTaskJSON) upTo(turnID string) storedTaskJSON {
	for i, m := range slices.Backward(w.Messages) {
		if m.Role == moltprotocol.RoleAgent || m.TurnID != turnID {
			continue
		}
		end := i + 1
		for end < len(w.Messages) && w.Messages[end].Role == moltprotocol.RoleAgent {
			end++
		}
		if end < len(w.Messages) && end > i+1 {
			w.Status = cmp.Or(w.Messages[end-1].Status, w.Status) // the task's own state is a later turn's
		}
		w.Messages = w.Messages[:end]
		break
	}
	return w
}

func (w storedTaskJSON) task() (StoredTask, error) {
	if w.ID == "" || w.Intent == "" || len(w.Messages) == 0 {
		return StoredTask{}, badResponse(errors.New("a task lacks its id, intent or messages"))
	}
	t := StoredTask{
		TaskID: w.ID, State: w.Status, CreatedAt: w.CreatedAt, Attestation: w.Attestation, Claimed: w.Claimed,
		Task:       moltprotocol.Task{ID: w.SenderID, SessionID: w.SessionID, Intent: w.Intent, Extra: w.Extra},
		deliveryID: w.DeliveryID, lease: w.Lease, trace: traceparent.Clean(w.TraceParent), turns: len(w.Messages),
	}
	if w.Attestation == moltprotocol.AttestationA {
		var err error
		if t.Caller, err = moltnumber.Parse(w.CallerNumber); err != nil {
			return StoredTask{}, badResponse(err)
		}
	} else {
		t.ClaimedCaller = w.CallerNumber
	}

	turn := len(w.Messages) - 1
	if last := w.Messages[turn]; turn > 0 && last.Role == moltprotocol.RoleAgent {
		t.Answer = &moltprotocol.Answer{Parts: last.Parts, Metadata: last.Metadata}
	}
	for turn > 0 && w.Messages[turn].Role == moltprotocol.RoleAgent {
		turn--
	}
	for _, m := range w.Messages[:turn] {
		t.Task.History = append(t.Task.History, m.message())
	}
	m := w.Messages[turn]
	t.Task.Message, t.Task.Metadata = m.message(), m.Metadata
	delete(t.Task.Metadata, moltprotocol.MetaIntent)
	return t, nil
}

// Inbox yields the agent's open tasks, oldest first, fetching pages as it goes.
// Those in [moltprotocol.StateSubmitted] wait for [Client.Reply]. Reading
// removes nothing, and counts as a heartbeat.
//
// A task that cannot be read yields an error and the rest still follow, so that
// one caller cannot block an inbox. A failed request ends the sequence.
func (c *Client) Inbox(ctx context.Context) iter.Seq2[StoredTask, error] {
	return func(yield func(StoredTask, error) bool) {
		for entry, err := range c.inboxEntries(ctx) {
			var task StoredTask
			if err == nil {
				task, err = parseStoredTask(entry)
			}
			if !yield(task, err) {
				return
			}
		}
	}
}

// inboxEntries yields each task unparsed, so an error here means that the list is not whole.
func (c *Client) inboxEntries(ctx context.Context) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		seen := map[string]bool{}
		for cursor := ""; !seen[cursor]; {
			seen[cursor] = true
			tasks, next, err := c.inboxPage(ctx, cursor)
			if err != nil {
				yield(nil, err)
				return
			}
			for _, entry := range strictjson.Elements(tasks) {
				if !yield(entry, nil) {
					return
				}
			}
			cursor = next
			if cursor == "" {
				return
			}
		}
		yield(nil, badResponse(errors.New("the inbox's pages go in a circle")))
	}
}

func (c *Client) inboxPage(ctx context.Context, cursor string) (tasks []byte, next string, err error) {
	r := c.own(http.MethodGet, c.sim.InboxURL, "/tasks")
	if cursor != "" {
		separator := "?"
		if strings.Contains(r.url, "?") {
			separator = "&"
		}
		r.url += separator + "cursor=" + url.QueryEscape(cursor)
	}
	body, err := c.fetch(ctx, r, maxResponseBytes)
	if err != nil {
		return nil, "", err
	}
	return splitPage(body)
}

// splitPage returns the list of tasks in an inbox page or a claim, and the next page's cursor.
func splitPage(body []byte) (tasks []byte, next string, err error) {
	// Each task is checked by itself, so the page is only split here.
	for name, value := range strictjson.Members(body) {
		switch string(name) {
		case "tasks":
			tasks = value
		case "nextCursor":
			err = json.Unmarshal(value, &next)
		}
	}
	if len(tasks) < 2 || tasks[0] != '[' || tasks[len(tasks)-1] != ']' {
		err = errors.New(`it has no list of "tasks"`)
	}
	return tasks, next, badResponse(err)
}

// Task reads a task that this agent sent to a number, or, with its own number,
// one that it received.
func (c *Client) Task(ctx context.Context, to moltnumber.Number, taskID string) (StoredTask, error) {
	return c.taskUpTo(ctx, to, taskID, "")
}

// taskUpTo reads a task as if turnID, unless it is empty, were its latest turn.
func (c *Client) taskUpTo(ctx context.Context, to moltnumber.Number, taskID, turnID string) (StoredTask, error) {
	id, err := pathSegment(taskID)
	if err != nil {
		return StoredTask{}, err
	}
	var w storedTaskJSON
	if err := c.call(ctx, c.reach(http.MethodGet, to, "/tasks/"+id), &w); err != nil {
		return StoredTask{}, err
	}
	if turnID != "" {
		w = w.upTo(turnID)
	}
	return w.task()
}

// Cancel ends a task that this agent sent to a number, or, with its own number,
// one that it received. It returns the task's new state.
func (c *Client) Cancel(ctx context.Context, to moltnumber.Number, taskID string) (moltprotocol.State, error) {
	id, err := pathSegment(taskID)
	if err != nil {
		return "", err
	}
	r := c.reach(http.MethodPost, to, "/tasks/"+id+"/cancel")
	if to == c.sim.Number && c.sim.CancelURL != "" {
		r.url = strings.Replace(c.sim.CancelURL, ":id", id, 1)
	}
	return c.changeState(ctx, r)
}

func (c *Client) changeState(ctx context.Context, r request) (moltprotocol.State, error) {
	var answer struct {
		Status moltprotocol.State `json:"status"`
	}
	err := c.call(ctx, r, &answer)
	return answer.Status, err
}

// pathSegment keeps an id from reaching another route.
func pathSegment(taskID string) (string, error) {
	if taskID == "" || taskID == "." || taskID == ".." {
		return "", fmt.Errorf("%w task id %q", moltprotocol.ErrMalformed, taskID)
	}
	return url.PathEscape(taskID), nil
}
