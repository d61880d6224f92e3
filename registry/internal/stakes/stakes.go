// Package stakes records agents' deposits, and has their keeper return or take them.
package stakes

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// Handlers serve the routes for stakes.
type Handlers struct{ *core.Registry }

// The states of a stake.
const (
	Held      = "held"
	Returned  = "returned"
	Forfeited = "forfeited"
)

// Add serves POST /identity/stake.
func (h *Handlers) Add(c *api.Call) (any, error) {
	var request struct {
		DID       string `json:"did"`
		Reference string `json:"reference"`
	}
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	if err := cmp.Or(api.CheckDID("did", request.DID), api.RequireText("reference", request.Reference, wire.MaxIDBytes), c.ActsFor(request.DID)); err != nil {
		return nil, err
	}
	if h.Config.Stakes == nil {
		return nil, api.Forbidden.Errorf("this registry takes no stakes")
	}
	amount, err := h.Config.Stakes.Held(c.Ctx, request.DID, request.Reference)
	if errors.Is(err, store.ErrNotFound) {
		return nil, api.NotFound.Errorf("no deposit for %s has that reference", request.DID)
	} else if err = cmp.Or(err, api.RequireText("the keeper's amount", amount, wire.MaxNameBytes)); err != nil {
		return nil, api.Fault(err)
	}
	stake := wire.Stake{DID: request.DID, Reference: request.Reference, Amount: amount, State: Held, Settled: true}
	return stake, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		if _, err := standing.ActiveAgent(c.Ctx, w.Reader, stake.DID); err != nil {
			return err
		}
		return api.About(w.AddStake(c.Ctx, store.Stake(stake)), "this deposit, or of another stake of %s", stake.DID)
	})
}

// Return makes a held stake due if its agent is deactivated and has no
// violation left, as agent or as principal.
func Return(ctx context.Context, w *store.Writer, id string) error {
	agent, err := w.Agent(ctx, id)
	if known, err := api.Exists(err); !known || agent.Active() {
		return err
	}
	if n, err := w.Unresolved(ctx, id); err != nil || n > 0 {
		return err
	}
	return w.MoveStake(ctx, id, Held, Returned)
}

// Settle has the keeper return or take the stakes that are due.
func (h *Handlers) Settle(ctx context.Context) error {
	if h.Config.Stakes == nil {
		return nil
	}
	due, failures := h.Store.UnsettledStakes(ctx)
	for _, stake := range due {
		settle := h.Config.Stakes.Return
		if stake.State == Forfeited {
			settle = h.Config.Stakes.Forfeit
		}
		err := settle(ctx, stake)
		if err == nil {
			err = h.Store.Write(ctx, func(w *store.Writer) error { return w.SettleStake(ctx, stake.DID) })
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", stake.DID, err))
		}
	}
	return failures
}
