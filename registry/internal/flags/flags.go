// Package flags keeps market flags and their outcomes (§11).
package flags

import (
	"cmp"
	"context"
	"sync/atomic"

	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// Handlers serve the routes for flags and outcomes.
type Handlers struct {
	*core.Registry
	// lastQuarter is the last whose anchor has been seen to, which saves a scan in each round.
	lastQuarter atomic.Pointer[string]
	// stoppedAt is the sequence number of the flag at which the source last became unavailable.
	stoppedAt atomic.Int64
}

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

// Flags serves GET /guard/api/flags.
func (h *Handlers) Flags(c *api.Call) (any, error) { return h.ListRecords(c, store.Flags, "") }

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

// load returns one stored flag or outcome.
func load[T any](ctx context.Context, db store.Reader, kind store.Kind, id string, parse func([]byte) (T, error)) (parsed T, err error) {
	record, err := db.Record(ctx, kind, id)
	if err != nil {
		return parsed, err
	}
	parsed, err = parse(record.Body)
	if err != nil {
		return parsed, api.Fault(err)
	}
	return parsed, nil
}
