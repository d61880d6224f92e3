package aae

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/molt-go/molt/aae/internal/decimal"
)

// Terms are the contents of an envelope (§2.8), for [New] to check. Read JSON
// with [Parse]: decoding it into Terms would drop a misspelt restriction.
//
// A nil list or pointer and an empty Amount set no restriction. An empty list
// that is not nil allows nothing, except for Jurisdictions.
type Terms struct {
	Mandate     Mandate     `json:"mandate"`
	Constraints Constraints `json:"constraints"`
	Validity    Validity    `json:"validity"`
}

// A Mandate says what an agent may do.
type Mandate struct {
	// Purpose holds at least one of commerce, data_read, data_write,
	// communication, delegation, administration and general.
	Purpose []string `json:"purpose,omitzero"`
	// AllowedActions is required. An action that matches no pattern is denied.
	AllowedActions []string `json:"allowedActions,omitzero"`
	// DeniedActions win over AllowedActions. A final "*" covers everything below
	// it, and a "**/" that is a whole segment may also be none: "**/.env" denies ".env".
	DeniedActions []string   `json:"deniedActions,omitzero"`
	Resources     []string   `json:"resources,omitzero"`
	Delegation    Delegation `json:"delegation,omitzero"`
}

// Delegation says whether the holder may issue envelopes of its own. The zero
// value forbids it.
type Delegation struct {
	Allowed bool `json:"allowed"`
	// MaxSubAgents is how many distinct agents may act under the holder's envelopes.
	MaxSubAgents int `json:"maxSubAgents"`
	// MaxDepth is how many further links may follow, from 0 to 8.
	MaxDepth int `json:"maxDepth"`
	// AttenuationOnly says that a child may only narrow. Nil means true.
	AttenuationOnly *bool `json:"attenuationOnly,omitzero"`
}

func (d Delegation) possible() bool    { return d.Allowed && d.MaxDepth > 0 }
func (d Delegation) narrowsOnly() bool { return d.AttenuationOnly == nil || *d.AttenuationOnly }

// Constraints bound the permitted actions.
type Constraints struct {
	Duration    Duration    `json:"duration,omitzero"`
	Limits      Limits      `json:"limits,omitzero"`
	Scope       Scope       `json:"scope,omitzero"`
	Obligations Obligations `json:"obligations,omitzero"`
}

// Duration says when an agent may act.
type Duration struct {
	// TTL ends the envelope this many seconds after IssuedAt, if ExpiresAt is later.
	TTL *int `json:"ttl,omitzero"`
	// MaxSessionDuration is in seconds.
	MaxSessionDuration *int `json:"maxSessionDuration,omitzero"`
	// AllowedDays run from 1 for Monday to 7 for Sunday. A request has to fall on one
	// of them and within AllowedHours. See [Hours] for a window that passes midnight.
	AllowedDays  []int  `json:"allowedDays,omitzero"`
	AllowedHours *Hours `json:"allowedHours,omitzero"`
	// Timezone is an IANA name, and is required with days or hours.
	Timezone string `json:"timezone,omitzero"`
}

// Hours allow a request whose hour is at least Start and less than End. Both run
// from 0 to 23, and equal values allow nothing.
//
// If Start is greater than End, the window is a night: it allows the hours from
// Start to midnight, and those from midnight to End. Each hour belongs to the day
// on which it falls, and not to the day on which the night began. Friday from 22
// to 6 therefore allows Friday 02:00 and Friday 23:00, and denies Saturday 02:00.
// Adding Saturday to [Duration.AllowedDays] allows that, and Saturday 23:00 too.
// To allow one night alone, set IssuedAt and ExpiresAt instead.
type Hours struct {
	Start int `json:"start"`
	End   int `json:"end"`
}

// Limits apply to transactions, which are the requests that have an amount. A
// request with no amount passes all of them, so a service has to set [Call.Amount]
// wherever money moves.
//
// A threshold is not a cap. It is compared with one transaction at a time, so a
// threshold of 500 allows any number of payments of 500. A larger payment is denied
// only until the service sets [Call.SteppedUp] or [Call.HumanApproved], and then any
// amount passes. This package asks nobody for either, and the envelope cannot say
// who has to approve. To bound what an agent spends, set TotalBudget.
//
// The three thresholds must not decrease in the order of their fields.
type Limits struct {
	// AutonomousThreshold is the largest amount that passes with no further check. A
	// larger one is denied unless the request is SteppedUp or HumanApproved.
	AutonomousThreshold Amount `json:"autonomousThreshold,omitzero"`
	// StepUpThreshold has the same effect as AutonomousThreshold, and adds nothing
	// when that is set. It is not the most that a step-up allows.
	StepUpThreshold Amount `json:"stepUpThreshold,omitzero"`
	// ApprovalThreshold is the largest amount that passes without a human. A larger
	// one is denied unless the request is HumanApproved, even after a step-up.
	ApprovalThreshold Amount `json:"approvalThreshold,omitzero"`
	// MaxTransactionsPerHour bounds the number of transactions in any 60 minutes.
	MaxTransactionsPerHour *int `json:"maxTransactionsPerHour,omitzero"`
	// TotalBudget bounds the sum of all transactions in the envelope's life, those of
	// every sub-agent included. No approval lifts it, and it needs a Currency. §2.8
	// has no such member, so other software may refuse the envelope or ignore the budget.
	TotalBudget Amount `json:"totalBudget,omitzero"`
	// Currency is USDC, EUR, CHF or USD, and a transaction in another is denied. If
	// it is empty, the thresholds compare bare numbers, whatever their currency.
	Currency string `json:"currency,omitzero"`
}

// Scope bounds the counterparty.
type Scope struct {
	// Jurisdictions are ISO 3166-1 alpha-2 codes. An empty list is no restriction.
	Jurisdictions []string `json:"jurisdictions,omitzero"`
	// CounterpartyMinScore runs from 0 to 100. Even 0 demands that a score exists.
	CounterpartyMinScore *int `json:"counterpartyMinScore,omitzero"`
}

// Obligations hold whatever the other limits say.
type Obligations struct {
	// RequireHumanApprovalAbove has the same effect as [Limits.ApprovalThreshold], and
	// the lower of the two counts. It applies to one transaction at a time, is no cap,
	// and does not apply to a request with no amount, even if it is "0". See [Limits].
	RequireHumanApprovalAbove Amount `json:"requireHumanApprovalAbove,omitzero"`
	// ToolAllowlist holds patterns for a request's Tool. A request that names no tool passes.
	ToolAllowlist []string `json:"toolAllowlist,omitzero"`
}

// Validity says who issued an envelope, to whom and for how long. All but the
// last two fields are required.
type Validity struct {
	Issuer        string    `json:"issuer,omitzero"`
	HolderBinding string    `json:"holderBinding,omitzero"`
	IssuedAt      time.Time `json:"issuedAt,omitzero"`
	ExpiresAt     time.Time `json:"expiresAt,omitzero"`
	// RevocationEndpoint is an HTTPS URL.
	RevocationEndpoint string `json:"revocationEndpoint,omitzero"`
	// OnChainAnchor is the envelope's chain anchor, not a trust anchor: see [Anchor].
	OnChainAnchor *Anchor `json:"onChainAnchor,omitzero"`
	// SingleUse lets a [Verifier] allow one request in all, counting those of
	// sub-agents. §2.8 has no such member, so other verifiers may ignore it.
	SingleUse bool `json:"singleUse,omitzero"`
}

// An Anchor is a chain anchor: it names the blockchain transaction that holds an
// envelope's hash. This package carries it and does not check it. For the trust
// anchors of scores, see [github.com/molt-go/molt/moltrust/score.WithAnchors].
type Anchor struct {
	Chain  string `json:"chain"`
	Block  int    `json:"block"`
	TxHash string `json:"txHash"`
}

// Int returns a pointer to n, for the optional fields of [Terms] and [Request].
func Int(n int) *int { return &n }

// An Amount is an exact decimal such as "499.99": at most 100 characters, with
// no sign, exponent or separator. The empty Amount means none.
type Amount string

var errAmount = errors.New("aae: an amount must be a non-negative decimal of at most 100 characters, such as 499.99")

// unknownAmount is what a JSON null decodes to. JavaScript and pandas write NaN
// as null, so it is money of unknown size, not the absence of money.
const unknownAmount Amount = "null"

// MarshalJSON writes a JSON number, or null for the empty Amount. Tag a field
// "omitzero", since null does not decode to the empty Amount.
func (a Amount) MarshalJSON() ([]byte, error) {
	if a == "" || a == unknownAmount {
		return []byte("null"), nil
	}
	n, ok := decimal.Parse(string(a))
	if !ok {
		return nil, errAmount
	}
	return []byte(n.String()), nil
}

// UnmarshalJSON reads a JSON number or decimal text, and loses no digit. It
// keeps a value that is no valid amount, null included, which every decision then denies.
func (a *Amount) UnmarshalJSON(data []byte) error {
	var (
		text   string
		number json.Number
	)
	switch {
	case string(data) == "null":
		text = string(unknownAmount)
	case json.Unmarshal(data, &text) == nil:
	case json.Unmarshal(data, &number) == nil:
		text = number.String()
		if n, ok := decimal.ParseJSON(text); ok {
			text = n.String()
		}
	}
	if text == "" { // it would read as "no money involved"
		return errAmount
	}
	*a = Amount(text)
	return nil
}
