// Package ledger publishes a registry's anchors and reads them back. Begin with
// [NewEVM] for a blockchain, or [NewLog] for a local file that stands in for one.
package ledger

import (
	"context"
	"errors"

	"github.com/molt-go/molt/moltrust/anchor"
)

// A Publisher records short texts for good. The registry tries again after an
// error, so a text may be offered more than once.
type Publisher interface {
	// Publish returns once calldata is durably recorded.
	Publish(ctx context.Context, calldata []byte) (Receipt, error)
	// Sender is the wallet that the records come from. The registry names it
	// in its DID document.
	Sender() string
}

// A Receipt says where something was published.
type Receipt struct {
	// Chain is a CAIP-2 name such as "eip155:8453", or [NoChain].
	Chain string `json:"chain"`
	// Block is the block's number, or the line's in a [Log].
	Block  uint64 `json:"block"`
	TxHash string `json:"txHash"`
}

// A Reader looks up receipts. [EVM] and [Log] are readers.
type Reader interface {
	// Transaction fails with [ErrNotFound] unless the receipt names a
	// transaction of this ledger that is in a block.
	Transaction(ctx context.Context, receipt Receipt) (anchor.Transaction, error)
}

// ErrNotFound means that a ledger does not hold what a receipt says.
var ErrNotFound = errors.New("ledger: no such transaction")
