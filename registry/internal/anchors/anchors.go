// Package anchors queues digests, publishes them, follows them until they are final, and serves their proofs.
package anchors

import (
	"context"
	"slices"
	"strings"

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
	answer := wire.AnchorAnswer{ID: leaf.ID, Event: leaf.Event, Hash: anchor.Hash(leaf.Digest), Status: "queued", Artifact: leaf.Artifact}
	if leaf.Batch == 0 {
		return answer, nil
	}
	batch, err := h.Store.Batch(c.Ctx, leaf.Batch)
	if err != nil {
		return nil, err
	}
	answer.Calldata = batch.Calldata
	answer.Proof, err = h.inclusionProof(c.Ctx, leaf, batch)
	switch {
	case !batch.Published:
		answer.Status = "batched"
	case !batch.Final:
		answer.Status = "sent"
	default:
		receipt := receiptOf(batch.Placement)
		answer.Status = "published"
		answer.Receipt = &receipt
	}
	return answer, err
}

// inclusionProof returns nil if the calldata holds the leaf's own hash.
func (h *Handlers) inclusionProof(ctx context.Context, leaf store.Leaf, batch store.Batch) (*anchor.Proof, error) {
	if strings.HasSuffix(batch.Calldata, anchor.Hash(leaf.Digest).String()) {
		return nil, nil
	}
	leaves, err := h.Store.Leaves(ctx, leaf.Batch, leaf.Event, store.Everything.Limit)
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
	return &proof, nil
}

func receiptOf(p store.Placement) ledger.Receipt {
	return ledger.Receipt{Chain: p.Chain, Block: uint64(p.Block), TxHash: p.TxHash}
}
