package aae

import (
	"context"
	"crypto/rand"
	"errors"
	"math/big"
	"strconv"
	"time"

	"github.com/molt-go/molt/aae/internal/decimal"
	"github.com/molt-go/molt/aae/internal/reservation"
	"github.com/molt-go/molt/aae/internal/statekey"
)

var errUsedUp = errors.New("used up")

// A tariff is what the links of a chain count. It depends on no call.
type tariff struct {
	owner   string
	quotas  []quota
	budgets []linkBudget
}

// A quota is a link's claim, and the denial if it has no place.
type quota struct {
	Claim
	link   int
	denial Decision
	// An hourly claim is made by transactions alone, and lasts an hour from each.
	hourly bool
}

type linkBudget struct {
	Budget
	link int
}

func newTariff(links []Link, principals []string) tariff {
	parties := []string{links[0].validity().Issuer}
	for i := range links {
		parties = append(parties, links[i].validity().HolderBinding)
	}
	t := tariff{owner: statekey.Owner(parties, principals)}
	for i := range links {
		e := links[i].Envelope
		// The issuer is in the key, so that nobody can use up another's envelope
		// by issuing one with its id. The holder is too, so that no two links of
		// a chain share a key.
		key := func(kind string) string { return statekey.Of(kind, parties[i], parties[i+1], links[i].ID) }
		afterEnd := e.end.Add(statekey.Margin)
		if e.terms.Validity.SingleUse {
			claim := Claim{Key: key("single use"), Limit: 1, Expires: afterEnd}
			t.quotas = append(t.quotas, quota{Claim: claim, link: i, denial: Decision{Reason: AlreadyUsed, Rule: memberSingleUse}})
		}
		if i+1 < len(links) {
			claim := Claim{Key: key("sub-agents"), Member: statekey.Of(parties[i+2]), Limit: e.terms.Mandate.Delegation.MaxSubAgents, Expires: afterEnd}
			full := Decision{Reason: DelegationInvalid, Rule: memberSubAgents, Value: strconv.Itoa(claim.Limit)}
			t.quotas = append(t.quotas, quota{Claim: claim, link: i, denial: full})
		}
		if most := e.terms.Constraints.Limits.MaxTransactionsPerHour; most != nil {
			t.quotas = append(t.quotas, quota{Claim: Claim{Key: key("transactions"), Limit: *most}, link: i, denial: e.deny.rate, hourly: true})
		}
		if e.budget.set() {
			budget := Budget{Key: key(statekey.Budget(e.end)), Limit: e.budget.value.Rat(), Expires: afterEnd}
			t.budgets = append(t.budgets, linkBudget{budget, i})
		}
	}
	return t
}

// charge checks that every link has room for a call whose amount is valid. Unless
// it is a dry run, it uses that room up, all or none, and returns any reservation.
func (v *Verifier) charge(ctx context.Context, c *chain, call *Call, dryRun bool) (string, error) {
	now := v.config.Clock()
	bill := Bill{Claims: make([]Claim, 0, len(c.quotas)), Amount: new(big.Rat), Owner: c.owner, DryRun: dryRun}
	amount, transaction := decimal.Parse(string(call.Amount))
	quotas := make([]*quota, 0, len(c.quotas))
	for i := range c.quotas {
		q := &c.quotas[i]
		if q.hourly && !transaction {
			continue
		}
		claim := q.Claim
		claim.Owner = c.owner
		if q.hourly {
			claim.Expires = now.Add(time.Hour)
		}
		quotas, bill.Claims = append(quotas, q), append(bill.Claims, claim)
	}
	if transaction {
		bill.Amount = amount.Rat()
		for _, b := range c.budgets {
			// A child that may widen can have another currency than its ancestors.
			if e := c.links[b.link].Envelope; call.Currency != e.terms.Constraints.Limits.Currency {
				return "", &Denial{Decision: e.deny.currency}
			}
			bill.Budgets = append(bill.Budgets, b.Budget)
		}
	}
	if call.Reserve && !dryRun {
		bill.Reservation, bill.ReservedUntil = rand.Text(), now.Add(reservation.Life)
	}

	before, err := Charge(ctx, v.config.State, now, bill)
	if err != nil {
		return "", deny(Unavailable, err)
	}
	for i, q := range quotas {
		if before.Counts[i] >= q.Limit {
			return "", &Denial{q.denial, atLink(q.link, errUsedUp)}
		}
	}
	for i, b := range bill.Budgets {
		if link := c.budgets[i].link; !b.Covers(before.Spent[i], bill.Amount) {
			return "", &Denial{c.links[link].Envelope.deny.budget, atLink(link, errUsedUp)}
		}
	}
	return bill.Reservation, nil
}

// Settle ends the [Grant.Reservation] of a call that was carried out. amount is
// what it cost in the end, and the rest goes back to every budget of the chain.
// The empty Amount means all that was reserved. Any verifier that shares the State
// can settle, once, within a week. See [ErrNoReservation] and [ErrAboveReservation].
func (v *Verifier) Settle(ctx context.Context, id string, amount Amount) error {
	if v.zero() {
		return errNoVerifier
	}
	return reservation.Settle(ctx, v.config.State, v.config.Clock(), id, string(amount))
}

// Release is [Verifier.Settle] for a call that had no effect, such as a booking that
// failed. It gives back the amount, the transaction of this hour and the single use.
// If you cannot tell whether the call took effect, do not release it.
func (v *Verifier) Release(ctx context.Context, id string) error {
	if v.zero() {
		return errNoVerifier
	}
	return reservation.Release(ctx, v.config.State, v.config.Clock(), id)
}
