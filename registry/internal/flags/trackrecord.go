package flags

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/store"
)

const flagScoreEvent = "FlagScore"

// A trackRecord is FlagScore as it stood at one moment (§11.3).
type trackRecord struct {
	Rolling  flagscore.Tally   `json:"rolling"`
	Quarters []flagscore.Tally `json:"quarters"`
}

// A flagScoreRecord is the track record at the end of a quarter, as it is anchored. It
// holds the earlier quarters too, whose open flags may have been settled since.
type flagScoreRecord struct {
	Type     string `json:"type"`
	ID       string `json:"id"`
	Registry string `json:"registry"`
	trackRecord
}

func (h *Handlers) trackRecordAt(ctx context.Context, at time.Time) (trackRecord, error) {
	records, err := h.Store.Records(ctx, store.Flags, "", store.Everything)
	flags, err := parseRecords(flagscore.ParseFlag, records, err)
	if err != nil {
		return trackRecord{}, err
	}
	records, err = h.Store.Records(ctx, store.Outcomes, "", store.Everything)
	outcomes, err := parseRecords(flagscore.ParseOutcome, records, err)
	return trackRecord{flagscore.Rolling(flags, outcomes, at), flagscore.Quarters(flags, outcomes, at)}, err
}

// TrackRecord serves GET /guard/api/flags/track-record.
func (h *Handlers) TrackRecord(c *api.Call) (any, error) { return h.trackRecordAt(c.Ctx, c.Now.Time) }

// AnchorFlagScore queues the anchor of the quarter that ended last, if it has none and a
// flag had been raised by then.
func (h *Handlers) AnchorFlagScore(ctx context.Context) error {
	if !h.Config.AnchorFlagScore {
		return nil
	}
	year, month, _ := h.Now().Date()
	end := time.Date(year, month-(month-1)%3, 1, 0, 0, 0, 0, time.UTC).Add(-time.Microsecond)
	id := fmt.Sprintf("flagscore:%d-Q%d", end.Year(), end.Month()/3)
	if done := h.lastQuarter.Load(); done != nil && *done == id {
		return nil
	}
	if err := h.queueQuarter(ctx, id, end); err != nil {
		return err
	}
	h.lastQuarter.Store(&id)
	return nil
}

func (h *Handlers) queueQuarter(ctx context.Context, id string, end time.Time) error {
	record, err := h.trackRecordAt(ctx, end)
	if err != nil || len(record.Quarters) == 0 {
		return err
	}
	artifact, err := json.Marshal(flagScoreRecord{"FlagScoreRecord", id, h.Operator.ID, record})
	if err != nil {
		return err
	}
	digest, err := anchor.HashJSON(artifact)
	if err != nil {
		return err
	}
	err = h.Store.Write(ctx, func(w *store.Writer) error {
		return w.AddLeaf(ctx, store.Leaf{ID: id, Event: flagScoreEvent, Digest: digest[:], Artifact: artifact})
	})
	if errors.Is(err, store.ErrDuplicate) {
		return nil // Another replica, or this one before a restart, has queued it.
	}
	return err
}
