package carrier

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltnumber"
)

// Queue returns the tasks that the carrier has accepted for an agent and that
// await its answer, oldest first. Unlike a read of the inbox, it is no heartbeat.
func (c *Carrier) Queue(ctx context.Context, number moltnumber.Number) ([]TaskStatus, error) {
	a, err := c.readAgent(ctx, number)
	if err != nil {
		return nil, err
	}
	now := c.cfg.Clock()
	found := map[string]TaskStatus{} // a task that is claimed meanwhile is seen twice
	note := func(t *task.Task) {
		if t.Phase.Pending() {
			found[t.ID] = statusOf(t, a, now)
		}
	}
	const page = 256
	for after, seen := "", page; seen == page; {
		seen = 0
		err := c.router.Store.Inbox(ctx, a.ID, after, page, func(t *task.Task) bool {
			note(t)
			after = t.ID
			seen++
			return true
		})
		if err != nil {
			return nil, err
		}
	}
	claimed, err := c.router.Store.Claimed(ctx, a.ID)
	if err != nil {
		return nil, err
	}
	for _, id := range claimed {
		switch t, err := c.router.Store.Task(ctx, id); {
		case err == nil:
			note(t)
		case !errors.Is(err, store.ErrNotFound):
			return nil, err
		}
	}
	return slices.SortedFunc(maps.Values(found), func(x, y TaskStatus) int { return strings.Compare(x.ID, y.ID) }), nil
}

// A Circuit is the state of an agent's circuit breaker, which pauses deliveries to a failing webhook.
type Circuit struct {
	// Failures counts the failed delivery attempts in a row.
	Failures int `json:"failures"`
	// Open means that the webhook could not be reached, and gets no deliveries.
	Open bool `json:"open"`
	// PausedCallers counts the callers on whose tasks it has failed, and whose tasks it does not get.
	PausedCallers int `json:"paused_callers"`
	// Until is when either ends.
	Until time.Time `json:"until,omitzero"`
}

// Circuit returns an agent's circuit.
func (c *Carrier) Circuit(ctx context.Context, number moltnumber.Number) (Circuit, error) {
	a, err := c.readAgent(ctx, number)
	if err != nil {
		return Circuit{}, err
	}
	now := c.cfg.Clock()
	circuit := Circuit{Failures: a.Circuit.Failures, Open: a.Circuit.Open(now), PausedCallers: len(a.Circuit.Paused(now))}
	if circuit.Open || circuit.PausedCallers > 0 {
		circuit.Until = shownTime(a.Circuit.Until)
	}
	return circuit, nil
}

// ResetCircuit forgets the failures of an agent's webhook, so that it gets deliveries
// again. A task that has failed keeps its own pause: see [Carrier.Redeliver].
func (c *Carrier) ResetCircuit(ctx context.Context, number moltnumber.Number) error {
	a, err := c.readAgent(ctx, number)
	if err != nil {
		return err
	}
	if err := c.router.Store.ChangeCircuit(ctx, a.ID, func(agent.Circuit) agent.Circuit { return agent.Circuit{} }); err != nil {
		return err
	}
	c.router.Kick(a.ID)
	c.logAction(ctx, "reset-circuit", "agent", number)
	return nil
}

// A Backlog sums up the queues of all agents. Every replica sees the same.
type Backlog struct {
	// Queued tasks wait for an attempt, and SetAside ones have used up their retries.
	Queued, SetAside int
	// Leased tasks are with their agents, and their callers have been told to wait.
	Leased int
	// LongestWait is the longest that a Queued task has gone without a message.
	LongestWait time.Duration
	// Circuits counts the agents whose circuit is open or pauses a caller.
	Circuits int
}

// Backlog reads every task that awaits an answer, so call it no more often than metrics need.
func (c *Carrier) Backlog(ctx context.Context) (Backlog, error) {
	if !c.usable() {
		return Backlog{}, errNotMade
	}
	now := c.cfg.Clock()
	found, err := c.router.Store.Backlog(ctx, now)
	if err != nil {
		return Backlog{}, err
	}
	b := Backlog{
		Queued:   found.Tasks[task.Queued],
		SetAside: found.Tasks[task.SetAside],
		Leased:   found.Tasks[task.Delivering] + found.Tasks[task.Claimed],
		Circuits: found.Circuits,
	}
	if !found.Oldest.IsZero() {
		b.LongestWait = max(now.Sub(found.Oldest), 0)
	}
	return b, nil
}

func (c *Carrier) readAgent(ctx context.Context, number moltnumber.Number) (*agent.Agent, error) {
	if !c.usable() {
		return nil, errNotMade
	}
	return c.router.Agent(ctx, number)
}
