// Package ledger publishes a registry's anchors and reads them back. Begin with
// [NewEVM] for a blockchain, or [NewLog] for a local file that stands in for one.
// [LoadKey] reads the key of the wallet that an EVM sends from.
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

// A Tracker is a [Publisher] whose records take time to become final, and can
// move or vanish until then. [EVM] is one. The registry uses these two methods in
// place of Publish, so that it sends the next anchor while the last one settles.
type Tracker interface {
	Publisher
	// Submit returns once calldata is in a block. It passes to keep what it needs
	// to go on after a crash, and gets the last of that back as notes. It calls
	// keep before it sends anything, and stops if keep fails.
	Submit(ctx context.Context, calldata, notes []byte, keep func(notes []byte) error) (Receipt, error)
	// Track says where the transaction of each receipt stands now.
	Track(ctx context.Context, receipts ...Receipt) ([]Standing, error)
}

// A Standing is a receipt with its present block, and how firm that is.
type Standing struct {
	Receipt Receipt
	Stage   Stage
}

// A Stage says how firmly a transaction is in a chain. A later one is firmer.
type Stage int

const (
	// Dropped is in no block, and has to be submitted again.
	Dropped Stage = iota
	// Included is not yet as final as demanded.
	Included
	// Final is as final as demanded, though a deep reorganisation could undo it.
	Final
	// Lasting is final, and the chain has finalized its block too.
	Lasting
)

var (
	// ErrNotFound means that a ledger does not hold what a receipt says.
	ErrNotFound = errors.New("ledger: no such transaction")
	// ErrNotFinal means that something is on a chain, and not yet as final as
	// demanded. Asking again later may help.
	ErrNotFinal = errors.New("ledger: not final yet")
)
