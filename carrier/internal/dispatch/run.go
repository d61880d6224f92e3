package dispatch

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier/internal/task"
)

const (
	sweepEvery      = 250 * time.Millisecond
	pruneEvery      = time.Minute
	overduePerRound = 64
)

// A run is one call of Run, and the goroutines that it waits for.
type run struct {
	ctx context.Context
	sync.WaitGroup
}

// Run does the background work until ctx ends, and then waits for it to stop.
func (d *Dispatcher) Run(ctx context.Context) error {
	r := &run{ctx: ctx}
	if !d.begin(r) {
		return errors.New("carrier: Run is already running")
	}
	r.Go(func() { d.repeat(ctx, sweepEvery, d.sweep) })
	r.Go(func() { d.repeat(ctx, sweepEvery, d.expire) })
	r.Go(func() { d.repeat(ctx, pruneEvery, d.prune) })
	<-ctx.Done()

	d.mu.Lock()
	d.run = nil
	close(d.stopped)
	d.mu.Unlock()
	r.Wait()
	return nil
}

func (d *Dispatcher) begin(r *run) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.run != nil {
		return false
	}
	d.run = r
	select {
	case <-d.stopped:
		d.stopped = make(chan struct{})
	default:
	}
	return true
}

// Running reports whether Run is running.
func (d *Dispatcher) Running() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.run != nil
}

// Stopped is closed once Run has ended. Requests that wait end with it.
func (d *Dispatcher) Stopped() <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.stopped
}

// join makes Run wait for a call of Done. It returns nil if Run is not running.
func (d *Dispatcher) join() *run {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.run == nil || d.run.ctx.Err() != nil {
		return nil
	}
	d.run.Add(1)
	return d.run
}

// repeat runs a job until ctx ends. A job that is slow or fails runs less often,
// so that it never takes much of the database's time.
func (d *Dispatcher) repeat(ctx context.Context, every time.Duration, job func(context.Context) error) {
	const longest = 5 * time.Second
	for {
		start := time.Now()
		err := job(ctx)
		pause := max(every, min(10*time.Since(start), longest))
		if err != nil {
			d.logStore(ctx, err)
			pause = max(pause, time.Second)
		}
		if !sleep(ctx.Done(), pause) {
			return
		}
	}
}

// sweep finds the work that no request at this replica has pointed out: turns
// whose pause has passed, and whatever other replicas have queued or left.
func (d *Dispatcher) sweep(ctx context.Context) error {
	for _, id := range d.pushes.agents() {
		d.pushers.start(d, id, d.sendPushes)
	}
	waiting, err := d.Store.Waiting(ctx, d.Clock())
	for _, id := range waiting {
		d.Kick(id)
	}
	return err
}

// expire ends the leases and the idle tasks whose time has run out.
func (d *Dispatcher) expire(ctx context.Context) error {
	for {
		overdue, err := d.Store.Overdue(ctx, d.Clock(), overduePerRound)
		if err != nil {
			return err
		}
		// Together they share a commit.
		errs := make([]error, len(overdue))
		var wg sync.WaitGroup
		for i, id := range overdue {
			wg.Go(func() { errs[i] = d.applyByID(ctx, id, func(*task.Task) task.Event { return task.Expired{} }) })
		}
		wg.Wait()
		if err := errors.Join(errs...); err != nil || len(overdue) < overduePerRound {
			return err
		}
	}
}

func (d *Dispatcher) prune(ctx context.Context) error {
	now := d.Clock()
	return d.Store.Prune(ctx, now, now.Add(-d.Retention))
}

// A crew has at most one goroutine for each agent.
type crew struct {
	mu    sync.Mutex
	again map[string]bool // has an entry while the agent's goroutine runs
}

// start has work called for an agent, once more if it is being called now. It
// does nothing unless Run is running.
func (c *crew) start(d *Dispatcher, id string, work func(context.Context, string) error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, working := c.again[id]; working {
		c.again[id] = true
		return
	}
	r := d.join()
	if r == nil {
		return
	}
	if c.again == nil {
		c.again = map[string]bool{}
	}
	c.again[id] = false
	go func() {
		defer r.Done()
		for more := true; more; more = c.goesOn(r.ctx, id) {
			if err := work(r.ctx, id); err != nil {
				d.logStore(r.ctx, err)
				sleep(r.ctx.Done(), time.Second) // a broken store must not become a busy loop
			}
		}
	}()
}

func (c *crew) goesOn(ctx context.Context, id string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.again[id] && ctx.Err() == nil {
		c.again[id] = false
		return true
	}
	delete(c.again, id)
	return false
}

// acquire waits for its turn at a slot.
func acquire(ctx context.Context, slots chan struct{}) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
