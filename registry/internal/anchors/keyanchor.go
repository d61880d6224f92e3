package anchors

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"strings"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/store"
)

const keyAnchorMember = "keyAnchor"

// A keyAnchor is the member of a verification method that names the transaction
// of its registration (did:moltrust §3.1).
type keyAnchor struct {
	Chain  string `json:"chain"`
	Block  int64  `json:"block"`
	TxHash string `json:"txHash"`
}

// keyAnchorOf is zero unless the placement is final on a chain.
func keyAnchorOf(p store.Placement) keyAnchor {
	if !p.Published || !p.Final || !strings.HasPrefix(p.Chain, "eip155:") {
		return keyAnchor{}
	}
	return keyAnchor{cmp.Or(chainNames[p.Chain], p.Chain), p.Block, p.TxHash}
}

// chainNames are the specifications' names, by those of CAIP-2.
var chainNames = map[string]string{"eip155:1": "ethereum-mainnet", "eip155:8453": "base-mainnet"}

// stampKeys brings keyAnchor up to date in the documents of each batch that has
// been placed or moved. Storing it keeps resolving a DID to one read.
func (h *Handlers) stampKeys(ctx context.Context) error {
	for {
		due, err := h.Store.BatchToStamp(ctx)
		if errors.Is(err, store.ErrNotFound) {
			return nil
		}
		if err != nil {
			return err
		}
		err = h.editBatch(ctx, due.Seq, func(w *store.Writer, batch store.Batch) error { return stampBatch(ctx, w, batch) })
		if err != nil {
			return err
		}
	}
}

func stampBatch(ctx context.Context, w *store.Writer, batch store.Batch) error {
	leaves, err := w.Leaves(ctx, batch.Seq, anchor.EventAgentRegistration, maxBatchLeaves)
	if err != nil {
		return err
	}
	for _, leaf := range leaves {
		if err := stampAgent(ctx, w, leaf.ID, keyAnchorOf(batch.Placement)); err != nil {
			return err
		}
	}
	return w.Stamped(ctx, batch.Seq)
}

// stampAgent marks the first key, the only one that the registered document held.
// It leaves the document's date alone, which for a deactivated agent is that of its end.
func stampAgent(ctx context.Context, w *store.Writer, id string, stamp keyAnchor) error {
	agent, err := w.Agent(ctx, id)
	if err != nil {
		return err
	}
	document, err := did.ParseDocument(agent.Document)
	if err != nil {
		return err
	}
	key := &document.Keys[0]
	delete(key.Extra, keyAnchorMember)
	if stamp != (keyAnchor{}) {
		if key.Extra == nil {
			key.Extra = map[string]json.RawMessage{}
		}
		key.Extra[keyAnchorMember], _ = json.Marshal(stamp) // it always marshals
	}
	data, err := document.MarshalJSON()
	if err != nil {
		return err
	}
	return w.SetDocument(ctx, id, data)
}
