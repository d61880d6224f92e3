// Package stakes records agents' deposits, and has their keeper return or take them.
package stakes

import (
	"cmp"
	"context"
	"errors"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
	"github.com/molt-go/molt/registry/ledger"
)

// Handlers serve the routes for stakes.
type Handlers struct{ *core.Registry }

// The states of a stake. The last is never stored: it is how a stake that is gone is shown.
const (
	held      = "held"
	returned  = "returned"
	forfeited = "forfeited"
	withdrawn = "withdrawn"
)

// Describe returns a stake as clients and keepers see it.
func Describe(s store.Stake) *wire.Stake {
	if s.Gone {
		return &wire.Stake{DID: s.DID, Reference: s.Reference, Amount: s.Amount, State: withdrawn, Settled: true}
	}
	return &wire.Stake{
		DID: s.DID, Reference: s.Reference, Amount: s.Amount, State: s.State, Settled: s.Settled, Violation: s.Violation, ExitAt: s.ExitAt.Time,
	}
}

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
	switch {
	case errors.Is(err, store.ErrNotFound):
		return nil, api.NotFound.Errorf("no deposit for %s has that reference", request.DID)
	case errors.Is(err, ledger.ErrNotFinal):
		return nil, api.NotFinal.Errorf("the deposit is not final on its chain yet; try again later")
	}
	if err := cmp.Or(err, api.RequireText("the keeper's amount", amount, wire.MaxNameBytes)); err != nil {
		return nil, api.Fault(err)
	}
	stake := store.Stake{DID: request.DID, Reference: request.Reference, Amount: amount, State: held, Settled: true, ChangedAt: c.Now}
	return Describe(stake), h.Store.Write(c.Ctx, func(w *store.Writer) error {
		if _, err := standing.ActiveAgent(c.Ctx, w.Reader, stake.DID); err != nil {
			return err
		}
		return api.About(w.AddStake(c.Ctx, stake), "this deposit, or of another stake of %s", stake.DID)
	})
}

// Forfeit makes an agent's stake, if one is held, due to be taken for a violation record.
func Forfeit(ctx context.Context, w *store.Writer, id string, record []byte) error {
	hash, err := anchor.HashJSON(record)
	if err != nil {
		return err
	}
	return w.MoveStake(ctx, id, held, forfeited, hash.String())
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
	return w.MoveStake(ctx, id, held, returned, "")
}
