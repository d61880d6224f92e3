package report

import (
	"slices"

	"github.com/molt-go/molt/moltrust/score"
)

const (
	binWidth  = 5
	gradeSpan = 20
)

// A histogram holds the published scores by grade, from F to A.
type histogram []gradeBand

type gradeBand struct {
	Grade           string
	From, To, Count int
	Bins            []bin
}

type bin struct {
	From, To, Count int
	Height          float64 // in percent of the tallest
}

func newHistogram(published []float64) histogram {
	counts := make([]int, 100/binWidth)
	for _, s := range published {
		counts[min(int(s)/binWidth, len(counts)-1)]++
	}
	tallest := float64(slices.Max(counts))
	var h histogram
	for i, n := range counts {
		from := i * binWidth
		if from%gradeSpan == 0 {
			h = append(h, gradeBand{Grade: score.Result{Score: float64(from)}.Grade(), From: from, To: from + gradeSpan})
		}
		band := &h[len(h)-1]
		band.Count += n
		band.Bins = append(band.Bins, bin{from, from + binWidth, n, 100 * float64(n) / tallest})
	}
	return h
}
