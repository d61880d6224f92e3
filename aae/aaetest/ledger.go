package aaetest

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/aae"
)

// TestLedger returns the first way in which ledger breaks what [aae.Ledger] adds to
// the contract of [TestState], or nil. It too uses random keys and a clock that runs
// up to three hours ahead.
func TestLedger(ctx context.Context, ledger aae.Ledger) error {
	b := &books{ctx: ctx, ledger: ledger, now: time.Now().Truncate(time.Second), salt: rand.Text()}
	b.budgets()
	b.reservations()
	b.races()
	b.expiry()
	return b.err
}

// books runs steps on a ledger, and keeps the first failure.
type books struct {
	ctx    context.Context //nolint:containedctx // it lives for one call of TestLedger
	ledger aae.Ledger
	now    time.Time
	salt   string
	err    error
}

func (b *books) name(s string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(b.salt+s))) }

func rat(text string) *big.Rat {
	r, _ := new(big.Rat).SetString(text) // the steps hold valid numbers
	return r
}

func (b *books) budget(key, limit string) aae.Budget {
	return aae.Budget{Key: b.name(key), Limit: rat(limit), Expires: b.now.Add(2 * time.Hour)}
}

func (b *books) claim(key string, limit int) aae.Claim {
	return aae.Claim{Key: b.name(key), Limit: limit, Expires: b.now.Add(2 * time.Hour), Owner: b.salt + "/sub"}
}

func (b *books) bill(amount string, budgets []aae.Budget, claims ...aae.Claim) aae.Bill {
	return aae.Bill{Claims: claims, Amount: rat(amount), Budgets: budgets, Owner: b.salt + "/sub"}
}

func (b *books) reserve(bill aae.Bill, name string) aae.Bill {
	bill.Reservation, bill.ReservedUntil = b.name(name), b.now.Add(time.Hour)
	return bill
}

func dry(bill aae.Bill) aae.Bill {
	bill.DryRun = true
	return bill
}

// charge expects the balance from before a bill: its totals, and then its counts.
func (b *books) charge(rule string, bill aae.Bill, want ...string) {
	before, err := b.ledger.Charge(b.ctx, b.now, bill)
	got := slices.Clone(before.Spent)
	for _, count := range before.Counts {
		got = append(got, big.NewRat(int64(count), 1))
	}
	if err == nil && !slices.EqualFunc(got, want, func(r *big.Rat, text string) bool { return r != nil && r.Cmp(rat(text)) == 0 }) {
		err = fmt.Errorf("got totals and counts %v, want %v", got, want)
	}
	b.expect(rule, err, nil)
}

func (b *books) expect(rule string, got, want error) {
	switch {
	case b.err != nil || errors.Is(got, want):
	case got == nil:
		b.err = fmt.Errorf("aaetest: %s: there was no error, want %q", rule, want.Error())
	default:
		b.err = fmt.Errorf("aaetest: %s: %w", rule, got)
	}
}

func (b *books) settle(name string, amount *big.Rat) error {
	return b.ledger.Settle(b.ctx, b.now, b.name(name), amount)
}

func (b *books) release(name string) error { return b.ledger.Release(b.ctx, b.now, b.name(name)) }

func (b *books) budgets() {
	const tiny = "0.000000000000000000000000000001"
	both, once := []aae.Budget{b.budget("root", "1"), b.budget("child", "0.3")}, b.claim("once", 1)
	b.charge("a new budget is empty", dry(b.bill("0.1", both, once)), "0", "0", "0")
	b.charge("a dry run records nothing", b.bill("0.1", both), "0", "0")
	b.charge("an amount counts against every budget", b.bill("0.3", both, once), "0.1", "0.1", "0")
	b.charge("a bill beyond one budget records nothing", b.bill("0.2", both, once), "0.1", "0.1", "0")
	b.charge("a budget can be spent to its very end", b.bill(tiny, both), "0.3", "0.3")
	b.charge("sums are exact", b.bill("0.1", both[:1], once), "0.3", "1")
	b.charge("a bill whose claim has no place records nothing", dry(b.bill("0", both)), "0.3", "0.3")
}

func (b *books) reservations() {
	seat := b.claim("seats", 1)
	seat.Member = b.name("member")
	both := []aae.Budget{b.budget("outer", "100"), b.budget("inner", "80")}
	bill, look := b.bill("60", both, b.claim("rate", 5), seat), dry(b.bill("0", both, b.claim("rate", 5), b.claim("seats", 1)))

	b.charge("a reservation is charged", b.reserve(bill, "first"), "0", "0", "0", "0")
	b.charge("a reservation counts in full", b.reserve(bill, "refused"), "60", "60", "1", "0")
	b.expect("a refused bill reserves nothing", b.release("refused"), aae.ErrNoReservation)
	b.expect("a reservation can be released", b.release("first"), nil)
	b.charge("Release gives back all but a member's place", look, "0", "0", "0", "1")
	b.expect("a reservation is released once", b.release("first"), aae.ErrNoReservation)

	b.charge("a reservation is charged", b.reserve(bill, "second"), "0", "0", "0", "0")
	b.expect("no more is settled than was reserved", b.settle("second", rat("60.01")), aae.ErrAboveReservation)
	b.expect("a refused Settle leaves the reservation open", b.settle("second", rat("12.5")), nil)
	b.charge("Settle gives back the rest, and no place", look, "12.5", "12.5", "1", "1")
	b.expect("a reservation is settled once", b.settle("second", rat("0")), aae.ErrNoReservation)
	b.expect("a settled reservation cannot be released", b.release("second"), aae.ErrNoReservation)

	b.charge("a reservation is charged", b.reserve(bill, "third"), "12.5", "12.5", "1", "0")
	b.expect("nil settles in full", b.settle("third", nil), nil)
	b.charge("nil settles in full", look, "72.5", "72.5", "2", "1")

	b.charge("a reservation needs no claim or budget", b.reserve(b.bill("1", nil), "bare"))
	b.expect("a reservation needs no claim or budget", b.release("bare"), nil)
}

// hundred makes 100 concurrent calls, and expects that so many succeed.
func (b *books) hundred(rule string, want int32, call func(i int) (bool, error)) {
	var (
		wg   sync.WaitGroup
		won  atomic.Int32
		errs [100]error
	)
	for i := range errs {
		wg.Go(func() {
			var ok bool
			if ok, errs[i] = call(i); ok {
				won.Add(1)
			}
		})
	}
	wg.Wait()
	err := errors.Join(errs[:]...)
	if err == nil && won.Load() != want {
		err = fmt.Errorf("%d of 100 concurrent calls succeeded, want %d", won.Load(), want)
	}
	b.expect(rule, err, nil)
}

func (b *books) races() {
	tight, loose := b.budget("tight", "50"), b.budget("loose", "500")
	both := []aae.Budget{tight, loose}
	b.charge("a reservation is charged", b.reserve(b.bill("1", both), "raced"), "0", "0")
	b.hundred("Charge is atomic", 7, func(i int) (bool, error) {
		bill := b.bill("7", [][]aae.Budget{both, {loose, tight}}[i%2])
		before, err := aae.Charge(b.ctx, b.ledger, b.now, bill)
		return err == nil && bill.Fits(before), err
	})
	b.hundred("a reservation ends once", 1, func(int) (bool, error) {
		err := b.release("raced")
		if errors.Is(err, aae.ErrNoReservation) {
			return false, nil
		}
		return err == nil, err
	})
	b.charge("concurrent calls add up", dry(b.bill("0", both)), "49", "49")
}

func (b *books) expiry() {
	budget := []aae.Budget{b.budget("lasting", "10")}
	b.charge("a reservation is charged", b.reserve(b.bill("4", budget), "forgotten"), "0")
	outliving := b.reserve(b.bill("1", budget, b.claim("brief", 1)), "outliving")
	outliving.ReservedUntil = b.now.Add(4 * time.Hour)
	b.charge("a reservation is charged", outliving, "4", "0")
	b.now = b.now.Add(time.Hour)
	b.expect("a reservation expires", b.release("forgotten"), aae.ErrNoReservation)
	b.charge("an expired reservation stands in full", dry(b.bill("0", budget)), "5")
	b.now = b.now.Add(2 * time.Hour)
	b.expect("a reservation can outlive its budget and places", b.release("outliving"), nil)
}
