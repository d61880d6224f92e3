package aae

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // for hosts that have no zone database

	"github.com/molt-go/molt/aae/internal/pattern"
	"github.com/molt-go/molt/moltrust/did"
)

// The paths of the members that several files speak of.
const (
	memberPurpose       = "mandate.purpose"
	memberAllowed       = "mandate.allowedActions"
	memberDenied        = "mandate.deniedActions"
	memberResources     = "mandate.resources"
	memberDelegation    = "mandate.delegation"
	memberMaxDepth      = "mandate.delegation.maxDepth"
	memberSubAgents     = "mandate.delegation.maxSubAgents"
	memberAttenuation   = "mandate.delegation.attenuationOnly"
	memberDuration      = "constraints.duration"
	memberTTL           = "constraints.duration.ttl"
	memberSession       = "constraints.duration.maxSessionDuration"
	memberDays          = "constraints.duration.allowedDays"
	memberHours         = "constraints.duration.allowedHours"
	memberZone          = "constraints.duration.timezone"
	memberAutonomous    = "constraints.limits.autonomousThreshold"
	memberStepUp        = "constraints.limits.stepUpThreshold"
	memberApproval      = "constraints.limits.approvalThreshold"
	memberRate          = "constraints.limits.maxTransactionsPerHour"
	memberBudget        = "constraints.limits.totalBudget"
	memberCurrency      = "constraints.limits.currency"
	memberJurisdictions = "constraints.scope.jurisdictions"
	memberScore         = "constraints.scope.counterpartyMinScore"
	memberHuman         = "constraints.obligations.requireHumanApprovalAbove"
	memberTools         = "constraints.obligations.toolAllowlist"
	memberIssuer        = "validity.issuer"
	memberHolder        = "validity.holderBinding"
	memberIssuedAt      = "validity.issuedAt"
	memberExpiresAt     = "validity.expiresAt"
	memberEndpoint      = "validity.revocationEndpoint"
	memberSingleUse     = "validity.singleUse"
)

const (
	maxEnvelopeBytes = 256 << 10
	maxListLength    = 1024
	maxDepth         = 8
	day              = 24 * time.Hour
	// earlySkew is how long before its issue an envelope is accepted, since clocks differ.
	earlySkew = 30 * time.Second
)

var (
	purposes   = []string{"commerce", "data_read", "data_write", "communication", "delegation", "administration", "general"}
	currencies = []string{"USDC", "EUR", "CHF", "USD"}

	countryCode = regexp.MustCompile(`^[A-Z]{2}$`)
	// Capitals keep out the files that mean something else on every host, such as "localtime".
	zoneName = regexp.MustCompile(`^[A-Z][\w+-]*(/[A-Z][\w+-]*){0,2}$`)
)

func (r *reader) checkMandate(m *Mandate) {
	if len(m.Purpose) == 0 {
		r.refuse(memberPurpose, "must name at least one purpose")
	}
	for i, p := range m.Purpose {
		if !slices.Contains(purposes, p) {
			r.refuse(element(memberPurpose, i), "must be one of %s", strings.Join(purposes, ", "))
		}
	}
	r.checkPatterns(memberAllowed, m.AllowedActions)
	r.checkPatterns(memberDenied, m.DeniedActions)
	r.checkPatterns(memberResources, m.Resources)
	if m.Delegation.MaxDepth > maxDepth {
		r.refuse(memberMaxDepth, "must be at most %d", maxDepth)
	}
}

func (r *reader) checkPatterns(member string, patterns []string) {
	for i, p := range patterns {
		if len(p) > pattern.MaxBytes {
			r.refuse(element(member, i), "is longer than %d bytes", pattern.MaxBytes)
		}
	}
}

// checkDuration returns the zone of the days and hours.
func (r *reader) checkDuration(d *Duration) *time.Location {
	for i, weekday := range d.AllowedDays {
		if weekday < 1 || weekday > 7 {
			r.refuse(element(memberDays, i), "must be from 1 (Monday) to 7 (Sunday)")
		}
	}
	if h := d.AllowedHours; h != nil {
		if h.Start > 23 {
			r.refuse(memberHours+".start", "must be from 0 to 23")
		}
		switch {
		case h.Start == 0 && h.End == 24:
			r.refuse(memberHours+".end", "must be from 0 to 23; for the whole day, leave allowedHours out")
		case h.End > 23:
			r.refuse(memberHours+".end", "must be from 0 to 23; write 0 for midnight")
		}
	}
	if d.Timezone == "" {
		if d.AllowedDays != nil || d.AllowedHours != nil {
			r.refuse(memberZone, "is required with allowedDays or allowedHours")
		}
		return time.UTC
	}
	if d.Timezone != "Local" && zoneName.MatchString(d.Timezone) {
		if zone, err := time.LoadLocation(d.Timezone); err == nil {
			return zone
		}
	}
	r.refuse(memberZone, "must be an IANA zone such as Europe/Zurich")
	return nil
}

func (r *reader) checkConstraints(c *Constraints) {
	var below threshold
	for _, t := range c.thresholds()[:3] {
		if !t.set() {
			continue
		}
		if t.value.Compare(below.value) < 0 {
			r.refuse(t.member, "must not be below %s", below.member)
		}
		below = t
	}
	if currency := c.Limits.Currency; currency != "" && !slices.Contains(currencies, currency) {
		r.refuse(memberCurrency, "must be one of %s", strings.Join(currencies, ", "))
	}
	if c.Limits.TotalBudget != "" && c.Limits.Currency == "" {
		r.refuse(memberCurrency, "is required with totalBudget, since amounts in several currencies have no sum")
	}
	for i, code := range c.Scope.Jurisdictions {
		if !countryCode.MatchString(code) {
			r.refuse(element(memberJurisdictions, i), "must be two capital letters, such as CH")
		}
	}
	if score := c.Scope.CounterpartyMinScore; score != nil && *score > 100 {
		r.refuse(memberScore, "must be from 0 to 100")
	}
	r.checkPatterns(memberTools, c.Obligations.ToolAllowlist)
}

func (r *reader) checkValidity(v *Validity) {
	if did.Check(v.Issuer) != nil {
		r.refuse(memberIssuer, "must be a DID")
	}
	if did.Check(v.HolderBinding) != nil {
		r.refuse(memberHolder, "must be a DID")
	}
	if u, err := url.Parse(v.RevocationEndpoint); err != nil || u.Scheme != "https" || u.Hostname() == "" || u.User != nil {
		r.refuse(memberEndpoint, "must be an https URL without a user name")
	}
}

// checkLifetime returns when the envelope ends, and the member that says so.
func (r *reader) checkLifetime(t *Terms, supervised bool) (end time.Time, member string) {
	ceiling, rule := day, "a day (86400 s), or a week if the issuer and the verifier each declare the agent supervised by a human"
	if supervised {
		ceiling, rule = 7*day, "a week (604800 s)"
	}
	start := t.Validity.IssuedAt
	end, member = t.Validity.ExpiresAt, memberExpiresAt
	if seconds := t.Constraints.Duration.TTL; seconds != nil {
		ttl := time.Duration(*seconds) * time.Second
		if ttl == 0 || ttl > ceiling {
			r.refuse(memberTTL, "must be at least 1 and at most %s", rule)
		}
		if start.Add(ttl).Before(end) {
			end, member = start.Add(ttl), memberTTL
		}
	}
	switch {
	case r.faulty(memberIssuedAt) || r.faulty(memberExpiresAt):
	case start.Unix() < 0:
		r.refuse(memberIssuedAt, "must not be before 1970")
	case !t.Validity.ExpiresAt.After(start):
		r.refuse(memberExpiresAt, "must be after issuedAt")
	case end.Sub(start) > ceiling && !r.faulty(memberTTL):
		r.refuse(memberExpiresAt, "must follow issuedAt by at most %s", rule)
	}
	return end, member
}
