package eth

import (
	"context"
	"fmt"
)

// Transact is [Chain.Send] with the attempt kept in memory. If it fails, the next
// call with the same message goes on with the same transaction.
func (c *Chain) Transact(ctx context.Context, m Message) (Receipt, error) {
	receipt, err := c.resume(ctx, m)
	if err == nil {
		c.forget(m)
	}
	return receipt, err
}

// TransactFinal is [Chain.Transact] that waits until the block is final, and
// sends the transaction again if a reorganisation drops it meanwhile.
func (c *Chain) TransactFinal(ctx context.Context, m Message) (Receipt, error) {
	for {
		receipt, err := c.resume(ctx, m)
		if err != nil {
			return Receipt{}, err
		}
		final, err := c.Final(ctx)
		if err != nil {
			return Receipt{}, err
		}
		if final >= uint64(receipt.Block) {
			// The height may be that of a fork which has replaced the block since.
			if _, err := c.position(ctx, receipt.Hash, uint64(receipt.Block)); err == nil {
				c.forget(m)
				return receipt, nil
			}
		}
		if err := c.Pause(ctx); err != nil {
			return Receipt{}, fmt.Errorf("transaction %s is not final yet: %w", receipt.Hash, err)
		}
	}
}

func (c *Chain) resume(ctx context.Context, m Message) (Receipt, error) {
	c.mu.Lock()
	attempt := c.unfinished[m.key()]
	c.mu.Unlock()
	return c.Send(ctx, m, attempt, func(next Attempt) error {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.unfinished[m.key()] = next
		return nil
	})
}

func (c *Chain) forget(m Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.unfinished, m.key())
}

func (m Message) key() Word {
	if m.To == nil {
		return Keccak(m.Data)
	}
	return Keccak(m.To[:], m.Data)
}
