package registry

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry/internal/wire"
	"github.com/molt-go/molt/registry/ledger"
)

// ErrPending means that a chain anchor is stored, and not yet published and final.
var ErrPending = errors.New("registry: the anchor is not published yet")

// An Anchor is a chain anchor that was verified: a hash that a transaction was seen to
// record. For the trust anchors of scores, see [Config.ScoreOptions].
type Anchor struct {
	// Event is "AgentRegistration", "Violation", "ViolationReversal" or the operator's own.
	Event string
	Hash  anchor.Hash
	// Artifact is the hashed document: a DID document as it was at registration,
	// or a signed record. It is nil where the operator anchored a bare hash.
	Artifact json.RawMessage
	// Receipt names the transaction, in the block where the reader found it.
	// Whether its chain is one that you trust is yours to judge.
	Receipt ledger.Receipt
}

// VerifyAnchor checks a chain anchor against a ledger of your own choosing (§6.3):
// that a transaction from one of the operator's published wallets holds the
// artifact's hash, or a root that its inclusion proof leads to. id is a DID, the
// id of a violation or reversal, or "sha256:" and a hash.
//
// If reader is a [ledger.Tracker], the transaction must be as final as the reader
// demands, or the error is both [ErrPending] and [ledger.ErrNotFinal].
//
// It says nothing of whether a DID is a trust anchor: see [Config.ScoreOptions].
func (c *Client) VerifyAnchor(ctx context.Context, id string, reader ledger.Reader) (Anchor, error) {
	if reader == nil {
		return Anchor{}, errors.New("registry: VerifyAnchor needs a ledger to read")
	}
	var answer wire.AnchorAnswer
	if err := c.get(ctx, at("/anchors/", id), &answer); err != nil {
		return Anchor{}, err
	}
	if answer.Receipt == nil {
		return Anchor{}, fmt.Errorf("%w: %s", ErrPending, id)
	}
	found := Anchor{answer.Event, answer.Hash, answer.Artifact, *answer.Receipt}
	named := wire.Accepted{ID: wire.DigestPrefix + answer.Hash.String()}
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
	receipt, err := finalReceipt(ctx, reader, found.Receipt)
	if err != nil {
		return Anchor{}, err
	}
	found.Receipt = receipt
	tx, err := reader.Transaction(ctx, receipt)
	if err != nil {
		return Anchor{}, err
	}
	sender, err := c.anchorWallet(ctx, tx.From)
	if err != nil {
		return Anchor{}, err
	}
	want := anchor.Anchor{Event: found.Event, Hash: found.Hash}
	if answer.Proof == nil {
		err = anchor.Verify(tx, sender, want)
	} else {
		err = anchor.VerifyInclusion(tx, sender, want, *answer.Proof)
	}
	if err != nil {
		return Anchor{}, err
	}
	return found, nil
}

// finalReceipt follows a transaction that a reorganisation has moved since the registry last looked.
func finalReceipt(ctx context.Context, reader ledger.Reader, receipt ledger.Receipt) (ledger.Receipt, error) {
	tracker, ok := reader.(ledger.Tracker)
	if !ok {
		return receipt, nil
	}
	standings, err := tracker.Track(ctx, receipt)
	switch {
	case err != nil:
		return ledger.Receipt{}, err
	case len(standings) != 1 || standings[0].Stage == ledger.Dropped:
		return ledger.Receipt{}, fmt.Errorf("%w: %.80q of %.80q is not on the reader's chain", ledger.ErrNotFound, receipt.TxHash, receipt.Chain)
	case standings[0].Stage == ledger.Included:
		return ledger.Receipt{}, fmt.Errorf("%w: %w", ErrPending, ledger.ErrNotFinal)
	}
	return standings[0].Receipt, nil
}

// anchorWallet returns from if the operator publishes it, and otherwise the operator's current wallet.
func (c *Client) anchorWallet(ctx context.Context, from string) (string, error) {
	operator, err := c.sharedOperator(ctx)
	if err != nil {
		return "", err
	}
	var current string
	for _, service := range operator.Services {
		if !slices.Contains(service.Types, wire.AnchorService) {
			continue
		}
		var address string
		if err := decodeAnswer(service.Endpoint, &address); err != nil {
			return "", err
		}
		if strings.EqualFold(address, from) {
			return address, nil
		}
		current = cmp.Or(current, address)
	}
	if current == "" {
		return "", badAnswer("the operator's document names no wallet")
	}
	return current, nil
}
