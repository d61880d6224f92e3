package dispatch

import (
	"context"
	"errors"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
)

const (
	pageTasks = 16
	pageBytes = 4 << 20
)

// Kick has an agent's queue looked at: by its waiting claims, or else by the
// worker that rings its webhook.
func (d *Dispatcher) Kick(id string) {
	if !d.claimers.wake(id) {
		d.queues.start(d, id, d.workOff)
	}
}

// Touch records a sign of life, after which the agent's queue may move again.
func (d *Dispatcher) Touch(ctx context.Context, a *agent.Agent) (time.Time, error) {
	now := d.Clock()
	if err := d.Store.Touch(ctx, now, a.ID); err != nil {
		return time.Time{}, err
	}
	if a.Webhook != "" && !a.Online(now) {
		d.Kick(a.ID)
	}
	return now, nil
}

// workOff rings an agent's webhook for its ready turns, until none is left that it can take.
func (d *Dispatcher) workOff(ctx context.Context, id string) error {
	for moved := true; moved; {
		now := d.Clock()
		a, err := d.Store.AgentByID(ctx, now, id)
		switch {
		case err != nil:
			return err
		case a == nil:
			return d.abandonAll(ctx, id)
		case !a.Rings(now):
			return nil
		}
		page, err := d.head(ctx, store.Head{
			Callee: id, Back: a.Back, Now: now, UnderWay: a.Busy(), Except: a.Circuit.Paused(now), Limit: pageTasks,
		})
		if err != nil {
			return err
		}
		if moved, err = d.ringEach(ctx, a, page); err != nil {
			return err
		}
	}
	return nil
}

// head reads the first tasks of a queue, as many as fit into a page.
func (d *Dispatcher) head(ctx context.Context, head store.Head) (page []*task.Task, err error) {
	size := 0
	err = d.Store.Ready(ctx, head, func(t *task.Task) bool {
		size += t.Size()
		if len(page) > 0 && size > pageBytes {
			return false
		}
		page = append(page, t)
		return true
	})
	return page, err
}

// ringEach reports whether any of the turns left the queue.
func (d *Dispatcher) ringEach(ctx context.Context, a *agent.Agent, page []*task.Task) (moved bool, err error) {
	for _, t := range page {
		switch err := d.ringQueued(ctx, a, t); {
		case errors.Is(err, errObstacle), errors.Is(err, store.ErrBusy):
			return moved, nil
		case err != nil && !errors.Is(err, store.ErrConflict):
			return moved, err
		}
		moved = true
	}
	return moved, nil
}

var errObstacle = errors.New("nothing can be delivered to the webhook now")

// ringQueued leases a turn and rings for it. Unless the agent says how many tasks
// it takes at once, it then waits as long as a caller would.
func (d *Dispatcher) ringQueued(ctx context.Context, a *agent.Agent, t *task.Task) error {
	if err := acquire(ctx, d.ringSlots); err != nil {
		return err
	}
	free := func() { <-d.ringSlots }
	a, t, err := d.leaseForRing(ctx, a, t)
	if err != nil {
		free()
		return err
	}
	ring := d.newRing(t, a, nil)
	ring.onSettled = free
	ring.start(ctx)
	if a.MaxTasks == 0 {
		<-ring.settled
	}
	return nil
}

// leaseForRing reads the agent again, since the rings before this one took time.
func (d *Dispatcher) leaseForRing(ctx context.Context, a *agent.Agent, t *task.Task) (*agent.Agent, *task.Task, error) {
	now := d.Clock()
	found, err := d.Store.Agents(ctx, now, a.Number)
	if err != nil {
		return nil, nil, err
	}
	a = found[0]
	if a == nil || a.Obstacle(t, now) != "" || d.claimers.wake(a.ID) {
		return nil, nil, errObstacle
	}
	t, err = d.take(ctx, t, d.Take(task.Delivering), RingLimits(a, t))
	return a, t, err
}

// Take is the event that leases a turn for a ring.
func (d *Dispatcher) Take(as task.Phase) task.Taken {
	return task.Taken{As: as, Lease: ids.Random(), For: d.RingTimeout + LeaseMargin}
}

// RingLimits are the limits that must hold when a turn is leased for a ring.
func RingLimits(a *agent.Agent, t *task.Task) store.Limits {
	limits := store.Limits{MaxLeases: a.MaxTasks}
	if t.IsCall() && !t.UnderWay() {
		limits.MaxLines = a.MaxCalls
	}
	return limits
}

// take leases the very version of a task that was found ready.
func (d *Dispatcher) take(ctx context.Context, t *task.Task, taken task.Taken, limits store.Limits) (*task.Task, error) {
	now := d.Clock()
	leased, err := task.Apply(t, now, taken)
	if err != nil {
		return nil, err
	}
	// The lease is taken to the end, or it might be stored with nobody knowing.
	err = d.Commit(context.WithoutCancel(ctx), d.Store.Write, t, store.Write{Now: now, Task: leased, Limits: limits})
	if errors.Is(err, store.ErrBusy) {
		d.blocked.Store(t.Callee, nil)
	}
	return leased, err
}

// abandonAll fails the tasks that wait for a retired agent.
func (d *Dispatcher) abandonAll(ctx context.Context, id string) error {
	d.blocked.Delete(id)
	for {
		var page []*task.Task
		err := d.Store.Inbox(ctx, id, "", pageTasks, func(t *task.Task) bool {
			page = append(page, t)
			return true
		})
		if err != nil || len(page) == 0 {
			return err
		}
		for _, t := range page {
			if _, err := d.apply(ctx, t, task.Abandoned{Reason: task.ReasonRetired}); err != nil {
				return err
			}
		}
	}
}
