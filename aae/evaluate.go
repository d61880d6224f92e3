package aae

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/molt-go/molt/aae/internal/decimal"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
)

// A Request is everything that a decision depends on. Each field is taken as
// established fact, so never decode one from what a caller sent: see [Call].
//
// A restriction whose input is missing fails, except that no Tool, session or
// Amount means that none is involved.
type Request struct {
	Time time.Time `json:"time"`
	// Holder is the DID that the presenter has proven.
	Holder string `json:"holder"`

	// Action, Resource and Tool are never normalised. One that a server might
	// read as another matches no pattern: see the package's documentation.
	Action   string `json:"action"`
	Resource string `json:"resource,omitzero"`
	Tool     string `json:"tool,omitzero"`

	// Amount makes the request a transaction.
	Amount   Amount `json:"amount,omitzero"`
	Currency string `json:"currency,omitzero"`
	// TransactionsLastHour does not count this one.
	TransactionsLastHour *int `json:"transactions_last_hour,omitzero"`
	// Spent is the sum of the earlier transactions under the envelope and its
	// descendants, for a totalBudget. It is "0" for the first.
	Spent Amount `json:"spent,omitzero"`
	// SessionSeconds is the age of the session.
	SessionSeconds int `json:"session_seconds,omitzero"`

	// Jurisdiction and CounterpartyScore describe the agent's counterparty.
	// A withheld score is nil.
	Jurisdiction      string   `json:"jurisdiction,omitzero"`
	CounterpartyScore *float64 `json:"counterparty_score,omitzero"`

	// SteppedUp says that the service has made an extra check of its own choosing for
	// this request, such as a second factor. HumanApproved says that it has a person's
	// approval. They lift the thresholds of [Limits], and never the budget.
	SteppedUp     bool `json:"stepped_up,omitzero"`
	HumanApproved bool `json:"human_approved,omitzero"`
}

// UnmarshalJSON refuses unknown and repeated members, since a misspelt
// "amount" would otherwise read as no money being involved.
func (r *Request) UnmarshalJSON(data []byte) error {
	type plain Request
	var p plain
	err := strictjson.UnmarshalClosed(data, &p)
	if errors.As(err, new(*time.ParseError)) {
		err = errors.New("time must be " + timeFormat)
	}
	if err == nil && string(strictjson.Member(data, "session_seconds")) == "null" {
		err = errors.New("session_seconds is null; leave it out if there is no session")
	}
	if err != nil {
		return fmt.Errorf("aae: %w request: %w", moltrust.ErrMalformed, err)
	}
	*r = Request(p)
	return nil
}

// Evaluate decides r. The first check that fails gives the reason. It reads no
// clock, does no I/O and does not allocate. It checks no signature, revocation
// or single use: [Verifier.Authorize] does.
func (e *Envelope) Evaluate(r Request) Decision {
	if e.zero() {
		return Decision{Reason: Malformed}
	}
	switch {
	case r.Holder != e.terms.Validity.HolderBinding:
		return e.deny.holder
	case !r.Time.Before(e.end):
		return e.deny.expired
	case r.Time.Before(e.start):
		return e.deny.early
	}
	if p := e.actions.Deny.Match(r.Action); p != nil {
		return Decision{Reason: ActionExplicitlyDenied, Rule: memberDenied, Value: p.Text}
	}
	allowedBy := e.actions.Allow.Match(r.Action)
	c, second := &e.terms.Constraints, r.Time.Unix()
	switch longest := c.Duration.MaxSessionDuration; {
	case allowedBy == nil:
		return Decision{Reason: ActionNotPermitted, Rule: memberAllowed}
	case e.resources != nil && e.resources.Match(r.Resource) == nil:
		return Decision{Reason: ResourceNotPermitted, Rule: memberResources}
	case e.tools != nil && r.Tool != "" && e.tools.Match(r.Tool) == nil:
		return Decision{Reason: ToolNotPermitted, Rule: memberTools}
	case e.open.until(second) == second:
		return e.deny.closed
	case longest != nil && (r.SessionSeconds < 0 || r.SessionSeconds > *longest):
		return e.deny.session
	}

	var amount decimal.Number // 0 is above no threshold
	if r.Amount != "" {
		var ok bool
		amount, ok = decimal.Parse(string(r.Amount))
		switch most, made := c.Limits.MaxTransactionsPerHour, r.TransactionsLastHour; {
		case c.Limits.Currency != "" && r.Currency != c.Limits.Currency:
			return e.deny.currency
		case !ok:
			return Decision{Reason: LimitExceeded, Rule: "amount", Value: "must be a non-negative decimal such as 499.99"}
		case most != nil && (made == nil || *made < 0 || *made >= *most):
			return e.deny.rate
		case e.budget.set() && !e.affords(r.Spent, amount):
			return e.deny.budget
		}
	}

	switch least, score := c.Scope.CounterpartyMinScore, r.CounterpartyScore; {
	case len(c.Scope.Jurisdictions) > 0 && !slices.Contains(c.Scope.Jurisdictions, r.Jurisdiction):
		return e.deny.jurisdiction
	case least != nil && (score == nil || !scoreReaches(*score, float64(*least))):
		return e.deny.score
	case !r.HumanApproved && e.approval.below(amount):
		return Decision{LimitExceeded, HumanApproval, e.approval.member, string(e.approval.text)}
	case !r.HumanApproved && !r.SteppedUp && e.stepUp.below(amount):
		return Decision{LimitExceeded, StepUp, e.stepUp.member, string(e.stepUp.text)}
	}
	return Decision{Reason: Allowed, Rule: memberAllowed, Value: allowedBy.Text}
}

func (e *Envelope) affords(spent Amount, amount decimal.Number) bool {
	sum, known := decimal.Parse(string(spent))
	return known && e.budget.value.Covers(sum, amount)
}

// scoreReaches is false for NaN and for whatever else is no score.
func scoreReaches(score, least float64) bool { return score >= least && score <= 100 }
