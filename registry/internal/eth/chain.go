package eth

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/molt-go/molt/internal/ctxtime"
)

// Config is a checked ledger.EVMConfig, with its defaults filled in.
type Config struct {
	URL        string
	HTTPClient *http.Client
	// ChainID is zero to take the node's word.
	ChainID  uint64
	Finality Finality
	Poll     time.Duration
	// Sender is nil for a chain that is only read. The node holds its key if Signer is nil.
	Sender *Address
	Signer Signer
	// Ceiling is the most wei that a transaction may offer for a unit of gas.
	Ceiling uint64
}

// A Chain is one node, and the wallet that sends through it. It is safe for concurrent use.
type Chain struct {
	config Config

	// sending is held from choosing a nonce until the transaction is in a block.
	sending chan struct{}

	mu sync.Mutex
	// unfinished holds the attempts that [Chain.Transact] gave up on, by their call.
	unfinished map[Word]Attempt
}

// New makes no request.
func New(config Config) *Chain {
	return &Chain{config: config, sending: make(chan struct{}, 1), unfinished: map[Word]Attempt{}}
}

// Sender returns the wallet that sends, or nil.
func (c *Chain) Sender() *Address { return c.config.Sender }

// PinnedID returns the chain that the node must be on, or zero.
func (c *Chain) PinnedID() uint64 { return c.config.ChainID }

// Name returns the CAIP-2 name of a chain.
func Name(id uint64) string { return "eip155:" + strconv.FormatUint(id, 10) }

// ID returns the node's chain, and fails if that is the wrong one. Every job
// begins with it, since what stands behind a URL can change at any time.
func (c *Chain) ID(ctx context.Context) (uint64, error) {
	id, err := c.number(ctx, "eth_chainId")
	if err != nil {
		return 0, err
	}
	if c.config.ChainID != 0 && id != c.config.ChainID {
		return 0, fmt.Errorf("the node is on chain %d, not %d", id, c.config.ChainID)
	}
	return id, nil
}

// Pause waits for one poll interval.
func (c *Chain) Pause(ctx context.Context) error {
	if !ctxtime.Sleep(ctx, c.config.Poll) {
		return ctx.Err()
	}
	return nil
}

// A Tag names a block: [Latest], another of the node's names, or a number from [At].
type Tag string

// Latest is the newest sealed block.
const Latest Tag = "latest"

// At names a block by its number.
func At(number uint64) Tag { return Tag(Quantity(number).String()) }

// A Block is what we read of one.
type Block struct {
	Number       Quantity  `json:"number"`
	Hash         Word      `json:"hash"`
	Time         Quantity  `json:"timestamp"`
	BaseFee      *Quantity `json:"baseFeePerGas"`
	Transactions []Word    `json:"transactions"`
}

// ErrNoBlock means that the node does not have a block, or not yet.
var ErrNoBlock = errors.New("the node has no such block")

// Block returns a sealed block.
func (c *Chain) Block(ctx context.Context, tag Tag) (Block, error) {
	var block Block
	if err := c.ask(ctx, &block, "eth_getBlockByNumber", tag, false); err != nil {
		return Block{}, err
	}
	if block.Hash == (Word{}) {
		return Block{}, fmt.Errorf("%w: %s", ErrNoBlock, tag)
	}
	return block, nil
}

// FirstBlockAt returns the first block up to head that was made at t or later.
func (c *Chain) FirstBlockAt(ctx context.Context, t time.Time, head uint64) (uint64, error) {
	// Going back in growing steps keeps to recent blocks, which every node has.
	low, high := uint64(0), head
	for step := uint64(256); low < high; step = min(2*step, head) {
		probe := max(high-min(step, high), low+(high-low)/2)
		block, err := c.Block(ctx, At(probe))
		if err != nil {
			return 0, err
		}
		if int64(block.Time) < t.Unix() {
			low = probe + 1
		} else {
			high = probe
		}
	}
	return low, nil
}

// callGas bounds a call into a stranger's contract. It has room for a passkey's signature.
const callGas = Quantity(2_000_000)

// ErrReverted means that a contract ran and failed.
var ErrReverted = errors.New("the contract refused")

// Call runs a contract's function on the state after a block, and changes nothing.
func (c *Chain) Call(ctx context.Context, at Tag, contract Address, calldata []byte) ([]byte, error) {
	var answer Data
	err := c.ask(ctx, &answer, "eth_call", map[string]any{"to": contract, "data": Data(calldata), "gas": callGas}, at)
	if refusedWith(err, "revert", "out of gas", "invalid opcode", "invalid jump", "evm error") {
		return nil, fmt.Errorf("%w: %w", ErrReverted, err)
	}
	return answer, err
}

// CallWord is [Chain.Call] for a function that returns one word.
func (c *Chain) CallWord(ctx context.Context, at Tag, contract Address, function string, arguments ...Word) (Word, error) {
	answer, err := c.Call(ctx, at, contract, Calldata(function, arguments...))
	if err != nil {
		return Word{}, err
	}
	words, err := Words(answer, 1)
	if err != nil {
		return Word{}, fmt.Errorf("%s of %s: %w", function, contract, err)
	}
	return words[0], nil
}

// CallText is [Chain.Call] for a function that takes nothing and returns a string.
func (c *Chain) CallText(ctx context.Context, contract Address, function string) (string, error) {
	answer, err := c.Call(ctx, Latest, contract, Calldata(function))
	if err != nil {
		return "", err
	}
	text, err := Text(answer)
	if err != nil {
		return "", fmt.Errorf("%s of %s: %w", function, contract, err)
	}
	return text, nil
}
