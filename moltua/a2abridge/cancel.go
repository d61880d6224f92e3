package a2abridge

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

const (
	watchTick  = time.Second
	watchPace  = 50 * time.Millisecond // leaves most of the agent's rate limit to its work
	maxWatches = 50_000
)

// watches holds the keys of the tasks that are open at the server. While such a
// task waits for its caller no handler runs, so none would learn of a cancel.
type watches struct {
	mu    sync.Mutex
	byKey map[string]watch
}

type watch struct{ since, due time.Time }

func (w *watches) set(key string, open bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byKey == nil {
		w.byKey = map[string]watch{}
	}
	delete(w.byKey, key)
	if open && len(w.byKey) < maxWatches {
		w.byKey[key] = watch{since: time.Now()}
	}
}

// due returns the keys to look at now. A task that has waited longer is looked at less often.
func (w *watches) due(now time.Time) (keys []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for key, entry := range w.byKey {
		if !now.Before(entry.due) {
			keys = append(keys, key)
			w.byKey[key] = watch{entry.since, now.Add(now.Sub(entry.since) / 10)}
		}
	}
	return keys
}

func (b *Bridge) passOnCancels(ctx context.Context, client *moltua.Client) {
	for ctxtime.Sleep(ctx, watchTick) {
		for _, key := range b.watches.due(time.Now()) {
			if _, busy := b.running.Load(key); busy {
				continue
			}
			if err := b.cancelIfEnded(ctx, client, key); err != nil && ctx.Err() == nil {
				b.logger.WarnContext(ctx, "a waiting task could not be checked", "error", err)
			}
			if !ctxtime.Sleep(ctx, watchPace) {
				return
			}
		}
	}
}

// cancelIfEnded cancels the server's task once the carrier's has ended.
func (b *Bridge) cancelIfEnded(ctx context.Context, client *moltua.Client, key string) error {
	r, err := b.records.load(key)
	if err != nil {
		return err
	}
	if !r.Open || r.CarrierTask == "" {
		b.watches.set(key, false)
		return nil
	}
	task, err := client.Task(ctx, client.Number(), r.CarrierTask)
	switch {
	case errors.Is(err, moltua.ErrNotSupported) || errors.Is(err, moltprotocol.CodeNotFound):
		b.watches.set(key, false)
		return nil
	case err != nil || !task.State.IsFinal():
		return err
	}
	card, err := b.server.card(ctx)
	if err != nil || !b.cancel(ctx, card.Interface, r) {
		return err
	}
	b.watches.set(key, false)
	r.Open = false
	return b.records.save(key, r)
}

// cancel reports whether the server has answered. Its refusal is an answer too.
func (b *Bridge) cancel(ctx context.Context, to a2a.Interface, r record) bool {
	_, err := b.server.query(ctx, to, a2a.MethodCancel, r)
	if code := codeOf(err); err != nil && code != a2a.CodeNotCancelable && code != a2a.CodeTaskNotFound {
		b.logger.WarnContext(ctx, "the A2A server did not cancel a task", "task", r.CarrierTask, "error", err)
	}
	return !isOutage(err) && !isBreakage(err)
}
