package moltua

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	heartbeatInterval = time.Minute
	cardInterval      = 5 * time.Minute
	stopGrace         = 10 * time.Second
	lastWords         = 2 * time.Second // to give back the turns that were cut short
)

// Run sends a heartbeat every minute and handles the tasks in the inbox. Where the carrier
// offers claims, each task comes at once and to one replica only; elsewhere Run
// polls. With [WithListener] it also serves the webhook. Without one, mount the
// Agent in your own server, or let it live on its inbox alone, as behind NAT.
//
// While it runs, the Agent follows its carrier to a new key, as [Refresh] does, and
// stops trusting one that the carrier has withdrawn. That changes no file.
//
// When ctx ends, Run gives running handlers 10 seconds, cancels them, gives their
// tasks back, and returns nil. It outlasts an unreachable carrier, and returns an
// error if the carrier refuses the MoltSIM or the listener fails. An Agent runs
// only once, and afterwards its webhook answers 503.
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
	workers.Go(func() { a.followCarrierKey(running) })
	workers.Go(func() { a.workInbox(running, &workers) })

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

// beat ends only on the carrier's own word, never on that of a gateway in front of it.
func (a *Agent) beat(ctx context.Context) error {
	r := a.heartbeat()
	r.rpcOnly = true
	accepted := false
	for retry := time.Second; ; {
		err := a.call(ctx, r, nil)
		gone := errors.Is(err, moltprotocol.CodeDecommissioned) || errors.Is(err, moltprotocol.CodeNotFound)
		// Later on, a refused signature may be a clock that drifts and is set right again.
		refused := errors.Is(err, moltprotocol.CodeAuthRequired) || errors.Is(err, moltprotocol.CodePolicyDenied)
		pause := heartbeatInterval
		switch {
		case gone || refused && !accepted:
			return fmt.Errorf("moltua: the carrier refuses %s: %w", a.Number(), err)
		case err != nil:
			a.warn(ctx, "a heartbeat failed", err)
			pause, retry = retry, min(2*retry, heartbeatInterval)
		default:
			accepted, retry = true, time.Second
		}
		if !ctxtime.Sleep(ctx, pause) {
			return nil
		}
	}
}

// warn logs an error, unless it only says that ctx has ended.
func (a *Agent) warn(ctx context.Context, message string, err error) {
	if ctx.Err() == nil {
		a.cfg.logger.WarnContext(ctx, message, "error", err)
	}
}

// lingering returns a context for what must still be said about a turn. It
// outlives ctx, and ends shortly after a stopping agent has canceled its handlers.
func (a *Agent) lingering(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	forget := context.AfterFunc(a.work, func() {
		ctxtime.Sleep(ctx, lastWords)
		cancel()
	})
	return ctx, func() {
		forget()
		cancel()
	}
}

// What a card may list among its carrier's features.
const (
	featureClaims   = "claims"
	featureTaskRead = "task_read"
)

func (a *Agent) offers(feature string) bool {
	features := a.features.Load()
	return features != nil && slices.Contains(*features, feature)
}

// inboxWork is the loop that takes tasks from the inbox, and what it shares with its workers.
type inboxWork struct {
	*Agent
	workers  *sync.WaitGroup
	slots    chan struct{} // holds one token for each task that was taken
	cardRead time.Time     // zero while the card has to be read
	polled   polled
}

func (a *Agent) workInbox(ctx context.Context, workers *sync.WaitGroup) {
	w := &inboxWork{Agent: a, workers: workers, slots: make(chan struct{}, a.cfg.concurrency)}
	for ctx.Err() == nil {
		if w.canClaim(ctx) {
			w.claim(ctx)
		} else {
			w.poll(ctx)
		}
	}
}

// canClaim reads the agent's card now and then, since a carrier may be upgraded.
func (w *inboxWork) canClaim(ctx context.Context) bool {
	if time.Since(w.cardRead) >= cardInterval {
		card, err := w.card(ctx, w.Number())
		if err != nil {
			w.warn(ctx, "reading the agent's own card failed", err)
		} else {
			w.features.Store(&card.Molt.Features)
			w.cardRead = time.Now()
		}
	}
	return w.offers(featureClaims)
}
