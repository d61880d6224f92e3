package aae

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/molt-go/molt/aae/internal/reservation"
)

// A Ledger is a [State] that also counts budgets and keeps reservations. With any
// other State, a verifier denies each call that needs either.
// [github.com/molt-go/molt/aae/aaetest.TestLedger] checks an implementation.
type Ledger interface {
	State

	// Charge returns the balance from before the bill. In the same atomic step it
	// records the whole bill, if that [Bill.Fits] and is no dry run.
	Charge(ctx context.Context, now time.Time, bill Bill) (Balance, error)

	// Settle ends a reservation, and gives each of its budgets back what was
	// reserved beyond amount. Nil keeps all of it. An amount above the reserved one
	// is [ErrAboveReservation], and changes nothing.
	Settle(ctx context.Context, now time.Time, reservation string, amount *big.Rat) error

	// Release ends a reservation. It gives back the whole amount, and the place of
	// each claim that has no Member.
	Release(ctx context.Context, now time.Time, reservation string) error
}

var (
	// ErrNoReservation means that a reservation was never made, has expired, or
	// has been settled or released already.
	ErrNoReservation = errors.New("aae: no such reservation is open")
	// ErrAboveReservation means that a host tried to settle more than it reserved.
	ErrAboveReservation = errors.New("aae: the amount is above the reserved one")
)

// A Bill is all that one call uses up. Its keys are distinct.
type Bill struct {
	Claims []Claim
	// Amount counts against each of Budgets. It is not nil or negative.
	Amount  *big.Rat
	Budgets []Budget
	// Reservation, unless empty, is a new name of at most 64 bytes by which the
	// bill can be settled or released before ReservedUntil. After that it stands.
	Reservation   string
	ReservedUntil time.Time
	// Owner is that of the budgets' totals and the reservation, as in a [Claim].
	Owner string
	// DryRun asks for the balance alone.
	DryRun bool
}

// A Budget bounds the sum of the amounts that are charged under a key.
type Budget struct {
	// Key names the total, in 64 hex digits.
	Key   string
	Limit *big.Rat
	// Expires is when the total may be forgotten. It is the same for each use of Key.
	Expires time.Time
}

// Covers reports whether the budget has room for amount, after spent.
func (b Budget) Covers(spent, amount *big.Rat) bool {
	return new(big.Rat).Add(spent, amount).Cmp(b.Limit) <= 0
}

// A Balance is what was in use before a [Bill].
type Balance struct {
	// Counts holds, for each claim, what [State.Count] returns.
	Counts []int
	// Spent holds the total of each budget.
	Spent []*big.Rat
}

// Fits reports whether every claim has a place and every budget covers the amount.
func (b Bill) Fits(before Balance) bool {
	for i, c := range b.Claims {
		if before.Counts[i] >= c.Limit {
			return false
		}
	}
	for i, budget := range b.Budgets {
		if !budget.Covers(before.Spent[i], b.Amount) {
			return false
		}
	}
	return true
}

// Charge is [Ledger.Charge] for any state, as the verifiers of both envelope forms
// use it. A bill of claims alone goes to Count or Take. Any other is an error
// unless the state is a [Ledger], as is a balance that does not match the bill.
func Charge(ctx context.Context, state State, now time.Time, bill Bill) (before Balance, err error) {
	switch ledger, isLedger := state.(Ledger); {
	case len(bill.Budgets) > 0 || bill.Reservation != "":
		if !isLedger {
			return Balance{}, fmt.Errorf("the state: %w", reservation.ErrNoLedger)
		}
		before, err = ledger.Charge(ctx, now, bill)
	case len(bill.Claims) == 0:
	case bill.DryRun:
		before.Counts, err = state.Count(ctx, now, bill.Claims)
	default:
		before.Counts, err = state.Take(ctx, now, bill.Claims)
	}
	switch {
	case err != nil:
		return Balance{}, fmt.Errorf("the state: %w", err)
	case len(before.Counts) != len(bill.Claims):
		return Balance{}, fmt.Errorf("the state gave %d counts for %d claims", len(before.Counts), len(bill.Claims))
	case len(before.Spent) != len(bill.Budgets) || slices.Contains(before.Spent, nil):
		return Balance{}, errors.New("the state gave no total for a budget")
	}
	return before, nil
}
