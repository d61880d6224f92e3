package registry

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/ledger"
)

const (
	maxBatchLeaves = 1024
	publishTimeout = 45 * time.Second
	// publishLease keeps other replicas off a batch. After a crash it has to run out.
	publishLease = publishTimeout + 15*time.Second

	digestPrefix = "sha256:"
)

// queueAnchor is part of the write that it anchors, so neither is ever stored without the other.
func queueAnchor(c *call, w *store.Writer, event, id string, artifact []byte) error {
	digest, err := anchor.HashJSON(artifact)
	if err != nil {
		return err
	}
	return about(w.AddLeaf(c.ctx, store.Leaf{ID: id, Event: event, Digest: digest[:], Artifact: artifact}), "an anchor with the id %s", id)
}

// addAnchor takes what §6.1 leaves to the operator: the hash of a credential, a score or anything else.
func (r *Registry) addAnchor(c *call) (any, error) {
	var request struct {
		Event string       `json:"event"`
		Hash  *anchor.Hash `json:"hash"`
	}
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	if request.Hash == nil {
		return nil, malformed.errorf("hash is missing")
	}
	if _, err := (anchor.Anchor{Event: request.Event}).Calldata(); err != nil {
		return nil, err
	}
	if slices.Contains([]string{anchor.EventAgentRegistration, anchor.EventViolation, reversalEvent}, request.Event) {
		return nil, forbidden.errorf("the event %s is for the registry's own records", request.Event)
	}
	leaf := store.Leaf{ID: digestPrefix + request.Hash.String(), Event: request.Event, Digest: request.Hash[:]}
	return accepted{leaf.ID}, r.write(c.ctx, func(w *store.Writer) error { return about(w.AddLeaf(c.ctx, leaf), "%s", leaf.ID) })
}

func tree(leaves []store.Leaf) (*anchor.Batch, error) {
	hashes := make([]anchor.Hash, len(leaves))
	for i, leaf := range leaves {
		copy(hashes[i][:], leaf.Digest)
	}
	return anchor.NewBatch(hashes)
}

type anchorAnswer struct {
	ID       string          `json:"id"`
	Event    string          `json:"event"`
	Hash     anchor.Hash     `json:"hash"`
	Status   string          `json:"status"`
	Artifact json.RawMessage `json:"artifact,omitempty"`
	Proof    *anchor.Proof   `json:"proof,omitempty"`
	Calldata string          `json:"calldata,omitempty"`
	Receipt  *ledger.Receipt `json:"receipt,omitempty"`
}

func (r *Registry) anchor(c *call) (any, error) {
	leaf, err := r.store.Leaf(c.ctx, idKey(c.path("id")))
	if err != nil {
		return nil, about(err, "anchor for %s", c.path("id"))
	}
	answer := anchorAnswer{ID: leaf.ID, Event: leaf.Event, Status: "queued", Artifact: leaf.Artifact}
	if copy(answer.Hash[:], leaf.Digest); leaf.Batch == 0 {
		return answer, nil
	}
	batch, err := r.store.Batch(c.ctx, leaf.Batch)
	if err != nil {
		return nil, err
	}
	leaves, err := r.store.Leaves(c.ctx, leaf.Batch, leaf.Event, store.Everything.Limit)
	if err != nil {
		return nil, err
	}
	merkle, err := tree(leaves)
	if err != nil {
		return nil, ownFault{err}
	}
	proof, err := merkle.Proof(slices.IndexFunc(leaves, func(l store.Leaf) bool { return l.Seq == leaf.Seq }))
	if err != nil {
		return nil, ownFault{err}
	}
	answer.Status, answer.Proof, answer.Calldata = "batched", &proof, batch.Calldata
	if batch.Published {
		answer.Status, answer.Receipt = "published", &ledger.Receipt{Chain: batch.Chain, Block: uint64(batch.Block), TxHash: batch.TxHash}
	}
	return answer, nil
}

// publishAnchors closes new batches only once the old ones are out. While a
// chain is down leaves gather, and cost few transactions when it is back.
func (r *Registry) publishAnchors(ctx context.Context) error {
	if r.config.Publisher == nil {
		return nil
	}
	for more := true; ; {
		batch, err := r.store.NextBatch(ctx)
		if errors.Is(err, store.ErrNotFound) {
			if !more {
				return nil
			}
			if more, err = r.closeBatches(ctx); err != nil {
				return err
			}
			continue
		} else if err != nil {
			return err
		}
		if done, err := r.publish(ctx, batch.Seq); !done {
			return err
		}
	}
}

// closeBatches closes one batch for each event, and reports whether one was full.
func (r *Registry) closeBatches(ctx context.Context) (full bool, err error) {
	events, err := r.store.WaitingEvents(ctx)
	if err != nil || len(events) == 0 {
		return false, err
	}
	err = r.write(ctx, func(w *store.Writer) error {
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
func (r *Registry) publish(ctx context.Context, seq int64) (done bool, err error) {
	// The lease and the receipt are stored even while the registry stops: one
	// left half done would delay the batch, and the other is paid for.
	steady, cancel := context.WithTimeout(context.WithoutCancel(ctx), publishLease)
	defer cancel()
	var batch store.Batch
	err = r.write(steady, func(w *store.Writer) (err error) {
		if batch, err = w.Batch(steady, seq); err != nil {
			return err
		}
		now := r.now()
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
	receipt, failure := r.config.Publisher.Publish(limited, []byte(batch.Calldata))
	batch.LeasedUntil = store.Time{}
	if failure == nil {
		batch.Chain, batch.Block, batch.TxHash, batch.Published = receipt.Chain, int64(receipt.Block), receipt.TxHash, true
	}
	err = errors.Join(failure, r.write(steady, func(w *store.Writer) error { return w.UpdateBatch(steady, batch) }))
	return err == nil, err
}
