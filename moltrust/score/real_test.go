package score_test

import (
	"cmp"
	"encoding/csv"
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
)

// A rating is what one trader said of another, from -10 to 10.
type rating struct {
	from, to string
	value    float64
	at       time.Time
}

// The ratings of Bitcoin OTC were collected by S. Kumar, F. Spezzano, V. S.
// Subrahmanian and C. Faloutsos (ICDM 2016), and are published by SNAP.
func bitcoinOTC(t *testing.T) (ratings []rating) {
	file, err := os.Open(testenv.Data(t, "data/bitcoin-otc.csv"))
	require.NoError(t, err)
	defer file.Close()
	rows, err := csv.NewReader(file).ReadAll()
	require.NoError(t, err)
	for _, row := range rows[1:] {
		var n [4]float64
		for i := range n {
			n[i], err = strconv.ParseFloat(row[i], 64)
			require.NoError(t, err)
		}
		ratings = append(ratings, rating{agent(int(n[0])), agent(int(n[1])), n[2], time.Unix(int64(n[3]), 0)})
	}
	return ratings
}

// evidenceOf makes an interaction of each rating, and an endorsement of each good one.
func evidenceOf(ratings []rating) (evidence []score.Evidence) {
	for _, r := range ratings {
		outcome := "disputed"
		if r.value > 0 {
			outcome = "completed"
			evidence = append(evidence, score.Endorsement{
				Issuer: r.from, Subject: r.to, Vertical: "moltrust/finance", Weight: 0.5 + r.value/20,
				IssuedAt: r.at, ExpiresAt: r.at.Add(365 * day),
			})
		}
		evidence = append(evidence, score.Interaction{Initiator: r.from, Responder: r.to, Outcome: outcome, Timestamp: r.at})
	}
	return evidence
}

// tenMostEndorsed breaks ties by DID.
func tenMostEndorsed(plain *score.Scores) (dids []string) {
	all := results(plain)
	slices.SortStableFunc(all, func(a, b score.Result) int { return cmp.Compare(b.Endorsers, a.Endorsers) })
	for _, r := range all[:10] {
		dids = append(dids, r.DID)
	}
	return dids
}

func TestRealNetwork(t *testing.T) {
	g, at := new(score.Graph), time.Date(2013, 7, 1, 0, 0, 0, 0, time.UTC)
	require.NoError(t, g.Add(evidenceOf(bitcoinOTC(t))...))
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

	anchors := tenMostEndorsed(run())
	for _, e := range ring(10_000, 4) {
		e := e.(score.Endorsement)
		e.IssuedAt = at.Add(-day)
		require.NoError(t, g.Add(e))
	}
	plain, anchored := run(), run(score.WithAnchors(anchors...))
	assert.Len(t, ranked(anchored), 744)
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

// TestBoundedScoresOnARealNetwork logs the figures of docs/scores.md. It scores the
// ratings as they stood at each date, and has the three traders with the median anchored
// score sell six endorsements to each of the rings.
func TestBoundedScoresOnARealNetwork(t *testing.T) {
	ratings := bitcoinOTC(t)
	for at := time.Date(2011, 7, 1, 0, 0, 0, 0, time.UTC); at.Year() < 2016; at = at.AddDate(0, 6, 0) {
		date := at.Format(time.DateOnly)
		if testing.Short() && date != "2013-07-01" {
			continue
		}
		t.Run(date, func(t *testing.T) {
			past := movedToNow(ratings, at)
			future := slices.IndexFunc(past, func(r rating) bool { return r.at.After(now) })
			evidence := evidenceOf(past[:future])
			plain := compute(t, evidence)
			anchors := score.WithAnchors(tenMostEndorsed(plain)...)
			anchored := ranked(compute(t, evidence, anchors))
			bounded := compute(t, evidence, anchors, score.WithBoundedGain())

			kept := float64(len(ranked(bounded))) / float64(len(anchored))
			plainAUC, boundedAUC, blamed := predictions(past[future:], plain, bounded)
			if date == "2015-07-01" {
				// The market was winding down. The docs give this miss too.
				assert.InDelta(t, 0.784, kept, 0.001)
				assert.Equal(t, 5, blamed, "too few for an AUC to mean much")
			} else {
				assert.GreaterOrEqual(t, kept, 0.8)
				assert.GreaterOrEqual(t, boundedAUC, plainAUC-0.02)
			}

			var sellers [3]string
			for i := range sellers {
				sellers[i] = anchored[len(anchored)/2-1+i].DID
			}
			most, best := 0, 1.0
			all := rings(sellers)
			all["slanderers"] = slices.Concat(bought(sellers), slanderers(16, anchored))
			for name, ring := range all {
				count, place := gainOf(compute(t, slices.Concat(evidence, ring), anchors, score.WithBoundedGain()))
				assert.LessOrEqual(t, count, 40, name)
				assert.Greater(t, place, 0.1, name)
				most, best = max(most, count), min(best, place)
			}
			t.Logf("anchored %d, kept %.1f%%, AUC %.3f against %.3f from %d agents, a ring gets %d scores and has %.0f%% above its best",
				len(anchored), 100*kept, boundedAUC, plainAUC, blamed, most, 100*best)
		})
	}
}

// movedToNow shifts the ratings in time, so that at becomes now, and sorts them.
func movedToNow(ratings []rating, at time.Time) []rating {
	moved := slices.Clone(ratings)
	for i := range moved {
		moved[i].at = moved[i].at.Add(now.Sub(at))
	}
	slices.SortStableFunc(moved, func(a, b rating) int { return a.at.Compare(b.at) })
	return moved
}

// predictions returns, for each method, the chance that a negative rating of the next
// 180 days goes to an agent with a lower score than a positive one does. It counts the
// ratings of agents whom both methods score, and says how many of them got a negative one.
func predictions(future []rating, plain, bounded *score.Scores) (plainAUC, boundedAUC float64, blamed int) {
	var negative, positive [][2]float64
	ratedBadly := map[string]bool{}
	for _, r := range future {
		p, _ := plain.Lookup(r.to)
		b, _ := bounded.Lookup(r.to)
		switch {
		case p.Withheld || b.Withheld || r.at.After(now.Add(180*day)):
		case r.value < 0:
			ratedBadly[r.to] = true
			negative = append(negative, [2]float64{p.Score, b.Score})
		default:
			positive = append(positive, [2]float64{p.Score, b.Score})
		}
	}
	var wins [2]float64
	for _, n := range negative {
		for _, p := range positive {
			for method := range wins {
				wins[method] += float64(cmp.Compare(p[method], n[method])+1) / 2
			}
		}
	}
	pairs := float64(len(negative) * len(positive))
	return wins[0] / pairs, wins[1] / pairs, len(ratedBadly)
}
