package registry

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// A Stake is the registry's record of an agent's deposit (§12.7).
type Stake struct {
	DID string `json:"did"`
	// Reference names the deposit to the [StakeKeeper], as a transaction hash would.
	Reference string `json:"reference"`
	// Amount is in the keeper's words, such as "10 USDC".
	Amount string `json:"amount"`
	// State is "held", then for good "returned" or "forfeited". It is "withdrawn"
	// if a [StakeWatcher] says that the deposit has left by another way.
	State string `json:"state"`
	// Settled is false until the keeper has acted on the state.
	Settled bool `json:"settled"`
	// Violation is the SHA-256 of the record that forfeited it, in hex.
	Violation string `json:"violation_hash,omitempty"`
	// ExitAt is zero, unless the staker has given notice and can withdraw from then on.
	ExitAt time.Time `json:"exit_at,omitzero"`
}

// A StakeKeeper holds the money behind stakes: a contract, an escrow or a ledger
// of the host's. The registry only records what is due. It calls Return or
// Forfeit until one call succeeds, and replicas may each call it, so a repeat
// must do nothing. Any method may fail with ledger.ErrNotFinal to say "not yet".
// Package stake has one.
type StakeKeeper interface {
	// Held returns the amount of a deposit made for did, or [ErrNotFound]. It
	// must know each deposit by one reference only.
	Held(ctx context.Context, did, reference string) (amount string, err error)
	// Return gives a stake back, after a deactivation with no open violation.
	Return(ctx context.Context, stake Stake) error
	// Forfeit takes a stake, after a violation is recorded.
	Forfeit(ctx context.Context, stake Stake) error
}

// A StakeWatcher is a [StakeKeeper] whose deposits can change without the
// registry, as when a staker leaves or a chain reorganises. The registry asks
// about each held stake at least hourly, and repeats a settlement that was undone.
type StakeWatcher interface {
	StakeKeeper
	// Inspect returns the State and ExitAt of a deposit as the keeper sees them
	// now, or [ErrNotFound].
	Inspect(ctx context.Context, reference string) (Stake, error)
}

// AddStake tells the registry of a deposit that was made for an agent, and needs
// the agent's API key. While the deposit is not final, it fails with ledger.ErrNotFinal.
func (c *Client) AddStake(ctx context.Context, id, reference string) (Stake, error) {
	var stake Stake
	if err := c.post(ctx, "/identity/stake", map[string]string{"did": id, "reference": reference}, &stake); err != nil {
		return Stake{}, err
	}
	return stake, nil
}

// newKeeper lets the handlers call the host's keeper.
func newKeeper(host StakeKeeper) core.StakeKeeper {
	if watching, ok := host.(StakeWatcher); ok {
		return watcher{keeper{host}, watching}
	}
	return keeper{host}
}

type keeper struct{ host StakeKeeper }

func (k keeper) Held(ctx context.Context, did, reference string) (string, error) {
	amount, err := k.host.Held(ctx, did, reference)
	return amount, inStoreTerms(err)
}

func (k keeper) Return(ctx context.Context, stake wire.Stake) error {
	return inStoreTerms(k.host.Return(ctx, Stake(stake)))
}

func (k keeper) Forfeit(ctx context.Context, stake wire.Stake) error {
	return inStoreTerms(k.host.Forfeit(ctx, Stake(stake)))
}

type watcher struct {
	keeper
	watching StakeWatcher
}

func (w watcher) Inspect(ctx context.Context, reference string) (wire.Stake, error) {
	stake, err := w.watching.Inspect(ctx, reference)
	return wire.Stake(stake), inStoreTerms(err)
}

func inStoreTerms(err error) error {
	if errors.Is(err, ErrNotFound) {
		return fmt.Errorf("%w: %w", store.ErrNotFound, err)
	}
	return err
}
