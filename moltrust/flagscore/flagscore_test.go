package flagscore_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/flagscore"
)

var now = time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)

func ago(days int) time.Time { return now.AddDate(0, 0, -days) }

// flag is for the market of the same name.
func flag(id string, daysAgo int) flagscore.Flag {
	return flagscore.Flag{ID: id, MarketID: id, FlaggedAt: ago(daysAgo), AnomalyScore: 55}
}

func outcome(id string, verdict flagscore.Verdict, daysAgo int) flagscore.Outcome {
	return flagscore.Outcome{FlagID: id, MarketID: id, Verdict: verdict, ResolvedAt: ago(daysAgo)}
}

// markets is a source that knows some resolutions.
type markets map[string]flagscore.Settlement

var errDown = errors.New("service down")

func (markets) Name() string { return "test-markets" }

func (m markets) Settlement(_ context.Context, f flagscore.Flag) (flagscore.Settlement, error) {
	if s, ok := m[f.MarketID]; ok {
		return s, nil
	}
	if f.MarketID == "down" {
		return flagscore.Settlement{}, errDown
	}
	return flagscore.Settlement{}, flagscore.ErrOpen
}

func Example() {
	flags := []flagscore.Flag{flag("election", 20), flag("final", 10), flag("merger", 5)}
	source := markets{
		"election": {Verdict: flagscore.Confirmed, ResolvedAt: ago(2)},
		"final":    {Verdict: flagscore.Partial, ResolvedAt: ago(1)},
	}
	outcomes, err := flagscore.Settle(context.Background(), source, flags, nil, now)
	if err != nil {
		log.Fatal(err)
	}
	tally := flagscore.Rolling(flags, outcomes, now)
	fmt.Println(*tally.Score, "with", tally.Open, "open")
	// Output: 0.75 with 1 open
}

func TestTallies(t *testing.T) {
	flags := []flagscore.Flag{flag("a", 91), flag("b", 90), flag("c", 62), flag("d", 61), flag("e", 3), flag("f", 3), flag("g", -1), flag("a", 1)}
	outcomes := []flagscore.Outcome{
		outcome("a", flagscore.Confirmed, 0), outcome("b", flagscore.Confirmed, 1), outcome("c", flagscore.Partial, 1),
		outcome("d", flagscore.Inconclusive, 1), outcome("e", flagscore.FalsePositive, 1),
	}
	data, err := json.Marshal(flagscore.Rolling(flags, outcomes, now))
	require.NoError(t, err)
	assert.JSONEq(t, `{"start":"2026-03-03T00:00:00Z","end":"2026-06-01T00:00:00Z","flag_score":0.438,
		"confirmed":1,"partial":1,"inconclusive":1,"false_positive":1,"open":1}`, string(data))

	quarters := flagscore.Quarters(flags, outcomes, now)
	require.Len(t, quarters, 2)
	april := time.Date(2026, 4, 1, 0, 0, 0, 0, time.UTC)
	assert.Equal(t, []any{0.833, april, april, 0.125}, []any{*quarters[0].Score, quarters[0].End, quarters[1].Start, *quarters[1].Score})
	assert.Nil(t, flagscore.Rolling(flags, nil, now).Score)
}

func TestWhichOutcomeCounts(t *testing.T) {
	flags := []flagscore.Flag{flag("a", 10)}
	elsewhere := outcome("a", flagscore.Confirmed, 0)
	elsewhere.MarketID = "b"
	for _, void := range []flagscore.Outcome{
		elsewhere, outcome("a", flagscore.Confirmed, 11), outcome("a", flagscore.Confirmed, -1), outcome("a", "MAYBE", 1), outcome("b", flagscore.Confirmed, 1),
	} {
		assert.Equal(t, 1, flagscore.Rolling(flags, []flagscore.Outcome{void}, now).Open, void)
	}
	several := []flagscore.Outcome{outcome("a", flagscore.FalsePositive, 5), outcome("a", flagscore.Confirmed, 2), outcome("a", flagscore.Partial, 2)}
	for range 2 {
		assert.Equal(t, 0.5, *flagscore.Rolling(flags, several, now).Score)
		slices.Reverse(several)
	}
}

func TestSettle(t *testing.T) {
	flags := []flagscore.Flag{flag("down", 9), flag("late", 8), flag("odd", 7), flag("soon", 6), flag("good", 5), flag("open", 4)}
	source := markets{
		"late": {Verdict: flagscore.Confirmed, ResolvedAt: ago(9)},
		"odd":  {Verdict: "MAYBE", ResolvedAt: ago(1)},
		"soon": {Verdict: flagscore.Confirmed, ResolvedAt: ago(-1)},
		"good": {Verdict: flagscore.Partial, ResolvedAt: ago(1), Data: []byte("abc")},
	}
	settled, err := flagscore.Settle(t.Context(), source, flags, nil, now)
	want := outcome("good", flagscore.Partial, 1)
	want.Source, want.Evidence = "test-markets", "sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
	assert.Equal(t, []flagscore.Outcome{want}, settled)
	assert.ErrorIs(t, err, errDown)
	assert.ErrorContains(t, err, `flag "late": malformed: resolvedAt`)
	assert.ErrorContains(t, err, `flag "odd": malformed: outcome`)

	again, err := flagscore.Settle(t.Context(), source, flags[3:], settled, now)
	assert.NoError(t, err)
	assert.Empty(t, again)

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err = flagscore.Settle(ctx, source, flags, nil, now)
	assert.ErrorIs(t, err, context.Canceled)
	_, err = flagscore.Settle(t.Context(), nil, flags, nil, now)
	assert.Error(t, err)
}

const (
	goodFlag = `{"type":"FlagRecord","marketId":"m","flaggedAt":"2026-05-01T00:00:00Z","anomalyScore":55,
		"signals":["volume"],"assessment":"MEDIUM RISK","source":"detector","anchorBlock":7}`
	goodOutcome = `{"type":"OutcomeRecord","marketId":"m","resolvedAt":"2026-05-09T00:00:00Z","outcome":"PARTIAL",
		"flagRecordId":"f","settlementSource":"markets","evidence":"sha256:00"}`
)

func TestRecords(t *testing.T) {
	f, err := flagscore.ParseFlag([]byte(goodFlag))
	require.NoError(t, err)
	assert.Regexp(t, "^sha256:[0-9a-f]{64}$", f.ID)
	reindented, err := flagscore.ParseFlag([]byte(strings.ReplaceAll(goodFlag, ",", " , ")))
	require.NoError(t, err)
	assert.Equal(t, f, reindented)
	data, err := json.Marshal(f)
	require.NoError(t, err)
	assert.JSONEq(t, `{"id":"`+f.ID+`",`+goodFlag[1:], string(data))

	o, err := flagscore.ParseOutcome([]byte(strings.Replace(goodOutcome, "PARTIAL", "INCORRECT", 1)))
	require.NoError(t, err)
	data, err = json.Marshal(o)
	require.NoError(t, err)
	assert.JSONEq(t, strings.Replace(goodOutcome, "PARTIAL", "FALSE_POSITIVE", 1), string(data))
}

func TestBadRecords(t *testing.T) {
	long := `"` + strings.Repeat("x", 513) + `"`
	for _, c := range [][3]string{
		{"{", "[", "malformed"}, {"Record", "", "type"}, {`"m"`, `""`, "marketId"}, {`"m"`, long, "marketId"}, {"marketId", "MarketID", "case"},
		{"2026-05", "0000-05", "At"}, {":55", ":101", "anomalyScore"}, {`"volume"`, long, "signals[0]"},
		{`"volume"`, strings.Repeat(`"v",`, 64) + `"v"`, "more than 64"}, {":7", ":-7", "anchorBlock"}, {"PARTIAL", "partial", "outcome"},
	} {
		var errs []error
		if strings.Contains(goodFlag, c[0]) {
			_, err := flagscore.ParseFlag([]byte(strings.Replace(goodFlag, c[0], c[1], 1)))
			errs = append(errs, err)
		}
		if strings.Contains(goodOutcome, c[0]) {
			_, err := flagscore.ParseOutcome([]byte(strings.Replace(goodOutcome, c[0], c[1], 1)))
			errs = append(errs, err)
		}
		require.NotEmpty(t, errs)
		for _, err := range errs {
			assert.ErrorIs(t, err, moltrust.ErrMalformed)
			assert.ErrorContains(t, err, c[2])
		}
	}
}

// A record that was stored must open again.
func TestNothingIsWrittenThatCannotBeRead(t *testing.T) {
	high := flag("a", 1)
	high.AnomalyScore = 101
	for cause, record := range map[string]any{
		"id: is missing": flagscore.Flag{}, "anomalyScore": high, "marketId": flagscore.Flag{ID: "a", MarketID: "\xff"}, "MAYBE": outcome("a", "MAYBE", 1),
	} {
		_, err := json.Marshal(record)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		assert.ErrorContains(t, err, cause)
	}
}

func TestFlagsWithoutIDsAreNotOneFlag(t *testing.T) {
	flags := []flagscore.Flag{flag("a", 3), flag("b", 2), flag("c", 1)}
	for i := range flags {
		flags[i].ID = ""
	}
	unnamed := outcome("a", flagscore.Confirmed, 0)
	unnamed.FlagID = ""
	tally := flagscore.Rolling(flags, []flagscore.Outcome{unnamed}, now)
	assert.Equal(t, 3, tally.Open)
	assert.Nil(t, tally.Score)
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(goodFlag))
	f.Add([]byte(goodOutcome))
	f.Fuzz(func(t *testing.T, data []byte) {
		requireStable(t, data, flagscore.ParseFlag)
		requireStable(t, data, flagscore.ParseOutcome)
	})
}

// requireStable demands that whatever parses is written in a form that parses to the same.
func requireStable[T any](t *testing.T, data []byte, parse func([]byte) (T, error)) {
	first, err := parse(data)
	if err != nil {
		return
	}
	written, err := json.Marshal(first)
	require.NoError(t, err)
	second, err := parse(written)
	require.NoError(t, err)
	again, err := json.Marshal(second)
	require.NoError(t, err)
	require.Equal(t, written, again)
}
