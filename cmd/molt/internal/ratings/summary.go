package ratings

import (
	"fmt"
	"math"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"
)

// A tally is what the user is told of the ratings that were read.
type tally struct {
	now                    time.Time
	all, self, later, aged int
	lowest, highest        float64
	first, last            time.Time

	// spellings holds the first name for each way that a name can look.
	spellings map[string]string
	// lookAlikes are the first two names that are probably one agent's.
	lookAlikes []string
}

func newTally(now time.Time) *tally {
	return &tally{now: now, lowest: math.Inf(1), highest: math.Inf(-1), spellings: map[string]string{}}
}

func (t *tally) noteName(name string) {
	look := strings.TrimSuffix(strings.ToLower(norm.NFKC.String(name)), ".")
	switch first, known := t.spellings[look]; {
	case !known:
		// The name is part of its whole row, which should not be kept.
		t.spellings[strings.Clone(look)] = strings.Clone(name)
	case first != name && t.lookAlikes == nil:
		t.lookAlikes = []string{first, name}
	}
}

func (t *tally) count(r rating) {
	if t.all == 0 || r.at.Before(t.first) {
		t.first = r.at
	}
	if t.all == 0 || r.at.After(t.last) {
		t.last = r.at
	}
	t.all++
	t.noteName(r.from)
	t.noteName(r.to)
	t.lowest, t.highest = min(t.lowest, r.value), max(t.highest, r.value)
	switch {
	case r.from == r.to:
		t.self++
	case r.at.After(t.now):
		t.later++
	case !r.at.Add(lifetime).After(t.now):
		t.aged++
	}
}

func (t *tally) summary(l layout, s scale) string {
	var b strings.Builder
	fmt.Fprintf(&b, "read as ratings: %d in all, from %v to %v, dated %s to %s (UTC).\n",
		t.all, t.lowest, t.highest, t.first.UTC().Format(time.DateOnly), t.last.UTC().Format(time.DateOnly))
	fmt.Fprintf(&b, "  %s\n", l)
	fmt.Fprintf(&b, "  A rating better than %.6g is a completed interaction, and an endorsement for 365 days that weighs 0.5 to 1.\n", (s.worst+s.best)/2)
	b.WriteString("  A worse one is a disputed interaction and an equal one is partial. Both end the rater's earlier endorsement.\n")
	for _, left := range []struct {
		n    int
		text string
	}{
		{t.aged, "Too old at --at to endorse, and counted only as interactions"},
		{t.later, "Ignored because they are dated after --at"},
		{t.self, "Ignored because an agent rates itself"},
	} {
		if left.n > 0 {
			fmt.Fprintf(&b, "  %s: %d.\n", left.text, left.n)
		}
	}
	if t.lookAlikes != nil {
		fmt.Fprintf(&b, "  Warning: names are compared exactly, so %+q and %+q are two agents.\n", t.lookAlikes[0], t.lookAlikes[1])
	}
	return b.String()
}
