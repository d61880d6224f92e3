// Package anchors queues digests, publishes them in batches and serves their inclusion proofs.
package anchors

import (
	"slices"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
	"github.com/molt-go/molt/registry/ledger"
)

// Handlers serve the routes for anchors.
type Handlers struct{ *core.Registry }

// Queue is part of the write that it anchors, so neither is ever stored without the other.
func Queue(c *api.Call, w *store.Writer, event, id string, artifact []byte) error {
	digest, err := anchor.HashJSON(artifact)
	if err != nil {
		return err
	}
	return api.About(w.AddLeaf(c.Ctx, store.Leaf{ID: id, Event: event, Digest: digest[:], Artifact: artifact}), "an anchor with the id %s", id)
}

// Add takes what §6.1 leaves to the operator: the hash of a credential, a score or anything else.
func (h *Handlers) Add(c *api.Call) (any, error) {
	var request struct {
		Event string       `json:"event"`
		Hash  *anchor.Hash `json:"hash"`
	}
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	if request.Hash == nil {
		return nil, api.Malformed.Errorf("hash is missing")
	}
	if _, err := (anchor.Anchor{Event: request.Event}).Calldata(); err != nil {
		return nil, err
	}
	if slices.Contains([]string{anchor.EventAgentRegistration, anchor.EventViolation, wire.ReversalEvent}, request.Event) {
		return nil, api.Forbidden.Errorf("the event %s is for the registry's own records", request.Event)
	}
	leaf := store.Leaf{ID: wire.DigestPrefix + request.Hash.String(), Event: request.Event, Digest: request.Hash[:]}
	return wire.Accepted{ID: leaf.ID}, h.Store.Write(c.Ctx, func(w *store.Writer) error { return api.About(w.AddLeaf(c.Ctx, leaf), "%s", leaf.ID) })
}

func tree(leaves []store.Leaf) (*anchor.Batch, error) {
	hashes := make([]anchor.Hash, len(leaves))
	for i, leaf := range leaves {
		copy(hashes[i][:], leaf.Digest)
	}
	return anchor.NewBatch(hashes)
}

// Anchor serves GET /anchors/{id}.
func (h *Handlers) Anchor(c *api.Call) (any, error) {
	leaf, err := h.Store.Leaf(c.Ctx, wire.IDKey(c.Path("id")))
	if err != nil {
		return nil, api.About(err, "anchor for %s", c.Path("id"))
	}
	answer := wire.AnchorAnswer{ID: leaf.ID, Event: leaf.Event, Status: "queued", Artifact: leaf.Artifact}
	if copy(answer.Hash[:], leaf.Digest); leaf.Batch == 0 {
		return answer, nil
	}
	batch, err := h.Store.Batch(c.Ctx, leaf.Batch)
	if err != nil {
		return nil, err
	}
	leaves, err := h.Store.Leaves(c.Ctx, leaf.Batch, leaf.Event, store.Everything.Limit)
	if err != nil {
		return nil, err
	}
	merkle, err := tree(leaves)
	if err != nil {
		return nil, api.Fault(err)
	}
	proof, err := merkle.Proof(slices.IndexFunc(leaves, func(l store.Leaf) bool { return l.Seq == leaf.Seq }))
	if err != nil {
		return nil, api.Fault(err)
	}
	answer.Status, answer.Proof, answer.Calldata = "batched", &proof, batch.Calldata
	if batch.Published {
		answer.Status, answer.Receipt = "published", &ledger.Receipt{Chain: batch.Chain, Block: uint64(batch.Block), TxHash: batch.TxHash}
	}
	return answer, nil
}
