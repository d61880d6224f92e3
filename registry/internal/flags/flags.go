// Package flags keeps market flags and their outcomes (§11).
package flags

import (
	"cmp"
	"context"
	"errors"

	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// Handlers serve the routes for flags and outcomes.
type Handlers struct{ *core.Registry }

// AddFlag serves POST /guard/api/flags.
func (h *Handlers) AddFlag(c *api.Call) (any, error) {
	flag, err := flagscore.ParseFlag(c.Body)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(api.CheckText("id", flag.ID, wire.MaxIDBytes), c.CheckPast("flaggedAt", flag.FlaggedAt)); err != nil {
		return nil, err
	}
	return wire.Accepted{ID: flag.ID}, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		return api.About(core.AddRecord(c.Ctx, w, store.Flags, flag.ID, "", c.Now, flag), "flag %s", flag.ID)
	})
}

// AddOutcome serves POST /guard/api/outcomes.
func (h *Handlers) AddOutcome(c *api.Call) (any, error) {
	outcome, err := flagscore.ParseOutcome(c.Body)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(api.CheckText("flagRecordId", outcome.FlagID, wire.MaxIDBytes), c.CheckPast("resolvedAt", outcome.ResolvedAt)); err != nil {
		return nil, err
	}
	record, err := h.Store.Record(c.Ctx, store.Flags, outcome.FlagID)
	if err != nil {
		return nil, api.About(err, "flag %s", outcome.FlagID)
	}
	flag, err := flagscore.ParseFlag(record.Body)
	if err != nil {
		return nil, api.Fault(err)
	}
	if flag.MarketID != outcome.MarketID || outcome.ResolvedAt.Before(flag.FlaggedAt) {
		return nil, api.Conflict.Errorf("the outcome must name the flag's market, and not be dated before the flag")
	}
	return wire.Accepted{ID: flag.ID}, api.About(h.storeOutcome(c.Ctx, outcome), "the outcome of flag %s", flag.ID)
}

func (h *Handlers) storeOutcome(ctx context.Context, outcome flagscore.Outcome) error {
	return h.Store.Write(ctx, func(w *store.Writer) error {
		return core.AddRecord(ctx, w, store.Outcomes, outcome.FlagID, "", h.Now(), outcome)
	})
}

// Flags serves GET /guard/api/flags.
func (h *Handlers) Flags(c *api.Call) (any, error) { return h.ListRecords(c, store.Flags, "") }

// Outcomes serves GET /guard/api/outcomes.
func (h *Handlers) Outcomes(c *api.Call) (any, error) { return h.ListRecords(c, store.Outcomes, "") }

func parseRecords[T any](parse func([]byte) (T, error), records []store.Record, err error) ([]T, error) {
	parsed := make([]T, len(records))
	for i := 0; i < len(records) && err == nil; i++ {
		parsed[i], err = parse(records[i].Body)
	}
	if err != nil {
		return nil, api.Fault(err)
	}
	return parsed, nil
}

// TrackRecord serves GET /guard/api/flags/track-record.
func (h *Handlers) TrackRecord(c *api.Call) (any, error) {
	records, err := h.Store.Records(c.Ctx, store.Flags, "", store.Everything)
	flags, err := parseRecords(flagscore.ParseFlag, records, err)
	if err != nil {
		return nil, err
	}
	records, err = h.Store.Records(c.Ctx, store.Outcomes, "", store.Everything)
	outcomes, err := parseRecords(flagscore.ParseOutcome, records, err)
	return map[string]any{
		"rolling": flagscore.Rolling(flags, outcomes, c.Now.Time), "quarters": flagscore.Quarters(flags, outcomes, c.Now.Time),
	}, err
}

// Settle is the settlement watcher of §11.4.
func (h *Handlers) Settle(ctx context.Context) error {
	if h.Config.Settlements == nil {
		return nil
	}
	records, err := h.Store.OpenFlags(ctx)
	open, err := parseRecords(flagscore.ParseFlag, records, err)
	if err != nil {
		return err
	}
	outcomes, failures := flagscore.Settle(ctx, h.Config.Settlements, open, nil, h.Now().Time)
	for _, outcome := range outcomes {
		if err := h.storeOutcome(ctx, outcome); !errors.Is(err, store.ErrDuplicate) {
			failures = errors.Join(failures, err)
		}
	}
	return failures
}
