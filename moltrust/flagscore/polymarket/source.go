// Package polymarket settles flags by the results of Polymarket's markets (MolTrust §11.4),
// which it reads from the Gamma API. Pass a [Source] to [flagscore.Settle] or to a registry.
//
// A flag's marketId is the market's number, its condition id or its slug. The specification
// does not say when a result confirms a flag, so the rule [BySide] can be replaced.
//
// A flag stays open until its market is closed and has the status "resolved" or
// "settled". The outcome that pays at least 0.99 has won.
//
// A source makes at most ten requests a second, which is a third of the API's limit.
// After a network error, a 403, a 429 or a 5xx it waits a minute, or up to an hour if
// Retry-After says so, and the flags stay open. It is tested on the shapes that
// Polymarket's SDK reads, and has not been run against the API itself.
package polymarket

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/moltrust/internal/fetch"
)

const (
	defaultURL = "https://gamma-api.polymarket.com"

	// requestGap keeps to a third of the API's 300 requests in 10 s.
	requestGap = 100 * time.Millisecond
	// answerLife is how long the answer on a market is used, for all of its flags.
	answerLife = 5 * time.Minute
	// The API is left alone for leastPause after a failure, or for as long as it asks, up to longestPause.
	leastPause, longestPause = time.Minute, time.Hour

	timeout        = 10 * time.Second
	maxAnswerBytes = 1 << 20
)

// Config sets up a [Source]. The zero value is ready for use.
type Config struct {
	// URL is that of the Gamma API: HTTPS, or HTTP on loopback. Empty means Polymarket's own.
	URL string
	// Verdict judges a flag by its resolved market. An error leaves the flag open. Nil means [BySide].
	Verdict func(flagscore.Flag, Market) (flagscore.Verdict, error)
	// HTTPClient is the default client if nil. It follows no redirect.
	HTTPClient *http.Client
	// Clock is [time.Now] if nil.
	Clock func() time.Time
}

// A Source is a [flagscore.Source]. It makes at most ten requests a second, one at a time,
// and asks about a market at most once in five minutes. It is safe for concurrent use.
type Source struct {
	config Config

	turn        chan struct{} // is held for all that follows
	lastRequest time.Time     // by the system's clock, since it is waited for
	pausedUntil time.Time
	answers     map[string]answer
	nextSweep   time.Time
}

// An answer is what the API said of one market.
type answer struct {
	market Market
	err    error
	at     time.Time
}

// New checks the settings. It does not call the API.
func New(config Config) (*Source, error) {
	var err error
	config.URL, err = fetch.BaseURL(cmp.Or(config.URL, defaultURL), nil)
	if err != nil {
		return nil, errors.New("polymarket: the URL must be https://host[/path], or http on loopback, with no user, query or fragment")
	}
	config.HTTPClient = fetch.Trusted(config.HTTPClient)
	if config.Verdict == nil {
		config.Verdict = BySide
	}
	if config.Clock == nil {
		config.Clock = time.Now
	}
	return &Source{config: config, turn: make(chan struct{}, 1), answers: map[string]answer{}}, nil
}

// Name returns the settlementSource of §11.2.
func (*Source) Name() string { return "polymarket-gamma-api" }

// Settlement judges a flag whose market is closed and resolved. For any other it returns
// [flagscore.ErrOpen], and while the API is down or limiting, [flagscore.ErrUnavailable].
// The settlement's data is the [Market] as JSON. A market with no closing time counts as
// resolved when it was seen to be.
func (s *Source) Settlement(ctx context.Context, flag flagscore.Flag) (flagscore.Settlement, error) {
	if s == nil || s.turn == nil {
		return flagscore.Settlement{}, errors.New("polymarket: make the Source with New")
	}
	a, err := s.lookUp(ctx, flag.MarketID)
	if err := cmp.Or(err, a.err); err != nil {
		return flagscore.Settlement{}, fmt.Errorf("polymarket: market %.80q: %w", flag.MarketID, err)
	}
	market := a.market
	data, err := json.Marshal(market)
	if err != nil {
		return flagscore.Settlement{}, err
	}
	// The rule gets a copy, since the market's other flags share the answer.
	market.Outcomes, market.Prices = slices.Clone(market.Outcomes), slices.Clone(market.Prices)
	verdict, err := s.config.Verdict(flag, market)
	if err != nil {
		return flagscore.Settlement{}, err
	}
	return flagscore.Settlement{Verdict: verdict, ResolvedAt: cmp.Or(market.ClosedAt, a.at), Data: data}, nil
}

// lookUp returns a recent answer on a market. Its error means that there is none.
func (s *Source) lookUp(ctx context.Context, name string) (answer, error) {
	path, err := pathOf(name)
	if err != nil {
		return answer{}, err
	}
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return answer{}, ctx.Err()
	}
	now := s.config.Clock()
	stale := func(_ string, a answer) bool { return now.Sub(a.at) >= answerLife }
	if now.After(s.nextSweep) {
		maps.DeleteFunc(s.answers, stale)
		s.nextSweep = now.Add(answerLife)
	}
	if a, ok := s.answers[name]; ok && !stale(name, a) {
		return a, nil
	}
	if now.Before(s.pausedUntil) {
		return answer{}, fmt.Errorf("%w: waiting until %s", flagscore.ErrUnavailable, s.pausedUntil.Format(time.RFC3339))
	}

	a := answer{at: now}
	body, err := s.get(ctx, path)
	var down outage
	switch {
	case ctx.Err() != nil:
		return answer{}, ctx.Err()
	case errors.As(err, &down):
		s.pausedUntil = s.config.Clock().Add(min(max(down.retryAfter, leastPause), longestPause))
		return answer{}, fmt.Errorf("%w: %w", flagscore.ErrUnavailable, down.error)
	case err != nil:
		a.err = err
	default:
		a.market, a.err = parseAnswer(name, body)
	}
	s.answers[name] = a
	return a, nil
}

// An outage is a failure of the whole API, and not of one market.
type outage struct {
	error
	retryAfter time.Duration
}

// get waits for the gap between requests to pass, and returns the body of a 200 answer.
func (s *Source) get(ctx context.Context, path string) ([]byte, error) {
	if !ctxtime.Sleep(ctx, time.Until(s.lastRequest.Add(requestGap))) {
		return nil, ctx.Err()
	}
	s.lastRequest = time.Now()
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.config.URL+path, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", "application/json")
	response, err := s.config.HTTPClient.Do(request)
	if err != nil {
		return nil, outage{error: err}
	}
	defer func() { _ = response.Body.Close() }()
	// The API takes no key, so a 403 is about this client and not about the market.
	switch status := response.StatusCode; {
	case status == http.StatusTooManyRequests, status == http.StatusForbidden, status >= http.StatusInternalServerError:
		return nil, outage{fetch.StatusError(status), s.retryAfter(response.Header.Get("Retry-After"))}
	case status != http.StatusOK:
		return nil, fetch.StatusError(status)
	}
	body, err := netguard.ReadAll(response.Body, maxAnswerBytes)
	if ctx.Err() != nil {
		return nil, outage{error: ctx.Err()}
	}
	return body, err
}

// retryAfter reads a header that holds seconds or a date. Any other is 0.
func (s *Source) retryAfter(header string) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if date, err := http.ParseTime(header); err == nil {
		return date.Sub(s.config.Clock())
	}
	return 0
}
