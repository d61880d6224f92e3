package score_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/molt-go/molt/moltrust/score"
)

// BenchmarkRescore scores an agent with ten endorsers against 100,000 agents and against
// 10,000. x-tenth is the ratio of the two times.
func BenchmarkRescore(b *testing.B) {
	random := rand.New(rand.NewPCG(1, 2))
	graphs := [2]*score.Scores{compute(b, crowd(random, 0, 100_000, 10)), compute(b, crowd(random, 0, 10_000, 10))}
	evidence := endorsed(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10)
	var spent [2]time.Duration
	for b.Loop() {
		for i, scores := range graphs {
			start := time.Now()
			if _, err := scores.Rescore(agent(0), evidence, now); err != nil {
				b.Fatal(err)
			}
			spent[i] += time.Since(start)
		}
	}
	b.ReportMetric(float64(spent[0].Nanoseconds())/float64(b.N), "ns/op")
	b.ReportMetric(spent[0].Seconds()/spent[1].Seconds(), "x-tenth")
}
