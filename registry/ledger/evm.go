package ledger

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"time"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry/wallet"
)

// EVMConfig sets up an [EVM].
type EVMConfig struct {
	// URL is the node's JSON-RPC address. It is required, and since it often
	// holds a token it never appears in an error.
	URL string
	// Sender is the wallet to publish from. The node, or a signer in front of
	// it, holds the key. With none, the EVM can only read.
	Sender string
	// ChainID is the chain that the node must be on. Zero takes the node's word.
	ChainID uint64
	// PollInterval is how often a sent transaction is looked for in a block.
	// Zero means one second.
	PollInterval time.Duration
	// HTTPClient makes the calls. Nil means a client that waits 30 seconds.
	HTTPClient *http.Client
}

// An EVM publishes and reads anchors through an Ethereum-compatible node. An
// anchor is a transaction of no value from the sender to itself, and counts as
// published once it is in a block.
type EVM struct {
	node    rpc
	sender  string
	chainID uint64
	poll    time.Duration

	mu sync.Mutex
	// sent remembers transactions that were not yet in a block when Publish
	// gave up, so that a slow chain is not paid twice.
	sent map[string]string
}

// NewEVM checks the settings. It does not call the node, which may be down.
func NewEVM(config EVMConfig) (*EVM, error) {
	if u, err := url.Parse(config.URL); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, errors.New("ledger: the node's URL must begin with http:// or https://")
	}
	e := &EVM{node: rpc{config.URL, config.HTTPClient}, chainID: config.ChainID, poll: config.PollInterval, sent: map[string]string{}}
	if config.Sender != "" {
		var err error
		if e.sender, err = wallet.ParseAddress(wallet.Ethereum, config.Sender); err != nil {
			return nil, fmt.Errorf("ledger: the sender: %w", err)
		}
	}
	if e.poll <= 0 {
		e.poll = time.Second
	}
	if e.node.client == nil {
		e.node.client = &http.Client{Timeout: 30 * time.Second, CheckRedirect: netguard.NoRedirects}
	}
	return e, nil
}

// Sender returns the wallet that anchors are sent from.
func (e *EVM) Sender() string { return e.sender }

func chainName(id quantity) string { return "eip155:" + strconv.FormatUint(uint64(id), 10) }

func (e *EVM) chain(ctx context.Context) (quantity, error) {
	var id quantity
	if err := e.node.call(ctx, &id, "eth_chainId"); err != nil {
		return 0, err
	}
	if e.chainID != 0 && uint64(id) != e.chainID {
		return 0, fmt.Errorf("ledger: the node is on chain %d, not %d", id, e.chainID)
	}
	return id, nil
}

// Publish sends calldata with eth_sendTransaction and waits for its block.
func (e *EVM) Publish(ctx context.Context, calldata []byte) (Receipt, error) {
	if e.sender == "" {
		return Receipt{}, errors.New("ledger: publishing needs EVMConfig.Sender")
	}
	id, err := e.chain(ctx)
	if err != nil {
		return Receipt{}, err
	}
	data := "0x" + hex.EncodeToString(calldata)
	hash, err := e.send(ctx, id, data)
	if err != nil {
		return Receipt{}, err
	}
	for {
		var mined *struct {
			Block  *quantity `json:"blockNumber"`
			Status quantity  `json:"status"`
		}
		if err := e.node.call(ctx, &mined, "eth_getTransactionReceipt", hash); err != nil {
			return Receipt{}, err
		}
		if mined != nil && mined.Block != nil {
			e.mu.Lock()
			delete(e.sent, data)
			e.mu.Unlock()
			if mined.Status != 1 {
				return Receipt{}, fmt.Errorf("ledger: transaction %s failed", hash)
			}
			return Receipt{Chain: chainName(id), Block: uint64(*mined.Block), TxHash: hash}, nil
		}
		select {
		case <-ctx.Done():
			return Receipt{}, fmt.Errorf("ledger: transaction %s is in no block yet: %w", hash, ctx.Err())
		case <-time.After(e.poll):
		}
	}
}

// send returns the hash of a transaction that carries data: the one sent
// earlier if the node still knows it, or else a new one.
func (e *EVM) send(ctx context.Context, id quantity, data string) (string, error) {
	e.mu.Lock()
	hash := e.sent[data]
	e.mu.Unlock()
	if hash != "" {
		var known *struct{}
		if err := e.node.call(ctx, &known, "eth_getTransactionByHash", hash); err != nil || known != nil {
			return hash, err
		}
	}
	tx := map[string]string{"from": e.sender, "to": e.sender, "value": "0x0", "data": data}
	var gas quantity
	if err := e.node.call(ctx, &gas, "eth_estimateGas", tx); err != nil {
		return "", err
	}
	tx["gas"], tx["chainId"] = gas.String(), id.String() // a separate signer fills in neither
	var sent hexData
	if err := e.node.call(ctx, &sent, "eth_sendTransaction", tx); err != nil {
		return "", err
	}
	if len(sent) != 32 {
		return "", errors.New("ledger: eth_sendTransaction: the answer is no transaction hash")
	}
	hash = "0x" + hex.EncodeToString(sent)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.sent[data] = hash
	return hash, nil
}

// Transaction looks a receipt up with eth_getTransactionByHash.
func (e *EVM) Transaction(ctx context.Context, receipt Receipt) (anchor.Transaction, error) {
	id, err := e.chain(ctx)
	if err != nil {
		return anchor.Transaction{}, err
	}
	if receipt.Chain != chainName(id) {
		return anchor.Transaction{}, fmt.Errorf("%w: the receipt is for %q, and the node is on %s", ErrNotFound, receipt.Chain, chainName(id))
	}
	var tx *struct {
		anchor.Transaction
		Block *quantity `json:"blockNumber"`
	}
	if err := e.node.call(ctx, &tx, "eth_getTransactionByHash", receipt.TxHash); err != nil {
		return anchor.Transaction{}, err
	}
	if tx == nil || tx.Block == nil || uint64(*tx.Block) != receipt.Block {
		return anchor.Transaction{}, fmt.Errorf("%w in block %d of %s", ErrNotFound, receipt.Block, receipt.Chain)
	}
	return tx.Transaction, nil
}
