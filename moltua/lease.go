package moltua

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	// A quick handler is done before its lease is worth a request.
	renewAfter = 100 * time.Millisecond
	// A renewal that gets no answer must leave time for another.
	renewWait    = 15 * time.Second
	renewTimeout = 25 * time.Second
	// How long an answer is offered to a carrier that does not take it.
	replyPatience = 10 * time.Minute
	// Pieces get half of the 100 signed requests a second that a carrier allows.
	piecesGap = 20 * time.Millisecond
)

var errLeaseLost = errors.New("moltua: the carrier gave the turn to somebody else")

// A lease is the agent's hold on one turn, from a claim or a delivery to its webhook.
type lease struct {
	agent *Agent
	task  StoredTask
	work  *run
	feed  *feed
}

func (a *Agent) newLease(task StoredTask, work *run) *lease {
	l := &lease{agent: a, task: task, work: work, feed: &feed{draft: &work.draft}}
	work.lease.Store(l)
	return l
}

// keep holds the lease until the carrier has the run's outcome. It first renews
// it after the given time.
func (l *lease) keep(ctx context.Context, firstRenewal time.Duration) {
	ctx, cancel := l.agent.lingering(ctx)
	var renewing sync.WaitGroup
	defer renewing.Wait()
	defer cancel()
	renewing.Go(func() { l.renew(ctx, firstRenewal) })

	l.sendNotes(ctx)
	<-l.work.done
	if l.work.err != nil {
		l.release(ctx, setbackOf(l.work.err))
		return
	}
	// Once the lease lapses, another replica does the work again, so one failure is not the end.
	giveUp := time.Now().Add(replyPatience)
	for pause := time.Second; ; pause = min(2*pause, renewWait) {
		err := l.agent.deliver(ctx, l.task, l.work.answer)
		if unacceptable(err) {
			l.release(ctx, setback{Failed: true, Reason: errAnswerRefused.Error()})
			return
		}
		if err == nil || carrierLacks(err) || time.Now().After(giveUp) || !ctxtime.Sleep(ctx, pause) {
			return
		}
	}
}

// carrierLacks reports whether err is the carrier's word that a task does not exist.
func carrierLacks(err error) bool {
	return errors.Is(err, moltprotocol.CodeNotFound) && namesTask(err)
}

// renew extends the lease again and again. Each request waits at the carrier,
// which is how a cancel arrives at once. While the carrier cannot be reached the
// handler goes on, since a lapsed lease is taken back if nobody else has it.
func (l *lease) renew(ctx context.Context, pause time.Duration) {
	for ctxtime.Sleep(ctx, pause) {
		asked := time.Now()
		err := l.post(ctx, "/lease", map[string]any{"leaseSeconds": leaseSeconds, "wait": l.agent.longPollSeconds(renewWait)}, nil)
		var refusal *moltprotocol.Error
		switch {
		case errors.As(err, &refusal) && refusal.Code == moltprotocol.CodeConflict:
			l.lose(moltprotocol.State(moltprotocol.Metadata(refusal.Data).Text("status")))
			return
		case carrierLacks(err):
			l.work.cancel(ErrCanceled)
			return
		case errors.Is(err, moltprotocol.CodeDecommissioned):
			l.work.cancel(errLeaseLost) // the turn goes to the agent's new key
			return
		case err != nil:
			l.agent.warn(ctx, "renewing a lease failed", err)
		}
		pause = minLongPoll - time.Since(asked)
	}
}

// lose ends the handler's context, unless the turn has come here again under a later lease.
func (l *lease) lose(task moltprotocol.State) {
	switch {
	case task.IsFinal():
		l.work.cancel(ErrCanceled)
	case l.work.lease.Load() == l:
		l.work.cancel(errLeaseLost)
	}
}

func (l *lease) release(ctx context.Context, why setback) {
	err := l.post(ctx, "/release", map[string]any{"failed": why.Failed, "reason": why.Reason, "retryAfter": why.RetryAfter}, nil)
	if err != nil && !errors.Is(err, moltprotocol.CodeConflict) {
		l.agent.warn(ctx, "giving a task back failed", err)
	}
}

// sendNotes passes on what the run writes, until it has ended or the carrier
// takes no more. Nothing is lost then, because the reply holds the whole answer.
func (l *lease) sendNotes(ctx context.Context) {
	for l.feed.await(ctx, l.work.done) {
		l.work.rest(ctx, l.agent.pacer.wait())
		ended := l.work.hasEnded()
		from := len(l.feed.sent)
		var answer struct {
			Next int `json:"next"`
		}
		err := l.post(ctx, "/pieces", map[string]any{"from": from, "pieces": l.feed.next()}, &answer)
		switch {
		case err == nil:
			l.feed.confirm(answer.Next)
		case errors.Is(err, moltprotocol.CodeConflict):
			return
		case unacceptable(err), errors.Is(err, ErrNotSupported):
			l.agent.warn(ctx, "the carrier takes no more pieces of an answer", err)
			return
		default:
			l.work.rest(ctx, minLongPoll)
		}
		if ended && len(l.feed.sent) <= from {
			return // the answer must not wait for pieces that get nowhere
		}
	}
}

// post makes a request about the turn under its lease.
func (l *lease) post(ctx context.Context, route string, members map[string]any, answer any) error {
	id, err := pathSegment(l.task.TaskID)
	if err != nil {
		return err
	}
	r := l.agent.own(http.MethodPost, "", "/tasks/"+id+route)
	r.timeout = renewTimeout
	members["lease"] = l.task.lease
	if r.body, err = strictjson.Marshal(members); err != nil {
		return err
	}
	return l.agent.call(ctx, r, answer)
}

// A pacer spaces the requests for the pieces of all of an agent's tasks.
type pacer struct {
	mu   sync.Mutex
	next time.Time
}

// wait books the next request, and returns how long it has to wait.
func (p *pacer) wait() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	wait := max(p.next.Sub(now), 0)
	p.next = now.Add(wait + piecesGap)
	return wait
}
