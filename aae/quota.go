package aae

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/molt-go/molt/aae/internal/statekey"
)

var errUsedUp = errors.New("used up")

// A quota is a claim, and the denial if it has no place.
type quota struct {
	Claim
	denial Decision
	cause  error
}

// quotas returns what a call costs each link.
func quotas(links []Link, transaction bool, now time.Time) (list []quota) {
	for i := range links {
		e := links[i].Envelope
		// The issuer is in the key, so that nobody can use up another's envelope
		// by issuing one with its id. The holder is too, so that no two links of
		// a chain share a key.
		key := func(kind string) string {
			return statekey.Of(kind, e.terms.Validity.Issuer, e.terms.Validity.HolderBinding, links[i].ID)
		}
		afterEnd, spent := e.end.Add(statekey.Margin), atLink(i, errUsedUp)
		if e.terms.Validity.SingleUse {
			list = append(list, quota{Claim{key("single use"), "", 1, afterEnd}, Decision{Reason: AlreadyUsed, Rule: memberSingleUse}, spent})
		}
		if i+1 < len(links) {
			most, member := e.terms.Mandate.Delegation.MaxSubAgents, statekey.Of(links[i+1].validity().HolderBinding)
			full := Decision{Reason: DelegationInvalid, Rule: memberSubAgents, Value: strconv.Itoa(most)}
			list = append(list, quota{Claim{key("sub-agents"), member, most, afterEnd}, full, spent})
		}
		if most := e.terms.Constraints.Limits.MaxTransactionsPerHour; most != nil && transaction {
			list = append(list, quota{Claim{key("transactions"), "", *most, now.Add(time.Hour)}, e.deny.rate, spent})
		}
	}
	return list
}

// settle checks the quotas of every link, and with take uses them up, all or none.
func (v *Verifier) settle(ctx context.Context, links []Link, transaction, take bool) error {
	now := v.config.Clock()
	return v.claim(ctx, quotas(links, transaction, now), now, take)
}

func (v *Verifier) claim(ctx context.Context, list []quota, now time.Time, take bool) error {
	if len(list) == 0 {
		return nil
	}
	claims := make([]Claim, len(list))
	for i := range list {
		claims[i] = list[i].Claim
	}
	ask := v.config.State.Count
	if take {
		ask = v.config.State.Take
	}
	counts, err := ask(ctx, now, claims)
	if err == nil && len(counts) != len(list) {
		err = fmt.Errorf("gave %d counts for %d claims", len(counts), len(list))
	}
	if err != nil {
		return deny(Unavailable, fmt.Errorf("the state: %w", err))
	}
	for i, q := range list {
		if counts[i] >= q.Limit {
			return &Denial{q.denial, q.cause}
		}
	}
	return nil
}
