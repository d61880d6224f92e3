package stake

import (
	"context"
	"errors"
	"fmt"
	"math/big"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/internal/eth"
)

// Deposit stakes an amount of whole tokens, such as "10", for an agent. It
// returns the reference for registry.Client.AddStake once the deposit is in a
// block. A wallet stakes once for an agent, so a repeat pays nothing more.
func (c *Contract) Deposit(ctx context.Context, agent, amount string) (reference string, err error) {
	if err := did.Check(agent); err != nil {
		return "", wrap(err)
	}
	known, id, earlier, err := c.ownDeposit(ctx, agent)
	if err != nil {
		return "", wrap(err)
	}
	units, err := eth.ParseAmount(amount, known.token.decimals)
	switch {
	case err != nil:
		return "", wrap(err)
	case earlier.state == held && earlier.amount.Cmp(units) == 0 && earlier.exitAt.IsZero():
		return id.String(), nil
	case earlier.state != none:
		return "", fmt.Errorf("stake: this wallet has already staked %s for the agent, as %s", known.token.format(earlier.amount), id)
	case units.Cmp(known.minimum) < 0:
		return "", fmt.Errorf("stake: the minimum is %s", known.token.format(known.minimum))
	}
	if err := c.approve(ctx, known.token, units); err != nil {
		return "", wrap(err)
	}
	if err := c.transact(ctx, "deposit(bytes32,uint256)", agentWord(agent), eth.Amount(units)); err != nil {
		return "", wrap(err)
	}
	return id.String(), nil
}

// ownDeposit looks up what the wallet in use has staked for an agent.
func (c *Contract) ownDeposit(ctx context.Context, agent string) (*facts, eth.Word, deposit, error) {
	known, err := c.begin(ctx)
	if err != nil {
		return nil, eth.Word{}, deposit{}, err
	}
	if c.chain.Sender() == nil {
		return nil, eth.Word{}, deposit{}, eth.ErrNoSender
	}
	id, err := c.chain.CallWord(ctx, eth.Latest, c.address, "depositId(address,bytes32)", c.chain.Sender().Word(), agentWord(agent))
	if err != nil {
		return nil, eth.Word{}, deposit{}, err
	}
	d, err := c.read(ctx, eth.Latest, id)
	return known, id, d, err
}

// approve lets the contract take units, and no more.
func (c *Contract) approve(ctx context.Context, t token, units *big.Int) error {
	wallet := c.chain.Sender().Word()
	balance, err := c.chain.CallWord(ctx, eth.Latest, t.address, "balanceOf(address)", wallet)
	if err != nil {
		return err
	}
	if balance.Int().Cmp(units) < 0 {
		return fmt.Errorf("the wallet %s has only %s", c.chain.Sender(), t.format(balance.Int()))
	}
	allowed, err := c.chain.CallWord(ctx, eth.Latest, t.address, "allowance(address,address)", wallet, c.address.Word())
	if err != nil || allowed.Int().Cmp(units) >= 0 {
		return err
	}
	_, err = c.chain.Transact(ctx, eth.Message{To: &t.address, Data: eth.Calldata("approve(address,uint256)", c.address.Word(), eth.Amount(units))})
	return err
}

// Exit gets back what this wallet staked for an agent, without the operator. Call
// it once to give notice, and again after the stake's ExitAt to withdraw. Until
// then the operator can still forfeit the stake.
func (c *Contract) Exit(ctx context.Context, agent string) (registry.Stake, error) {
	_, id, d, err := c.ownDeposit(ctx, agent)
	if err == nil {
		err = c.leave(ctx, id, d)
	}
	if err != nil {
		return registry.Stake{}, wrap(err)
	}
	stake, err := c.Inspect(ctx, id.String())
	if err != nil {
		return registry.Stake{}, err
	}
	stake.DID = agent
	return stake, nil
}

func (c *Contract) leave(ctx context.Context, id eth.Word, d deposit) error {
	switch {
	case d.state == none:
		return fmt.Errorf("%w: this wallet has staked nothing for the agent", registry.ErrNotFound)
	case d.state == forfeited:
		return errors.New("the stake was forfeited")
	case d.state != held:
		return nil
	case d.exitAt.IsZero():
		return c.transact(ctx, "requestExit(bytes32)", id)
	}
	head, err := c.chain.Block(ctx, eth.Latest)
	if err != nil || int64(head.Time) < d.exitAt.Unix() {
		return err
	}
	return c.transact(ctx, "withdraw(bytes32)", id)
}
