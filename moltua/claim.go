package moltua

import (
	"context"
	"net/http"
	"time"

	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/internal/strictjson"
)

const (
	leaseSeconds = 60
	claimWait    = 25 * time.Second
	maxClaimed   = 100 // by one request
	// A carrier may answer a long poll early, or not at all, so each one has its pace.
	minLongPoll = time.Second
)

// claim waits for a free worker, then for tasks, and starts them. It asks for no
// more than it can start, so a task that is canceled while it waits never runs.
func (w *inboxWork) claim(ctx context.Context) {
	select {
	case w.slots <- struct{}{}:
		<-w.slots // only this loop fills them, so it stays free
	case <-ctx.Done():
		return
	}
	free := min(cap(w.slots)-len(w.slots), maxClaimed)
	asked := time.Now()
	entries, err := w.claimTasks(ctx, free)
	if err != nil {
		w.warn(ctx, "claiming tasks failed", err)
		w.cardRead = time.Time{} // the carrier may have changed
		ctxtime.Sleep(ctx, minLongPoll)
		return
	}
	taken := 0
	for _, entry := range strictjson.Elements(entries) {
		if taken == free {
			break // what a carrier gives beyond that comes again when its lease lapses
		}
		taken++
		w.slots <- struct{}{}
		w.workers.Go(func() {
			defer func() { <-w.slots }()
			w.answerClaimed(ctx, entry)
		})
	}
	if taken == 0 {
		ctxtime.Sleep(ctx, minLongPoll-time.Since(asked))
	}
}

func (a *Agent) claimTasks(ctx context.Context, limit int) (entries []byte, err error) {
	r := a.own(http.MethodPost, "", "/tasks/claim")
	r.body, err = strictjson.Marshal(map[string]int{"max": limit, "wait": a.longPollSeconds(claimWait), "leaseSeconds": leaseSeconds})
	if err != nil {
		return nil, err
	}
	body, err := a.fetch(ctx, r, maxResponseBytes)
	if err != nil {
		return nil, err
	}
	entries, _, err = splitPage(body)
	return entries, err
}

// longPollSeconds keeps a wait within the timeout of a client that the program gave.
func (c *Client) longPollSeconds(wait time.Duration) int {
	if c.carrier.Timeout > 0 {
		wait = min(wait, c.carrier.Timeout/2)
	}
	return int(wait / time.Second)
}

func (a *Agent) answerClaimed(ctx context.Context, entry []byte) {
	stored, err := parseStoredTask(entry)
	if err != nil {
		a.warn(ctx, "a claimed task cannot be read", err)
		unread := &lease{agent: a, task: namesOf(entry)}
		unread.release(ctx, setback{Failed: true, Reason: "the agent cannot read the task"})
		return
	}
	d, task := stored.delivery()
	work := a.start(ctx, []turnKey{inboxKey(d, stored)}, d, task)
	a.newLease(stored, work).keep(ctx, renewAfter)
}

// namesOf returns the id and the lease of an entry that cannot be read as a whole.
func namesOf(entry []byte) (task StoredTask) {
	for name, value := range strictjson.Members(entry) {
		switch string(name) {
		case "id":
			_ = strictjson.Unmarshal(value, &task.TaskID)
		case "lease":
			_ = strictjson.Unmarshal(value, &task.lease)
		}
	}
	return task
}
