package flagscore

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// A Tally counts the flags raised from Start up to End, by what became of them.
type Tally struct {
	Start time.Time `json:"start"`
	End   time.Time `json:"end"`
	// Score is (Confirmed + Partial/2 + Inconclusive/4) over the settled flags, in
	// three decimals. It is nil if none is settled.
	Score         *float64 `json:"flag_score"`
	Confirmed     int      `json:"confirmed"`
	Partial       int      `json:"partial"`
	Inconclusive  int      `json:"inconclusive"`
	FalsePositive int      `json:"false_positive"`
	// Open flags have no outcome yet, and no part in Score.
	Open int `json:"open"`
}

// Rolling tallies the flags of the 90 days up to now.
//
// An outcome settles the flag whose id and market it names, if it is dated from that
// flag to now: a flag raised after the fact earns nothing. Of several outcomes the
// latest counts, and of flags that share an id the earliest.
func Rolling(flags []Flag, outcomes []Outcome, now time.Time) Tally {
	t := Tally{Start: now.UTC().AddDate(0, 0, -90), End: now.UTC()}
	for _, c := range join(flags, outcomes, now) {
		if !c.flag.FlaggedAt.Before(t.Start) {
			t.add(c.outcome)
		}
	}
	return t
}

// Quarters tallies each calendar quarter, in UTC, in which a flag was raised by now,
// oldest first. Flags are settled as in [Rolling].
func Quarters(flags []Flag, outcomes []Outcome, now time.Time) []Tally {
	tallies := []Tally{}
	for _, c := range join(flags, outcomes, now) {
		year, month, _ := c.flag.FlaggedAt.UTC().Date()
		start := time.Date(year, month-(month-1)%3, 1, 0, 0, 0, 0, time.UTC)
		if len(tallies) == 0 || !tallies[len(tallies)-1].Start.Equal(start) {
			tallies = append(tallies, Tally{Start: start, End: start.AddDate(0, 3, 0)})
		}
		tallies[len(tallies)-1].add(c.outcome)
	}
	return tallies
}

func (t *Tally) add(o *Outcome) {
	if o == nil {
		t.Open++
		return
	}
	switch o.Verdict {
	case Confirmed:
		t.Confirmed++
	case Partial:
		t.Partial++
	case Inconclusive:
		t.Inconclusive++
	default:
		t.FalsePositive++
	}
	earned := float64(t.Confirmed) + 0.5*float64(t.Partial) + 0.25*float64(t.Inconclusive)
	score := math.Round(1000*earned/float64(t.Confirmed+t.Partial+t.Inconclusive+t.FalsePositive)) / 1000
	t.Score = &score
}

// A claim is a flag and, once it is settled, its outcome.
type claim struct {
	flag    Flag
	outcome *Outcome
}

// join pairs the flags raised by now with their outcomes, oldest flag first.
func join(flags []Flag, outcomes []Outcome, now time.Time) []*claim {
	var claims []*claim
	byID := map[string]*claim{}
	for _, f := range slices.SortedFunc(slices.Values(flags), func(a, b Flag) int {
		return cmp.Or(a.FlaggedAt.Compare(b.FlaggedAt), cmp.Compare(a.ID, b.ID), cmp.Compare(a.MarketID, b.MarketID))
	}) {
		if f.FlaggedAt.After(now) || byID[f.ID] != nil {
			continue
		}
		c := &claim{flag: f}
		claims = append(claims, c)
		if f.ID != "" {
			byID[f.ID] = c
		}
	}
	for _, o := range outcomes {
		c := byID[o.FlagID]
		if c != nil && o.settles(c.flag, now) && (c.outcome == nil || o.overrides(c.outcome)) {
			c.outcome = &o
		}
	}
	return claims
}

func (o Outcome) settles(f Flag, now time.Time) bool {
	_, known := o.Verdict.credit()
	return known && o.MarketID == f.MarketID && !o.ResolvedAt.Before(f.FlaggedAt) && !o.ResolvedAt.After(now)
}

// overrides prefers the later outcome and, in a tie, the one that earns less.
func (o Outcome) overrides(other *Outcome) bool {
	mine, _ := o.Verdict.credit()
	theirs, _ := other.Verdict.credit()
	return cmp.Or(o.ResolvedAt.Compare(other.ResolvedAt), cmp.Compare(theirs, mine)) > 0
}
