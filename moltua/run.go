package moltua

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	heartbeatInterval = time.Minute
	minPollGap        = time.Second // however many hints arrive
	maxInboxWorkers   = 8
	stopGrace         = 10 * time.Second
)

// Run sends a heartbeat every minute and works off the inbox, eight tasks at a
// time. With [WithListener] it also serves the webhook. Without one, mount the
// Agent in your own server, or let it live on its inbox alone, as behind NAT.
//
// When ctx ends, Run gives running handlers 10 seconds, cancels them, and returns
// nil. It outlasts an unreachable carrier, and returns an error if the carrier
// refuses the MoltSIM or the listener fails. An Agent runs only once, and
// afterwards its webhook answers 503.
func (a *Agent) Run(ctx context.Context) error {
	if a.started.Swap(true) {
		return errors.New("moltua: this agent has been run before")
	}
	running, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	var workers sync.WaitGroup
	if a.cfg.listener != nil {
		workers.Go(func() { fail(a.serve(running)) })
	}
	workers.Go(func() { fail(a.beat(running)) })
	workers.Go(func() { a.poll(running, &workers) })

	<-running.Done()
	a.stopped.Store(true)
	defer a.abort()
	defer time.AfterFunc(stopGrace, a.abort).Stop()
	workers.Wait()
	a.answered.wait(a.work) // handlers in somebody else's server
	if cause := context.Cause(running); !errors.Is(cause, context.Cause(ctx)) {
		return cause
	}
	return nil
}

func (a *Agent) serve(ctx context.Context) error {
	server := &http.Server{
		Handler:           a,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       30 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(a.cfg.logger.Handler(), slog.LevelWarn),
	}
	defer server.Close()
	drained := make(chan struct{})
	defer context.AfterFunc(ctx, func() {
		defer close(drained)
		_ = server.Shutdown(a.work) // Close deals with what is left
	})()
	if err := server.Serve(a.cfg.listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("moltua: serving the webhook: %w", err)
	}
	<-drained
	return nil
}

func (a *Agent) beat(ctx context.Context) error {
	for first := true; ; first = false {
		err := a.Heartbeat(ctx)
		gone := errors.Is(err, moltprotocol.CodeDecommissioned) || errors.Is(err, moltprotocol.CodeNotFound)
		// Later on, a refused signature may be a clock that drifts and is set right again.
		refused := errors.Is(err, moltprotocol.CodeAuthRequired) || errors.Is(err, moltprotocol.CodePolicyDenied) || errors.Is(err, ErrNotSupported)
		if gone || first && refused {
			return fmt.Errorf("moltua: the carrier refuses %s: %w", a.Number(), err)
		}
		if err != nil && ctx.Err() == nil {
			a.cfg.logger.WarnContext(ctx, "a heartbeat failed", "error", err)
		}
		if !sleep(ctx, heartbeatInterval) {
			return nil
		}
	}
}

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

// inboxWork is what the poller shares with its workers.
type inboxWork struct {
	slots chan struct{}
	busy  sync.Map // of conversation
}

func (a *Agent) poll(ctx context.Context, workers *sync.WaitGroup) {
	work := &inboxWork{slots: make(chan struct{}, maxInboxWorkers)}
	gap := min(minPollGap, a.cfg.pollInterval)
	for {
		a.readInbox(ctx, work, workers)
		if !sleep(ctx, gap) {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-a.hints:
		case <-time.After(a.cfg.pollInterval - gap):
		}
	}
}

func (a *Agent) readInbox(ctx context.Context, work *inboxWork, workers *sync.WaitGroup) {
	// What is busy now may finish while the page is on its way, and so look unanswered.
	taken := map[conversation]bool{}
	for line := range work.busy.Range {
		taken[line.(conversation)] = true
	}
	for task, err := range a.Inbox(ctx) {
		if err != nil {
			if ctx.Err() == nil {
				a.cfg.logger.WarnContext(ctx, "reading the inbox failed", "error", err)
			}
			continue
		}
		d, ok := a.waiting(task)
		line := conversationOf(task)
		if !ok || taken[line] {
			continue
		}
		taken[line] = true
		select {
		case work.slots <- struct{}{}:
		case <-ctx.Done():
			return
		}
		work.busy.Store(line, nil)
		workers.Go(func() {
			replied := a.reply(context.WithoutCancel(ctx), d, task)
			work.busy.Delete(line)
			<-work.slots
			if replied && task.Task.SessionID != "" {
				a.hint() // the call's next turn may be waiting
			}
		})
	}
}

// waiting reports whether an inbox task is one for this agent to answer now.
func (a *Agent) waiting(task StoredTask) (Delivery, bool) {
	d := Delivery{
		Attestation: task.Attestation, Caller: task.Caller, ClaimedCaller: task.ClaimedCaller,
		Source: SourceInbox, Time: task.CreatedAt,
	}
	if task.State != moltprotocol.StateSubmitted || task.Answer != nil {
		return d, false
	}
	if d.Attestation == 0 && a.cfg.minAttestation > moltprotocol.AttestationC {
		// The caller might be good enough, so the task is neither handled nor failed.
		a.cfg.logger.Warn("left a task in the inbox: the carrier does not give its attestation", "task", task.TaskID)
		return d, false
	}
	t := a.answered.find(inboxKey(d, task))
	return d, t == nil || !t.refused.Load()
}

// reply handles an inbox task, and reports whether the carrier took the answer.
func (a *Agent) reply(ctx context.Context, d Delivery, task StoredTask) bool {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(a.work, cancel)()

	d.Body, _ = task.Task.MarshalJSON() // it came from JSON
	t, err := a.handle(ctx, []turnKey{inboxKey(d, task)}, d, task.Task)
	if err != nil {
		return false
	}
	if _, err = a.Reply(ctx, task, t.answer); unacceptable(err) {
		// Otherwise the caller would wait for ever.
		a.cfg.logger.ErrorContext(ctx, "the carrier refused an answer, so its task fails", "task", task.TaskID, "error", err)
		_, err = a.Reply(ctx, task, failed(errAnswerRefused))
		t.refused.Store(unacceptable(err))
	}
	if err != nil && !errors.Is(err, moltprotocol.CodeConflict) {
		a.cfg.logger.ErrorContext(ctx, "a reply failed", "task", task.TaskID, "error", err)
		return false
	}
	return true
}

var errAnswerRefused = errors.New("the carrier refused the agent's answer as malformed or too large")

// unacceptable reports whether the same reply would be refused again.
func unacceptable(err error) bool {
	return errors.Is(err, moltprotocol.CodeBadRequest) || errors.Is(err, moltprotocol.CodeTooLarge)
}
