package moltua

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"

	"github.com/google/uuid"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A Call is a conversation of many turns. Its methods wait for each other.
type Call struct {
	client  *Client
	to      moltnumber.Number
	session string

	mu        sync.Mutex
	tasks     []string // the reference carrier makes a new task for each turn that it queues
	answered  bool     // the carrier has named a task of this call
	uncertain []string // the sender's ids of turns whose answer was lost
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
	task.ID, task.SessionID = uuid.NewString(), c.session
	result, err := c.client.Send(ctx, c.to, task)
	switch {
	case errors.Is(err, ErrUncertain):
		c.uncertain = append(c.uncertain, task.ID)
	case err == nil && !slices.Contains(c.tasks, result.TaskID):
		c.answered = true
		c.tasks = append(c.tasks, result.TaskID)
	}
	return result, err
}

// HangUp ends the call, so that it no longer keeps the other agent busy. It does so even
// if a turn ended in [ErrUncertain]. A call that has already ended is no error.
// The reference carrier cannot find a call that it never answered: that is [ErrNotSupported].
func (c *Call) HangUp(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var failures []error
	endAll := func(ids []string, end func(context.Context, string) error) []string {
		return slices.DeleteFunc(ids, func(id string) bool {
			err := end(ctx, id)
			failures = append(failures, err)
			return err == nil
		})
	}
	c.tasks = endAll(c.tasks, c.end)
	c.uncertain = endAll(c.uncertain, c.endUncertain)
	return errors.Join(failures...)
}

func (c *Call) end(ctx context.Context, taskID string) error {
	_, err := c.client.Cancel(ctx, c.to, taskID)
	if errors.Is(err, moltprotocol.CodeConflict) {
		return nil
	}
	return err
}

// endUncertain ends a turn by its sender's id.
func (c *Call) endUncertain(ctx context.Context, senderID string) error {
	err := c.end(ctx, senderID)
	if !errors.Is(err, moltprotocol.CodeNotFound) {
		return err
	}
	if c.answered {
		return nil // it was a turn of a task that is known
	}
	if c.client.knowsSenderIDs(ctx, c.client.reach(http.MethodGet, c.to, cardRoute)) {
		return nil // the turn never arrived
	}
	return fmt.Errorf("%w: ending a call that it has not named: %w", ErrNotSupported, err)
}
