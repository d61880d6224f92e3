package registry_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/registry"
)

// flag raises a flag on a market of the same name, and lets a second pass.
func (w *world) flag(id, source string) {
	w.post(w.operator, "/guard/api/flags", flagscore.Flag{ID: id, MarketID: id, FlaggedAt: w.now(), Source: source})
	w.wait(time.Second)
}

func (w *world) outcome(id string, verdict flagscore.Verdict) {
	w.post(w.operator, "/guard/api/outcomes", flagscore.Outcome{FlagID: id, MarketID: id, ResolvedAt: w.now(), Verdict: verdict})
}

func TestOutcomesFeedMoltGraph(t *testing.T) {
	w := newWorld(t, func(c *registry.Config) { c.Settlements = markets{c.Clock} })
	detector, gone := w.agent(), w.agent()
	require.NoError(t, gone.client.Deactivate(t.Context(), gone.DID(), ""))
	for _, id := range []string{"resolved", "partial", "wrong", "unclear"} {
		w.flag(id, detector.DID())
	}
	require.NoError(t, w.RunOnce(t.Context()))
	w.outcome("partial", flagscore.Partial)
	w.outcome("wrong", flagscore.FalsePositive)
	w.outcome("unclear", flagscore.Inconclusive)
	for i, source := range []string{"moltguard", "", "a\x00", nobody, gone.DID(), w.config.Signer.DID()} {
		w.flag(fmt.Sprint(i), source)
		w.outcome(fmt.Sprint(i), flagscore.Confirmed)
	}

	answer := w.get(w.operator, "/guard/api/graph/score/"+w.config.Signer.DID()+"/"+detector.DID()+"?context=flagscore")
	assert.Equal(t, []any{0.533, 3.0}, []any{answer["score"], answer["direct_count"]}) // (1 + 0.6 + 0) / 3
	assert.Equal(t, 3.0, w.get(w.operator, "/guard/api/graph/stats")["total_edges"])
}

func TestTheHostIsToldOfConfirmedFlags(t *testing.T) {
	var mu sync.Mutex
	var told []string
	var failure error
	w, ctx := newWorld(t, func(c *registry.Config) {
		c.Settlements = markets{c.Clock}
		c.OnConfirmedFlag = func(_ context.Context, f flagscore.Flag, o flagscore.Outcome) error {
			mu.Lock()
			defer mu.Unlock()
			if failure == nil {
				told = append(told, f.MarketID+" "+string(o.Verdict))
			}
			return failure
		}
	}), t.Context()
	for _, id := range []string{"resolved", "partial", "wrong", "unclear", "late"} {
		w.flag(id, "")
	}
	w.outcome("partial", flagscore.Partial)
	w.outcome("wrong", flagscore.FalsePositive)
	w.outcome("unclear", flagscore.Inconclusive)
	var wg sync.WaitGroup
	for _, replica := range []*world{w, w.replica(), w.replica()} {
		wg.Go(func() { assert.NoError(t, replica.RunOnce(ctx)) })
	}
	wg.Wait()
	assert.ElementsMatch(t, []string{"resolved CONFIRMED", "partial PARTIAL"}, told)

	told, failure = nil, errors.New("the herald is down")
	w.outcome("late", flagscore.Confirmed)
	assert.ErrorIs(t, w.RunOnce(ctx), failure)
	failure = nil
	restarted := w.replica()
	require.NoError(t, restarted.RunOnce(ctx))
	assert.Empty(t, told, "it waits before it tries again")
	for range 2 {
		w.wait(2 * time.Minute)
		require.NoError(t, restarted.RunOnce(ctx))
		assert.Equal(t, []string{"late CONFIRMED"}, told)
	}
}

// limited is a source that stops answering after some flags.
type limited struct {
	markets
	left *int
}

func (l limited) Settlement(context.Context, flagscore.Flag) (flagscore.Settlement, error) {
	*l.left--
	if *l.left < 0 {
		return flagscore.Settlement{}, flagscore.ErrUnavailable
	}
	return flagscore.Settlement{Verdict: flagscore.Confirmed, ResolvedAt: l.now()}, nil
}

func TestASourceThatStopsAnsweringLosesNothing(t *testing.T) {
	left := 3
	w := newWorld(t, func(c *registry.Config) { c.Settlements = limited{markets{c.Clock}, &left} })
	for i := range 60 {
		w.flag(fmt.Sprint(i), "")
	}
	assert.ErrorIs(t, w.RunOnce(t.Context()), flagscore.ErrUnavailable)
	assert.Equal(t, -1, left, "it is not asked again in that round")
	assert.Len(t, w.items(w.anyone, "/guard/api/outcomes"), 3)
	left = 57
	require.NoError(t, w.RunOnce(t.Context()))
	assert.Len(t, w.items(w.anyone, "/guard/api/outcomes"), 60)
}

func TestFlagScoreIsAnchoredEachQuarter(t *testing.T) {
	unasked, ctx := newWorld(t), t.Context()
	w := unasked.replica(func(c *registry.Config) { c.AnchorFlagScore = true })
	w.flag("early", "")
	w.flag("slow", "")
	w.outcome("early", flagscore.Confirmed)
	require.NoError(t, w.RunOnce(ctx))
	w.refuses(w.anyone, "/anchors/flagscore:2025-Q4", nil, "404 not_found")
	w.refuses(w.anyone, "/anchors/flagscore:2026-Q1", nil, "404 not_found")

	w.wait(10 * day) // into April
	w.outcome("slow", flagscore.FalsePositive)
	require.NoError(t, unasked.RunOnce(ctx))
	w.refuses(w.anyone, "/anchors/flagscore:2026-Q1", nil, "404 not_found")
	firstQuarterIn := func(id string) object {
		for _, replica := range []*world{w, w.replica()} {
			require.NoError(t, replica.RunOnce(ctx))
		}
		assert.Equal(t, "FlagScore", must(w.anyone.VerifyAnchor(ctx, id, w.log))(t).Event)
		return w.get(w.anyone, "/anchors/"+id)["artifact"].(object)["quarters"].([]any)[0].(object)
	}
	assert.Subset(t, firstQuarterIn("flagscore:2026-Q1"), object{"flag_score": 1.0, "open": 1.0})
	w.wait(91 * day)
	assert.Subset(t, firstQuarterIn("flagscore:2026-Q2"), object{"flag_score": 0.5, "open": 0.0})
}

// choking is a source that one market makes unavailable.
type choking struct{ markets }

func (c choking) Settlement(_ context.Context, flag flagscore.Flag) (flagscore.Settlement, error) {
	if flag.MarketID == "broken" {
		return flagscore.Settlement{}, flagscore.ErrUnavailable
	}
	return flagscore.Settlement{Verdict: flagscore.Confirmed, ResolvedAt: c.now()}, nil
}

func TestOneMarketHoldsBackNoOther(t *testing.T) {
	w := newWorld(t, func(c *registry.Config) { c.Settlements = choking{markets{c.Clock}} })
	for _, id := range []string{"earlier", "broken", "later"} {
		w.flag(id, "")
	}
	for settled := 1; settled <= 2; settled++ {
		assert.ErrorIs(t, w.RunOnce(t.Context()), flagscore.ErrUnavailable)
		assert.Len(t, w.items(w.anyone, "/guard/api/outcomes"), settled)
	}
}
