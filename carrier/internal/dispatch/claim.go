package dispatch

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
)

// DefaultLease is how long a claim lasts unless the agent asks for another time.
const DefaultLease = time.Minute

// A Claim is an agent's request for turns from its queue.
type Claim struct {
	Max   int
	Lease time.Duration
	Wait  time.Duration // for the first turn to be ready
}

// Claim leases ready turns to an agent, oldest first. It returns
// [agent.ErrRetired] if the agent's key is withdrawn while it waits.
func (d *Dispatcher) Claim(ctx context.Context, a *agent.Agent, claim Claim) ([]*task.Task, error) {
	wake := d.claimers.add(a.ID)
	defer d.claimers.remove(a.ID, wake)
	if err := d.touchSeldom(ctx, a); err != nil {
		return nil, err
	}
	timeout := time.NewTimer(claim.Wait)
	defer timeout.Stop()
	for {
		taken, err := d.claimReady(ctx, a, claim)
		if len(taken) > 0 {
			d.logStore(ctx, err)
			return d.handOut(ctx, a, taken)
		}
		if err != nil {
			return nil, err
		}
		select {
		case <-wake:
		case <-timeout.C:
			return nil, nil
		case <-d.Stopped():
			return nil, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		a, err = d.current(ctx, a)
		if err != nil {
			return nil, err
		}
	}
}

// touchSeldom spares a busy agent a commit for each of its claims.
func (d *Dispatcher) touchSeldom(ctx context.Context, a *agent.Agent) error {
	now := d.Clock()
	silence := now.Sub(a.LastSeen)
	if silence.Abs() < 10*time.Second {
		return nil
	}
	if silence > agent.OnlineFor {
		a.Back = now // as the store is about to note
	}
	return d.Store.Touch(ctx, now, a.ID)
}

// current reads the agent again by its number, which ends with its key.
func (d *Dispatcher) current(ctx context.Context, a *agent.Agent) (*agent.Agent, error) {
	found, err := d.Store.Agents(ctx, d.Clock(), a.Number)
	if err != nil {
		return nil, err
	}
	if found[0] == nil {
		return nil, agent.ErrRetired
	}
	return found[0], nil
}

// claimReady returns what it has leased even with an error.
func (d *Dispatcher) claimReady(ctx context.Context, a *agent.Agent, claim Claim) (taken []*task.Task, err error) {
	for len(taken) == 0 && ctx.Err() == nil {
		page, err := d.head(ctx, store.Head{Callee: a.ID, Claim: true, Back: a.Back, Now: d.Clock(), Limit: claim.Max})
		if err != nil || len(page) == 0 {
			return nil, err
		}
		for _, t := range page {
			event := task.Taken{As: task.Claimed, Lease: ids.Random(), For: claim.Lease}
			switch leased, err := d.take(ctx, t, event, store.Limits{MaxLeases: a.MaxTasks}); {
			case err == nil:
				taken = append(taken, leased)
			case errors.Is(err, store.ErrBusy):
				return taken, nil
			case !errors.Is(err, store.ErrConflict):
				return taken, err
			}
		}
	}
	return taken, nil
}

// handOut gives the turns back if the agent has hung up or lost its key meanwhile.
func (d *Dispatcher) handOut(ctx context.Context, a *agent.Agent, taken []*task.Task) ([]*task.Task, error) {
	_, err := d.current(ctx, a)
	if err == nil {
		err = ctx.Err()
	}
	if err == nil {
		return taken, nil
	}
	ctx = context.WithoutCancel(ctx)
	for _, t := range taken {
		_, err := d.apply(ctx, t, interrupted(t))
		d.logStore(ctx, err)
	}
	return nil, err
}

func interrupted(t *task.Task) task.Event {
	return task.Released{Lease: t.LastAttempt().Lease, Outcome: task.OutcomeInterrupted, Claim: true}
}

// Withdraw takes from an agent's old key what it holds: its claims, and at this
// replica its waiting requests. Other replicas end theirs before they show anything.
func (d *Dispatcher) Withdraw(ctx context.Context, id string) {
	d.Feeds.WakeAll()
	defer d.Kick(id)
	ctx = context.WithoutCancel(ctx) // the key is gone already, and its claims may last an hour
	claimed, err := d.Store.Claimed(ctx, id)
	for _, taskID := range claimed {
		err = errors.Join(err, d.applyByID(ctx, taskID, interrupted))
	}
	// The key can no longer extend a lease, so one that is left runs out by itself.
	d.logStore(ctx, err)
}

// Hold waits, for at most the given time, until the lease's holder should stop. It
// returns the task as it then stands, or [agent.ErrRetired] if the agent's key is withdrawn.
func (d *Dispatcher) Hold(ctx context.Context, a *agent.Agent, t *task.Task, lease string, wait time.Duration) (*task.Task, error) {
	waiting, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	t = d.Await(waiting, t, func(t *task.Task) bool { return !t.HeldBy(lease) || t.Phase.Waits() })
	if !t.Phase.Waits() {
		return t, nil
	}
	_, err := d.current(ctx, a)
	return t, err
}

// Await follows a task until done holds, ctx ends or the carrier stops. It returns the task as it then stands.
func (d *Dispatcher) Await(ctx context.Context, t *task.Task, done func(*task.Task) bool) *task.Task {
	if done(t) || ctx.Err() != nil {
		return t
	}
	watch := d.Feeds.Watch(ctx, t, false)
	defer watch.Close()
	for {
		latest := watch.View().Task
		if latest == nil {
			return t
		}
		t = latest
		if done(t) {
			return t
		}
		select {
		case <-watch.Changed:
		case <-d.Stopped():
			return t
		case <-ctx.Done():
			return t
		}
	}
}

// claimers are the claims that wait at this replica, by agent.
type claimers struct {
	mu      sync.Mutex
	waiting map[string]map[chan struct{}]bool
}

func (c *claimers) add(id string) chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.waiting == nil {
		c.waiting = map[string]map[chan struct{}]bool{}
	}
	if c.waiting[id] == nil {
		c.waiting[id] = map[chan struct{}]bool{}
	}
	wake := make(chan struct{}, 1)
	c.waiting[id][wake] = true
	return wake
}

func (c *claimers) remove(id string, wake chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.waiting[id], wake)
	if len(c.waiting[id]) == 0 {
		delete(c.waiting, id)
	}
}

// wake reports whether any claim of the agent waits.
func (c *claimers) wake(id string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for wake := range c.waiting[id] {
		select {
		case wake <- struct{}{}:
		default:
		}
	}
	return len(c.waiting[id]) > 0
}
