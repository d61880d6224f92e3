package polymarket_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/moltrust/flagscore/polymarket"
)

const (
	condition = "0x00000000000000000000000000000000000000000000000000000000000000ab"
	// resolved has the shape that Polymarket's own SDK reads.
	resolved = `{"id":"12345","conditionId":"` + condition + `","slug":"will-it-rain","closed":true,"umaResolutionStatus":"resolved",` +
		`"outcomes":"[\"Yes\",\"No\"]","outcomePrices":"[\"1\",\"0\"]","closedTime":"2026-06-25 19:00:20+00","volume":"1e9"}`
)

var closedAt = time.Date(2026, 6, 25, 19, 0, 20, 0, time.UTC)

// An api stands in for Gamma, and has a clock that only the test moves.
type api struct {
	answer   http.HandlerFunc
	requests []string
	now      time.Time
}

func (a *api) RoundTrip(r *http.Request) (*http.Response, error) {
	a.requests = append(a.requests, r.URL.String())
	if a.answer == nil {
		return nil, errors.New("connection refused")
	}
	w := httptest.NewRecorder()
	a.answer(w, r)
	return w.Result(), nil
}

func answering(body string) *api {
	return &api{now: closedAt.Add(time.Hour), answer: func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) }}
}

func (a *api) source(t testing.TB, rule func(flagscore.Flag, polymarket.Market) (flagscore.Verdict, error)) *polymarket.Source {
	s, err := polymarket.New(polymarket.Config{HTTPClient: &http.Client{Transport: a}, Verdict: rule, Clock: func() time.Time { return a.now }})
	require.NoError(t, err)
	return s
}

func flag(market string, signals ...string) flagscore.Flag {
	return flagscore.Flag{ID: fmt.Sprint(market, signals), MarketID: market, FlaggedAt: closedAt.Add(-time.Hour), Signals: signals}
}

func TestEveryNameOfAMarket(t *testing.T) {
	const list = "/markets/keyset?closed=true&condition_ids=" + condition
	for _, c := range []struct{ name, path, body string }{
		{"12345", "/markets/12345", resolved},
		{"will-it-rain", "/markets/slug/will-it-rain", resolved},
		{condition, list, `{"markets":[` + resolved + `],"next_cursor":"x"}`},
		{strings.ToUpper(condition), list, `[` + resolved + `]`},
	} {
		gamma := answering(c.body)
		outcomes, err := flagscore.Settle(t.Context(), gamma.source(t, nil), []flagscore.Flag{flag(c.name, "side:Yes")}, nil, gamma.now)
		require.NoError(t, err)
		assert.Equal(t, []string{"https://gamma-api.polymarket.com" + c.path}, gamma.requests)
		require.Len(t, outcomes, 1)
		got := outcomes[0]
		assert.Equal(t, []any{flagscore.Confirmed, closedAt, "polymarket-gamma-api"}, []any{got.Verdict, got.ResolvedAt, got.Source})
		assert.Regexp(t, "^sha256:[0-9a-f]{64}$", got.Evidence)
	}

	gamma := answering(`{"markets":[]}`)
	source := gamma.source(t, nil)
	for _, name := range []string{"", "..", "a/b", "a?closed=false", "a b", "é"} {
		_, err := source.Settlement(t.Context(), flag(name))
		assert.ErrorContains(t, err, "no market's number", name)
	}
	assert.Empty(t, gamma.requests)
	_, err := source.Settlement(t.Context(), flag(condition))
	assert.ErrorIs(t, err, flagscore.ErrOpen)
	_, err = answering(`[{"conditionId":"0x1"}]`).source(t, nil).Settlement(t.Context(), flag(condition))
	assert.ErrorContains(t, err, "another market")
}

func TestShapesOfAnAnswer(t *testing.T) {
	const prices, outcomes, closed = `"[\"1\",\"0\"]"`, `"[\"Yes\",\"No\"]"`, `"2026-06-25 19:00:20+00"`
	for _, c := range []struct{ old, new, want string }{
		{prices, `"[\"0\", \"1\"]"`, "FALSE_POSITIVE"},
		{prices, `["1","0"]`, "CONFIRMED"},
		{prices, `[0.9999989,0.0000011]`, "CONFIRMED"},
		{prices, `"[\"0.5\",\"0.5\"]"`, "INCONCLUSIVE"},
		{prices, `["0","0"]`, "INCONCLUSIVE"},
		{prices, `["1","1"]`, "INCONCLUSIVE"},
		{outcomes + `,"outcomePrices":` + prices, `["No","Maybe","YES"],"outcomePrices":[0,0,1]`, "CONFIRMED"},
		{outcomes, `["Up","Down"]`, "INCONCLUSIVE"},
		{`"resolved"`, `"settled"`, "CONFIRMED"},
		{`"12345"`, `12345`, "CONFIRMED"},
		{closed, `"2026-06-25T19:00:20.5Z"`, "CONFIRMED"},
		{closed, `"2026-06-25 21:00:20.25+02:00"`, "CONFIRMED"},
		{closed, `null`, "INCONCLUSIVE"},

		{`"resolved"`, `"proposed"`, "still open"},
		{`"resolved"`, `"disputed"`, "still open"},
		{`"resolved"`, `null`, "still open"},
		{`"closed":true`, `"closed":null`, "still open"},

		{`"12345"`, `"123456"`, "another market"},
		{prices, `null`, "cannot be read"},
		{prices, `["1"]`, "2 outcomes and 1 prices"},
		{prices, `["2","0"]`, "not from 0 to 1"},
		{prices, `["1",null]`, "not from 0 to 1"},
		{closed, `"yesterday"`, "closing time"},
		{resolved, `<html>`, "no market"},
		{`1e9`, strings.Repeat("9", 1<<20), "bytes"},
	} {
		require.Contains(t, resolved, c.old)
		s, err := answering(strings.Replace(resolved, c.old, c.new, 1)).source(t, nil).Settlement(t.Context(), flag("12345", "volumeSpike", "side:Yes"))
		assert.Contains(t, fmt.Sprint(s.Verdict, err), c.want, "%.60s", c.new)
		assert.NotErrorIs(t, err, flagscore.ErrUnavailable, "one market's fault holds up no other")
	}
}

func TestVerdictRules(t *testing.T) {
	gamma := answering(resolved)
	verdict := func(s *polymarket.Source, signals ...string) flagscore.Verdict {
		settlement, err := s.Settlement(t.Context(), flag("12345", signals...))
		require.NoError(t, err)
		return settlement.Verdict
	}
	bySide := gamma.source(t, nil)
	assert.Equal(t, flagscore.FalsePositive, verdict(bySide, "side: no"))
	assert.Equal(t, flagscore.Inconclusive, verdict(bySide, "volumeSpike"))
	assert.Equal(t, flagscore.Inconclusive, verdict(bySide, "side:Yes", "side:No"), "a flag cannot back both")

	own := gamma.source(t, func(_ flagscore.Flag, m polymarket.Market) (flagscore.Verdict, error) {
		assert.Equal(t, polymarket.Market{
			ID: "12345", ConditionID: condition, Slug: "will-it-rain", Outcomes: []string{"Yes", "No"}, Prices: []float64{1, 0}, ClosedAt: closedAt,
		}, m)
		m.Prices[0] = 0
		return flagscore.Partial, nil
	})
	assert.Equal(t, []flagscore.Verdict{flagscore.Partial, flagscore.Partial}, []flagscore.Verdict{verdict(own), verdict(own)})
}

func TestItAsksSeldom(t *testing.T) {
	gamma := answering("")
	gamma.answer = func(w http.ResponseWriter, r *http.Request) {
		if id := strings.TrimPrefix(r.URL.Path, "/markets/"); id == "4" {
			http.NotFound(w, r)
		} else {
			_, _ = fmt.Fprintf(w, `{"id":%q,"closed":false}`, id)
		}
	}
	source, flags := gamma.source(t, nil), []flagscore.Flag{flag("1"), flag("1", "again"), flag("2"), flag("3"), flag("4")}
	settle := func() {
		outcomes, err := flagscore.Settle(t.Context(), source, flags, nil, gamma.now)
		assert.Empty(t, outcomes)
		assert.ErrorContains(t, err, `market "4": HTTP status 404`)
	}
	start := time.Now()
	settle()
	assert.GreaterOrEqual(t, time.Since(start), 300*time.Millisecond, "four requests have three gaps")
	gamma.now = gamma.now.Add(5*time.Minute - time.Second)
	settle()
	assert.Len(t, gamma.requests, 4)
	gamma.now = gamma.now.Add(time.Second)
	settle()
	assert.Len(t, gamma.requests, 8)
}

func TestAnOutageOnlyDelays(t *testing.T) {
	refusing := func(status int, retryAfter string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Retry-After", retryAfter)
			w.WriteHeader(status)
		}
	}
	for _, c := range []struct {
		answer http.HandlerFunc
		pause  time.Duration
	}{
		{nil, time.Minute},
		{refusing(502, ""), time.Minute},
		{refusing(429, "600"), 10 * time.Minute},
		{refusing(429, "4000000000"), time.Hour},
		{refusing(503, closedAt.Add(time.Hour+3*time.Minute).Format(http.TimeFormat)), 3 * time.Minute},
	} {
		gamma := answering(resolved)
		working := gamma.answer
		source, flags := gamma.source(t, nil), []flagscore.Flag{flag("12345"), flag("will-it-rain")}
		gamma.answer = c.answer
		for _, wait := range []time.Duration{c.pause - time.Second, time.Second} {
			_, err := flagscore.Settle(t.Context(), source, flags, nil, gamma.now)
			assert.ErrorIs(t, err, flagscore.ErrUnavailable)
			assert.NotContains(t, err.Error(), "will-it-rain", "the round ends at the first failure")
			assert.Len(t, gamma.requests, 1)
			gamma.answer, gamma.now = working, gamma.now.Add(wait)
		}
		outcomes, err := flagscore.Settle(t.Context(), source, flags, nil, gamma.now)
		require.NoError(t, err)
		assert.Len(t, outcomes, 2)
	}
}

func TestACanceledRoundIsNoOutage(t *testing.T) {
	gamma := answering(resolved)
	ctx, cancel := context.WithCancel(t.Context())
	working := gamma.answer
	gamma.answer = func(http.ResponseWriter, *http.Request) { cancel() }
	source := gamma.source(t, nil)
	_, err := source.Settlement(ctx, flag("12345"))
	assert.ErrorIs(t, err, context.Canceled)
	gamma.answer = working
	_, err = source.Settlement(t.Context(), flag("12345"))
	assert.NoError(t, err)
}

func TestBadSettings(t *testing.T) {
	for _, url := range []string{"gamma", "http://gamma.example", "https://me:secret@gamma.example"} {
		_, err := polymarket.New(polymarket.Config{URL: url})
		require.ErrorContains(t, err, "the URL must be")
		assert.NotContains(t, err.Error(), "secret")
	}
	_, err := new(polymarket.Source).Settlement(t.Context(), flag("1"))
	assert.ErrorContains(t, err, "with New")
}

func FuzzAnswer(f *testing.F) {
	f.Add("12345", resolved)
	f.Add(condition, `{"markets":[`+resolved+`]}`)
	f.Fuzz(func(t *testing.T, name, body string) {
		gamma := answering(body)
		_, _ = gamma.source(t, func(flag flagscore.Flag, m polymarket.Market) (flagscore.Verdict, error) {
			require.Len(t, m.Prices, len(m.Outcomes))
			require.True(t, m.ID == name || strings.EqualFold(m.Slug, name) || strings.EqualFold(m.ConditionID, name))
			return polymarket.BySide(flag, m)
		}).Settlement(t.Context(), flag(name, "side:Yes"))
		for _, address := range gamma.requests {
			require.Regexp(t, `^https://gamma-api\.polymarket\.com/markets/(slug/[\w.-]+|\d+|keyset\?closed=true&condition_ids=\w+)$`, address)
		}
	})
}
