package score_test

import (
	"context"
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/score"
)

func TestWhichEndorsementCounts(t *testing.T) {
	with := func(change func(*score.Endorsement)) score.Endorsement {
		e := endorsement(1, 0)
		change(&e)
		return e
	}
	old := with(func(e *score.Endorsement) { e.IssuedAt = ago(9) })
	ended := with(func(e *score.Endorsement) { e.IssuedAt, e.ExpiresAt = ago(5), now })
	future := with(func(e *score.Endorsement) { e.IssuedAt, e.Weight = now.Add(time.Microsecond), 0 })
	weaker := with(func(e *score.Endorsement) { e.Weight = 0.25 })
	lasting := with(func(e *score.Endorsement) { e.ExpiresAt = time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC) })

	assert.Zero(t, resultOf(t, 0, old, ended).Endorsers, "an expired one still supersedes")
	assert.InDelta(t, 100*math.Exp(-0.045), resultOf(t, 0, old, future).Breakdown.Direct, 1e-9)
	assert.Equal(t, 25.0, resultOf(t, 0, endorsement(1, 0), weaker).Breakdown.Direct, "a tie grants the less")
	assert.Equal(t, 1, resultOf(t, 0, lasting).Endorsers)
	assert.Zero(t, compute(t, []score.Evidence{future, endorsement(2, 2)}).Len())
}

func TestBootstrapEndsExactly(t *testing.T) {
	seed := func(days int) []score.Evidence {
		return append(endorsed(0, 1), score.Bootstrap{Agent: agent(0), Weight: 90, RegisteredAt: ago(days)})
	}
	for organic := 1; organic < 10; organic++ {
		evidence := seed(90 - 9*organic)
		for i := 1; i < organic; i++ {
			e := endorsement(1, 0)
			e.Vertical += strings.Repeat("x", i)
			evidence = append(evidence, e)
		}
		assert.True(t, resultOf(t, 0, evidence...).Withheld, organic)
	}
	assert.InDelta(t, 1, resultOf(t, 0, seed(80)...).Breakdown.Bootstrap, 1e-9)
	assert.InDelta(t, 1, resultOf(t, 0, append(seed(100), seed(80)...)...).Breakdown.Bootstrap, 1e-9, "the newest counts")
}

func TestRepeatsCountOnce(t *testing.T) {
	proof := score.Interaction{ID: "p", Initiator: agent(0), Responder: agent(1), Outcome: "completed", Timestamp: now}
	oneSided, anonymous, stranger := proof, proof, proof
	oneSided.OneSided, anonymous.ID, stranger.Responder = true, "", agent(2)
	assert.Equal(t, 0.5, resultOf(t, 0, proof, oneSided, proof).Breakdown.Interaction)
	assert.Equal(t, 1.0, resultOf(t, 0, anonymous, anonymous).Breakdown.Interaction)
	assert.Equal(t, 1.0, resultOf(t, 0, proof, stranger).Breakdown.Interaction)

	record := score.Violation{ID: "v", Agent: agent(0), Type: "sybil", ConfirmedAt: now}
	reversed, unnamed := record, record
	reversed.Reversed, unnamed.ID = true, ""
	assert.Equal(t, 25.0, resultOf(t, 0, record, record).Breakdown.Violation)
	assert.Zero(t, resultOf(t, 0, record, reversed).Breakdown.Violation)
	assert.Equal(t, 50.0, resultOf(t, 0, unnamed, unnamed, reversed).Breakdown.Violation)
}

func TestGrades(t *testing.T) {
	for value, want := range map[float64]string{100: "A", 79.95: "A", 79.94: "B", 60: "B", 59.9: "C", 39.96: "C", 20: "D", 19.94: "F", 0: "F"} {
		assert.Equal(t, want, score.Result{Score: value}.Grade(), value)
	}
	assert.Empty(t, score.Result{Score: 90, Withheld: true}.Grade())
	assert.Zero(t, score.Result{Score: 90, Withheld: true}.Published())
}

func dealt(days int, outcome string) score.Evidence {
	return score.Interaction{Initiator: agent(0), Responder: agent(1), Outcome: outcome, Timestamp: ago(days)}
}

func TestAnomaly(t *testing.T) {
	baseline := []score.Evidence{dealt(100, "completed"), dealt(60, "completed")}
	flagged := func(recent ...score.Evidence) bool {
		return resultOf(t, 0, slices.Concat(baseline, recent)...).AnomalyFlag
	}
	assert.True(t, flagged(dealt(5, "completed"), dealt(2, "failed")))
	assert.False(t, flagged(dealt(5, "completed"), dealt(2, "partial")), "a drop of 0.25")
	assert.False(t, flagged(dealt(5, "completed"), dealt(-1, "failed")), "not yet")
	assert.False(t, resultOf(t, 0, dealt(5, "completed"), dealt(2, "failed")).AnomalyFlag, "no baseline")
	assert.False(t, flagged(append(slices.Repeat([]score.Evidence{dealt(2, "completed")}, 9), dealt(2, "failed"))...), "a drop of exactly 0.3")
}

func TestAnomalyAgainstEveryWindow(t *testing.T) {
	value := map[string]float64{"completed": 100, "partial": 50, "disputed": 10, "failed": 0}
	rapid.Check(t, func(t *rapid.T) {
		var evidence []score.Evidence
		byDay := map[int][]float64{}
		for _, days := range rapid.SliceOfN(rapid.IntRange(0, 200), 1, 25).Draw(t, "days") {
			outcome := rapid.SampledFrom([]string{"completed", "completed", "partial", "disputed", "failed"}).Draw(t, "outcome")
			evidence, byDay[days] = append(evidence, dealt(days, outcome)), append(byDay[days], value[outcome])
		}
		consistency := func(from, to int) float64 { // NaN if there is none
			var n, mean, variance float64
			for d := from; d < to; d++ {
				for _, v := range byDay[d] {
					n++
					delta := v - mean
					mean += delta / n
					variance += delta * (v - mean)
				}
			}
			return 1 - math.Sqrt(variance/n)/100
		}
		want := false
		for end := range 201 {
			want = want || consistency(end+30, end+120)-consistency(end, end+30) > 0.3+1e-9
		}
		e, _ := compute(t, evidence).Explain(agent(0))
		require.Equal(t, want, e.Result.AnomalyFlag)
		require.Equal(t, want, !e.AnomalyAt.IsZero())
		require.InDelta(t, consistency(0, 201), *e.Result.Consistency, 1e-9)
	})
}

// oscillating is two camps. In each round one is at 0, which leaves the other no weight.
func oscillating() (evidence []score.Evidence) {
	for i := range 3 {
		evidence = slices.Concat(evidence, endorsed(i, 3, 4, 5), endorsed(3+i, 0, 1, 2))
		for range 2 {
			evidence = append(evidence, score.Violation{Agent: agent(i), Type: "sybil", ConfirmedAt: now})
		}
		evidence = append(evidence, score.Violation{Agent: agent(i), Type: "authorization-abuse", ConfirmedAt: now})
	}
	return evidence
}

func TestConvergence(t *testing.T) {
	var steps []string
	scores := compute(t, ring(0, 4), score.WithProgress(func(step string) { steps = append(steps, step) }))
	assert.True(t, scores.Converged())
	assert.Len(t, steps, 2+scores.Rounds())

	scores = compute(t, oscillating())
	assert.False(t, scores.Converged())
	assert.Equal(t, 100, scores.Rounds())
}

func TestAnchors(t *testing.T) {
	evidence := slices.Concat(endorsed(3, 0, 1, 2), endorsed(4, 0, 1, 3), endorsed(5, 0, 1, 10), ring(10, 4))
	scores := compute(t, evidence, score.WithAnchors(agent(2), agent(0)), score.WithAnchors(agent(1), agent(0), agent(99)))
	assert.Equal(t, score.MethodAnchored, scores.Method())
	assert.Equal(t, []string{agent(0), agent(1), agent(2), agent(99)}, scores.Anchors())
	for r := range scores.All() {
		assert.Equal(t, r.DID <= agent(4), r.Rooted, r.DID)
		assert.Equal(t, r.DID != agent(3) && r.DID != agent(4), r.Withheld, r.DID)
	}
	e, _ := scores.Explain(agent(5))
	assert.Equal(t, 1, e.Unrooted)
	assert.Equal(t, []string{agent(0), agent(1), agent(10)}, scores.EndorsersOf(agent(5)))

	for r := range compute(t, evidence, score.WithAnchors()).All() {
		assert.True(t, r.Withheld, "no anchor is not the same as no anchoring")
	}
	r, err := score.ComputeAgent(agent(10), ring(10, 4), map[string]score.Result{agent(11): {Score: 90}}, now, score.WithAnchors(agent(0)))
	require.NoError(t, err)
	assert.Zero(t, r.Endorsers)
}

func TestRescoreSeesNewEvidence(t *testing.T) {
	scores := compute(t, ring(0, 4))
	r, err := scores.Rescore(agent(9), endorsed(9, 0, 1, 2), now)
	require.NoError(t, err)
	assert.InDelta(t, 60+0.3*60.5/0.7+0.5-6, r.Score, 1e-5)
	assert.True(t, r.SybilFlag, "agent 3 has the same endorsers")

	r, err = scores.Rescore(agent(0), ring(0, 4), now.Add(90*day))
	require.NoError(t, err)
	assert.True(t, r.Withheld)
}

func TestBadParams(t *testing.T) {
	for i := range reflect.TypeFor[score.Params]().NumField() {
		p := score.DefaultParams()
		field, name := reflect.ValueOf(&p).Elem().Field(i), reflect.TypeOf(p).Field(i).Name
		if field.CanFloat() {
			field.SetFloat(math.NaN())
		} else {
			field.SetInt(0)
		}
		_, err := new(score.Graph).Compute(t.Context(), now, score.WithParams(p))
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		assert.ErrorContains(t, err, name)
	}
	p := score.DefaultParams()
	p.SybilThreshold, p.SybilFlagThreshold = 1, 1
	scores := compute(t, slices.Concat(endorsed(3, 0, 1, 2), endorsed(4, 0, 1, 2)), score.WithParams(p))
	assert.Equal(t, "moltrust-v0.7+custom", scores.Method())
	r, _ := scores.Lookup(agent(3))
	assert.Zero(t, r.Similarity)
}

func TestBadArguments(t *testing.T) {
	var g score.Graph
	nan := endorsement(1, 2)
	nan.Weight = math.NaN()
	for _, bad := range []score.Evidence{nan, nil, (*score.Import)(nil), score.Bootstrap{}, score.Violation{Agent: "a", Type: "b"}} {
		err := g.Add(endorsement(1, 2), bad)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		assert.ErrorContains(t, err, "evidence[1]")
	}
	_, err := nan.MarshalJSON()
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	empty, err := g.Compute(t.Context(), now, score.Option{})
	require.NoError(t, err)
	assert.Zero(t, empty.Len(), "a failed Add adds nothing")

	_, err = g.Compute(t.Context(), time.Time{})
	assert.ErrorContains(t, err, "now")
	_, err = g.Compute(t.Context(), now, score.WithAnchors(""))
	assert.ErrorContains(t, err, "anchor")

	for name, try := range map[string]func() (score.Result, error){
		"did":         func() (score.Result, error) { return empty.Rescore("", nil, now) },
		"evidence[0]": func() (score.Result, error) { return empty.Rescore("a", []score.Evidence{nan}, now) },
		"Compute":     func() (score.Result, error) { return new(score.Scores).Rescore("a", nil, now) },
		"Params": func() (score.Result, error) {
			return score.ComputeAgent("a", nil, nil, now, score.WithParams(score.Params{}))
		},
		"similarity": func() (score.Result, error) {
			return score.ComputeAgent("a", nil, map[string]score.Result{"a": {Similarity: 2}}, now)
		},
		"NaN": func() (score.Result, error) {
			return score.ComputeAgent(agent(0), endorsed(0, 1), map[string]score.Result{agent(1): {Score: math.NaN()}}, now)
		},
	} {
		r, err := try()
		assert.ErrorContains(t, err, name)
		assert.True(t, r.Withheld)
	}
}

func TestNilValues(t *testing.T) {
	var g *score.Graph
	assert.Error(t, g.Add())
	_, err := g.Compute(t.Context(), now)
	assert.NoError(t, err)
	_, err = score.Read(nil)
	assert.Error(t, err)

	var s *score.Scores
	e, ok := s.Explain("a")
	assert.False(t, ok)
	assert.True(t, e.Result.Withheld)
	assert.Empty(t, results(s))
	assert.Empty(t, s.EndorsersOf("a"))
	assert.Zero(t, s.Time())
}

func TestCancellation(t *testing.T) {
	var g score.Graph
	require.NoError(t, g.Add(ring(0, 4)...))
	for _, at := range []string{"comparing endorsers", "round 2"} {
		ctx, cancel := context.WithCancel(t.Context())
		_, err := g.Compute(ctx, now, score.WithProgress(func(step string) {
			if step == at {
				cancel()
			}
		}))
		assert.ErrorIs(t, err, context.Canceled)
		_, err = compute(t, ring(0, 4)).Clusters(ctx)
		assert.ErrorIs(t, err, context.Canceled)
		cancel()
	}
}

type brokenWriter struct{}

func (brokenWriter) Write([]byte) (int, error) { return 0, errors.New("disk full") }

func TestWriteLines(t *testing.T) {
	assert.ErrorContains(t, compute(t, ring(0, 4)).WriteLines(brokenWriter{}), "disk full")
	odd := `é"\<`
	r, _ := compute(t, []score.Evidence{score.Bootstrap{Agent: odd, Weight: 5, RegisteredAt: now}}).Lookup(odd)
	assert.Equal(t, odd, members(t, r)["did"])
}

func TestShadow(t *testing.T) {
	assert.Equal(t, 25.0, score.Shadow(0, 0))
	assert.InDelta(t, 27.7, score.Shadow(3, 12), 1e-9)
	assert.Equal(t, 40.0, score.Shadow(math.MaxInt, math.Inf(1)))
	assert.Equal(t, 25.0, score.Shadow(-4, math.NaN()))
}

func TestKnownScoresOfAnotherMethodAreRefused(t *testing.T) {
	known := map[string]score.Result{}
	for r := range compute(t, ring(1, 4)).All() {
		known[r.DID] = r
	}
	_, err := score.ComputeAgent(agent(0), endorsed(0, 1, 2, 3), known, now)
	require.NoError(t, err)
	r, err := score.ComputeAgent(agent(0), endorsed(0, 1, 2, 3), known, now, score.WithAnchors(agents(1, 4)...))
	assert.ErrorContains(t, err, `by the method "moltrust-v0.7", want "moltrust-v0.7+anchors"`)
	assert.True(t, r.Withheld)
}
