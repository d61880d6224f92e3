package eth

import (
	"context"
	"errors"
	"slices"
	"strconv"
)

// Finality says when a block counts: once the node's Tag has reached it, and
// Behind more blocks follow it.
type Finality struct {
	Tag    Tag
	Behind uint64
}

const (
	finalized Tag = "finalized"
	// lastingDepth stands in for the finalized block on a node that knows none.
	lastingDepth = 2048
)

// ParseFinality reads "safe", "finalized", or a number of blocks that includes
// the transaction's own. The empty text is 1.
func ParseFinality(text string) (Finality, error) {
	switch tag := Tag(text); tag {
	case "":
		return Finality{Tag: Latest}, nil
	case "safe", finalized:
		return Finality{Tag: tag}, nil
	}
	blocks, err := strconv.ParseUint(text, 10, 32)
	if err != nil || blocks == 0 {
		return Finality{}, errors.New("finality is safe, finalized, or a number of blocks from 1")
	}
	return Finality{Tag: Latest, Behind: blocks - 1}, nil
}

func (c *Chain) height(ctx context.Context, f Finality) (uint64, error) {
	block, err := c.Block(ctx, f.Tag)
	return uint64(block.Number) - min(f.Behind, uint64(block.Number)), err
}

// Final returns the newest block that is as final as the operator demands.
func (c *Chain) Final(ctx context.Context) (uint64, error) { return c.height(ctx, c.config.Finality) }

// Lasting returns the newest block that no reorganisation can undo.
func (c *Chain) Lasting(ctx context.Context) (uint64, error) {
	number, err := c.height(ctx, Finality{Tag: finalized})
	if refused(err) || errors.Is(err, ErrNoBlock) {
		return c.height(ctx, Finality{Tag: Latest, Behind: lastingDepth})
	}
	return number, err
}

// A Receipt is a node's account of a transaction that has run.
type Receipt struct {
	ChainID   uint64   `json:"-"`
	Hash      Word     `json:"-"`
	Block     Quantity `json:"blockNumber"`
	BlockHash Word     `json:"blockHash"`
	Status    Quantity `json:"status"`
	Contract  Address  `json:"contractAddress"`
}

var (
	// ErrAbsent means that a transaction is in no block of the node's chain.
	ErrAbsent = errors.New("the transaction is in no block")
	// ErrUnsealed means that a transaction's block is still being built, or that
	// the node has not got that far.
	ErrUnsealed = errors.New("the transaction's block is not sealed yet")
)

// Receipt returns the receipt of a transaction in a sealed block of the current
// chain. Nodes also give receipts for a block that is still being built, and for
// one that a reorganisation has just replaced.
func (c *Chain) Receipt(ctx context.Context, hash Word) (Receipt, error) {
	var receipt Receipt
	err := c.ask(ctx, &receipt, "eth_getTransactionReceipt", hash)
	switch {
	case err != nil:
		return Receipt{}, err
	case receipt.Block == 0:
		return Receipt{}, ErrAbsent
	case receipt.BlockHash == Word{}:
		return Receipt{}, ErrUnsealed
	}
	if _, err := c.position(ctx, hash, uint64(receipt.Block)); err != nil {
		return Receipt{}, err
	}
	receipt.Hash = hash
	return receipt, nil
}

// position returns a transaction's index in a block. It needs no index by hash,
// which nodes prune.
func (c *Chain) position(ctx context.Context, hash Word, number uint64) (int, error) {
	block, err := c.Block(ctx, At(number))
	if errors.Is(err, ErrNoBlock) {
		return 0, ErrUnsealed
	}
	if err != nil {
		return 0, err
	}
	index := slices.Index(block.Transactions, hash)
	if index < 0 {
		return 0, ErrAbsent
	}
	return index, nil
}

// Locate returns the block that now holds a transaction which was last seen in
// block seen. A node that has not reached that block says [ErrUnsealed], so that
// one which merely lags is not taken for a reorganisation.
func (c *Chain) Locate(ctx context.Context, hash Word, seen uint64) (uint64, error) {
	_, missing := c.position(ctx, hash, seen)
	if !errors.Is(missing, ErrAbsent) && !errors.Is(missing, ErrUnsealed) {
		return seen, missing
	}
	receipt, err := c.Receipt(ctx, hash)
	if errors.Is(err, ErrAbsent) {
		return 0, missing
	}
	return uint64(receipt.Block), err
}

// Content is who sent a transaction, and its calldata, in the node's spelling.
type Content struct {
	Hash  Word   `json:"hash"`
	From  string `json:"from"`
	Input string `json:"input"`
}

// Content returns a transaction of a sealed block.
func (c *Chain) Content(ctx context.Context, hash Word, number uint64) (Content, error) {
	index, err := c.position(ctx, hash, number)
	if err != nil {
		return Content{}, err
	}
	var content Content
	if err := c.ask(ctx, &content, "eth_getTransactionByBlockNumberAndIndex", At(number), Quantity(index)); err != nil {
		return Content{}, err
	}
	if content.Hash != hash {
		return Content{}, ErrAbsent
	}
	return content, nil
}
