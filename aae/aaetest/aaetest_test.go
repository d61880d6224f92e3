package aaetest_test

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/aaetest"
)

func Example() {
	fmt.Println(aaetest.TestState(context.Background(), new(aae.MemoryState)))
	// Output: <nil>
}

// faulty spoils each claim before it takes it.
type faulty struct {
	aae.MemoryState
	spoil func(*aae.Claim) error
}

func (f *faulty) Take(ctx context.Context, now time.Time, claims []aae.Claim) ([]int, error) {
	claims = slices.Clone(claims)
	for i := range claims {
		if err := f.spoil(&claims[i]); err != nil {
			return nil, err
		}
	}
	return f.MemoryState.Take(ctx, now, claims)
}

func TestFaultsAreFound(t *testing.T) {
	for want, spoil := range map[string]func(*aae.Claim) error{
		"Take is atomic":         func(c *aae.Claim) error { c.Limit++; return nil },
		"compete with itself":    func(c *aae.Claim) error { c.Member = ""; return nil },
		"free when it expires":   func(c *aae.Claim) error { c.Expires = c.Expires.Add(time.Second); return nil },
		"concurrent calls: down": func(*aae.Claim) error { return errors.New("down") },
		"0 has no place: zero":   func(c *aae.Claim) error { return map[int]error{0: errors.New("zero")}[c.Limit] },
	} {
		assert.ErrorContains(t, aaetest.TestState(t.Context(), &faulty{spoil: spoil}), want)
	}
}

// faultyLedger spoils each bill before it charges it.
type faultyLedger struct {
	aae.MemoryState
	spoil func(*aae.Bill)
}

func (f *faultyLedger) Charge(ctx context.Context, now time.Time, bill aae.Bill) (aae.Balance, error) {
	f.spoil(&bill)
	return f.MemoryState.Charge(ctx, now, bill)
}

func TestFaultsOfALedgerAreFound(t *testing.T) {
	for want, spoil := range map[string]func(*aae.Bill){
		"a dry run records nothing":     func(b *aae.Bill) { b.DryRun = false },
		"a new budget is empty":         func(b *aae.Bill) { b.Budgets = nil },
		"a reservation can be released": func(b *aae.Bill) { b.Reservation = "" },
		"a reservation expires":         func(b *aae.Bill) { b.ReservedUntil = b.ReservedUntil.Add(time.Second) },
		"got totals": func(b *aae.Bill) {
			rounded, _ := b.Amount.Float64()
			b.Amount = new(big.Rat).SetFloat64(rounded)
		},
	} {
		assert.ErrorContains(t, aaetest.TestLedger(t.Context(), &faultyLedger{spoil: spoil}), want)
	}
}
