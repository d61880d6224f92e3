package aae

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/aae/internal/decimal"
	"github.com/molt-go/molt/aae/internal/pattern"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/internal/textfile"
)

// An Envelope is a well-formed Agent Authorization Envelope, compiled for
// deciding. It is immutable and safe for concurrent use. Being well-formed says
// nothing of who wrote it: that is for a [Verifier]. The zero value denies all.
type Envelope struct {
	raw        []byte
	terms      Terms
	ignored    []string
	supervised bool

	actions          pattern.Set
	resources, tools pattern.List // nil sets no restriction
	start, end       time.Time
	open             schedule
	stepUp, approval threshold // the lowest of each kind
	budget           threshold

	// Each denial that does not depend on the request is ready made.
	deny struct {
		holder, expired, early, closed, session, currency, rate, budget, jurisdiction, score Decision
	}
}

// An Option relaxes a default, on the word of whoever verifies.
type Option struct{ set func(*options) }

type options struct{ supervised, widening bool }

// WithSupervision says that a human supervises the agent, so that its envelope
// may last a week rather than a day.
func WithSupervision() Option { return Option{func(o *options) { o.supervised = true }} }

// WithWidening honours a parent's "attenuationOnly": false, which lets its
// children permit what it does not. By default such a parent has no valid child.
func WithWidening() Option { return Option{func(o *options) { o.widening = true }} }

func settings(opts []Option) (o options) {
	for _, opt := range opts {
		if opt.set != nil {
			opt.set(&o)
		}
	}
	return o
}

// Parse reads the bare {mandate, constraints, validity} object, as UTF-8 or
// UTF-16 and with or without a byte-order mark. The error is a
// [*MalformedError] that lists every fault.
//
// An envelope has at most 256 KiB, a list 1024 entries and a pattern 512 bytes.
func Parse(data []byte, opts ...Option) (*Envelope, error) {
	text, err := textfile.ReadFrom(bytes.NewReader(data), 2*maxEnvelopeBytes+2) // room for UTF-16
	if len(data) > 2*maxEnvelopeBytes+2 {
		return nil, errTooLarge()
	} else if err != nil {
		return nil, malformed("", err.Error())
	}
	return parse(text, settings(opts))
}

// Load is [Parse] for a file.
func Load(path string, opts ...Option) (*Envelope, error) {
	text, err := textfile.Read(path, 2*maxEnvelopeBytes+2)
	if err != nil {
		return nil, fmt.Errorf("aae: %w", err)
	}
	return parse(text, settings(opts))
}

// New checks terms as [Parse] does, and keeps no reference to them.
func New(terms Terms, opts ...Option) (*Envelope, error) {
	// An amount that cannot be written is left out, so that the rest is checked too.
	var unwritable faults
	c := &terms.Constraints
	l := &c.Limits
	for i, a := range []*Amount{&l.AutonomousThreshold, &l.StepUpThreshold, &l.ApprovalThreshold, &c.Obligations.RequireHumanApprovalAbove, &l.TotalBudget} {
		if _, ok := decimal.Parse(string(*a)); !ok && *a != "" {
			unwritable.add(c.amounts()[i].member, "must be a non-negative decimal such as 499.99")
			*a = ""
		}
	}
	data, err := json.Marshal(terms)
	if err != nil {
		return nil, malformed("validity", err.Error()) // a year beyond RFC 3339
	}
	e, err := parse(data, settings(opts))
	if unwritable == nil {
		return e, err
	}
	if more := (*MalformedError)(nil); errors.As(err, &more) {
		unwritable = append(unwritable, more.Faults...)
	}
	return nil, &MalformedError{unwritable}
}

func errTooLarge() error {
	return malformed("", fmt.Sprintf("is larger than %d bytes", maxEnvelopeBytes))
}

func parse(data []byte, o options) (*Envelope, error) {
	if len(data) > maxEnvelopeBytes {
		return nil, errTooLarge()
	}
	if err := strictjson.Check(data); err != nil {
		return nil, malformed("", err.Error())
	}
	e := &Envelope{raw: bytes.Clone(bytes.TrimSpace(data)), supervised: o.supervised}
	t := &e.terms
	var r reader
	r.object("", e.raw, schema(t))
	r.checkMandate(&t.Mandate)
	zone := r.checkDuration(&t.Constraints.Duration)
	r.checkConstraints(&t.Constraints)
	r.checkValidity(&t.Validity)
	end, endedBy := r.checkLifetime(t, o.supervised)
	if r.faults != nil {
		return nil, &MalformedError{r.faults}
	}
	e.ignored, e.start, e.end = r.ignored, t.Validity.IssuedAt.Add(-earlySkew), end
	e.compile(zone, endedBy)
	return e, nil
}

func (e *Envelope) compile(zone *time.Location, endedBy string) {
	m, c, v := &e.terms.Mandate, &e.terms.Constraints, &e.terms.Validity
	e.actions = pattern.Set{Allow: compilePatterns(m.AllowedActions, false), Deny: compilePatterns(m.DeniedActions, true)}
	e.resources, e.tools = compilePatterns(m.Resources, false), compilePatterns(c.Obligations.ToolAllowlist, false)
	e.open = newSchedule(&c.Duration, zone, e.start, e.end)
	t := c.thresholds()
	e.stepUp, e.approval = t[0].lower(t[1]), t[2].lower(t[3])
	e.budget = newThreshold(memberBudget, c.Limits.TotalBudget)

	d := &e.deny
	d.holder = Decision{Reason: HolderBindingMismatch, Rule: memberHolder, Value: v.HolderBinding}
	d.expired = Decision{Reason: CredentialExpired, Rule: endedBy, Value: e.end.Format(time.RFC3339Nano)}
	d.early = Decision{Reason: NotYetValid, Rule: memberIssuedAt, Value: v.IssuedAt.Format(time.RFC3339Nano)}
	d.closed = Decision{Reason: OutsideTimeWindow, Rule: memberDuration, Value: c.Duration.window()}
	d.session = Decision{Reason: SessionTooLong, Rule: memberSession, Value: number(c.Duration.MaxSessionDuration)}
	d.currency = Decision{Reason: CurrencyMismatch, Rule: memberCurrency, Value: c.Limits.Currency}
	d.rate = Decision{Reason: LimitExceeded, Rule: memberRate, Value: number(c.Limits.MaxTransactionsPerHour)}
	d.budget = Decision{Reason: LimitExceeded, Rule: memberBudget, Value: string(c.Limits.TotalBudget)}
	d.jurisdiction = Decision{Reason: JurisdictionMismatch, Rule: memberJurisdictions, Value: strings.Join(c.Scope.Jurisdictions, ", ")}
	d.score = Decision{Reason: CounterpartyScoreInsufficient, Rule: memberScore, Value: number(c.Scope.CounterpartyMinScore)}
}

func number(n *int) string {
	if n == nil {
		return ""
	}
	return strconv.Itoa(*n)
}

func compilePatterns(texts []string, deny bool) pattern.List {
	if texts == nil {
		return nil
	}
	list := make(pattern.List, len(texts))
	for i, text := range texts {
		list[i] = pattern.Compile(text, deny)
	}
	return list
}

// A threshold is an amount and the member that sets it. The zero value is unlimited.
type threshold struct {
	member string
	text   Amount
	value  decimal.Number
}

func newThreshold(member string, text Amount) threshold {
	value, _ := decimal.Parse(string(text)) // the empty Amount is unlimited
	return threshold{member, text, value}
}

// thresholds returns the three that must not decrease, and then the obligation.
func (c *Constraints) thresholds() []threshold {
	return []threshold{
		newThreshold(memberAutonomous, c.Limits.AutonomousThreshold),
		newThreshold(memberStepUp, c.Limits.StepUpThreshold),
		newThreshold(memberApproval, c.Limits.ApprovalThreshold),
		newThreshold(memberHuman, c.Obligations.RequireHumanApprovalAbove),
	}
}

// amounts returns the thresholds, and then the budget.
func (c *Constraints) amounts() []threshold {
	return append(c.thresholds(), newThreshold(memberBudget, c.Limits.TotalBudget))
}

func (t *threshold) set() bool { return t.text != "" }

func (t *threshold) below(n decimal.Number) bool { return t.set() && t.value.Compare(n) < 0 }

func (t *threshold) lower(u threshold) threshold {
	if !t.set() || u.below(t.value) {
		return u
	}
	return *t
}

func (e *Envelope) zero() bool { return e == nil || e.raw == nil }

func errZeroEnvelope() error { return malformed("", "is empty: make one with Parse or New") }

// Terms returns a copy of the envelope's contents.
func (e *Envelope) Terms() (t Terms) {
	if !e.zero() {
		new(reader).object("", e.raw, schema(&t))
	}
	return t
}

// End returns when the envelope stops being valid: the earlier of expiresAt
// and issuedAt plus ttl.
func (e *Envelope) End() time.Time {
	if e.zero() {
		return time.Time{}
	}
	return e.end
}

// MarshalJSON returns the envelope as it was read, unknown members included.
func (e *Envelope) MarshalJSON() ([]byte, error) {
	if e.zero() {
		return nil, errZeroEnvelope()
	}
	return slices.Clone(e.raw), nil
}
