package jws

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/internal/decimal"
	"github.com/molt-go/molt/internal/strictjson"
)

// Constraints bound the actions of an [Envelope]. A nil one sets no bound.
//
// A constraint is required unless it says Optional. A required one denies an
// action that lacks its input, and a child must keep it.
type Constraints struct {
	MaxValue *MaxValue
	Domains  *Domains
	Rate     *Rate
	Budget   *Budget
	// Other holds the constraints of unknown types, as JSON objects by type. Each
	// denies every action unless it has "required": false.
	Other map[string]json.RawMessage
}

// MaxValue is the constraint max_transaction_value. Its unit is whatever issuer
// and verifier agree on; the hosted service counts minor units.
type MaxValue struct {
	Value    aae.Amount
	Currency string
	Optional bool
}

// Budget is the constraint total_budget, which bounds the sum of the values of all
// actions in the envelope's life, those under every descendant included. It is this
// SDK's addition and is always required, so a verifier that does not know it denies.
// Like a required [MaxValue], it denies a value that is missing or not RailVerified.
type Budget struct {
	Value    aae.Amount
	Currency string
}

// Domains is the constraint allowed_domains. Names match whole, in any ASCII case.
type Domains struct {
	Names    []string
	Optional bool
}

// Rate is the constraint rate_limit: at most Count actions in any rolling Window.
type Rate struct {
	Count int
	// Window is whole seconds, up to ten years.
	Window   time.Duration
	Optional bool
}

const (
	typeMaxValue = "max_transaction_value"
	typeDomains  = "allowed_domains"
	typeRate     = "rate_limit"
	typeBudget   = "total_budget"
)

// MarshalJSON writes the draft's spelling, an object keyed by type.
func (c Constraints) MarshalJSON() ([]byte, error) {
	type entry = map[string]any
	all := entry{}
	for name, raw := range c.Other {
		if name == typeMaxValue || name == typeDomains || name == typeRate || name == typeBudget {
			return nil, fmt.Errorf("%s has a field of its own, and does not belong in Other", name)
		}
		all[name] = raw
	}
	if m := c.MaxValue; m != nil {
		all[typeMaxValue] = entry{"value": m.Value, "currency": m.Currency, "required": !m.Optional}
	}
	if b := c.Budget; b != nil {
		all[typeBudget] = entry{"value": b.Value, "currency": b.Currency, "required": true}
	}
	if d := c.Domains; d != nil {
		all[typeDomains] = entry{"value": append([]string{}, d.Names...), "required": !d.Optional}
	}
	if r := c.Rate; r != nil {
		if r.Window%time.Second != 0 {
			return nil, errors.New("a rate's window must be whole seconds")
		}
		all[typeRate] = entry{"value": r.Count, "window": fmt.Sprintf("PT%dS", r.Window/time.Second), "required": !r.Optional}
	}
	return json.Marshal(all)
}

// UnmarshalJSON reads the draft's object keyed by type, and also the hosted
// service's array of objects that each have a "type".
func (c *Constraints) UnmarshalJSON(data []byte) error {
	if err := strictjson.Check(data); err != nil {
		return err
	}
	if first := bytes.TrimSpace(data)[0]; first != '{' && first != '[' {
		return errors.New("constraints: must be an object or an array")
	}
	*c = Constraints{}
	seen := map[string]bool{}
	for name, raw := range strictjson.Members(data) {
		if err := c.add(string(name), raw, seen); err != nil {
			return fmt.Errorf("constraints: %.64q: %w", name, err)
		}
	}
	for i, raw := range strictjson.Elements(data) {
		if err := c.add("", raw, seen); err != nil {
			return fmt.Errorf("constraints[%d]: %w", i, err)
		}
	}
	return nil
}

// common is what every constraint has.
type common struct {
	Type     string `json:"type"`
	Required *bool  `json:"required"`
}

func (c common) optional() bool { return c.Required != nil && !*c.Required }

// optionalJSON reports whether a constraint of unknown type may be ignored.
func optionalJSON(raw []byte) bool {
	var c common
	return strictjson.Unmarshal(raw, &c) == nil && c.optional()
}

func (c *Constraints) add(name string, raw []byte, seen map[string]bool) error {
	var head common
	if err := strictjson.Unmarshal(raw, &head); err != nil {
		return err
	}
	if name == "" {
		name = head.Type
	}
	if name == "" || seen[name] || head.Type != "" && head.Type != name {
		return errors.New("the type is missing, repeated or contradicted")
	}
	seen[name] = true
	var err error
	switch name {
	case typeMaxValue:
		c.MaxValue, err = readMaxValue(raw)
	case typeDomains:
		c.Domains, err = readDomains(raw)
	case typeRate:
		c.Rate, err = readRate(raw)
	case typeBudget:
		c.Budget, err = readBudget(raw)
	default:
		if c.Other == nil {
			c.Other = map[string]json.RawMessage{}
		}
		c.Other[name] = bytes.Clone(raw)
	}
	return err
}

func readMaxValue(raw []byte) (*MaxValue, error) {
	var w struct {
		common
		Value    json.RawMessage `json:"value"`
		Currency string          `json:"currency"`
	}
	if err := strictjson.UnmarshalClosed(raw, &w); err != nil {
		return nil, err
	}
	value, ok := decimal.ParseJSON(string(w.Value))
	if !ok || w.Currency == "" {
		return nil, errors.New("needs a non-negative number as value, and a currency")
	}
	return &MaxValue{aae.Amount(value.String()), w.Currency, w.optional()}, nil
}

func readBudget(raw []byte) (*Budget, error) {
	m, err := readMaxValue(raw)
	if err != nil {
		return nil, err
	}
	if m.Optional {
		return nil, errors.New("a budget is always required")
	}
	return &Budget{m.Value, m.Currency}, nil
}

func readDomains(raw []byte) (*Domains, error) {
	var w struct {
		common
		Value []string `json:"value"`
	}
	if err := strictjson.UnmarshalClosed(raw, &w); err != nil {
		return nil, err
	}
	if w.Value == nil || slices.Contains(w.Value, "") {
		return nil, errors.New("needs a list of names as value")
	}
	return &Domains{w.Value, w.optional()}, nil
}

func readRate(raw []byte) (*Rate, error) {
	var w struct {
		common
		Value  *int   `json:"value"`
		Window string `json:"window"`
	}
	if err := strictjson.UnmarshalClosed(raw, &w); err != nil {
		return nil, err
	}
	window, ok := parseWindow(w.Window)
	if !ok || w.Value == nil || *w.Value < 0 {
		return nil, errors.New("needs a count as value, and as window an ISO 8601 duration from a second to ten years")
	}
	return &Rate{*w.Value, window, w.optional()}, nil
}

var isoDuration = regexp.MustCompile(`^P(?:(\d{1,9})Y)?(?:(\d{1,9})M)?(?:(\d{1,9})W)?(?:(\d{1,9})D)?(?:T(?:(\d{1,9})H)?(?:(\d{1,9})M)?(?:(\d{1,9})S)?)?$`)

// parseWindow reads a year and a month at their longest, which allows the least.
func parseWindow(text string) (time.Duration, bool) {
	parts := isoDuration.FindStringSubmatch(text)
	if parts == nil || text[len(text)-1] == 'T' {
		return 0, false
	}
	const day = 86400
	var seconds int64
	for i, unit := range []int64{366 * day, 31 * day, 7 * day, day, 3600, 60, 1} {
		n, _ := strconv.ParseInt(parts[i+1], 10, 64) // 0 if the part is absent
		seconds += n * unit
	}
	return time.Duration(seconds) * time.Second, seconds > 0 && seconds <= 10*366*day
}

// allows folds ASCII only: Unicode would take the Kelvin sign for a "k".
func (d *Domains) allows(domain string) bool {
	return slices.ContainsFunc(d.Names, func(name string) bool {
		if len(name) != len(domain) {
			return false
		}
		for i := range len(name) {
			if a, b := name[i], domain[i]; a != b && (a|0x20 != b|0x20 || a|0x20 < 'a' || a|0x20 > 'z') {
				return false
			}
		}
		return true
	})
}

// number returns an amount that was checked when it was read.
func number(a aae.Amount) decimal.Number {
	n, _ := decimal.Parse(string(a))
	return n
}
