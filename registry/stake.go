package registry

import (
	"context"
	"errors"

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

// A keeper lets the handlers call a [StakeKeeper].
type keeper struct{ host StakeKeeper }

func (k keeper) Held(ctx context.Context, did, reference string) (string, error) {
	amount, err := k.host.Held(ctx, did, reference)
	if errors.Is(err, ErrNotFound) {
		return "", store.ErrNotFound
	}
	return amount, err
}

func (k keeper) Return(ctx context.Context, stake store.Stake) error {
	return k.host.Return(ctx, Stake(stake))
}

func (k keeper) Forfeit(ctx context.Context, stake store.Stake) error {
	return k.host.Forfeit(ctx, Stake(stake))
}
