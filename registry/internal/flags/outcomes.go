package flags

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/moltrust/moltgraph"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

const (
	// edgeContext marks the edges of the MoltGraph that come from outcomes.
	edgeContext = "flagscore"
	// A notice's lease outlasts the hook's time, so that two replicas do not give it together.
	noticeTimeout, noticeLease = 30 * time.Second, 2 * time.Minute
)

// AddOutcome serves POST /guard/api/outcomes.
func (h *Handlers) AddOutcome(c *api.Call) (any, error) {
	outcome, err := flagscore.ParseOutcome(c.Body)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(api.CheckText("flagRecordId", outcome.FlagID, wire.MaxIDBytes), c.CheckPast("resolvedAt", outcome.ResolvedAt)); err != nil {
		return nil, err
	}
	flag, err := load(c.Ctx, h.Store.Reader, store.Flags, outcome.FlagID, flagscore.ParseFlag)
	if err != nil {
		return nil, api.About(err, "flag %s", outcome.FlagID)
	}
	if flag.MarketID != outcome.MarketID || outcome.ResolvedAt.Before(flag.FlaggedAt) {
		return nil, api.Conflict.Errorf("the outcome must name the flag's market, and not be dated before the flag")
	}
	return wire.Accepted{ID: flag.ID}, api.About(h.storeOutcome(c.Ctx, flag, outcome), "the outcome of flag %s", flag.ID)
}

// Outcomes serves GET /guard/api/outcomes.
func (h *Handlers) Outcomes(c *api.Call) (any, error) { return h.ListRecords(c, store.Outcomes, "") }

// Settle is the settlement watcher of §11.4. After a round that the source cut short, the
// next begins behind the flag at which it did. So neither a rate limit nor a market
// that makes the source fail keeps the later flags from their turn.
func (h *Handlers) Settle(ctx context.Context) error {
	if h.Config.Settlements == nil {
		return nil
	}
	open, err := h.Store.OpenFlags(ctx)
	if err != nil {
		return err
	}
	first, _ := slices.BinarySearchFunc(open, h.stoppedAt.Load()+1, func(r store.Record, seq int64) int { return cmp.Compare(r.Seq, seq) })
	var failures error
	for _, record := range slices.Concat(open[first:], open[:first]) {
		err := h.settle(ctx, record)
		failures = errors.Join(failures, err)
		if errors.Is(err, flagscore.ErrUnavailable) || ctx.Err() != nil {
			h.stoppedAt.Store(record.Seq)
			break
		}
	}
	return failures
}

func (h *Handlers) settle(ctx context.Context, record store.Record) error {
	flag, err := flagscore.ParseFlag(record.Body)
	if err != nil {
		return err
	}
	outcomes, err := flagscore.Settle(ctx, h.Config.Settlements, []flagscore.Flag{flag}, nil, h.Now().Time)
	if len(outcomes) == 0 {
		return err
	}
	if err := h.storeOutcome(ctx, flag, outcomes[0]); !errors.Is(err, store.ErrDuplicate) {
		return err
	}
	return nil // Another replica was quicker.
}

// storeOutcome stores an outcome together with all that follows from it.
func (h *Handlers) storeOutcome(ctx context.Context, flag flagscore.Flag, outcome flagscore.Outcome) error {
	now := h.Now()
	borneOut := outcome.Verdict == flagscore.Confirmed || outcome.Verdict == flagscore.Partial
	return h.Store.Write(ctx, func(w *store.Writer) error {
		if err := core.AddRecord(ctx, w, store.Outcomes, flag.ID, "", now, outcome); err != nil {
			return err
		}
		if borneOut && h.Config.OnConfirmedFlag != nil {
			if err := w.AddNotice(ctx, flag.ID, now); err != nil {
				return err
			}
		}
		return h.addEdge(ctx, w, flag, outcome)
	})
}

// addEdge notes in the MoltGraph how a detector did for the operator (§9.5), if the
// flag's source is an active agent.
func (h *Handlers) addEdge(ctx context.Context, w *store.Writer, flag flagscore.Flag, outcome flagscore.Outcome) error {
	value, judged := moltgraph.OutcomeOf(string(outcome.Verdict))
	isDID := did.Check(flag.Source) == nil
	if !judged || !isDID || flag.Source == h.Operator.ID {
		return nil
	}
	detector, err := w.Agent(ctx, flag.Source)
	if registered, err := api.Exists(err); !registered || !detector.Active() {
		return err
	}
	// The flag's time tells one detector's flags apart, where many markets resolve at once.
	edge := moltgraph.Edge{From: h.Operator.ID, To: detector.DID, Context: edgeContext, Outcome: value, Source: "outcome", At: flag.FlaggedAt}
	if err := w.AddEdge(ctx, edge, h.Now()); !errors.Is(err, store.ErrDuplicate) {
		return err
	}
	return nil
}

// Notify tells the host of confirmed flags. A notice that fails is due again when its
// lease ends, behind the others.
func (h *Handlers) Notify(ctx context.Context) error {
	if h.Config.OnConfirmedFlag == nil {
		return nil
	}
	for {
		now := h.Now()
		id, err := h.Store.DueNotice(ctx, now)
		if due, err := api.Exists(err); !due {
			return err
		}
		err = h.Store.Write(ctx, func(w *store.Writer) error {
			return w.LeaseNotice(ctx, id, now, store.Time{Time: now.Add(noticeLease)})
		})
		if errors.Is(err, store.ErrNotFound) {
			continue // Another replica was quicker.
		}
		if err == nil {
			err = h.giveNotice(ctx, id)
		}
		if err != nil {
			return fmt.Errorf("flag %.80q: %w", id, err)
		}
	}
}

func (h *Handlers) giveNotice(ctx context.Context, id string) error {
	flag, err := load(ctx, h.Store.Reader, store.Flags, id, flagscore.ParseFlag)
	if err != nil {
		return err
	}
	outcome, err := load(ctx, h.Store.Reader, store.Outcomes, id, flagscore.ParseOutcome)
	if err != nil {
		return err
	}
	limited, cancel := context.WithTimeout(ctx, noticeTimeout)
	defer cancel()
	if err := h.Config.OnConfirmedFlag(limited, flag, outcome); err != nil {
		return err
	}
	// The host has been told, so this is recorded even if the registry is stopping.
	finishing, cancel := context.WithTimeout(context.WithoutCancel(ctx), noticeTimeout)
	defer cancel()
	return h.Store.Write(finishing, func(w *store.Writer) error { return w.DropNotice(finishing, id) })
}
