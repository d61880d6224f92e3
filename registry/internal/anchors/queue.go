package anchors

import (
	"context"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
	"github.com/molt-go/molt/registry/ledger"
)

const (
	maxBatchLeaves = 1024
	// maxDissolved bounds one write while the log's anchors move to a chain.
	maxDissolved = 20
)

// closeBatches closes one batch for each event, so that no event waits behind a
// long queue of another. It reports whether leaves may be left.
func (h *Handlers) closeBatches(ctx context.Context) (more bool, err error) {
	events, err := h.Store.WaitingEvents(ctx)
	if err != nil || len(events) == 0 {
		return false, err
	}
	err = h.Store.Write(ctx, func(w *store.Writer) error {
		for _, event := range events {
			full, err := closeBatch(ctx, w, event)
			if err != nil {
				return err
			}
			more = more || full
		}
		return nil
	})
	return more, err
}

// closeBatch anchors a violation or reversal alone with its own hash, which §6.3
// can check without a proof. Anything else goes under a Merkle root, even a single
// leaf, since clients of earlier releases need a proof.
func closeBatch(ctx context.Context, w *store.Writer, event string) (full bool, err error) {
	size := maxBatchLeaves
	if event == anchor.EventViolation || event == wire.ReversalEvent {
		size = 1
	}
	leaves, err := w.Leaves(ctx, 0, event, size)
	if err != nil || len(leaves) == 0 { // another replica was quicker
		return false, err
	}
	hash := anchor.Hash(leaves[0].Digest)
	if size > 1 {
		merkle, err := tree(leaves)
		if err != nil {
			return false, err
		}
		hash = merkle.Root()
	}
	calldata, err := anchor.Anchor{Event: event, Hash: hash}.Calldata()
	if err != nil {
		return false, err
	}
	return len(leaves) == size, w.AddBatch(ctx, string(calldata), leaves[len(leaves)-1])
}

// leaveLog queues what is anchored in the local log again, once there is a chain.
// The log's many small batches then become a few full ones.
func (h *Handlers) leaveLog(ctx context.Context) error {
	if h.Config.Publisher.Sender() == ledger.NoSender {
		return nil
	}
	for {
		logged, err := h.Store.LoggedBatches(ctx, 1)
		if err != nil || len(logged) == 0 {
			return err
		}
		if err := h.Store.Write(ctx, func(w *store.Writer) error { return dissolveLogged(ctx, w) }); err != nil {
			return err
		}
	}
}

func dissolveLogged(ctx context.Context, w *store.Writer) error {
	logged, err := w.LoggedBatches(ctx, maxDissolved)
	if err != nil {
		return err
	}
	for _, batch := range logged {
		if err := w.DissolveBatch(ctx, batch.Seq); err != nil {
			return err
		}
	}
	return nil
}
