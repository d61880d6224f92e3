package registry

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/wire"
	"github.com/molt-go/molt/registry/ledger"
)

// ErrPending means that an anchor is stored, and not yet published.
var ErrPending = errors.New("registry: the anchor is not published yet")

// An Anchor is something that a ledger's transaction was seen to commit to.
type Anchor struct {
	// Event is "AgentRegistration", "Violation", "ViolationReversal" or the operator's own.
	Event string
	Hash  anchor.Hash
	// Artifact is the hashed document: a DID document as it was at registration,
	// or a signed record. It is nil where the operator anchored a bare hash.
	Artifact json.RawMessage
	// Receipt names the transaction. Whether its chain is one that you trust, and
	// its block is final, is yours to judge.
	Receipt ledger.Receipt
}

// VerifyAnchor checks an anchor against a ledger of your own choosing (§6.3):
// that the artifact's hash leads by its inclusion proof to the root in a
// transaction from the operator's published wallet. id is a DID, the id of a
// violation or reversal, or "sha256:" and a hash.
func (c *Client) VerifyAnchor(ctx context.Context, id string, reader ledger.Reader) (Anchor, error) {
	if reader == nil {
		return Anchor{}, errors.New("registry: VerifyAnchor needs a ledger to read")
	}
	var answer wire.AnchorAnswer
	if err := c.get(ctx, at("/anchors/", id), &answer); err != nil {
		return Anchor{}, err
	}
	if answer.Receipt == nil || answer.Proof == nil {
		return Anchor{}, fmt.Errorf("%w: %s", ErrPending, id)
	}
	found, named := Anchor{answer.Event, answer.Hash, answer.Artifact, *answer.Receipt}, wire.Accepted{ID: wire.DigestPrefix + answer.Hash.String()}
	if found.Artifact != nil {
		var err error
		if found.Hash, err = anchor.HashJSON(found.Artifact); err != nil {
			return Anchor{}, err
		}
		named.ID = ""
		if err := decodeAnswer(found.Artifact, &named); err != nil {
			return Anchor{}, err
		}
	}
	if wire.IDKey(named.ID) != wire.IDKey(id) {
		return Anchor{}, badAnswer("it is the anchor of %.100q", named.ID)
	}
	sender, err := c.anchorWallet(ctx)
	if err != nil {
		return Anchor{}, err
	}
	tx, err := reader.Transaction(ctx, found.Receipt)
	if err != nil {
		return Anchor{}, err
	}
	if err := anchor.VerifyInclusion(tx, sender, anchor.Anchor{Event: found.Event, Hash: found.Hash}, *answer.Proof); err != nil {
		return Anchor{}, err
	}
	return found, nil
}

func (c *Client) anchorWallet(ctx context.Context) (address string, err error) {
	operator, err := c.sharedOperator(ctx)
	if err != nil {
		return "", err
	}
	i := slices.IndexFunc(operator.Services, func(s did.Service) bool { return slices.Contains(s.Types, wire.AnchorService) })
	if i < 0 {
		return "", badAnswer("the operator's document names no wallet")
	}
	err = decodeAnswer(operator.Services[i].Endpoint, &address)
	return address, err
}
