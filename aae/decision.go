package aae

import (
	"cmp"
	"fmt"
)

// A Reason is the machine-readable outcome of a decision (§3.2).
type Reason string

// The reasons that [Envelope.Evaluate] gives, the denials in the order of its checks.
const (
	Allowed                       Reason = "allowed"
	Malformed                     Reason = "denied:malformed"
	HolderBindingMismatch         Reason = "denied:holder_binding_mismatch"
	CredentialExpired             Reason = "denied:credential_expired"
	NotYetValid                   Reason = "denied:not_yet_valid"
	ActionExplicitlyDenied        Reason = "denied:action_explicitly_denied"
	ActionNotPermitted            Reason = "denied:action_not_permitted"
	ResourceNotPermitted          Reason = "denied:resource_not_permitted"
	ToolNotPermitted              Reason = "denied:tool_not_permitted"
	OutsideTimeWindow             Reason = "denied:outside_time_window"
	SessionTooLong                Reason = "denied:session_too_long"
	CurrencyMismatch              Reason = "denied:currency_mismatch"
	LimitExceeded                 Reason = "denied:limit_exceeded"
	JurisdictionMismatch          Reason = "denied:jurisdiction_mismatch"
	CounterpartyScoreInsufficient Reason = "denied:counterparty_score_insufficient"
)

// The further reasons that a [Verifier] gives.
const (
	CredentialMissing     Reason = "denied:credential_missing"
	SignatureInvalid      Reason = "denied:signature_invalid"
	IssuerUntrusted       Reason = "denied:issuer_untrusted"
	DelegationInvalid     Reason = "denied:delegation_invalid"
	CredentialRevoked     Reason = "denied:credential_revoked"
	RevocationUnreachable Reason = "denied:revocation_unreachable"
	AlreadyUsed           Reason = "denied:already_used"
	// Unavailable means that a DID document, a score or the state could not be had.
	Unavailable Reason = "denied:unavailable"
)

// A Requirement is what would turn a denial into a permit.
type Requirement string

// The requirements.
const (
	StepUp        Requirement = "step_up"
	HumanApproval Requirement = "human_approval"
)

// A Decision is an outcome and the rule behind it. The zero value denies.
type Decision struct {
	Reason Reason `json:"reason"`
	// Requires is set when it alone is lacking.
	Requires Requirement `json:"requires,omitempty"`
	// Rule is the path of the member that decided, such as "mandate.deniedActions".
	Rule string `json:"rule,omitempty"`
	// Value is what that member says: the pattern that matched, or the limit.
	Value string `json:"value,omitempty"`
}

// Allowed reports whether the request may go ahead.
func (d Decision) Allowed() bool { return d.Reason == Allowed }

// String explains the decision in one line, which begins with the reason.
func (d Decision) String() string {
	text := string(cmp.Or(d.Reason, "denied"))
	if d.Rule != "" {
		text += " by " + d.Rule
	}
	if d.Value != "" {
		text += fmt.Sprintf(" %q", d.Value)
	}
	if d.Requires != "" {
		text += ", requires " + string(d.Requires)
	}
	return text
}
