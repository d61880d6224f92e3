package moltgraph_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"log"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/moltgraph"
)

func TestMain(m *testing.M) { testenv.Main(m) }

var now = time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)

func edge(from, to string, outcome float64, daysAgo int) moltgraph.Edge {
	return moltgraph.Edge{From: from, To: to, Outcome: outcome, At: now.AddDate(0, 0, -daysAgo)}
}

func graphOf(t require.TestingT, edges ...moltgraph.Edge) *moltgraph.Graph {
	g := new(moltgraph.Graph)
	require.NoError(t, g.Add(edges...))
	return g
}

// The planner has never dealt with the hotel, but knows an airline that has.
func Example() {
	var graph moltgraph.Graph
	err := graph.Add(
		moltgraph.Edge{From: "did:example:planner", To: "did:example:airline", Outcome: 1, At: now},
		moltgraph.Edge{From: "did:example:airline", To: "did:example:hotel", Outcome: 0.6, At: now},
	)
	if err != nil {
		log.Fatal(err)
	}
	r := graph.Score("did:example:planner", "did:example:hotel", "", now)
	fmt.Println(*r.Score, r.Confidence, r.Bonus())
	// Output: 0.6 0.1 0
}

func TestWeights(t *testing.T) {
	g := graphOf(t, edge("a", "b", 1, 45), edge("a", "x", 0, 0), edge("x", "b", 0.6, 0), edge("x", "y", 0, 0),
		edge("y", "b", 0.3, 0), edge("y", "z", 1, 0), edge("z", "b", 0, 0), edge("a", "b", 0, -1))
	r := g.Score("a", "b", "", now)
	data, err := json.Marshal(r)
	require.NoError(t, err)
	// (0.5×1 + 0.6 + 0.5×0.3) / (0.5 + 1 + 0.5)
	assert.JSONEq(t, `{"from_did":"a","to_did":"b","score":0.625,"confidence":0.3,"direct_score":1,"direct_count":1,
		"neighbourhood_count":2,"computed_at":"2026-06-01T00:00:00Z"}`, string(data))
	assert.Zero(t, r.Bonus(), "the confidence must be above 0.3")

	require.NoError(t, g.Add(edge("a", "b", 0.625, 0)))
	assert.Equal(t, 2.5, g.Score("a", "b", "", now).Bonus())
	assert.Equal(t, moltgraph.Stats{Agents: 5, Edges: 9}, g.Stats())
	for _, pair := range [][2]string{{"b", "a"}, {"a", "a"}, {"a", "stranger"}} {
		assert.Nil(t, g.Score(pair[0], pair[1], "", now).Score)
	}
	assert.Equal(t, 0.5, *graphOf(t, edge("a", "b", 0.5, 400_000)).Score("a", "b", "", now).Score, "age alone gives no NaN")
}

func TestAgainstEveryPath(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		who, contexts := rapid.SampledFrom([]string{"a", "b", "c", "d"}), rapid.SampledFrom([]string{"", "travel"})
		edges := slices.DeleteFunc(rapid.SliceOfN(rapid.Custom(func(t *rapid.T) moltgraph.Edge {
			e := edge(who.Draw(t, "from"), who.Draw(t, "to"), rapid.Float64Range(0, 1).Draw(t, "outcome"), rapid.IntRange(-2, 99).Draw(t, "age"))
			e.Context = contexts.Draw(t, "context")
			return e
		}), rapid.IntRange(0, 90).Draw(t, "least"), 100).Draw(t, "edges"), func(e moltgraph.Edge) bool { return e.From == e.To })
		context := contexts.Draw(t, "filter")

		var last [3][]moltgraph.Edge // by the length of the path
		var walk func(path string)
		walk = func(path string) {
			for _, e := range edges {
				switch {
				case !strings.HasSuffix(path, e.From) || strings.Contains(path, e.To) || e.At.After(now):
				case e.To != "b" && len(path) < 3:
					walk(path + e.To)
				case e.To == "b" && (context == "" || e.Context == context):
					last[len(path)-1] = append(last[len(path)-1], e)
				}
			}
		}
		walk("a")
		var sum, weights, paths float64
		for i, group := range last {
			slices.SortFunc(group, func(a, b moltgraph.Edge) int {
				return cmp.Or(b.At.Compare(a.At), cmp.Compare(a.Outcome, b.Outcome))
			})
			for _, e := range group[:min(len(group), []int{len(group), 50, 50}[i])] {
				w := []float64{1, 1, 0.5}[i] * math.Exp2(-now.Sub(e.At).Hours()/24/45)
				sum, weights, paths = sum+w*e.Outcome, weights+w, paths+1
			}
		}

		r := graphOf(t, edges...).Score("a", "b", context, now)
		require.Equal(t, int(paths), r.DirectCount+r.NeighborhoodCount)
		require.Equal(t, min(1, paths/10), r.Confidence)
		require.Equal(t, paths > 0, r.Score != nil)
		if paths > 0 {
			require.InDelta(t, sum/weights, *r.Score, 0.000501)
		}
		require.Equal(t, r, graphOf(t, rapid.Permutation(edges).Draw(t, "order")...).Score("a", "b", context, now))
	})
}

func TestNeighbors(t *testing.T) {
	g := graphOf(t, edge("a", "b", 0, 45), edge("a", "b", 0.9, 0), edge("a", "c", 1, 1), edge("a", "d", 0.3, 0), edge("e", "a", 1, 0))
	assert.Equal(t, []moltgraph.Neighbor{{DID: "c", Score: 1, Count: 1, Last: now.AddDate(0, 0, -1)}, {DID: "b", Score: 0.6, Count: 2, Last: now}},
		g.Neighbors("a", 0.6, now))
	assert.Empty(t, g.Neighbors("stranger", 0, now))
}

func TestOutcomes(t *testing.T) {
	for event, want := range map[string]float64{"CONFIRMED": 1, "grade_up": 1, "PARTIAL": 0.6, "grade_down": 0.3, "INCORRECT": 0, "revocation": 0} {
		got, ok := moltgraph.OutcomeOf(event)
		assert.True(t, ok)
		assert.Equal(t, want, got)
	}
	_, ok := moltgraph.OutcomeOf("INCONCLUSIVE")
	assert.False(t, ok)
	for usdc, want := range map[float64]float64{2: 0.4, 50: 1, -1: 0, math.NaN(): 0} {
		assert.Equal(t, want, moltgraph.OutcomeOfPayment(usdc))
	}
}

const goodEdge = `{"from_did":"a","to_did":"b","outcome_score":0.5,"interaction_at":"2026-06-01T00:00:00Z"}`

func TestBadEdges(t *testing.T) {
	e, err := moltgraph.ParseEdge([]byte(goodEdge))
	require.NoError(t, err)
	assert.Equal(t, edge("a", "b", 0.5, 0), e)
	for _, c := range [][3]string{
		{`"a"`, `""`, "from_did"}, {`"b"`, `""`, "to_did"}, {`"b"`, `"a"`, "same"}, {"0.5", "2", "outcome_score"}, {"0.5", "null", "missing"},
		{"interaction_at", "at", "interaction_at"}, {"to_did", "To_did", "spelled"},
		{`"a"`, `"` + strings.Repeat("a", 3000) + `"`, "2048"}, {"0.5", strings.Repeat(" ", 1<<16) + "0.5", "at most"},
	} {
		_, err := moltgraph.ParseEdge([]byte(strings.Replace(goodEdge, c[0], c[1], 1)))
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		assert.ErrorContains(t, err, c[2])
	}
	var g moltgraph.Graph
	assert.ErrorContains(t, g.Add(e, edge("a", "b", math.NaN(), 0)), "edges[1].outcome_score")
	assert.Zero(t, g.Stats())
}

func TestNilGraph(t *testing.T) {
	var g *moltgraph.Graph
	assert.Error(t, g.Add())
	assert.Zero(t, g.Score("a", "b", "", now).Bonus())
	assert.Empty(t, g.Neighbors("a", 0, now))
	assert.Zero(t, g.Stats())
}

func TestConcurrentUse(t *testing.T) {
	var g moltgraph.Graph
	var wg sync.WaitGroup
	for range 20 {
		wg.Go(func() {
			assert.NoError(t, g.Add(edge("a", "b", 1, 0)))
			assert.Positive(t, g.Score("a", "b", "", now).DirectCount)
		})
	}
	wg.Wait()
	assert.Equal(t, 10.0, g.Score("a", "b", "", now).Bonus())
}

func FuzzParseEdge(f *testing.F) {
	f.Add([]byte(goodEdge))
	f.Add([]byte(strings.Replace(goodEdge, `Z"`, `+24:00"`, 1))) // package time reads this zone, but does not write it
	f.Fuzz(func(t *testing.T, data []byte) {
		if e, err := moltgraph.ParseEdge(data); err == nil {
			require.InDelta(t, e.Outcome, *graphOf(t, e).Score(e.From, e.To, e.Context, e.At).Score, 0.001)
			written, err := json.Marshal(e)
			require.NoError(t, err)
			again, err := moltgraph.ParseEdge(written)
			require.NoError(t, err)
			require.Equal(t, e, again)
		}
	})
}
