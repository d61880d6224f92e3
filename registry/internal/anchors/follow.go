package anchors

import (
	"context"
	"errors"

	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/ledger"
)

const followPage = 50

// follow looks at each anchor that its chain has not finalized. One that a
// reorganisation has moved gets its new block, and one that it dropped is due again.
func (h *Handlers) follow(ctx context.Context) error {
	tracker, ok := h.Config.Publisher.(ledger.Tracker)
	if !ok {
		return nil
	}
	for page := (store.Page{Limit: followPage}); ; {
		batches, err := h.Store.WatchedBatches(ctx, page)
		if err != nil || len(batches) == 0 {
			return err
		}
		if err := h.followBatches(ctx, tracker, batches); err != nil {
			return err
		}
		page.After = batches[len(batches)-1].Seq
	}
}

func (h *Handlers) followBatches(ctx context.Context, tracker ledger.Tracker, batches []store.Batch) error {
	receipts := make([]ledger.Receipt, len(batches))
	for i, batch := range batches {
		receipts[i] = receiptOf(batch.Placement)
	}
	standings, err := tracker.Track(ctx, receipts...)
	if err != nil {
		return err
	}
	if len(standings) != len(batches) {
		return errors.New("the publisher did not track every receipt")
	}
	for i, batch := range batches {
		next := placement(standings[i])
		if next == batch.Placement {
			continue
		}
		if next.Block != batch.Block {
			h.Config.Logger.WarnContext(ctx, "a reorganisation moved or dropped an anchor", "transaction", batch.TxHash, "block", batch.Block)
		}
		if err := h.place(ctx, batch, next); err != nil {
			return err
		}
	}
	return nil
}

func placement(s ledger.Standing) store.Placement {
	if s.Stage == ledger.Dropped {
		return store.Placement{}
	}
	return store.Placement{
		Published: true,
		Chain:     s.Receipt.Chain,
		Block:     int64(s.Receipt.Block),
		TxHash:    s.Receipt.TxHash,
		Final:     s.Stage >= ledger.Final,
		Watched:   s.Stage < ledger.Lasting,
	}
}

// place stores a batch's placement, unless another replica has since the batch was read.
func (h *Handlers) place(ctx context.Context, batch store.Batch, next store.Placement) error {
	return h.editBatch(ctx, batch.Seq, func(w *store.Writer, stored store.Batch) error {
		if stored.Placement != batch.Placement {
			return nil
		}
		return w.PlaceBatch(ctx, stored, next, keyAnchorOf(next) != keyAnchorOf(stored.Placement))
	})
}
