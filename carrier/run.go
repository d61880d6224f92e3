package carrier

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	pollEvery   = 250 * time.Millisecond
	pruneEvery  = time.Minute
	maxWorkers  = 64
	pushWorkers = 8
	duePerRound = 512
)

// Run does the background work until ctx ends: retries, the delivery of queued
// tasks, pushes, closing idle calls and retention. Each replica runs it once.
//
// When ctx ends, Run hands back its deliveries under way, ends the open event
// streams and returns nil. So end ctx before shutting the HTTP server down.
func (c *Carrier) Run(ctx context.Context) error {
	if !c.usable() {
		return errNotMade
	}
	if c.running.Swap(true) {
		return errors.New("carrier: Run is already running")
	}
	defer c.running.Store(false)
	c.stopped.Store(false)
	var wg sync.WaitGroup
	defer wg.Wait()
	for range pushWorkers {
		wg.Go(func() { c.sendPushes(ctx) })
	}
	wg.Go(func() { c.pruneRegularly(ctx) })

	// An agent has one worker in a replica, so its backlog goes oldest first and a
	// slow webhook holds up nobody else's.
	working, done := map[string]bool{}, make(chan string, maxWorkers)
	tick := time.NewTicker(pollEvery)
	defer tick.Stop()
	for {
		for callee, ids := range c.dueByCallee(ctx, working) {
			working[callee] = true
			wg.Go(func() {
				c.workThrough(ctx, ids)
				done <- callee
			})
		}
		select {
		case <-ctx.Done():
			c.stopped.Store(true)
			c.watchers.notifyAll()
			return nil
		case callee := <-done:
			delete(working, callee)
			for len(done) > 0 {
				delete(working, <-done)
			}
		case <-c.kick:
		case <-tick.C:
		}
	}
}

// nudge makes Run look for due tasks now.
func (c *Carrier) nudge() {
	select {
	case c.kick <- struct{}{}:
	default:
	}
}

func (c *Carrier) dueByCallee(ctx context.Context, working map[string]bool) map[string][]string {
	if len(working) == maxWorkers {
		return nil
	}
	due, err := c.store.Due(ctx, c.now(), duePerRound, slices.Collect(maps.Keys(working)))
	if err != nil {
		c.backOff(ctx, err)
		return nil
	}
	byCallee := map[string][]string{}
	for _, d := range due {
		if byCallee[d.Callee] != nil || len(working)+len(byCallee) < maxWorkers {
			byCallee[d.Callee] = append(byCallee[d.Callee], d.ID)
		}
	}
	return byCallee
}

// backOff keeps a broken store from becoming a busy loop.
func (c *Carrier) backOff(ctx context.Context, err error) {
	if ctx.Err() == nil {
		c.logStore(err)
	}
	select {
	case <-ctx.Done():
	case <-time.After(time.Second):
	}
}

func (c *Carrier) workThrough(ctx context.Context, ids []string) {
	for _, id := range ids {
		switch err := c.work(ctx, id); {
		case ctx.Err() != nil:
			return
		case errors.Is(err, store.ErrConflict), errors.Is(err, store.ErrBusy):
			return // somebody else got there first, so the list is stale
		case err != nil && !errors.Is(err, store.ErrNotFound):
			c.backOff(ctx, err)
		}
	}
}

// work takes a due task one step. Whoever stores that step first owns it.
func (c *Carrier) work(ctx context.Context, id string) error {
	old, err := c.store.Task(ctx, id)
	if err != nil {
		return err
	}
	a, err := c.agentByID(ctx, old.Callee)
	if err != nil {
		return err
	}
	t, now := old.Clone(), c.now()
	if t.Due == 0 || t.Due > now {
		return store.ErrConflict
	}
	t.Version, t.Updated = old.Version+1, now
	w := store.Write{Now: now, Task: t}
	switch {
	case t.State != moltprotocol.StateSubmitted:
		finish(t, moltprotocol.StateCompleted, reasonIdle)
	case a == nil:
		finish(t, moltprotocol.StateFailed, reasonRetired)
	case a.unavailable(now, underWay(t)) != "":
		t.Updated = old.Updated // waiting on is no change, or retention would never end
		park(t, a, a.unavailable(now, underWay(t)))
	case t.Lease != "" && t.Attempts > maxRetries(t):
		queue(t, reasonFailed, 0) // the replica that made the last attempt died
	case t.Attempts > maxRetries(t)+maxComebacks:
		t.Updated = old.Updated
		queue(t, reasonFailed, 0)
	default:
		c.ring(t, now)
		t.Attempts, t.Listing = t.Attempts+1, store.Queued
		if isCall(t) && !underWay(t) {
			w.MaxActive = a.MaxCalls
		}
	}
	if err := c.store.Write(ctx, w); err != nil {
		return err
	}
	c.changed(ctx, old, t)
	if t.State.IsFinal() {
		c.observeTask(EventClosed, t)
	} else if t.Lease != "" {
		_, err = c.deliver(ctx, t, &attempt{callee: a})
	}
	return err
}

func (c *Carrier) pruneRegularly(ctx context.Context) {
	for {
		now := c.cfg.Clock()
		cutoff := now.Add(-c.cfg.Retention)
		if err := c.store.Prune(ctx, now.UnixMilli(), cutoff.UnixMilli(), idPrefix(cutoff.UnixMicro())); ctx.Err() == nil {
			c.logStore(err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pruneEvery):
		}
	}
}
