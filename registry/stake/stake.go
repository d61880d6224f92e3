// Package stake holds agents' stakes in a contract on an Ethereum-compatible
// chain. A stake is a deposit of tokens that an agent loses if the registry's
// operator records a violation against it (MolTrust specification, §12.7). The
// contract is MoltStake.sol. It has no owner, cannot be upgraded, and has not
// been audited.
//
// An operator calls [Deploy] once, and gives the [Contract] from [Open] to
// registry.Config.Stakes. An agent's owner calls [Contract.Deposit], and hands
// its reference to the registry. If the operator vanishes, [Contract.Exit] gets
// the stake back after a delay.
//
// # Crashes and reorganisations
//
// A deposit can leave the contract only once, and the registry asks the contract
// what is left to do, so no crash or second replica pays twice. The registry makes
// a payment again if a reorganisation has undone it.
//
// The registry also asks about each held stake at least once an hour. It then shows
// a staker's notice as exit_at, and a deposit that has gone as "withdrawn".
package stake

import (
	"cmp"
	"context"
	"crypto/sha256"
	_ "embed" // for the contract
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"strings"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/internal/eth"
	"github.com/molt-go/molt/registry/ledger"
)

//go:embed MoltStake.bin
var bytecode string

const day = 24 * time.Hour

// Terms are fixed when a contract is deployed.
type Terms struct {
	// Token is the ERC-20 token's address. Empty means USDC, on Base, Base
	// Sepolia and Ethereum. Its balances must not change by themselves. If it
	// charges a fee on transfers, the contract refuses every deposit.
	Token string
	// Operator is the wallet that may return and forfeit stakes, and must be the
	// registry's. Empty means the wallet that deploys.
	Operator string
	// Treasury is the wallet that gets forfeited stakes. Empty means the operator,
	// so that a thief of that wallet's key could take every stake.
	Treasury string
	// Minimum is the least deposit, in whole tokens. Empty means "10".
	Minimum string
	// ExitDelay is how long a staker waits to leave without the operator, from a day
	// to ten years. Make it longer than you need to judge a violation. Zero means 90 days.
	ExitDelay time.Duration
}

// A Contract is a deployed MoltStake. It is a registry.StakeKeeper if its EVM
// sends from the operator's wallet, and is safe for concurrent use.
type Contract struct {
	chain   *eth.Chain
	address eth.Address
	known   atomic.Pointer[facts]
}

var errNoChain = errors.New("stake: an EVM from ledger.NewEVM is required")

// Open returns the contract at address. It does not call the node, which may be down.
func Open(evm *ledger.EVM, address string) (*Contract, error) {
	if evm == nil {
		return nil, errNoChain
	}
	parsed, err := eth.ParseAddress(address)
	if err != nil {
		return nil, fmt.Errorf("stake: the contract: %w", err)
	}
	return &Contract{chain: (*eth.Chain)(evm), address: parsed}, nil
}

// Deploy creates a contract, and returns once it is in a block.
func Deploy(ctx context.Context, evm *ledger.EVM, terms Terms) (*Contract, error) {
	if evm == nil {
		return nil, errNoChain
	}
	chain := (*eth.Chain)(evm)
	arguments, err := terms.encode(ctx, chain)
	if err != nil {
		return nil, wrap(err)
	}
	code, err := hex.DecodeString(strings.TrimSpace(bytecode))
	if err != nil {
		return nil, wrap(err)
	}
	receipt, err := chain.Transact(ctx, eth.Message{Data: append(code, arguments...)})
	if err != nil {
		return nil, wrap(err)
	}
	return &Contract{chain: chain, address: receipt.Contract}, nil
}

// encode returns the constructor's arguments.
func (t Terms) encode(ctx context.Context, chain *eth.Chain) ([]byte, error) {
	if chain.Sender() == nil {
		return nil, eth.ErrNoSender
	}
	delay := cmp.Or(t.ExitDelay, 90*day)
	if delay < day || delay > 3650*day {
		return nil, errors.New("the exit delay must be from 1 to 3,650 days")
	}
	operator, err := eth.ParseAddress(cmp.Or(t.Operator, chain.Sender().String()))
	if err != nil {
		return nil, fmt.Errorf("the operator: %w", err)
	}
	treasury, err := eth.ParseAddress(cmp.Or(t.Treasury, operator.String()))
	if err != nil {
		return nil, fmt.Errorf("the treasury: %w", err)
	}
	id, err := chain.ID(ctx)
	if err != nil {
		return nil, err
	}
	address, err := eth.USDC(t.Token, id)
	if err != nil {
		return nil, fmt.Errorf("the token: %w", err)
	}
	token, err := readToken(ctx, chain, address)
	if err != nil {
		return nil, err
	}
	minimum, err := eth.ParseAmount(cmp.Or(t.Minimum, "10"), token.decimals)
	if err != nil {
		return nil, fmt.Errorf("the minimum: %w", err)
	}
	if minimum.Sign() == 0 {
		return nil, errors.New("the minimum must be above zero")
	}
	return eth.Join(address.Word(), operator.Word(), treasury.Word(), eth.Amount(minimum), eth.Number(uint64(delay/time.Second))), nil
}

func wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("stake: %w", err)
}

// Address returns the contract's address.
func (c *Contract) Address() string { return c.address.String() }

type token struct {
	address  eth.Address
	symbol   string
	decimals int
}

func readToken(ctx context.Context, chain *eth.Chain, address eth.Address) (token, error) {
	const maxDecimals = 36
	decimals, err := chain.CallWord(ctx, eth.Latest, address, "decimals()")
	if err != nil {
		return token{}, err
	}
	if decimals.Int().Cmp(big.NewInt(maxDecimals)) > 0 {
		return token{}, fmt.Errorf("the token %s has more than %d decimals", address, maxDecimals)
	}
	symbol, err := chain.CallText(ctx, address, "symbol()")
	return token{address, symbol, int(decimals.Int().Int64())}, err
}

func (t token) format(units *big.Int) string {
	return fmt.Sprintf("%s %.32s", eth.FormatAmount(units, t.decimals), t.symbol)
}

// facts are what never changes about a contract.
type facts struct {
	token    token
	operator eth.Address
	minimum  *big.Int
}

// begin checks that the node is on the right chain, and returns the contract's facts.
func (c *Contract) begin(ctx context.Context) (*facts, error) {
	if c == nil || c.chain == nil {
		return nil, errors.New("use a Contract from Open or Deploy")
	}
	if _, err := c.chain.ID(ctx); err != nil {
		return nil, err
	}
	if known := c.known.Load(); known != nil {
		return known, nil
	}
	var words [3]eth.Word
	for i, getter := range []string{"TOKEN()", "OPERATOR()", "MINIMUM()"} {
		var err error
		words[i], err = c.chain.CallWord(ctx, eth.Latest, c.address, getter)
		if err != nil {
			return nil, err
		}
	}
	token, err := readToken(ctx, c.chain, words[0].Address())
	if err != nil {
		return nil, err
	}
	known := &facts{token: token, operator: words[1].Address(), minimum: words[2].Int()}
	c.known.Store(known)
	return known, nil
}

// A state is the contract's State.
type state byte

const (
	none state = iota
	held
	returned
	forfeited
	withdrawn
)

// String returns the registry's word for the state.
func (s state) String() string {
	return [...]string{"absent", "held", "returned", "forfeited", "withdrawn"}[s]
}

// A deposit is the contract's Deposit.
type deposit struct {
	state     state
	exitAt    time.Time
	amount    *big.Int
	agent     eth.Word
	violation eth.Word
}

func agentWord(did string) eth.Word { return sha256.Sum256([]byte(did)) }

// parseReference takes one spelling only, so that a deposit cannot serve under two.
func parseReference(reference string) (eth.Word, error) {
	id, err := eth.ParseWord(reference)
	if err != nil || id.String() != reference {
		return eth.Word{}, fmt.Errorf("%w: a deposit's reference is 0x and 64 lower-case hex digits", registry.ErrNotFound)
	}
	return id, nil
}

func (c *Contract) read(ctx context.Context, at eth.Tag, id eth.Word) (deposit, error) {
	answer, err := c.chain.Call(ctx, at, c.address, eth.Calldata("deposits(bytes32)", id))
	if err != nil || at != eth.Latest && len(answer) == 0 { // the block is older than the contract
		return deposit{}, err
	}
	words, err := eth.Words(answer, 6)
	if err != nil {
		return deposit{}, err
	}
	if words[0].Int().Cmp(big.NewInt(int64(withdrawn))) > 0 {
		return deposit{}, errors.New("the contract gave a state that MoltStake does not have")
	}
	d := deposit{state: state(words[0].Int().Uint64()), amount: words[3].Int(), agent: words[4], violation: words[5]}
	if seconds := words[2].Int().Int64(); seconds != 0 {
		d.exitAt = time.Unix(seconds, 0).UTC()
	}
	return d, nil
}

// readFinal reads a deposit as of the newest block that counts.
func (c *Contract) readFinal(ctx context.Context, id eth.Word) (deposit, error) {
	final, err := c.chain.Final(ctx)
	if err != nil {
		return deposit{}, err
	}
	return c.read(ctx, eth.At(final), id)
}

// transact calls one of the contract's functions, and returns once that is in a block.
func (c *Contract) transact(ctx context.Context, function string, arguments ...eth.Word) error {
	_, err := c.chain.Transact(ctx, eth.Message{To: &c.address, Data: eth.Calldata(function, arguments...)})
	return err
}
