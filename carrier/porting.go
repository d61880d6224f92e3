package carrier

import (
	"context"
	"errors"
	"fmt"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// PortOut lets an agent leave with its key and number, to enrol at another carrier.
// Its settings are dropped and its waiting tasks fail. The number is then like any
// other from elsewhere: tasks for it are relayed to where the [Directory] says, and
// it is believed as a caller once its new carrier vouches for it.
//
// The agent can return through [Carrier.EnrollKey], with a new proof. A number that
// was retired or re-issued cannot leave, and gives [ErrRetired].
func (c *Carrier) PortOut(ctx context.Context, number moltnumber.Number) error {
	return c.changeAgent(ctx, number, func(a *agent.Agent) error {
		if err := c.router.Store.Depart(ctx, store.Departure{ID: a.ID, Number: number.String(), Proof: a.Proof}); err != nil {
			return err
		}
		c.router.Withdraw(ctx, a.ID)
		c.logAction(ctx, "port-out", "agent", number)
		return nil
	})
}

// retireDeparted ends a number that has left, as when its key turns out to be stolen.
func (c *Carrier) retireDeparted(ctx context.Context, number moltnumber.Number) error {
	_, err := c.router.Store.Departed(ctx, number.String())
	if errors.Is(err, store.ErrNotFound) {
		return fmt.Errorf("%w: %s", ErrNotFound, number)
	} else if err != nil {
		return err
	}
	err = c.router.Store.RetireAgent(ctx, number.String())
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	c.logAction(ctx, "retire", "agent", number)
	return nil
}

// checkArrival refuses a proof that has verified, if its key must not come here with it.
func (c *Carrier) checkArrival(ctx context.Context, p KeyProof) error {
	if err := c.checkNotWithdrawn(ctx, p.Key); err != nil {
		return err
	}
	// A proof that was used need not stay secret, so it must not fetch back an agent that has left.
	switch left, err := c.router.Store.Departed(ctx, p.Number.String()); {
	case errors.Is(err, store.ErrNotFound):
	case err != nil:
		return err
	case p.IssuedAt <= left.Proof:
		return fmt.Errorf("%w: its number has left since it was made, so make a new one", ErrBadProof)
	}
	return nil
}

// checkNotWithdrawn tries the key in each nation that has a retired number. A key has
// another number in every nation, and only the numbers are kept.
func (c *Carrier) checkNotWithdrawn(ctx context.Context, key moltprotocol.PublicKey) error {
	after := ""
	for {
		next, err := c.router.Store.ListRetired(ctx, after, 1)
		if err != nil || len(next) == 0 {
			return err
		}
		sample, err := moltnumber.Parse(next[0])
		if err != nil {
			return err
		}
		number, err := moltnumber.Derive(sample.Nation(), key.Ed25519())
		if err != nil {
			return err
		}
		switch retired, err := c.router.Store.Retired(ctx, number.String()); {
		case err != nil:
			return err
		case retired:
			return fmt.Errorf("%w: %s, and its key with it", ErrRetired, number)
		}
		after = sample.Nation() + "." // sorts after all of the nation's numbers
	}
}

// importDepartures keeps an older store from bringing back an agent that has left.
func (s *Store) importDepartures(ctx context.Context, from *Store) error {
	for d, err := range store.All(ctx, from.impl.ListDepartures, func(d store.Departure) string { return d.ID }) {
		if err == nil {
			err = s.impl.Depart(ctx, d)
		}
		if err != nil && !errors.Is(err, store.ErrNotFound) && !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
	return nil
}
