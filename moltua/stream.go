package moltua

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// ErrStreamBroken means that a stream ended without [EventClosed]. The task
// lives on: resume with [Client.Follow].
var ErrStreamBroken = errors.New("moltua: the event stream broke off")

// The types of event. A carrier may send others.
const (
	EventCreated = "task.created"
	EventStatus  = "task.status"
	EventMessage = "task.message"
	// EventClosed ends the stream. The task has ended only if its state says so.
	EventClosed = "task.closed"
)

const (
	eventStream   = "text/event-stream"
	maxEventBytes = 2 << 20
)

// An Event is one step in the life of a task.
type Event struct {
	Type     string                `json:"type"`
	TaskID   string                `json:"taskId"`
	Sequence int                   `json:"sequence,omitempty"` // of a message, for [Client.Follow]
	State    moltprotocol.State    `json:"status,omitempty"`
	Message  moltprotocol.Message  `json:"message,omitzero"` // of EventMessage
	Metadata moltprotocol.Metadata `json:"metadata,omitempty"`
	Queued   *Queued               `json:"queued,omitempty"` // of EventStatus, if the task has to wait
}

// Subscribe is [Client.Send] that yields the task's events as they happen, and
// stays open while the task is queued. Each iteration sends the task, always
// under the same id. An error ends the sequence.
func (c *Client) Subscribe(ctx context.Context, to moltnumber.Number, task moltprotocol.Task) iter.Seq2[Event, error] {
	r, err := c.taskRequest(to, c.prepare(task), "tasks/sendSubscribe")
	r.header = http.Header{"Accept": {eventStream}}
	return c.events(ctx, r, err)
}

// Follow yields the events of a task that was sent to a number, leaving out the
// messages up to [Event.Sequence] after. An error ends the sequence.
func (c *Client) Follow(ctx context.Context, to moltnumber.Number, taskID string, after int) iter.Seq2[Event, error] {
	id, err := pathSegment(taskID)
	r := c.dial(http.MethodGet, to, "/tasks/"+id)
	r.header = http.Header{"Accept": {eventStream}}
	if after > 0 {
		r.header.Set("Last-Event-ID", strconv.Itoa(after))
	}
	return c.events(ctx, r, err)
}

func (c *Client) events(ctx context.Context, r request, invalid error) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		err := invalid
		if err == nil {
			err = c.retry(ctx, r, func() *failure { return c.stream(ctx, r, func(e Event) bool { return yield(e, nil) }) })
		}
		if err != nil {
			yield(Event{}, err)
		}
	}
}

var errSilent = errors.New("the carrier has gone silent")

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
	if !strings.HasPrefix(res.Header.Get("Content-Type"), eventStream) {
		return &failure{err: fmt.Errorf("%w: it answered without an event stream", ErrNotSupported), uncertain: true}
	}
	if err := readEvents(watchedReader{res.Body, silence}, yield); err != nil {
		return &failure{err: errors.Join(err, context.Cause(ctx)), arrived: true}
	}
	return nil
}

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
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, maxEventBytes)
	tooLarge := badResponse(fmt.Errorf("an event is over %d bytes", maxEventBytes))
	var name, taskID string
	var data []byte
	for lines.Scan() {
		field, value, _ := bytes.Cut(lines.Bytes(), []byte(":"))
		value = bytes.TrimPrefix(value, []byte(" "))
		switch {
		case string(field) == "event":
			name = string(value)
		case string(field) == "data":
			if data = append(append(data, value...), '\n'); len(data) > maxEventBytes {
				return tooLarge
			}
		case len(lines.Bytes()) == 0 && len(data) > 0:
			event, err := parseEvent(name, taskID, data)
			if err != nil || !yield(event) || event.Type == EventClosed {
				return err
			}
			name, taskID, data = "", event.TaskID, data[:0]
		}
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return tooLarge
	}
	return errors.Join(ErrStreamBroken, lines.Err())
}

// parseEvent falls back on taskID, because the closing event names no task.
func parseEvent(name, taskID string, data []byte) (Event, error) {
	w := struct {
		TaskID   string             `json:"taskId"`
		Sequence int                `json:"sequenceNumber"`
		Status   moltprotocol.State `json:"status"`
		Payload  struct {
			Status   moltprotocol.State    `json:"status"`
			Role     string                `json:"role"`
			Parts    []moltprotocol.Part   `json:"parts"`
			Metadata moltprotocol.Metadata `json:"metadata"`
			Error    *moltprotocol.Error   `json:"error"`
		} `json:"payload"`
	}{TaskID: taskID}
	if err := strictjson.Unmarshal(data, &w); err != nil {
		return Event{}, badResponse(err)
	}
	p := w.Payload
	if p.Status == "" {
		p.Status = w.Status
	}
	return Event{name, w.TaskID, w.Sequence, p.Status, moltprotocol.Message{Role: p.Role, Parts: p.Parts}, p.Metadata, queued(p.Error)}, nil
}
