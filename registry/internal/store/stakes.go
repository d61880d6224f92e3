package store

import "context"

// A Stake is an agent's deposit. It is settled once its keeper has acted on its state.
type Stake struct {
	DID, Reference, Amount, State string
	Settled                       bool
	// Violation is the hash of the record that forfeited it.
	Violation string

	// ExitAt and Gone are what the keeper last said: when the staker can leave,
	// and whether the money has left by another way than State says.
	ExitAt Time
	Gone   bool
	// ChangedAt is when money last moved, and CheckAt when the keeper is next asked.
	ChangedAt, CheckAt Time
}

const (
	stakeColumns = `did, reference, amount, state, settled, violation, exit_at, gone, changed_at, check_at`
	selectStakes = `SELECT ` + stakeColumns + ` FROM registry_stakes WHERE `
)

func (s *Stake) fields() []any {
	return []any{&s.DID, &s.Reference, &s.Amount, &s.State, &s.Settled, &s.Violation, &s.ExitAt, &s.Gone, &s.ChangedAt, &s.CheckAt}
}

// Stake finds an agent's stake.
func (r Reader) Stake(ctx context.Context, did string) (Stake, error) {
	return one[Stake](ctx, r, selectStakes+`did = ?`, did)
}

// UnsettledStakes lists the stakes that wait for their keeper.
func (r Reader) UnsettledStakes(ctx context.Context) ([]Stake, error) {
	return all[Stake](ctx, r, selectStakes+`NOT settled AND NOT gone`)
}

// StakesToCheck lists the stakes that the keeper should be asked about, the longest due first.
func (r Reader) StakesToCheck(ctx context.Context, now Time, limit int) ([]Stake, error) {
	return all[Stake](ctx, r, selectStakes+`check_at <= ? ORDER BY check_at LIMIT ?`, now, limit)
}

// AddStake records a deposit. An agent has one, and a reference serves once.
func (w *Writer) AddStake(ctx context.Context, s Stake) error {
	return w.insert(ctx, "", "registry_stakes ("+stakeColumns+")", s.fields()...)
}

// MoveStake changes the state of an agent's stake, if it has one in state from.
func (w *Writer) MoveStake(ctx context.Context, did, from, to, violation string) error {
	return w.exec(ctx, `UPDATE registry_stakes SET state = ?, settled = FALSE, violation = ? WHERE did = ? AND state = ?`, to, violation, did, from)
}

// UpdateStake stores what a keeper did or said, unless the stake has changed since it was read as old.
func (w *Writer) UpdateStake(ctx context.Context, old, next Stake) error {
	return w.exec(ctx, `UPDATE registry_stakes SET settled = ?, exit_at = ?, gone = ?, changed_at = ?, check_at = ?
		WHERE did = ? AND state = ? AND settled = ?`,
		next.Settled, next.ExitAt, next.Gone, next.ChangedAt, next.CheckAt, old.DID, old.State, old.Settled)
}
