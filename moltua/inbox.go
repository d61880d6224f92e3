package moltua

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// The reference does not page, so one answer may hold a whole inbox.
const maxInboxBytes = 64 << 20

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

	deliveryID string // names the waiting turn, on a carrier that gives one
	turns      int
}

type storedTaskJSON struct {
	ID           string                   `json:"id"`
	SenderID     string                   `json:"taskId"`
	SessionID    string                   `json:"sessionId"`
	Intent       string                   `json:"intent"`
	Status       moltprotocol.State       `json:"status"`
	CreatedAt    time.Time                `json:"createdAt"`
	CallerNumber string                   `json:"callerNumber"`
	Attestation  moltprotocol.Attestation `json:"attestation"`
	DeliveryID   string                   `json:"deliveryId"`
	Messages     []struct {
		Role     string                `json:"role"`
		Parts    []moltprotocol.Part   `json:"parts"`
		Metadata moltprotocol.Metadata `json:"metadata"`
	} `json:"messages"`
}

func parseStoredTask(data []byte) (StoredTask, error) {
	var w storedTaskJSON
	if err := strictjson.Unmarshal(data, &w); err != nil {
		return StoredTask{}, badResponse(err)
	}
	if w.ID == "" || w.Intent == "" || len(w.Messages) == 0 {
		return StoredTask{}, badResponse(errors.New("a task lacks its id, intent or messages"))
	}
	t := StoredTask{
		TaskID: w.ID, State: w.Status, CreatedAt: w.CreatedAt, Attestation: w.Attestation,
		Task:       moltprotocol.Task{ID: w.SenderID, SessionID: w.SessionID, Intent: w.Intent},
		deliveryID: w.DeliveryID, turns: len(w.Messages),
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
		t.Task.History = append(t.Task.History, moltprotocol.Message{Role: m.Role, Parts: m.Parts})
	}
	m := w.Messages[turn]
	t.Task.Message, t.Task.Metadata = moltprotocol.Message{Role: m.Role, Parts: m.Parts}, m.Metadata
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
		seen := map[string]bool{}
		for cursor := ""; !seen[cursor]; {
			seen[cursor] = true
			tasks, next, err := c.inboxPage(ctx, cursor)
			if err != nil {
				yield(StoredTask{}, err)
				return
			}
			for _, entry := range strictjson.Elements(tasks) {
				if !yield(parseStoredTask(entry)) {
					return
				}
			}
			if cursor = next; cursor == "" {
				return
			}
		}
		yield(StoredTask{}, badResponse(errors.New("the inbox's pages go in a circle")))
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
	body, err := c.fetch(ctx, r, maxInboxBytes)
	if err != nil {
		return nil, "", err
	}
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
	id, err := pathSegment(taskID)
	if err != nil {
		return StoredTask{}, err
	}
	body, err := c.fetch(ctx, c.dial(http.MethodGet, to, "/tasks/"+id), maxResponseBytes)
	if err != nil {
		return StoredTask{}, err
	}
	return parseStoredTask(body)
}

// Reply answers a task from the inbox and returns its new state. An answer with
// no state completes the task, unless it is a call. If the turn was answered
// already, the error matches [moltprotocol.CodeConflict]. A task with only its
// TaskID set stands for whichever turn is open.
func (c *Client) Reply(ctx context.Context, task StoredTask, answer moltprotocol.Answer) (moltprotocol.State, error) {
	id, err := pathSegment(task.TaskID)
	if err != nil {
		return "", err
	}
	switch {
	case answer.State != "":
	case task.Task.Intent == moltprotocol.IntentCall:
		answer.State = moltprotocol.StateWorking
	default:
		answer.State = moltprotocol.StateCompleted
	}
	if len(answer.Parts) == 0 {
		// A reply needs a part, and the reference refuses an empty text.
		answer.Parts = []moltprotocol.Part{{Type: moltprotocol.PartData, Data: json.RawMessage("{}")}}
	}
	encoded, err := answer.MarshalJSON()
	if err != nil {
		return "", err
	}
	final, err := c.needsFinal(ctx, task, answer.State)
	if err != nil {
		return "", err
	}
	body := map[string]any{}
	for name, value := range strictjson.Members(encoded) {
		body[string(name)] = json.RawMessage(value)
	}
	r := c.own(http.MethodPost, strings.Replace(c.sim.ReplyURL, ":id", id, 1), "/tasks/"+id+"/reply")
	if task.deliveryID != "" {
		body["deliveryId"] = task.deliveryID
	} else {
		r.repeatable = never // a repeat could answer the next turn
	}
	if final {
		body["final"] = true
	}
	if r.body, err = strictjson.Marshal(body); err != nil {
		return "", err
	}
	return c.changeState(ctx, r)
}

// needsFinal reports whether a reply should say "final", which means completed.
// The reference reads no state in a reply, so there it has to close a failed task too.
func (c *Client) needsFinal(ctx context.Context, task StoredTask, state moltprotocol.State) (bool, error) {
	if state != moltprotocol.StateFailed {
		return state == moltprotocol.StateCompleted, nil
	}
	if task.Attestation == 0 && task.turns == 0 { // known only by its id
		var err error
		if task, err = c.Task(ctx, c.sim.Number, task.TaskID); err != nil && !errors.Is(err, ErrNotSupported) {
			return false, err
		}
	}
	return task.Attestation == 0, nil // as on the reference
}

// Cancel ends a task that this agent sent to a number, or, with its own number,
// one that it received. It returns the task's new state.
func (c *Client) Cancel(ctx context.Context, to moltnumber.Number, taskID string) (moltprotocol.State, error) {
	id, err := pathSegment(taskID)
	if err != nil {
		return "", err
	}
	r := c.dial(http.MethodPost, to, "/tasks/"+id+"/cancel")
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
