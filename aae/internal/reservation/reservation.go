// Package reservation ends the reservations of both envelope forms.
package reservation

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"time"

	"github.com/molt-go/molt/aae/internal/decimal"
	"github.com/molt-go/molt/moltrust"
)

// Life is how long a reservation can be settled or released.
const Life = 7 * 24 * time.Hour

// ErrNoLedger means that a state can count places only.
var ErrNoLedger = errors.New("it is no aae.Ledger, so it cannot count a budget or keep a reservation")

// ledger is the part of aae.Ledger that this package needs.
type ledger interface {
	Settle(ctx context.Context, now time.Time, reservation string, amount *big.Rat) error
	Release(ctx context.Context, now time.Time, reservation string) error
}

// Settle ends a reservation at a decimal amount, or in full if that is empty.
func Settle(ctx context.Context, state any, now time.Time, id, amount string) error {
	var final *big.Rat
	if amount != "" {
		n, ok := decimal.Parse(amount)
		if !ok {
			return fmt.Errorf("aae: %w: the amount must be a non-negative decimal such as 499.99", moltrust.ErrMalformed)
		}
		final = n.Rat()
	}
	l, ok := state.(ledger)
	if !ok {
		return fmt.Errorf("aae: the state: %w", ErrNoLedger)
	}
	return l.Settle(ctx, now, id, final)
}

// Release ends a reservation at no cost.
func Release(ctx context.Context, state any, now time.Time, id string) error {
	l, ok := state.(ledger)
	if !ok {
		return fmt.Errorf("aae: the state: %w", ErrNoLedger)
	}
	return l.Release(ctx, now, id)
}
