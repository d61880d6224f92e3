package anchors

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/ledger"
)

const (
	publishTimeout = 45 * time.Second
	// publishLease keeps other replicas off a batch. After a crash it has to run out.
	publishLease = publishTimeout + 15*time.Second
	// maxSent ends a round, so that a long queue does not keep what was sent from being followed.
	maxSent = 100
)

// errTaken means that another replica is publishing a batch, or has.
var errTaken = errors.New("another replica is publishing")

// Publish does one round of anchoring.
func (h *Handlers) Publish(ctx context.Context) error {
	if h.Config.Publisher == nil {
		return nil
	}
	if err := h.leaveLog(ctx); err != nil {
		return err
	}
	for {
		// What was sent is followed even while nothing more can be, as when the wallet is empty.
		more, unsent := h.sendQueue(ctx)
		err := errors.Join(unsent, h.follow(ctx), h.stampKeys(ctx))
		if err != nil || !more {
			return err
		}
	}
}

// sendQueue closes new batches only once the old ones are out. While a chain is
// down registrations gather, and cost few transactions when it is back.
func (h *Handlers) sendQueue(ctx context.Context) (more bool, err error) {
	waiting := true
	for range maxSent {
		batch, err := h.Store.NextBatch(ctx)
		switch {
		case err == nil:
			err = h.send(ctx, batch)
		case errors.Is(err, store.ErrNotFound) && waiting:
			waiting, err = h.closeBatches(ctx)
		case errors.Is(err, store.ErrNotFound):
			return false, nil
		}
		if errors.Is(err, errTaken) {
			return false, nil
		}
		if err != nil {
			return false, err
		}
	}
	return true, nil
}

func (h *Handlers) send(ctx context.Context, batch store.Batch) error {
	// Leases, notes and receipts are stored even while the registry stops: the
	// first would delay the batch, and the others are paid for.
	steady, cancel := context.WithTimeout(context.WithoutCancel(ctx), publishLease)
	defer cancel()
	limited, cancel := context.WithTimeout(ctx, publishTimeout)
	defer cancel()
	if tracker, ok := h.Config.Publisher.(ledger.Tracker); ok {
		return h.submit(limited, steady, tracker, batch)
	}
	return h.publishLeased(limited, steady, batch)
}

// submit needs no lease. Nothing is sent unless the notes that it rests on are
// still the stored ones, so replicas and restarts all go on with one transaction.
func (h *Handlers) submit(limited, steady context.Context, tracker ledger.Tracker, batch store.Batch) error {
	receipt, err := tracker.Submit(limited, []byte(batch.Calldata), batch.Notes, func(notes []byte) error {
		if bytes.Equal(notes, batch.Notes) {
			return nil
		}
		err := h.editBatch(steady, batch.Seq, func(w *store.Writer, stored store.Batch) error {
			if stored.Published || !bytes.Equal(stored.Notes, batch.Notes) {
				return errTaken
			}
			stored.Notes = notes
			return w.HoldBatch(steady, stored)
		})
		if err == nil {
			batch.Notes = bytes.Clone(notes)
		}
		return err
	})
	if err != nil {
		return err
	}
	return h.place(steady, batch, placement(ledger.Standing{Receipt: receipt, Stage: ledger.Included}))
}

// publishLeased is for a publisher that keeps no notes. A crash after it has the
// batch publishes that twice, which does no harm.
func (h *Handlers) publishLeased(limited, steady context.Context, batch store.Batch) error {
	err := h.editBatch(steady, batch.Seq, func(w *store.Writer, stored store.Batch) error {
		now := h.Now()
		left := stored.LeasedUntil.Sub(now.Time)
		if stored.Published || left > 0 && left < 2*publishLease {
			return errTaken
		}
		stored.LeasedUntil = store.Time{Time: now.Add(publishLease)}
		return w.HoldBatch(steady, stored)
	})
	if err != nil {
		return err
	}
	receipt, failure := h.Config.Publisher.Publish(limited, []byte(batch.Calldata))
	if failure == nil {
		return h.place(steady, batch, placement(ledger.Standing{Receipt: receipt, Stage: ledger.Lasting}))
	}
	return errors.Join(failure, h.editBatch(steady, batch.Seq, func(w *store.Writer, stored store.Batch) error {
		stored.LeasedUntil = store.Time{}
		return w.HoldBatch(steady, stored)
	}))
}

// editBatch gives edit a batch as it is under the lock.
func (h *Handlers) editBatch(ctx context.Context, seq int64, edit func(*store.Writer, store.Batch) error) error {
	return h.Store.Write(ctx, func(w *store.Writer) error {
		stored, err := w.Batch(ctx, seq)
		if err != nil {
			return err
		}
		return edit(w, stored)
	})
}
