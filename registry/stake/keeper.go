package stake

import (
	"context"
	"fmt"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/internal/eth"
	"github.com/molt-go/molt/registry/ledger"
)

var _ registry.StakeWatcher = (*Contract)(nil)

// beginAsOperator refuses a contract whose stakes this wallet could never forfeit.
func (c *Contract) beginAsOperator(ctx context.Context) (*facts, error) {
	known, err := c.begin(ctx)
	if err != nil {
		return nil, err
	}
	if sender := c.chain.Sender(); sender == nil || *sender != known.operator {
		return nil, fmt.Errorf("the operator of contract %s is %s, which is not the wallet in use", c.address, known.operator)
	}
	return known, nil
}

// Held implements registry.StakeKeeper. It fails with [ledger.ErrNotFinal] until
// the deposit is final, and with registry.ErrNotFound once its staker has given notice.
func (c *Contract) Held(ctx context.Context, did, reference string) (amount string, err error) {
	known, err := c.beginAsOperator(ctx)
	if err != nil {
		return "", wrap(err)
	}
	id, err := parseReference(reference)
	if err != nil {
		return "", wrap(err)
	}
	newest, err := c.read(ctx, eth.Latest, id)
	if err != nil {
		return "", wrap(err)
	}
	if newest.state != held || newest.agent != agentWord(did) || !newest.exitAt.IsZero() {
		return "", fmt.Errorf("stake: %w: the contract holds no such deposit for this agent", registry.ErrNotFound)
	}
	final, err := c.readFinal(ctx, id)
	if err != nil {
		return "", wrap(err)
	}
	if final.state != held {
		return "", fmt.Errorf("stake: the deposit: %w", ledger.ErrNotFinal)
	}
	return known.token.format(final.amount), nil
}

// Return implements registry.StakeKeeper. It fails with [ledger.ErrNotFinal]
// until the payment is final, and sends nothing while it waits for that.
func (c *Contract) Return(ctx context.Context, stake registry.Stake) error {
	return wrap(c.settle(ctx, stake.Reference, returned, "release(bytes32)"))
}

// Forfeit is like [Contract.Return], but pays the treasury. The contract stores the
// hash in the stake's Violation.
func (c *Contract) Forfeit(ctx context.Context, stake registry.Stake) error {
	violation, err := anchor.ParseHash(stake.Violation)
	if err != nil {
		return fmt.Errorf("stake: a forfeit needs the hash of its violation record: %w", err)
	}
	return wrap(c.settle(ctx, stake.Reference, forfeited, "forfeit(bytes32,bytes32)", eth.Word(violation)))
}

// settle asks the contract what is left to do, and so needs no memory of its own
// to go on after a crash or a reorganisation.
func (c *Contract) settle(ctx context.Context, reference string, end state, function string, more ...eth.Word) error {
	if _, err := c.beginAsOperator(ctx); err != nil {
		return err
	}
	id, err := parseReference(reference)
	if err != nil {
		return err
	}
	newest, err := c.read(ctx, eth.Latest, id)
	if err != nil {
		return err
	}
	if newest.state == held {
		if err := c.transact(ctx, function, append([]eth.Word{id}, more...)...); err != nil {
			return err
		}
	}
	final, err := c.readFinal(ctx, id)
	switch {
	case err != nil:
		return err
	case final.state == end:
		return nil
	case newest.state == held || newest.state == end:
		return ledger.ErrNotFinal
	}
	return fmt.Errorf("%w: the deposit cannot be %s, since it is %s", registry.ErrNotFound, end, newest.state)
}

// Inspect reads a stake as of the newest block, and needs no wallet. It implements
// registry.StakeWatcher.
func (c *Contract) Inspect(ctx context.Context, reference string) (registry.Stake, error) {
	known, err := c.begin(ctx)
	if err != nil {
		return registry.Stake{}, wrap(err)
	}
	id, err := parseReference(reference)
	if err != nil {
		return registry.Stake{}, wrap(err)
	}
	d, err := c.read(ctx, eth.Latest, id)
	if err == nil && d.state == none {
		err = fmt.Errorf("%w: the contract knows no such deposit", registry.ErrNotFound)
	}
	if err != nil {
		return registry.Stake{}, wrap(err)
	}
	stake := registry.Stake{Reference: reference, Amount: known.token.format(d.amount), State: d.state.String(), Settled: true, ExitAt: d.exitAt}
	if d.state == forfeited {
		stake.Violation = anchor.Hash(d.violation).String()
	}
	return stake, nil
}
