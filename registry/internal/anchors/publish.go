package anchors

import (
	"context"
	"errors"
	"time"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry/internal/store"
)

const (
	maxBatchLeaves = 1024
	publishTimeout = 45 * time.Second
	// publishLease keeps other replicas off a batch. After a crash it has to run out.
	publishLease = publishTimeout + 15*time.Second
)

// Publish closes new batches only once the old ones are out. While a
// chain is down leaves gather, and cost few transactions when it is back.
func (h *Handlers) Publish(ctx context.Context) error {
	if h.Config.Publisher == nil {
		return nil
	}
	for more := true; ; {
		batch, err := h.Store.NextBatch(ctx)
		if errors.Is(err, store.ErrNotFound) {
			if !more {
				return nil
			}
			if more, err = h.closeBatches(ctx); err != nil {
				return err
			}
			continue
		} else if err != nil {
			return err
		}
		if done, err := h.publish(ctx, batch.Seq); !done {
			return err
		}
	}
}

// closeBatches closes one batch for each event, and reports whether one was full.
func (h *Handlers) closeBatches(ctx context.Context) (full bool, err error) {
	events, err := h.Store.WaitingEvents(ctx)
	if err != nil || len(events) == 0 {
		return false, err
	}
	err = h.Store.Write(ctx, func(w *store.Writer) error {
		for _, event := range events {
			leaves, err := w.Leaves(ctx, 0, event, maxBatchLeaves)
			if err != nil {
				return err
			} else if len(leaves) == 0 { // another replica was quicker
				continue
			}
			merkle, err := tree(leaves)
			if err != nil {
				return err
			}
			calldata, err := anchor.Anchor{Event: event, Hash: merkle.Root()}.Calldata()
			if err != nil {
				return err
			}
			if err := w.AddBatch(ctx, string(calldata), leaves[len(leaves)-1]); err != nil {
				return err
			}
			full = full || len(leaves) == maxBatchLeaves
		}
		return nil
	})
	return full, err
}

var errLeased = errors.New("another replica is publishing")

// publish reports whether the batch is out. A crash after the publisher has it
// publishes it twice, which does no harm.
func (h *Handlers) publish(ctx context.Context, seq int64) (done bool, err error) {
	// The lease and the receipt are stored even while the registry stops: one
	// left half done would delay the batch, and the other is paid for.
	steady, cancel := context.WithTimeout(context.WithoutCancel(ctx), publishLease)
	defer cancel()
	var batch store.Batch
	err = h.Store.Write(steady, func(w *store.Writer) (err error) {
		if batch, err = w.Batch(steady, seq); err != nil {
			return err
		}
		now := h.Now()
		if left := batch.LeasedUntil.Sub(now.Time); batch.Published || left > 0 && left < 2*publishLease {
			return errLeased
		}
		batch.LeasedUntil = store.Time{Time: now.Add(publishLease)}
		return w.UpdateBatch(steady, batch)
	})
	if errors.Is(err, errLeased) {
		return false, nil
	} else if err != nil {
		return false, err
	}

	limited, cancel := context.WithTimeout(ctx, publishTimeout)
	defer cancel()
	receipt, failure := h.Config.Publisher.Publish(limited, []byte(batch.Calldata))
	batch.LeasedUntil = store.Time{}
	if failure == nil {
		batch.Chain, batch.Block, batch.TxHash, batch.Published = receipt.Chain, int64(receipt.Block), receipt.TxHash, true
	}
	err = errors.Join(failure, h.Store.Write(steady, func(w *store.Writer) error { return w.UpdateBatch(steady, batch) }))
	return err == nil, err
}
