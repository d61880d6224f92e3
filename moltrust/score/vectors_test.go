package score_test

import (
	"cmp"
	"encoding/csv"
	"encoding/json"
	"maps"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/testvectors"
)

func TestVectors(t *testing.T) {
	cases, err := testvectors.Load[testvectors.Score]()
	require.NoError(t, err)
	require.NotEmpty(t, cases)
	for _, c := range cases {
		t.Run(c.Name, func(t *testing.T) {
			var g score.Graph
			for _, raw := range c.Evidence {
				e, err := score.ParseEvidence(raw)
				require.NoError(t, err)
				require.NoError(t, g.Add(e))
			}
			var opts []score.Option
			if c.Anchors != nil {
				opts = append(opts, score.WithAnchors(c.Anchors...))
			}
			scores, err := g.Compute(t.Context(), c.Now, opts...)
			require.NoError(t, err)
			require.Equal(t, len(c.Expect), scores.Len())
			for r := range scores.All() {
				got := members(t, r)
				require.NotEmpty(t, c.Expect[r.DID])
				for name, want := range c.Expect[r.DID] {
					require.Contains(t, got, name)
					if _, ok := want.(float64); ok {
						assert.InDelta(t, want, got[name], 0.001, "%s %s", r.DID, name)
					} else {
						assert.Equal(t, want, got[name], "%s %s", r.DID, name)
					}
				}
			}
		})
	}
}

func members(t *testing.T, v any) (m map[string]any) {
	data, err := json.Marshal(v)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(data, &m))
	return m
}

// The ratings of Bitcoin OTC were collected by S. Kumar, F. Spezzano, V. S.
// Subrahmanian and C. Faloutsos (ICDM 2016), and are published by SNAP.
func bitcoinOTC(t *testing.T) *score.Graph {
	file, err := os.Open(testenv.Data(t, "data/bitcoin-otc.csv"))
	require.NoError(t, err)
	defer file.Close()
	rows, err := csv.NewReader(file).ReadAll()
	require.NoError(t, err)
	g := new(score.Graph)
	for _, row := range rows[1:] {
		var n [4]float64
		for i := range n {
			n[i], err = strconv.ParseFloat(row[i], 64)
			require.NoError(t, err)
		}
		from, to, rating, at := agent(int(n[0])), agent(int(n[1])), n[2], time.Unix(int64(n[3]), 0)
		outcome := "disputed"
		if rating > 0 {
			outcome = "completed"
			require.NoError(t, g.Add(score.Endorsement{
				Issuer: from, Subject: to, Vertical: "moltrust/finance", Weight: 0.5 + rating/20, IssuedAt: at, ExpiresAt: at.Add(365 * day),
			}))
		}
		require.NoError(t, g.Add(score.Interaction{Initiator: from, Responder: to, Outcome: outcome, Timestamp: at}))
	}
	return g
}

func TestRealNetwork(t *testing.T) {
	g, at := bitcoinOTC(t), time.Date(2013, 7, 1, 0, 0, 0, 0, time.UTC)
	run := func(opts ...score.Option) *score.Scores {
		scores, err := g.Compute(t.Context(), at, opts...)
		require.NoError(t, err)
		require.True(t, scores.Converged())
		return scores
	}
	all := results(run())
	grades, highest, penalised := map[string]int{}, 0.0, 0
	for _, r := range all {
		grades[r.Grade()]++
		highest = max(highest, r.Score)
		if r.Breakdown.Sybil > 0 {
			penalised++
		}
	}
	maps.DeleteFunc(grades, func(grade string, _ int) bool { return grade == "" })
	assert.Equal(t, map[string]int{"B": 1, "C": 280, "D": 590, "F": 28}, grades)
	assert.InDelta(t, 63.28, highest, 0.005)
	assert.Equal(t, 21, penalised)

	slices.SortStableFunc(all, func(a, b score.Result) int { return cmp.Compare(b.Endorsers, a.Endorsers) })
	var anchors []string
	for _, r := range all[:10] {
		anchors = append(anchors, r.DID)
	}
	for _, e := range ring(10_000, 4) {
		e := e.(score.Endorsement)
		e.IssuedAt = at.Add(-day)
		require.NoError(t, g.Add(e))
	}
	plain, anchored := run(), run(score.WithAnchors(anchors...))
	assert.Len(t, slices.DeleteFunc(results(anchored), func(r score.Result) bool { return r.Withheld }), 744)
	for _, did := range agents(10_000, 10_004) {
		r, _ := plain.Lookup(did)
		assert.InDelta(t, 86.00, r.Score, 0.005)
		r, _ = anchored.Lookup(did)
		assert.True(t, r.Withheld)
	}

	// The ring is still found once it has traded endorsements with the best-known trader.
	for _, pair := range [][2]string{{anchors[0], agent(10_000)}, {agent(10_001), anchors[0]}} {
		require.NoError(t, g.Add(score.Endorsement{Issuer: pair[0], Subject: pair[1], Vertical: "a/b", Weight: 1, IssuedAt: at, ExpiresAt: now}))
	}
	clusters, err := run().Clusters(t.Context())
	require.NoError(t, err)
	assert.Contains(t, clusters, score.Cluster{Kind: score.Closed, Members: agents(10_000, 10_004), Strength: 12.0 / 13})
	for _, c := range clusters {
		assert.Less(t, len(c.Members), 50, "the honest core is no cluster")
	}
}
