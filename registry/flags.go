package registry

import (
	"cmp"
	"context"
	"errors"

	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/registry/internal/store"
)

func (r *Registry) addFlag(c *call) (any, error) {
	flag, err := flagscore.ParseFlag(c.body)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(checkText("id", flag.ID, maxIDBytes), c.checkPast("flaggedAt", flag.FlaggedAt)); err != nil {
		return nil, err
	}
	return accepted{flag.ID}, r.write(c.ctx, func(w *store.Writer) error {
		return about(addRecord(c.ctx, w, store.Flags, flag.ID, "", c.now, flag), "flag %s", flag.ID)
	})
}

func (r *Registry) addOutcome(c *call) (any, error) {
	outcome, err := flagscore.ParseOutcome(c.body)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(checkText("flagRecordId", outcome.FlagID, maxIDBytes), c.checkPast("resolvedAt", outcome.ResolvedAt)); err != nil {
		return nil, err
	}
	record, err := r.store.Record(c.ctx, store.Flags, outcome.FlagID)
	if err != nil {
		return nil, about(err, "flag %s", outcome.FlagID)
	}
	flag, err := flagscore.ParseFlag(record.Body)
	if err != nil {
		return nil, ownFault{err}
	}
	if flag.MarketID != outcome.MarketID || outcome.ResolvedAt.Before(flag.FlaggedAt) {
		return nil, conflict.errorf("the outcome must name the flag's market, and not be dated before the flag")
	}
	return accepted{flag.ID}, about(r.storeOutcome(c.ctx, outcome), "the outcome of flag %s", flag.ID)
}

func (r *Registry) storeOutcome(ctx context.Context, outcome flagscore.Outcome) error {
	return r.write(ctx, func(w *store.Writer) error {
		return addRecord(ctx, w, store.Outcomes, outcome.FlagID, "", r.now(), outcome)
	})
}

func (r *Registry) flags(c *call) (any, error)    { return r.listRecords(c, store.Flags, "") }
func (r *Registry) outcomes(c *call) (any, error) { return r.listRecords(c, store.Outcomes, "") }

func parseRecords[T any](parse func([]byte) (T, error), records []store.Record, err error) ([]T, error) {
	parsed := make([]T, len(records))
	for i := 0; i < len(records) && err == nil; i++ {
		parsed[i], err = parse(records[i].Body)
	}
	if err != nil {
		return nil, ownFault{err}
	}
	return parsed, nil
}

func (r *Registry) trackRecord(c *call) (any, error) {
	records, err := r.store.Records(c.ctx, store.Flags, "", store.Everything)
	flags, err := parseRecords(flagscore.ParseFlag, records, err)
	if err != nil {
		return nil, err
	}
	records, err = r.store.Records(c.ctx, store.Outcomes, "", store.Everything)
	outcomes, err := parseRecords(flagscore.ParseOutcome, records, err)
	return map[string]any{
		"rolling": flagscore.Rolling(flags, outcomes, c.now.Time), "quarters": flagscore.Quarters(flags, outcomes, c.now.Time),
	}, err
}

// settleFlags is the settlement watcher of §11.4.
func (r *Registry) settleFlags(ctx context.Context) error {
	if r.config.Settlements == nil {
		return nil
	}
	records, err := r.store.OpenFlags(ctx)
	open, err := parseRecords(flagscore.ParseFlag, records, err)
	if err != nil {
		return err
	}
	outcomes, failures := flagscore.Settle(ctx, r.config.Settlements, open, nil, r.now().Time)
	for _, outcome := range outcomes {
		if err := r.storeOutcome(ctx, outcome); !errors.Is(err, store.ErrDuplicate) {
			failures = errors.Join(failures, err)
		}
	}
	return failures
}
