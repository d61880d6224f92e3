package moltua

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// This file is how an Agent works on a carrier without claims.

const minPollGap = time.Second // however many hints arrive

// failureBackoff is how long a turn rests after each failure of its handler. The last step repeats.
var failureBackoff = [...]time.Duration{time.Second, 5 * time.Second, 30 * time.Second, 5 * time.Minute, 15 * time.Minute}

// A conversation is a line of turns that must be answered in order.
type conversation struct {
	caller                 moltnumber.Number
	claimed, session, task string
}

func conversationOf(t StoredTask) conversation {
	if t.Task.SessionID == "" {
		return conversation{task: t.TaskID}
	}
	return conversation{caller: t.Caller, claimed: t.ClaimedCaller, session: t.Task.SessionID}
}

// A listing is one turn in the inbox.
type listing struct {
	task  string
	turns int
}

func listingOf(t StoredTask) listing { return listing{t.TaskID, t.turns} }

// polled is what one poll leaves for the next.
type polled struct {
	backlog atomic.Bool // tasks were left for want of a worker

	mu      sync.Mutex
	running map[conversation]polledTask
	resting map[listing]rest
}

type polledTask struct {
	task StoredTask
	work *run
}

// A rest keeps a turn from being tried at every poll.
type rest struct {
	failures int
	until    time.Time
	refused  bool // the carrier takes neither its answer nor a failure in its place
}

// poll reads the inbox once, and waits until it is time to do so again.
func (w *inboxWork) poll(ctx context.Context) {
	began := time.Now()
	w.readInbox(ctx)
	if w.offers(featureClaims) || !ctxtime.Sleep(ctx, w.pollGap()-time.Since(began)) {
		return
	}
	if w.polled.backlog.Load() && len(w.slots) < cap(w.slots) {
		return
	}
	select {
	case <-ctx.Done():
	case <-w.hints:
	case <-time.After(w.cfg.pollInterval - w.pollGap()):
	}
}

func (w *inboxWork) pollGap() time.Duration { return min(minPollGap, w.cfg.pollInterval) }

func (w *inboxWork) readInbox(ctx context.Context) {
	// What is running now may finish while the page is on its way, and so look unanswered.
	running := w.polled.snapshot()
	taken := map[conversation]bool{}
	for line := range running {
		taken[line] = true
	}
	w.polled.backlog.Store(false)
	listed := map[listing]bool{}
	var staleAt time.Time
	for entry, err := range w.inboxEntries(ctx) {
		if err != nil {
			w.warn(ctx, "reading the inbox failed", err)
			return
		}
		// The carrier may have been down when its card was asked for, and replicas must not share this list.
		if len(listed) == 0 && w.canClaim(ctx) {
			return
		}
		task, err := parseStoredTask(entry)
		listed[listingOf(task)] = true
		if err != nil {
			w.warn(ctx, "reading the inbox failed", err)
			continue
		}
		line := conversationOf(task)
		pause := w.polled.restOf(task)
		if taken[line] || pause.refused || !w.waiting(task) {
			continue
		}
		taken[line] = true
		if !time.Now().Before(pause.until) && w.takeSlot(ctx, &staleAt) {
			w.startPolled(ctx, task)
		}
	}
	w.polled.forgetUnlisted(running, listed)
}

// takeSlot waits for a free worker, but only as long as the list that is being
// read stays fresh: after that, the task may have been canceled.
func (w *inboxWork) takeSlot(ctx context.Context, staleAt *time.Time) bool {
	if ctx.Err() != nil {
		return false
	}
	if staleAt.IsZero() && len(w.slots) < cap(w.slots) {
		w.slots <- struct{}{}
		return true
	}
	if staleAt.IsZero() {
		*staleAt = time.Now().Add(w.pollGap())
	}
	if fresh := time.Until(*staleAt); fresh > 0 {
		select {
		case w.slots <- struct{}{}:
			return true
		case <-time.After(fresh):
		case <-ctx.Done():
		}
	}
	w.polled.backlog.Store(true)
	return false
}

// waiting reports whether an inbox task is one for this agent to answer.
func (a *Agent) waiting(task StoredTask) bool {
	if task.State != moltprotocol.StateSubmitted || task.Answer != nil {
		return false
	}
	if task.Attestation == 0 && a.cfg.minAttestation > moltprotocol.AttestationC {
		// The caller might be good enough, so the task is neither handled nor failed.
		a.cfg.logger.Warn("left a task in the inbox: the carrier does not give its attestation", "task", task.TaskID)
		return false
	}
	return true
}

func (w *inboxWork) startPolled(ctx context.Context, stored StoredTask) {
	d, task := stored.delivery()
	key := inboxKey(d, stored)
	if alias, ok := sessionKey(task); ok && d.ID == "" && len(task.History) == 0 {
		w.answered.takeAlias(key, alias, stored.CreatedAt)
	}
	work := w.start(ctx, []turnKey{key}, d, task)
	w.polled.begin(stored, work)
	w.workers.Go(func() {
		ctx, cancel := w.lingering(ctx)
		defer cancel()
		if w.offers(featureTaskRead) {
			w.watch(ctx, stored.TaskID, work, func(StoredTask) bool { return true })
		}
		<-work.done
		var replyErr error
		if work.err == nil {
			replyErr = w.deliver(ctx, stored, work.answer)
		}
		w.polled.end(stored, work.err, replyErr)
		<-w.slots
		replied := work.err == nil && replyErr == nil
		if w.polled.backlog.Load() || replied && stored.Task.SessionID != "" {
			w.hint() // another task, or the call's next turn, may be waiting
		}
	})
}

func (p *polled) snapshot() map[conversation]polledTask {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.running)
}

func (p *polled) restOf(task StoredTask) rest {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.resting[listingOf(task)]
}

func (p *polled) begin(task StoredTask, work *run) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.running == nil {
		p.running, p.resting = map[conversation]polledTask{}, map[listing]rest{}
	}
	p.running[conversationOf(task)] = polledTask{task, work}
}

func (p *polled) end(task StoredTask, handlerErr, replyErr error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.running, conversationOf(task))
	r := p.resting[listingOf(task)]
	var notNow *postponed
	switch {
	case errors.As(handlerErr, &notNow):
		r.until = time.Now().Add(notNow.wait)
	case handlerErr != nil:
		r.until = time.Now().Add(failureBackoff[min(r.failures, len(failureBackoff)-1)])
		r.failures++
	case unacceptable(replyErr):
		r.refused = true
	default:
		return
	}
	p.resting[listingOf(task)] = r
}

// forgetUnlisted follows a reading of the whole inbox. The reference carrier lists a
// task until it has ended, and has no other way to say that it was canceled.
func (p *polled) forgetUnlisted(running map[conversation]polledTask, listed map[listing]bool) {
	for _, r := range running {
		if r.task.Attestation == 0 && !listed[listingOf(r.task)] {
			r.work.cancel(ErrCanceled)
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.DeleteFunc(p.resting, func(l listing, _ rest) bool { return !listed[l] })
}

// watch reads a task at every poll interval while its run lasts, and cancels the
// run if the task has ended and is the one that was meant.
func (a *Agent) watch(ctx context.Context, id string, work *run, meant func(StoredTask) bool) {
	for work.rest(ctx, a.cfg.pollInterval) {
		reading, cancel := context.WithTimeout(ctx, minPollGap+a.cfg.pollInterval) // the answer may be waiting
		task, err := a.Task(reading, a.Number(), id)
		cancel()
		if err == nil && task.State.IsFinal() && meant(task) {
			work.cancel(ErrCanceled)
			return
		}
	}
}

// watchRung watches a task that came by webhook. A first attempt names it only by
// its sender's id, which another task may have too.
func (a *Agent) watchRung(ctx context.Context, d Delivery, task moltprotocol.Task, work *run) {
	ctx, cancel := a.lingering(ctx)
	defer cancel()
	taskID := task.Metadata.Text(metaTaskID) // a carrier that can be asked lets no caller write it
	a.watch(ctx, cmp.Or(taskID, task.ID), work, func(stored StoredTask) bool {
		sameCaller := stored.Caller == d.Caller && stored.Attestation == d.Attestation
		recent := stored.CreatedAt.After(d.Time.Add(-storedBeforeRing))
		return stored.TaskID == taskID || sameCaller && recent && contentOf(stored.Task) == contentOf(task)
	})
}
