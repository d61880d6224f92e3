package moltua

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/molt-go/molt/internal/sse"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// ErrStreamBroken means that a stream ended without [EventClosed]. The task
// lives on: go on with [Client.Resume], or let [Client.Stream] do that.
var ErrStreamBroken = errors.New("moltua: the event stream broke off")

// The types of event. A carrier may send others.
const (
	EventCreated = "task.created"
	EventStatus  = "task.status"
	EventMessage = "task.message"
	// EventPiece is a piece of an answer that is being written. An EventMessage
	// with the whole answer follows, and only that is stored.
	EventPiece = "task.piece"
	// EventProgress says how the work is going, and is never part of the answer.
	EventProgress = "task.progress"
	// EventClosed ends the stream. The task has ended only if its state says so.
	EventClosed = "task.closed"
)

var knownEvents = []string{EventCreated, EventStatus, EventMessage, EventPiece, EventProgress, EventClosed}

// An Event is one step in the life of a task.
type Event struct {
	Type     string                `json:"type"`
	TaskID   string                `json:"taskId"`
	Sequence int                   `json:"sequence,omitempty"` // of a message, for [Client.Follow]
	State    moltprotocol.State    `json:"status,omitempty"`
	Message  moltprotocol.Message  `json:"message,omitzero"` // of a message, a piece or progress
	Metadata moltprotocol.Metadata `json:"metadata,omitempty"`
	Queued   *Queued               `json:"queued,omitempty"` // of EventStatus, if the task has to wait

	SessionID string `json:"sessionId,omitempty"` // of EventCreated
	// Attempt tells the pieces of one run of the agent from those of another.
	// When it changes, the answer starts over: drop the earlier pieces.
	Attempt int `json:"attempt,omitempty"`
	// Cursor is for [Client.Resume]. The first event, messages, pieces and progress have one.
	Cursor string `json:"cursor,omitempty"`
	Reason string `json:"reason,omitempty"` // of EventClosed: why the task has ended

	turnID string // of a message: the sender's id of the turn that it answers
}

// Subscribe is [Client.Send] that yields the task's events as they happen, and
// stays open while the task is queued. Each iteration sends the task, always
// under the same id. An error ends the sequence.
func (c *Client) Subscribe(ctx context.Context, to moltnumber.Number, task moltprotocol.Task) iter.Seq2[Event, error] {
	r, err := c.taskRequest(to, c.prepare(task), "tasks/sendSubscribe")
	r.header = http.Header{"Accept": {sse.MediaType}}
	return c.events(ctx, r, err)
}

// Follow yields the events of a task that was sent to a number, leaving out the
// messages up to [Event.Sequence] after. An error ends the sequence.
func (c *Client) Follow(ctx context.Context, to moltnumber.Number, taskID string, after int) iter.Seq2[Event, error] {
	cursor := ""
	if after > 0 {
		cursor = strconv.Itoa(after)
	}
	return c.Resume(ctx, to, taskID, cursor)
}

// Resume is [Client.Follow] from the event after the one that had this
// [Event.Cursor], so that no piece comes twice. An empty cursor is the beginning.
func (c *Client) Resume(ctx context.Context, to moltnumber.Number, taskID, cursor string) iter.Seq2[Event, error] {
	id, err := pathSegment(taskID)
	r := c.reach(http.MethodGet, to, "/tasks/"+id)
	r.header = http.Header{"Accept": {sse.MediaType}}
	if cursor != "" {
		r.header.Set("Last-Event-ID", cursor)
	}
	return c.events(ctx, r, err)
}

func (c *Client) events(ctx context.Context, r request, invalid error) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		err := invalid
		if err == nil {
			err = c.exchange(ctx, r, func(r request) *failure { return c.stream(ctx, r, func(e Event) bool { return yield(e, nil) }) })
		}
		if err != nil {
			yield(Event{}, err)
		}
	}
}

var (
	errSilent   = errors.New("the carrier has gone silent")
	errNoStream = fmt.Errorf("%w: it answered without an event stream", ErrNotSupported)
)

func (c *Client) stream(ctx context.Context, r request, yield func(Event) bool) *failure {
	// A stream may last, but a live one has a comment every 15 seconds.
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(requestTimeout, func() { cancel(errSilent) })
	defer silence.Stop()

	res, f := c.try(ctx, r)
	if f != nil {
		return f
	}
	defer res.Body.Close()
	if !sse.IsStream(res.Header.Get("Content-Type")) {
		return &failure{err: errNoStream, uncertain: true}
	}
	var last Event
	err := readEvents(watchedReader{res.Body, silence}, func(e Event) bool {
		last = e
		return yield(e)
	})
	if err != nil {
		named := last.TaskID != ""
		return &failure{err: errors.Join(err, context.Cause(ctx)), arrived: named, uncertain: !named}
	}
	if last.Type == EventClosed || last.Type == EventMessage {
		// The stream's end is likely on its way, and only after it can the connection be used again.
		silence.Reset(drainTimeout)
		_, _ = io.CopyN(io.Discard, res.Body, maxErrorBytes)
	}
	return nil
}

const drainTimeout = 100 * time.Millisecond

// A watchedReader runs its timer only while it waits, so a slow consumer is not taken for silence.
type watchedReader struct {
	r       io.Reader
	silence *time.Timer
}

func (w watchedReader) Read(p []byte) (int, error) {
	w.silence.Reset(requestTimeout)
	defer w.silence.Stop()
	return w.r.Read(p)
}

func readEvents(r io.Reader, yield func(Event) bool) error {
	taskID := ""
	for raw, err := range sse.Read(r, maxMessageBytes) {
		if errors.Is(err, sse.ErrTooLarge) {
			return badResponse(err)
		} else if err != nil {
			return errors.Join(ErrStreamBroken, err)
		}
		event, err := parseEvent(raw, taskID)
		if err != nil && raw.Name != "" && !slices.Contains(knownEvents, raw.Name) {
			continue // such as a gateway's ping
		}
		if err != nil || !yield(event) || event.Type == EventClosed {
			return err
		}
		taskID = event.TaskID
	}
	return ErrStreamBroken
}

// parseEvent falls back on taskID, because the closing event names no task.
func parseEvent(raw sse.Event, taskID string) (Event, error) {
	w := struct {
		TaskID   string             `json:"taskId"`
		Sequence int                `json:"sequenceNumber"`
		Status   moltprotocol.State `json:"status"`
		Reason   string             `json:"reason"`
		Payload  struct {
			Status    moltprotocol.State    `json:"status"`
			SessionID string                `json:"sessionId"`
			TurnID    string                `json:"turnId"`
			Attempt   int                   `json:"attempt"`
			Role      string                `json:"role"`
			Parts     []moltprotocol.Part   `json:"parts"`
			Metadata  moltprotocol.Metadata `json:"metadata"`
			Error     *moltprotocol.Error   `json:"error"`
		} `json:"payload"`
	}{TaskID: taskID}
	if err := strictjson.Unmarshal(raw.Data, &w); err != nil {
		return Event{}, badResponse(err)
	}
	p := w.Payload
	e := Event{
		Type: raw.Name, TaskID: w.TaskID, Sequence: w.Sequence, State: cmp.Or(p.Status, w.Status),
		Message: moltprotocol.Message{Role: p.Role, Parts: p.Parts}, Metadata: p.Metadata, Queued: queued(p.Error),
		SessionID: p.SessionID, Attempt: p.Attempt, Reason: w.Reason, turnID: p.TurnID,
	}
	if e.Type == EventCreated || e.Type == EventMessage || e.Type == EventPiece || e.Type == EventProgress {
		e.Cursor = raw.ID
	}
	return e, nil
}
