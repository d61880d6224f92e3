package score_test

import (
	"bytes"
	"encoding/json"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/moltrust/score"
)

func TestOrderDoesNotMatter(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		evidence, opts := anyEvidence(t), anyOptions(t)
		a, b := compute(t, evidence, opts...), compute(t, rapid.Permutation(evidence).Draw(t, "order"), opts...)
		require.Equal(t, a.Len(), b.Len())
		for r := range a.All() {
			x, _ := a.Explain(r.DID)
			y, _ := b.Explain(r.DID)
			require.Equal(t, x, y)
		}
		x, err := a.Clusters(t.Context())
		require.NoError(t, err)
		y, err := b.Clusters(t.Context())
		require.NoError(t, err)
		require.Equal(t, x, y)
	})
}

func TestScoresStayInRangeAndAreExplained(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := score.DefaultParams()
		if rapid.Bool().Draw(t, "extreme") {
			p.DirectWeight, p.PropagatedWeight, p.BilateralBonus, p.MaxInteractionBonus, p.SybilWeight = 1, 1, 30, 100, 1e4
			p.WithheldScore, p.MinEndorsers = rapid.SampledFrom([]float64{0, 5e-324, 100}).Draw(t, "withheld"), 1
		}
		scores := compute(t, anyEvidence(t), append(anyOptions(t), score.WithParams(p))...)
		for r := range scores.All() {
			for _, v := range []float64{r.Score, r.Breakdown.Direct, r.Breakdown.Propagated} {
				require.True(t, v >= 0 && v <= 100, r)
			}
			e, _ := scores.Explain(r.DID)
			_, err := json.Marshal(e) // which refuses NaN
			require.NoError(t, err)
			var terms, endorsers float64
			for _, term := range e.Terms {
				terms += term.Points
			}
			for _, endorser := range e.Endorsers {
				endorsers += endorser.Points
			}
			if !r.Withheld {
				require.InDelta(t, r.Score, terms, 1e-9)
			}
			if p == score.DefaultParams() && !slices.ContainsFunc(e.Endorsers, func(e score.Endorser) bool { return e.Score > 0 && e.Score < 1e-300 }) {
				require.InDelta(t, e.Terms[0].Points+e.Terms[1].Points, endorsers, 1e-9)
			}
		}
	})
}

func TestLinesGiveTheSameAsValues(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		evidence := anyEvidence(t)
		var lines bytes.Buffer
		for _, e := range evidence {
			line, err := json.Marshal(e)
			require.NoError(t, err)
			back, err := score.ParseEvidence(line)
			require.NoError(t, err)
			require.Equal(t, e, back)
			lines.Write(append(line, '\n'))
		}
		g, err := score.Read(&lines)
		require.NoError(t, err)
		scores, err := g.Compute(t.Context(), now)
		require.NoError(t, err)
		require.Equal(t, results(compute(t, evidence)), results(scores))
	})
}

// about keeps the evidence that concerns one agent.
func about(did string, evidence []score.Evidence) []score.Evidence {
	return slices.DeleteFunc(slices.Clone(evidence), func(e score.Evidence) bool {
		switch e := e.(type) {
		case score.Endorsement:
			return e.Subject != did
		case score.Interaction:
			return e.Initiator != did && e.Responder != did
		}
		return false
	})
}

func TestOneAgentAgreesWithTheGraph(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		evidence, opts := anyEvidence(t), anyOptions(t)
		scores := compute(t, evidence, opts...)
		known := map[string]score.Result{}
		for r := range scores.All() {
			known[r.DID] = r
		}
		for want := range scores.All() {
			own := about(want.DID, evidence)
			if want.Endorsers == 0 && want.Rooted {
				own = evidence // An anchor has a flow only if the evidence names it.
			}
			got, err := scores.Rescore(want.DID, own, now)
			require.NoError(t, err)
			require.Equal(t, want, got)

			got, err = score.ComputeAgent(want.DID, own, known, now, opts...)
			require.NoError(t, err)
			if scores.Converged() && !slices.ContainsFunc(results(scores), func(r score.Result) bool { return !r.Withheld && r.Score < 1 }) {
				require.InDelta(t, want.Score, got.Score, 1e-3)
			}
			got.Score, got.Breakdown.Direct, got.Breakdown.Propagated = want.Score, want.Breakdown.Direct, want.Breakdown.Propagated
			require.Equal(t, want, got)
		}
	})
}

func TestMostSimilarPeerIsExact(t *testing.T) {
	var penalised int
	rapid.Check(t, func(t *rapid.T) {
		// A set of endorsers is 64 bits, and most sets are an earlier one slightly changed.
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		pool := rapid.IntRange(4, 64).Draw(t, "endorsers")
		sets := make([]uint64, rapid.IntRange(2, 120).Draw(t, "agents"))
		for i := range sets {
			changes := random.IntN(2 * pool)
			if i > 0 && random.IntN(4) > 0 {
				sets[i], changes = sets[random.IntN(i)], random.IntN(8)
			}
			for range changes {
				sets[i] ^= 1 << random.IntN(pool)
			}
		}
		evidenceOf := func(i int, set uint64) (evidence []score.Evidence) {
			for ; set != 0; set &= set - 1 {
				evidence = append(evidence, endorsement(1000+bits.TrailingZeros64(set), i))
			}
			return evidence
		}
		var evidence []score.Evidence
		for i, set := range sets {
			evidence = append(evidence, evidenceOf(i, set)...)
		}
		p := score.DefaultParams()
		p.SybilThreshold = rapid.SampledFrom([]float64{0.7, 0.7, 0.7, 0, 1.0 / 3, 0.5, 0.75, 0.8}).Draw(t, "threshold")
		scores := compute(t, evidence, score.WithParams(p))

		jaccard := func(a, b uint64) float64 { return float64(bits.OnesCount64(a&b)) / float64(bits.OnesCount64(a|b)) }
		allPairs := func(i int, set uint64) (best float64) {
			for j, other := range sets {
				if j != i && min(bits.OnesCount64(set), bits.OnesCount64(other)) >= 3 && jaccard(set, other) > p.SybilThreshold {
					best = max(best, jaccard(set, other))
				}
			}
			return best
		}
		for i, set := range sets {
			want := allPairs(i, set)
			e, _ := scores.Explain(agent(i))
			require.Equal(t, want, e.Result.Similarity)
			require.Equal(t, 20*max(0, want-p.SybilThreshold), e.Result.Breakdown.Sybil)
			require.Equal(t, want > 0.8, e.Result.SybilFlag)
			require.Equal(t, want > 0, e.Peer != nil)
			if want > 0 {
				penalised++
				peer := slices.Index(agents(0, len(sets)), e.Peer.DID)
				require.NotEqual(t, i, peer)
				require.Equal(t, want, jaccard(set, sets[peer]))
				require.Equal(t, bits.OnesCount64(set&sets[peer]), e.Peer.Shared)
			}

			changed := set ^ 1<<random.IntN(64) ^ 1<<random.IntN(pool) // perhaps by a stranger
			r, err := scores.Rescore(agent(i), evidenceOf(i, changed), now)
			require.NoError(t, err)
			require.Equal(t, allPairs(i, changed), r.Similarity)
		}
	})
	require.Greater(t, penalised, 100)
}

func TestAnchorsIgnoreWhatNewKeysSay(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		evidence, opts := anyEvidence(t), append(anyOptions(t), score.WithAnchors(agents(0, 3)...))
		before := compute(t, evidence, opts...)
		evidence = append(evidence, ring(100, 6)...)
		for _, n := range rapid.SliceOf(rapid.IntRange(0, 8)).Draw(t, "praised") {
			evidence = append(evidence, endorsed(n, 100, 101, 102, 103)...)
		}
		after := compute(t, evidence, opts...)
		for r := range after.All() {
			want, named := before.Lookup(r.DID)
			if !named && r.Rooted {
				want.Flow = r.Flow // An anchor has a flow once the evidence names it.
			}
			require.Equal(t, want, r)
		}
	})
}
