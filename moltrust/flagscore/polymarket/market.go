package polymarket

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust/flagscore"
)

// A Market is one that has been resolved.
type Market struct {
	// ID, ConditionID and Slug are its three names. The API may leave out any but the flag's.
	ID          string `json:"id"`
	ConditionID string `json:"conditionId"`
	Slug        string `json:"slug"`
	// Outcomes are the names of its outcomes, such as "Yes" and "No". Prices is what a
	// share of each pays, from 0 to 1.
	Outcomes []string  `json:"outcomes"`
	Prices   []float64 `json:"outcomePrices"`
	// ClosedAt is zero if the API does not say.
	ClosedAt time.Time `json:"closedTime,omitzero"`
}

// Winner returns the outcome that pays in full. There is none in a void market, whose
// outcomes pay alike.
func (m Market) Winner() (outcome string, ok bool) {
	// Old markets settled at prices such as 0.999999.
	paysInFull := func(price float64) bool { return price >= 0.99 }
	i := slices.IndexFunc(m.Prices, paysInFull)
	if i < 0 || i >= len(m.Outcomes) || slices.ContainsFunc(m.Prices[i+1:], paysInFull) {
		return "", false
	}
	return m.Outcomes[i], true
}

// BySide is the default verdict rule. A flag names the outcome that the unusual trading
// favoured in one signal, such as "side:Yes". It is confirmed if that outcome won, and a
// false positive if another did.
//
// Anything else is inconclusive: a flag that names no outcome of the market or several,
// a void market, and a market with no closing time to show that the flag came first.
func BySide(flag flagscore.Flag, market Market) (flagscore.Verdict, error) {
	var sides []string
	for _, signal := range flag.Signals {
		if side, ok := strings.CutPrefix(signal, "side:"); ok {
			sides = append(sides, strings.TrimSpace(side))
		}
	}
	winner, decided := market.Winner()
	if len(sides) != 1 || !decided || market.ClosedAt.IsZero() {
		return flagscore.Inconclusive, nil
	}
	isSide := func(outcome string) bool { return strings.EqualFold(outcome, sides[0]) }
	switch {
	case isSide(winner):
		return flagscore.Confirmed, nil
	case slices.ContainsFunc(market.Outcomes, isSide):
		return flagscore.FalsePositive, nil
	}
	return flagscore.Inconclusive, nil
}

// The three kinds of name that a flag's marketId can be.
var (
	numberForm    = regexp.MustCompile(`^[0-9]+$`)
	conditionForm = regexp.MustCompile(`^0[xX][[:xdigit:]]{64}$`)
	slugForm      = regexp.MustCompile(`^[[:alnum:]][[:alnum:]._-]*$`)
)

// pathOf returns where the API has the market with this name.
func pathOf(name string) (string, error) {
	switch {
	case numberForm.MatchString(name):
		return "/markets/" + name, nil
	case conditionForm.MatchString(name):
		// A list leaves out closed markets unless it is asked for them.
		return "/markets/keyset?closed=true&condition_ids=" + strings.ToLower(name), nil
	case slugForm.MatchString(name):
		return "/markets/slug/" + name, nil
	}
	return "", errors.New("the name is no market's number, condition id or slug")
}

// marketJSON is a market as the API sends it. Nearly every member may be null or absent.
type marketJSON struct {
	ID          json.Number     `json:"id"`
	ConditionID string          `json:"conditionId"`
	Slug        string          `json:"slug"`
	Closed      bool            `json:"closed"`
	Status      string          `json:"umaResolutionStatus"`
	Outcomes    json.RawMessage `json:"outcomes"`
	Prices      json.RawMessage `json:"outcomePrices"`
	ClosedTime  string          `json:"closedTime"`
}

// parseAnswer returns the market with this name, or [flagscore.ErrOpen].
func parseAnswer(name string, body []byte) (Market, error) {
	if conditionForm.MatchString(name) {
		return parseList(name, body)
	}
	var m marketJSON
	if err := json.Unmarshal(body, &m); err != nil {
		return Market{}, fmt.Errorf("the answer is no market: %w", err)
	}
	if m.ID.String() != name && !strings.EqualFold(m.Slug, name) {
		return Market{}, errors.New("the answer is another market")
	}
	return m.resolved()
}

// parseList reads a page of closed markets, or the bare array of the older route.
func parseList(conditionID string, body []byte) (Market, error) {
	var page struct {
		Markets []marketJSON `json:"markets"`
	}
	if json.Unmarshal(body, &page.Markets) != nil {
		if err := json.Unmarshal(body, &page); err != nil {
			return Market{}, fmt.Errorf("the answer is no list of markets: %w", err)
		}
	}
	for _, m := range page.Markets {
		if strings.EqualFold(m.ConditionID, conditionID) {
			return m.resolved()
		}
	}
	if len(page.Markets) > 0 {
		return Market{}, errors.New("the answer is another market")
	}
	return Market{}, flagscore.ErrOpen
}

func (m marketJSON) resolved() (Market, error) {
	// A market closes for trading before its result is final.
	if !m.Closed || m.Status != "resolved" && m.Status != "settled" {
		return Market{}, flagscore.ErrOpen
	}
	market := Market{ID: m.ID.String(), ConditionID: m.ConditionID, Slug: m.Slug}
	var prices []json.Number
	if err := errors.Join(parseArray(m.Outcomes, &market.Outcomes), parseArray(m.Prices, &prices)); err != nil {
		return Market{}, fmt.Errorf("the outcomes or their prices cannot be read: %w", err)
	}
	if len(prices) < 2 || len(prices) != len(market.Outcomes) {
		return Market{}, fmt.Errorf("the market has %d outcomes and %d prices", len(market.Outcomes), len(prices))
	}
	for _, text := range prices {
		price, err := text.Float64()
		if err != nil || price < 0 || price > 1 {
			return Market{}, fmt.Errorf("the price %.32q is not from 0 to 1", text)
		}
		market.Prices = append(market.Prices, price)
	}
	var err error
	market.ClosedAt, err = parseTime(m.ClosedTime)
	return market, err
}

// parseArray reads an array, which the API mostly sends as JSON inside a string.
func parseArray(data json.RawMessage, into any) error {
	var inner string
	if json.Unmarshal(data, &inner) == nil {
		data = []byte(inner)
	}
	return json.Unmarshal(data, into)
}

// parseTime reads RFC 3339, and the API's own "2026-06-25 19:00:20+00".
func parseTime(text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z07"} {
		if t, err := time.Parse(layout, strings.Replace(text, " ", "T", 1)); err == nil {
			return t.UTC(), nil
		}
	}
	return time.Time{}, fmt.Errorf("the closing time %.64q cannot be read", text)
}
