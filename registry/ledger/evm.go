package ledger

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"time"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry/internal/eth"
)

const defaultMaxFeePerGas = 100_000_000_000

// EVMConfig sets up an [EVM].
type EVMConfig struct {
	// URL is the node's JSON-RPC address. It is required, and since it often
	// holds a token it never appears in an error.
	URL string
	// Signer signs transactions in this process, so the node needs no account.
	// Nothing else should send from its wallet: a transaction that has waited
	// there for ten blocks is replaced.
	Signer Signer
	// Sender is the wallet to publish from if the node, or a signer in front of
	// it, holds the key. With neither Signer nor Sender, the EVM can only read.
	Sender string
	// ChainID is the chain that the node must be on, such as 8453 for Base. Zero
	// accepts any chain, and is an error with a Signer.
	ChainID uint64
	// Finality says when a transaction is final. With "safe" or "finalized", the
	// node's block of that name must have reached it. With a number such as "12",
	// it must be that many blocks deep, counting its own. Empty means "1".
	Finality string
	// MaxFeePerGas is the ceiling on fees, in wei. While gas costs more, nothing
	// is sent. Zero means 100 gwei.
	MaxFeePerGas uint64
	// PollInterval is how often a sent transaction is looked for in a block.
	// Zero means one second.
	PollInterval time.Duration
	// HTTPClient makes the calls. Nil means a client that waits 30 seconds.
	HTTPClient *http.Client
}

// An EVM is an Ethereum-compatible node, and the wallet that sends through it.
// It publishes and reads chain anchors, each a transaction of no value from the
// wallet to itself. Use the same EVM for stakes, fees and contract wallets. It is
// safe for concurrent use.
type EVM eth.Chain

// NewEVM checks the settings. It does not call the node, which may be down.
func NewEVM(config EVMConfig) (*EVM, error) {
	if u, err := url.Parse(config.URL); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, errors.New("ledger: the node's URL must begin with http:// or https://")
	}
	sender, err := config.sender()
	if err != nil {
		return nil, fmt.Errorf("ledger: the sender: %w", err)
	}
	if config.Signer != nil && config.ChainID == 0 {
		return nil, errors.New("ledger: a signer needs the chain id, or the node could have it sign for any chain")
	}
	finality, err := eth.ParseFinality(config.Finality)
	if err != nil {
		return nil, fmt.Errorf("ledger: %w", err)
	}
	return (*EVM)(eth.New(eth.Config{
		URL:        config.URL,
		HTTPClient: cmp.Or(config.HTTPClient, &http.Client{Timeout: 30 * time.Second, CheckRedirect: netguard.NoRedirects}),
		ChainID:    config.ChainID,
		Finality:   finality,
		Poll:       cmp.Or(max(config.PollInterval, 0), time.Second),
		Sender:     sender,
		Signer:     config.Signer,
		Ceiling:    min(cmp.Or(config.MaxFeePerGas, defaultMaxFeePerGas), math.MaxInt64),
	})), nil
}

// sender returns nil for an EVM that only reads.
func (c EVMConfig) sender() (*eth.Address, error) {
	if c.Signer == nil && c.Sender == "" {
		return nil, nil
	}
	if c.Signer == nil {
		address, err := eth.ParseAddress(c.Sender)
		return &address, err
	}
	address, err := eth.ParseAddress(c.Signer.Address())
	if err != nil || c.Sender == "" {
		return &address, err
	}
	if named, err := eth.ParseAddress(c.Sender); err != nil || named != address {
		return nil, fmt.Errorf("it is not the signer's wallet %s", address)
	}
	return &address, nil
}

func (e *EVM) chain() *eth.Chain { return (*eth.Chain)(e) }

func wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("ledger: %w", err)
}

// Sender returns the wallet that chain anchors are sent from, or "" if there is none.
func (e *EVM) Sender() string {
	if sender := e.chain().Sender(); sender != nil {
		return sender.String()
	}
	return ""
}

// Publish sends calldata, and waits until it is as final as [EVMConfig.Finality]
// demands. It outbids a transaction that is stuck, and sends one again that a
// reorganisation drops. If ctx ends first, the next call with the same calldata
// goes on with the same transaction.
func (e *EVM) Publish(ctx context.Context, calldata []byte) (Receipt, error) {
	mined, err := e.chain().TransactFinal(ctx, e.anchorMessage(calldata))
	if err != nil {
		return Receipt{}, wrap(err)
	}
	return receiptOf(mined), nil
}

// Submit implements [Tracker].
func (e *EVM) Submit(ctx context.Context, calldata, notes []byte, keep func(notes []byte) error) (Receipt, error) {
	var attempt eth.Attempt
	if len(notes) > 0 && json.Unmarshal(notes, &attempt) != nil {
		return Receipt{}, errors.New("ledger: the notes are not those of an earlier Submit")
	}
	mined, err := e.chain().Send(ctx, e.anchorMessage(calldata), attempt, func(next eth.Attempt) error {
		notes, err := json.Marshal(next)
		if err != nil || keep == nil {
			return err
		}
		return keep(notes)
	})
	if err != nil {
		return Receipt{}, wrap(err)
	}
	return receiptOf(mined), nil
}

func (e *EVM) anchorMessage(calldata []byte) eth.Message {
	return eth.Message{To: e.chain().Sender(), Data: calldata}
}

func receiptOf(mined eth.Receipt) Receipt {
	return Receipt{Chain: eth.Name(mined.ChainID), Block: uint64(mined.Block), TxHash: mined.Hash.String()}
}

// Track implements [Tracker]. A receipt of another chain than
// [EVMConfig.ChainID] is [Dropped].
func (e *EVM) Track(ctx context.Context, receipts ...Receipt) ([]Standing, error) {
	chain := e.chain()
	id, err := chain.ID(ctx)
	if err != nil {
		return nil, wrap(err)
	}
	// The heights come first. Read afterwards, they could be those of another fork.
	final, err := chain.Final(ctx)
	if err != nil {
		return nil, wrap(err)
	}
	lasting, err := chain.Lasting(ctx)
	if err != nil {
		return nil, wrap(err)
	}
	standings := make([]Standing, len(receipts))
	for i, receipt := range receipts {
		standings[i], err = e.standing(ctx, id, receipt, final, min(final, lasting))
		if err != nil {
			return nil, err
		}
	}
	return standings, nil
}

func (e *EVM) standing(ctx context.Context, id uint64, receipt Receipt, final, lasting uint64) (Standing, error) {
	hash, err := transactionOn(id, receipt)
	if err != nil && e.chain().PinnedID() == 0 {
		return Standing{}, err // it may be the node that is on the wrong chain
	}
	if err != nil {
		return Standing{receipt, Dropped}, nil //nolint:nilerr // the operator has moved to another chain
	}
	block, err := e.chain().Locate(ctx, hash, receipt.Block)
	switch {
	case errors.Is(err, eth.ErrAbsent):
		return Standing{receipt, Dropped}, nil
	case errors.Is(err, eth.ErrUnsealed):
		return Standing{receipt, Included}, nil
	case err != nil:
		return Standing{}, wrap(err)
	}
	receipt.Block = block
	switch {
	case block <= lasting:
		return Standing{receipt, Lasting}, nil
	case block <= final:
		return Standing{receipt, Final}, nil
	}
	return Standing{receipt, Included}, nil
}

// transactionOn returns the hash in a receipt of the chain id.
func transactionOn(id uint64, receipt Receipt) (eth.Word, error) {
	if receipt.Chain != eth.Name(id) {
		return eth.Word{}, fmt.Errorf("%w: the receipt is for %.80q, and the node is on %s", ErrNotFound, receipt.Chain, eth.Name(id))
	}
	hash, err := eth.ParseWord(receipt.TxHash)
	if err != nil {
		return eth.Word{}, fmt.Errorf("%w: the receipt's hash: %w", ErrNotFound, err)
	}
	return hash, nil
}

// Transaction reads a receipt's transaction from its block, so it also works on a
// node that has pruned its index by hash. [EVM.Track] says whether it is final.
func (e *EVM) Transaction(ctx context.Context, receipt Receipt) (anchor.Transaction, error) {
	id, err := e.chain().ID(ctx)
	if err != nil {
		return anchor.Transaction{}, wrap(err)
	}
	hash, err := transactionOn(id, receipt)
	if err != nil {
		return anchor.Transaction{}, err
	}
	content, err := e.chain().Content(ctx, hash, receipt.Block)
	if errors.Is(err, eth.ErrAbsent) || errors.Is(err, eth.ErrUnsealed) {
		return anchor.Transaction{}, fmt.Errorf("%w in block %d of %s", ErrNotFound, receipt.Block, receipt.Chain)
	}
	if err != nil {
		return anchor.Transaction{}, wrap(err)
	}
	return anchor.Transaction{From: content.From, Input: content.Input}, nil
}

// CheckSignature implements wallet.Contracts: it asks the contract at address
// whether signature is its own over digest (EIP-1271).
func (e *EVM) CheckSignature(ctx context.Context, address string, digest [32]byte, signature []byte) (bool, error) {
	contract, err := eth.ParseAddress(address)
	if err != nil {
		return false, wrap(err)
	}
	if _, err := e.chain().ID(ctx); err != nil {
		return false, wrap(err)
	}
	const signatureOffset = 64
	calldata := append(eth.Calldata("isValidSignature(bytes32,bytes)", digest, eth.Number(signatureOffset)), eth.Tail(signature)...)
	answer, err := e.chain().Call(ctx, eth.Latest, contract, calldata)
	if errors.Is(err, eth.ErrReverted) {
		return false, nil
	}
	// A yes is the function's own selector. The whole answer is compared, or a
	// contract that merely echoes its input would approve of everything.
	var yes eth.Word
	copy(yes[:], calldata[:4])
	return string(answer) == string(yes[:]), wrap(err)
}
