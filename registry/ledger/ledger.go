package ledger

import (
	"context"
	"errors"

	"github.com/molt-go/molt/moltrust/anchor"
)

// A Publisher records chain anchors permanently. Each is a short text, which
// becomes the calldata (the input) of a transaction. The registry tries again
// after an error or a crash, so it may offer a text more than once.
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
// place of Publish, so that it can send the next chain anchor before the last
// one is final.
type Tracker interface {
	Publisher
	// Submit returns once calldata is in a block. Before it sends anything, it
	// calls keep with notes that let it go on after a crash, and it stops if keep
	// fails. The caller stores those notes, and passes the latest to the next call.
	Submit(ctx context.Context, calldata, notes []byte, keep func(notes []byte) error) (Receipt, error)
	// Track says where the transaction of each receipt stands now.
	Track(ctx context.Context, receipts ...Receipt) ([]Standing, error)
}

// A Standing is a receipt with its present block, and how firm that is.
type Standing struct {
	Receipt Receipt
	Stage   Stage
}

// A Stage says how firmly a transaction is in a chain. A greater value is firmer.
type Stage int

const (
	// Dropped means that the transaction is in no block, and has to be submitted again.
	Dropped Stage = iota
	// Included means that it is in a block, but not yet as final as [EVMConfig.Finality] demands.
	Included
	// Final means that it is as final as demanded, though a deep reorganisation could undo it.
	Final
	// Lasting means that it is final, and that the chain has finalized its block too.
	Lasting
)

var (
	// ErrNotFound means that a ledger does not hold what a receipt says.
	ErrNotFound = errors.New("ledger: no such transaction")
	// ErrNotFinal means that something is on a chain, and not yet as final as
	// demanded. Asking again later may help.
	ErrNotFinal = errors.New("ledger: not final yet")
)
