package stakes

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/ledger"
)

const (
	// settleTimeout keeps one stuck payment from holding up the other stakes.
	settleTimeout = time.Minute
	// maxChecks bounds the questions to the keeper in one round.
	maxChecks = 200

	// The pause between two checks of a stake is the time since money last moved, up to these.
	maxHeldPause  = time.Hour
	maxEndedPause = 30 * 24 * time.Hour
)

// Settle has the keeper return or take the stakes that are due.
func (h *Handlers) Settle(ctx context.Context) error {
	due, failures := h.Store.UnsettledStakes(ctx)
	if len(due) > 0 && h.Config.Stakes == nil {
		h.Config.Logger.WarnContext(ctx, "stakes wait to be returned or forfeited, but this registry has no stake contract", "stakes", len(due))
		return failures
	}
	for _, stake := range due {
		if err := h.settle(ctx, stake); err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", stake.DID, err))
		}
	}
	return failures
}

func (h *Handlers) settle(ctx context.Context, stake store.Stake) error {
	pay := h.Config.Stakes.Return
	if stake.State == forfeited {
		pay = h.Config.Stakes.Forfeit
	}
	limited, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	failure := pay(limited, *Describe(stake))

	next := stake
	next.CheckAt = store.Time{}
	switch {
	case failure == nil:
		next.Settled = true
		next.ChangedAt = h.Now()
	case errors.Is(failure, ledger.ErrNotFinal):
		return nil
	case !errors.Is(failure, store.ErrNotFound):
		return failure
	}
	// Also for a deposit that the keeper lacks, so that Watch looks at it next.
	return errors.Join(failure, h.Store.Write(ctx, func(w *store.Writer) error { return w.UpdateStake(ctx, stake, next) }))
}

// Watch asks the keeper about the stakes whose turn it is. It learns of stakers
// who leave, and of settlements that a reorganisation has undone.
func (h *Handlers) Watch(ctx context.Context) error {
	watcher, ok := h.Config.Stakes.(core.StakeWatcher)
	if !ok {
		return nil
	}
	due, err := h.Store.StakesToCheck(ctx, h.Now(), maxChecks)
	if err != nil {
		return err
	}
	for _, stake := range due {
		seen, err := watcher.Inspect(ctx, stake.Reference)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return fmt.Errorf("%s: %w", stake.DID, err)
		}
		next := reconcile(stake, seen.State, seen.ExitAt, h.Now().Time)
		if err := h.Store.Write(ctx, func(w *store.Writer) error { return w.UpdateStake(ctx, stake, next) }); err != nil {
			return err
		}
	}
	return nil
}

// reconcile returns a stake whose keeper has it in the state kept, which is ""
// if the keeper lacks it. Each conclusion is undone by a later answer, so a node
// that lags does no lasting harm.
func reconcile(stake store.Stake, kept string, exitAt, now time.Time) store.Stake {
	next := stake
	next.ExitAt = store.Time{Time: exitAt}
	next.Gone = kept != held && kept != stake.State
	if kept == held && stake.State != held {
		next.Settled = false
	}
	if next.Gone != stake.Gone {
		next.ChangedAt = store.Time{Time: now}
	}
	longest := maxEndedPause
	if kept == held {
		longest = maxHeldPause
	}
	next.CheckAt = store.Time{Time: now.Add(min(now.Sub(next.ChangedAt.Time), longest))}
	return next
}
