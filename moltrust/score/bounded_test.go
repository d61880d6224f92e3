package score_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/score"
)

// firstKey is the first agent of a ring. Honest agents come before it.
const firstKey = 1_000_000

func boundedBy(anchors ...string) []score.Option {
	return []score.Option{score.WithAnchors(anchors...), score.WithBoundedGain()}
}

// ranked returns the results that have a score, the best first.
func ranked(s *score.Scores) []score.Result {
	scored := slices.DeleteFunc(results(s), func(r score.Result) bool { return r.Withheld })
	slices.SortStableFunc(scored, func(a, b score.Result) int { return cmp.Compare(b.Score, a.Score) })
	return scored
}

// gainOf returns how many of a ring's keys have a score, and the share of all scores
// that are above its best.
func gainOf(s *score.Scores) (count int, place float64) {
	scored := ranked(s)
	place = 1
	for i, r := range scored {
		if r.DID >= agent(firstKey) {
			count++
			place = min(place, float64(i)/float64(len(scored)))
		}
	}
	return count, place
}

// bought is the six endorsements that root the first three keys of a ring, given that
// each of those endorses the next two.
func bought(sellers [3]string) (evidence []score.Evidence) {
	for key := range 3 {
		for _, seller := range sellers[key:] {
			e := endorsement(0, firstKey+key)
			e.Issuer = seller
			evidence = append(evidence, e)
		}
	}
	return evidence
}

// shaped is a ring in which the key i endorses those that of returns, modulo size.
func shaped(size int, of func(i int) []int) (evidence []score.Evidence) {
	for i := range size {
		for _, j := range of(i) {
			evidence = append(evidence, endorsement(firstKey+i, firstKey+j%size))
		}
	}
	return evidence
}

func upTo(from, to int) (list []int) {
	for i := from; i < to; i++ {
		list = append(list, i)
	}
	return list
}

// fan is a ring whose first three keys endorse all the others, which endorse each other.
func fan(size int) []score.Evidence {
	return shaped(size, func(i int) []int {
		if i < 3 {
			return upTo(0, size)
		}
		return upTo(i+1, i+6)
	})
}

// slanderers is a clique whose keys also endorse every victim, with no weight.
func slanderers(size int, victims []score.Result) []score.Evidence {
	evidence := ring(firstKey, size)
	for key := range size {
		for _, victim := range victims {
			e := endorsement(firstKey+key, 0)
			e.Subject, e.Weight = victim.DID, 0
			evidence = append(evidence, e)
		}
	}
	return evidence
}

// rings returns, by name, rings that have bought six endorsements. Small cliques give
// one key the most backing, and fans of a few dozen spread their trust over the most keys.
func rings(sellers [3]string) map[string][]score.Evidence {
	all := map[string][]score.Evidence{
		"star of 1000": shaped(1000, func(i int) []int {
			if i < 3 {
				return upTo(0, 1000)
			}
			return upTo(0, 3)
		}),
		"chain of 1000": shaped(1000, func(i int) []int { return upTo(i+1, i+6) }),
	}
	for _, size := range []int{6, 12, 50} {
		all[fmt.Sprint("clique of ", size)] = ring(firstKey, size)
	}
	for _, size := range []int{18, 24, 41, 1000} {
		all[fmt.Sprint("fan of ", size)] = fan(size)
	}
	for name := range all {
		all[name] = append(all[name], bought(sellers)...)
	}
	return all
}

// market is a network in which each newcomer trades endorsements with five earlier
// agents, and prefers the well known. Its first ten are the anchors.
func market(size int) (evidence []score.Evidence) {
	random := rand.New(rand.NewPCG(1, uint64(size)))
	known := upTo(0, 5)
	for newcomer := 5; newcomer < size; newcomer++ {
		for range 5 {
			partner := known[random.IntN(len(known))]
			evidence = append(evidence, endorsement(newcomer, partner), endorsement(partner, newcomer))
			known = append(known, partner)
		}
		known = append(known, slices.Repeat([]int{newcomer}, 5)...)
	}
	return evidence
}

func TestBoundedScoreByHand(t *testing.T) {
	// Each anchor passes on 0.85/5 along each of its endorsements, which is the unit.
	// The agents 3 to 5 thus have a flow of 3, and pass on 3 × 0.85/5 each.
	evidence := slices.Concat(endorsed(3, 0, 1, 2), endorsed(4, 0, 1, 2), endorsed(5, 0, 1, 2),
		endorsed(6, 3, 4, 5), endorsed(7, 3, 4, 5), endorsed(8, 3, 4, 5), endorsed(9, 6, 7, 8))
	scores := compute(t, evidence, boundedBy(agents(0, 3)...)...)
	require.Equal(t, score.MethodBounded, scores.Method())
	for n, want := range map[int]struct{ flow, backing, score float64 }{
		3: {3, 3, 26.6},
		6: {1.53, 3 * 3.0 / 20, 9.9},
		9: {0.7803, 3 * 1.53 / 20, 0},
	} {
		r, _ := scores.Lookup(agent(n))
		assert.Equal(t, 3, r.Endorsers)
		assert.InDelta(t, want.flow, r.Flow, 1e-9)
		assert.InDelta(t, want.backing, r.Backing, 1e-9)
		assert.Equal(t, want.score, r.Published())
		assert.Equal(t, want.score == 0, r.Withheld)
		assert.Equal(t, want.score > 0, r.Rooted)
	}

	e, _ := scores.Explain(agent(6))
	assert.InDelta(t, 0.51, e.Endorsers[0].Flow, 1e-9)
	assert.InDelta(t, 3.0/20, e.Endorsers[0].Backing, 1e-9)
	assert.True(t, slices.ContainsFunc(e.Terms, func(t score.Term) bool { return t.Name == "score_ceiling" }))
}

func TestBoundedScoreOfFactsAndConduct(t *testing.T) {
	dealing := func(outcome string, oneSided bool) score.Evidence {
		return score.Interaction{Initiator: agent(3), Responder: agent(9), Outcome: outcome, Timestamp: now, OneSided: oneSided}
	}
	ceiling := 8 * math.Log2(10)
	for name, c := range map[string]struct {
		more score.Evidence
		want float64
	}{
		"an interaction stays under the ceiling":  {dealing("completed", false), ceiling},
		"the operator's bootstrap goes above it":  {score.Bootstrap{Agent: agent(3), Weight: 10, RegisteredAt: now}, ceiling + 7},
		"a violation costs in full":               {score.Violation{Agent: agent(3), Type: "authorization-abuse", ConfirmedAt: now}, ceiling - 15},
		"a failure cancels two of six dealings":   {dealing("failed", false), ceiling * 4 / 6},
		"reporting a failure alone costs nothing": {dealing("failed", true), ceiling},
	} {
		r, _ := compute(t, append(endorsed(3, 0, 1, 2), c.more), boundedBy(agents(0, 3)...)...).Lookup(agent(3))
		assert.InDelta(t, c.want, r.Score, 1e-9, name)
	}

	old := score.Interaction{Initiator: agent(3), Responder: agent(9), Outcome: "failed", Timestamp: ago(1)}
	for later, conduct := range map[int]float64{99: 103.0 / 105, 100: 1} {
		evidence := append(slices.Repeat([]score.Evidence{dealing("completed", false)}, later), old)
		r, _ := compute(t, evidence, boundedBy(agent(0))...).Lookup(agent(3))
		assert.InDelta(t, conduct, r.Conduct, 1e-9, "only the newest 100 are judged")
	}

	evidence := slices.Concat(endorsed(3, 0, 1, 2), endorsed(4, 0, 1, 2), endorsed(5, 0, 1, 2), endorsed(6, 3, 4, 5))
	evidence = append(evidence, score.Import{Agent: agent(6), System: "x", Score: 1, ImportedAt: now})
	r, _ := compute(t, evidence, boundedBy(agents(0, 3)...)...).Lookup(agent(6))
	assert.Equal(t, 9.9, r.Published(), "an import of 30 stays under the ceiling")
}

func TestARingCannotRiseByPullingOthersDown(t *testing.T) {
	opts := boundedBy(agents(0, 10)...)
	// The weights are low, so that the formula decides the honest scores and not the ceiling.
	var honest []score.Evidence
	for _, e := range market(60) {
		modest := e.(score.Endorsement)
		modest.Weight = 0.3
		honest = append(honest, modest)
	}
	victims := ranked(compute(t, honest, opts...))
	honest = append(honest, bought([3]string(agents(0, 3)))...)
	before := compute(t, slices.Concat(honest, slanderers(8, nil)), opts...)
	after := compute(t, slices.Concat(honest, slanderers(8, victims)), opts...)
	count, _ := gainOf(after)
	require.Equal(t, 8, count)
	for _, victim := range victims {
		was, _ := before.Lookup(victim.DID)
		is, _ := after.Lookup(victim.DID)
		assert.InDelta(t, was.Breakdown.Direct, is.Breakdown.Direct, 1e-6)
		assert.Greater(t, is.Score+is.Breakdown.Sybil, was.Score-0.5, "shared endorsers still make agents look alike")
	}
}

func TestAStrangerCannotLowerABoundedScore(t *testing.T) {
	evidence, opts := market(60), boundedBy(agents(0, 10)...)
	want := ranked(compute(t, evidence, opts...))
	require.NotEmpty(t, want)
	evidence = append(evidence, ring(firstKey, 5)...)
	for victim := range 60 {
		for key := firstKey; key < firstKey+5; key++ {
			slight := endorsement(key, victim)
			slight.Weight = 0
			blame := score.Interaction{Initiator: agent(key), Responder: agent(victim), Outcome: "failed", Timestamp: now, OneSided: true}
			evidence = append(evidence, slight, blame)
		}
	}
	assert.Equal(t, want, ranked(compute(t, evidence, opts...)))
}

func TestBoundedScoresNeedAnAnchor(t *testing.T) {
	for _, opts := range [][]score.Option{{score.WithBoundedGain()}, boundedBy()} {
		_, err := new(score.Graph).Compute(t.Context(), now, opts...)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		assert.ErrorContains(t, err, "anchors")
	}
	assert.Empty(t, ranked(compute(t, ring(1, 5), boundedBy("did:example:absent")...)))
}

func TestAWeakEndorsementCarriesLittle(t *testing.T) {
	for weight, flow := range map[float64]float64{0: 2, 0.05: 2.5, 0.1: 3, 1: 3} {
		weak := endorsement(2, 3)
		weak.Weight = weight
		r, _ := compute(t, append(endorsed(3, 0, 1), weak), boundedBy(agents(0, 3)...)...).Lookup(agent(3))
		assert.InDelta(t, flow, r.Flow, 1e-9)
	}
}

func TestAnEndorserHasOneVote(t *testing.T) {
	evidence, opts := market(60), boundedBy(agents(0, 10)...)
	want := results(compute(t, evidence, opts...))
	for _, e := range slices.Clone(evidence[:100]) {
		for i := range 20 {
			invented := e.(score.Endorsement)
			invented.Vertical = fmt.Sprint("invented/", i)
			invented.Weight = 0.99
			evidence = append(evidence, invented)
		}
	}
	assert.Equal(t, want, results(compute(t, evidence, opts...)))
}

func TestBoundedScoresNeedNoTuningForSize(t *testing.T) {
	for _, size := range []int{30, 300, 3000, 30_000} {
		if size > 3000 && testing.Short() {
			continue
		}
		evidence, opts := market(size), boundedBy(agents(0, 10)...)
		scored := ranked(compute(t, evidence, opts...))
		assert.Greater(t, len(scored), size*9/10)
		middle := scored[len(scored)/2:]
		assert.InDelta(t, 32, middle[0].Score, 3, "the median of %d", size)

		evidence = slices.Concat(evidence, bought([3]string{middle[0].DID, middle[1].DID, middle[2].DID}), fan(20))
		count, place := gainOf(compute(t, evidence, opts...))
		assert.LessOrEqual(t, count, 20)
		assert.Greater(t, place, 0.5, "among %d", size)
	}
}

// A large ring must not lower the floor, even where it outnumbers everyone and the few
// honest agents have sold it much of their trust.
func TestARingGainsNothingBySize(t *testing.T) {
	honest := slices.Concat(endorsed(3, 0, 1, 2), endorsed(4, 0, 1, 2), endorsed(5, 0, 1, 2))
	for name, ring := range rings([3]string(agents(3, 6))) {
		evidence := slices.Concat(honest, ring)
		count, _ := gainOf(compute(t, evidence, score.WithAnchors(agents(0, 3)...)))
		require.Contains(t, name, fmt.Sprint(" of ", count), "anchors alone give every key a score")

		scores := compute(t, evidence, boundedBy(agents(0, 3)...)...)
		count, _ = gainOf(scores)
		assert.LessOrEqual(t, count, 20, name)
		assert.Less(t, ranked(scores)[2].DID, agent(firstKey), name)
	}
}

// Whatever its shape, a group holds at most 1/0.15 times the flow that enters it, and
// each of its scores takes a flow of 1.5.
func TestAGroupHoldsOnlyWhatFlowsIn(t *testing.T) {
	honest := append(market(40), bought([3]string(agents(0, 3)))...)
	var scored int
	rapid.Check(t, func(t *rapid.T) {
		key := rapid.IntRange(firstKey, firstKey+rapid.IntRange(3, 40).Draw(t, "size"))
		inside := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) score.Evidence {
			e := endorsement(key.Draw(t, "issuer"), key.Draw(t, "subject"))
			e.Vertical = rapid.SampledFrom([]string{"a/a", "a/b"}).Draw(t, "vertical")
			e.Weight = rapid.SampledFrom([]float64{1, 1, 0.05, 0}).Draw(t, "weight")
			return e
		}), 30, 200).Draw(t, "inside")
		scores := compute(t, slices.Concat(honest, inside), boundedBy(agents(0, 10)...)...)
		var entering, held float64
		for r := range scores.All() {
			if r.DID < agent(firstKey) {
				continue
			}
			held += r.Flow
			e, _ := scores.Explain(r.DID)
			for _, endorser := range e.Endorsers {
				if endorser.DID < agent(firstKey) {
					entering += endorser.Flow
				}
			}
		}
		count, _ := gainOf(scores)
		scored += count
		require.LessOrEqual(t, held, entering/0.15+1e-9)
		require.LessOrEqual(t, 1.5*float64(count), held)
	})
	require.Positive(t, scored, "no group had a score to bound")
}

func TestRescoreSpendsNoTrustTwice(t *testing.T) {
	opts := boundedBy(agents(0, 4)...)
	scores := compute(t, append(endorsed(10, 0, 1, 2, 3), endorsed(11, 0)...), opts...)
	for name, c := range map[string]struct {
		subject int
		issuers []int
		flow    float64
	}{
		"a new key":            {12, []int{0, 1, 2, 3}, 0},
		"new endorsements":     {11, []int{0, 1, 2, 3}, 1},
		"a lapsed endorsement": {10, []int{0, 1, 3}, 3},
	} {
		r, err := scores.Rescore(agent(c.subject), endorsed(c.subject, c.issuers...), now)
		require.NoError(t, err)
		assert.InDelta(t, c.flow, r.Flow, 1e-9, name)
		assert.Equal(t, c.flow < 1.5, r.Withheld, name)
	}

	r, err := score.ComputeAgent(agent(12), endorsed(12, 0, 1, 2), nil, now, opts...)
	require.NoError(t, err)
	assert.True(t, r.Withheld, "no known result gives it a flow")
	_, err = score.ComputeAgent(agent(12), nil, map[string]score.Result{agent(12): {Flow: math.NaN()}}, now, opts...)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
}

func TestBoundedResultsTravel(t *testing.T) {
	failure := score.Interaction{Initiator: agent(3), Responder: agent(9), Outcome: "partial", Timestamp: now}
	r, _ := compute(t, append(endorsed(3, 0, 1, 2), failure), boundedBy(agents(0, 3)...)...).Lookup(agent(3))
	assert.Subset(t, members(t, r), map[string]any{
		"anchor_flow": 3.0, "backing": 3.0, "score_ceiling": 26.5754, "conduct": 0.8333, "rooted": true, "computation_method": "moltrust-v0.7+bounded",
	})

	line, err := json.Marshal(r)
	require.NoError(t, err)
	var read score.Result
	require.NoError(t, json.Unmarshal(line, &read))
	signed, err := score.SignResponse(registry, score.Response{Result: r, ComputedAt: now})
	require.NoError(t, err)
	response, err := score.VerifyResponse(t.Context(), resolver, registry.DID(), agent(3), signed, now)
	require.NoError(t, err)
	assert.Empty(t, response.Extra)
	for _, got := range []score.Result{read, response.Result} {
		assert.Equal(t, []any{3.0, 3.0, 0.8333, true, score.MethodBounded}, []any{got.Flow, got.Backing, got.Conduct, got.Rooted, got.Method})
	}
}
