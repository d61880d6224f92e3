package flagscore

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/moltrust/internal/fault"
)

// ErrOpen is a [Source]'s answer for a market that has not been resolved.
var ErrOpen = errors.New("flagscore: the market is still open")

// ErrUnavailable is a [Source]'s answer while it can tell of no market at all.
var ErrUnavailable = errors.New("flagscore: the source is unavailable")

// A Source knows how markets were resolved. Package polymarket has one.
type Source interface {
	// Name goes into each outcome as its settlementSource.
	Name() string
	// Settlement judges a flag by how its market was resolved, or returns [ErrOpen].
	Settlement(ctx context.Context, flag Flag) (Settlement, error)
}

// A Settlement is a source's judgement of one flag.
type Settlement struct {
	Verdict    Verdict
	ResolvedAt time.Time
	// Data is what the judgement rests on, if anything. Only its hash is kept.
	Data []byte
}

// Settle asks source, one flag at a time, about each flag that outcomes leave open,
// and returns the new outcomes for the caller to store. Calling it again with them
// added asks only about the rest.
//
// A failure leaves its flag open and does not stop the others, so Settle can return
// both outcomes and an error. It stops when ctx ends, and at [ErrUnavailable].
func Settle(ctx context.Context, source Source, flags []Flag, outcomes []Outcome, now time.Time) ([]Outcome, error) {
	if source == nil {
		return nil, errors.New("flagscore: Settle needs a source")
	}
	var settled []Outcome
	var errs []error
	for _, c := range join(flags, outcomes, now) {
		if c.outcome != nil {
			continue
		}
		if err := ctx.Err(); err != nil {
			return settled, errors.Join(append(errs, err)...)
		}
		switch o, err := settle(ctx, source, c.flag, now); {
		case err == nil:
			settled = append(settled, o)
		case errors.Is(err, ErrUnavailable):
			return settled, errors.Join(append(errs, err)...)
		case !errors.Is(err, ErrOpen):
			errs = append(errs, fmt.Errorf("flag %.80q: %w", c.flag.ID, err))
		}
	}
	return settled, errors.Join(errs...)
}

func settle(ctx context.Context, source Source, f Flag, now time.Time) (Outcome, error) {
	s, err := source.Settlement(ctx, f)
	if err != nil {
		return Outcome{}, err
	}
	o := Outcome{FlagID: f.ID, MarketID: f.MarketID, ResolvedAt: s.ResolvedAt.UTC(), Verdict: s.Verdict, Source: source.Name()}
	if len(s.Data) > 0 {
		o.Evidence = hash(s.Data)
	}
	switch err := o.check(); {
	case err != nil:
		return Outcome{}, err
	case o.ResolvedAt.After(now):
		return Outcome{}, ErrOpen
	case o.ResolvedAt.Before(f.FlaggedAt):
		return Outcome{}, fault.Malformed("resolvedAt", "is before the flag was raised")
	}
	return o, nil
}
