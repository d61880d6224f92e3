package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/molt-go/molt/registry/internal/store"
)

// A Stake is the registry's record of an agent's deposit (§12.7).
type Stake struct {
	DID string `json:"did"`
	// Reference names the deposit to the [StakeKeeper], as a transaction hash would.
	Reference string `json:"reference"`
	// Amount is in the keeper's words, such as "10 USDC".
	Amount string `json:"amount"`
	// State is "held", then for good "returned" or "forfeited".
	State string `json:"state"`
	// Settled is false until the keeper has acted on the state.
	Settled bool `json:"settled"`
}

const (
	stakeHeld      = "held"
	stakeReturned  = "returned"
	stakeForfeited = "forfeited"
)

// A StakeKeeper holds the money behind stakes: a contract, an escrow or a ledger
// of the host's. The registry only records what is due. It calls Return or
// Forfeit until one call succeeds, and replicas may each call it, so a repeat
// must do nothing.
type StakeKeeper interface {
	// Held returns the amount of a deposit made for did, or [ErrNotFound]. It
	// must know each deposit by one reference only.
	Held(ctx context.Context, did, reference string) (amount string, err error)
	// Return gives a stake back, after a deactivation with no open violation.
	Return(ctx context.Context, stake Stake) error
	// Forfeit takes a stake, after a violation is recorded.
	Forfeit(ctx context.Context, stake Stake) error
}

func (r *Registry) addStake(c *call) (any, error) {
	var request struct {
		DID       string `json:"did"`
		Reference string `json:"reference"`
	}
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	if err := cmp.Or(checkDID("did", request.DID), requireText("reference", request.Reference, maxIDBytes), c.actsFor(request.DID)); err != nil {
		return nil, err
	}
	if r.config.Stakes == nil {
		return nil, forbidden.errorf("this registry takes no stakes")
	}
	amount, err := r.config.Stakes.Held(c.ctx, request.DID, request.Reference)
	if errors.Is(err, ErrNotFound) {
		return nil, notFound.errorf("no deposit for %s has that reference", request.DID)
	} else if err = cmp.Or(err, requireText("the keeper's amount", amount, maxNameBytes)); err != nil {
		return nil, ownFault{err}
	}
	stake := Stake{DID: request.DID, Reference: request.Reference, Amount: amount, State: stakeHeld, Settled: true}
	return stake, r.write(c.ctx, func(w *store.Writer) error {
		if _, err := activeAgent(c.ctx, w.Reader, stake.DID); err != nil {
			return err
		}
		return about(w.AddStake(c.ctx, store.Stake(stake)), "this deposit, or of another stake of %s", stake.DID)
	})
}

// returnStake makes a held stake due if its agent is deactivated and has no
// violation left, as agent or as principal.
func returnStake(ctx context.Context, w *store.Writer, id string) error {
	agent, err := w.Agent(ctx, id)
	if known, err := exists(err); !known || agent.Active() {
		return err
	}
	if n, err := w.Unresolved(ctx, id); err != nil || n > 0 {
		return err
	}
	return w.MoveStake(ctx, id, stakeHeld, stakeReturned)
}

func (r *Registry) settleStakes(ctx context.Context) error {
	if r.config.Stakes == nil {
		return nil
	}
	due, failures := r.store.UnsettledStakes(ctx)
	for _, stake := range due {
		settle := r.config.Stakes.Return
		if stake.State == stakeForfeited {
			settle = r.config.Stakes.Forfeit
		}
		err := settle(ctx, Stake(stake))
		if err == nil {
			err = r.write(ctx, func(w *store.Writer) error { return w.SettleStake(ctx, stake.DID) })
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", stake.DID, err))
		}
	}
	return failures
}
