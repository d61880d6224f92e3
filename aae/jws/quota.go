package jws

import (
	"context"
	"fmt"
	"math/big"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/internal/decimal"
	"github.com/molt-go/molt/aae/internal/reservation"
	"github.com/molt-go/molt/aae/internal/statekey"
)

// A quota is a constraint that needs a place in the state.
type quota struct {
	of           *token
	step         int
	kind, reason string
	limit        int
	expires      func(now time.Time) time.Time
}

// A budget is an envelope whose total an action counts against.
type budget struct {
	of   *token
	step int
}

func (t *trial) singleUse(of *token, step int) {
	if of.SingleUse {
		t.quotas = append(t.quotas, quota{of, step, "single_use", "single_use_already_consumed", 1, func(time.Time) time.Time { return of.afterEnd() }})
	}
}

// lastExpiry is the latest time that every store can hold.
var lastExpiry = time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC)

// afterEnd is when what an envelope has used up may be forgotten.
func (t *token) afterEnd() time.Time {
	if end := t.NotAfter.Add(statekey.Margin); end.Before(lastExpiry) {
		return end
	}
	return lastExpiry
}

// key holds the issuer, so that nobody can use up another's envelope by issuing one with its id.
func (t *token) key(kind string) string { return statekey.Of("jws "+kind, t.Issuer, t.ID) }

// owner names whose share of the state the trial takes up.
func (t *trial) owner() string {
	parties := []string{t.chain[0].Issuer}
	for _, link := range t.chain {
		parties = append(parties, link.Subject)
	}
	return statekey.Owner(parties, t.config.Principals)
}

func (t *trial) bill(a *Action, now time.Time, dryRun bool) aae.Bill {
	bill := aae.Bill{Amount: number(a.Value).Rat(), Owner: t.owner(), DryRun: dryRun}
	for _, q := range t.quotas {
		bill.Claims = append(bill.Claims, aae.Claim{Key: q.of.key(q.kind), Limit: q.limit, Expires: q.expires(now), Owner: bill.Owner})
	}
	for _, b := range t.budgets {
		bill.Budgets = append(bill.Budgets, aae.Budget{
			Key: b.of.key(statekey.Budget(b.of.NotAfter)), Limit: number(b.of.Constraints.Budget.Value).Rat(), Expires: b.of.afterEnd(),
		})
	}
	if !dryRun {
		bill.Reservation, bill.ReservedUntil = t.reservation, now.Add(reservation.Life)
	}
	return bill
}

// charge checks the quotas and budgets so far. Unless it is a dry run it uses them
// up, all or none, and notes each.
func (t *trial) charge(ctx context.Context, a *Action, dryRun bool) error {
	now := t.config.Clock()
	bill := t.bill(a, now, dryRun)
	before, err := aae.Charge(ctx, t.config.State, now, bill)
	if err != nil {
		return fmt.Errorf("jws: %w", err)
	}
	for i, q := range t.quotas {
		if before.Counts[i] >= q.limit {
			return t.note(q.step, q.kind, q.limit, before.Counts[i], q.reason)
		}
		if !dryRun {
			_ = t.note(q.step, q.kind, q.limit, before.Counts[i], "") // no reason, no error
		}
	}
	for i, b := range t.budgets {
		limit, total := number(b.of.Constraints.Budget.Value), decimal.FromRat(new(big.Rat).Add(before.Spent[i], bill.Amount))
		if !bill.Budgets[i].Covers(before.Spent[i], bill.Amount) {
			return t.note(b.step, typeBudget, limit, total, overBudget)
		}
		if !dryRun {
			_ = t.note(b.step, typeBudget, limit, total, "") // no reason, no error
		}
	}
	return nil
}

// once reports whether key is new, and remembers it.
func (t *trial) once(ctx context.Context, key string, until time.Time) (bool, error) {
	claim := aae.Claim{Key: key, Limit: 1, Expires: until, Owner: t.owner()}
	before, err := aae.Charge(ctx, t.config.State, t.config.Clock(), aae.Bill{Claims: []aae.Claim{claim}})
	if err != nil {
		return false, fmt.Errorf("jws: %w", err)
	}
	return before.Counts[0] == 0, nil
}

// Settle ends a [Grant.Reservation], as [aae.Verifier.Settle] does.
func (v *Verifier) Settle(ctx context.Context, id string, value aae.Amount) error {
	if v.zero() {
		return errNoVerifier
	}
	return reservation.Settle(ctx, v.config.State, v.config.Clock(), id, string(value))
}

// Release gives back what an action that had no effect used up, as [aae.Verifier.Release] does.
func (v *Verifier) Release(ctx context.Context, id string) error {
	if v.zero() {
		return errNoVerifier
	}
	return reservation.Release(ctx, v.config.State, v.config.Clock(), id)
}
