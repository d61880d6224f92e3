package eth

import (
	"context"
	"errors"
	"fmt"
	"math/big"
)

// GweiDecimals is the number of decimals that turn gwei into wei.
const GweiDecimals = 9

func gwei(wei uint64) string {
	return FormatAmount(new(big.Int).SetUint64(wei), GweiDecimals) + " gwei"
}

var errCeiling = errors.New("gas costs more than the ceiling")

// marketFees returns what gets a transaction into the next blocks, within the ceiling.
func (c *Chain) marketFees(ctx context.Context, head Block) (Fees, error) {
	floor, tip, err := c.gasPrice(ctx, head)
	if err != nil {
		return Fees{}, err
	}
	ceiling := c.config.Ceiling
	if floor > ceiling {
		return Fees{}, fmt.Errorf("%w: %s is above %s", errCeiling, gwei(floor), gwei(ceiling))
	}
	if head.BaseFee == nil {
		return Fees{Tip: floor, Max: floor}, nil
	}
	// Twice the base fee outlasts some blocks of rising prices. What is not needed is not charged.
	most := min(min(2*floor, ceiling)+tip, ceiling)
	return Fees{Tip: min(tip, most), Max: most}, nil
}

// gasPrice returns the least that a block takes, and the tip that the node suggests.
func (c *Chain) gasPrice(ctx context.Context, head Block) (floor, tip uint64, err error) {
	if head.BaseFee == nil {
		floor, err = c.number(ctx, "eth_gasPrice")
		return floor, 0, err
	}
	floor = uint64(*head.BaseFee)
	tip, err = c.number(ctx, "eth_maxPriorityFeePerGas")
	if !refused(err) {
		return floor, tip, err
	}
	price, err := c.number(ctx, "eth_gasPrice")
	return floor, price - min(floor, price), err
}

// outbid returns fees that replace a transaction which offered old. Nodes demand
// a tenth more of both numbers, so it fails if the ceiling leaves less room.
func outbid(old, market Fees, ceiling uint64) (Fees, bool) {
	raise := func(fee, part uint64) uint64 { return fee + fee/part + 1 }
	most := min(max(market.Max, raise(old.Max, 4)), ceiling)
	next := Fees{Tip: min(max(market.Tip, raise(old.Tip, 4)), most), Max: most}
	return next, next.Max >= raise(old.Max, 10) && next.Tip >= raise(old.Tip, 10)
}
