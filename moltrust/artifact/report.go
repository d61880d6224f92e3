package artifact

import (
	"fmt"
	"strings"

	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/revocation"
)

// Report says in words what a verification proved and what it did not check.
// The sentences are for people, and may change.
type Report struct {
	Kind       Kind     `json:"kind"`
	ID         string   `json:"id"`
	Proven     []string `json:"proven"`
	NotChecked []string `json:"not_checked"`
}

func (r *Report) proven(format string, args ...any) {
	r.Proven = append(r.Proven, fmt.Sprintf(format, args...))
}

func (r *Report) notChecked(what ...string) { r.NotChecked = append(r.NotChecked, what...) }

// Report describes the verification. It is empty for the zero value.
func (v Verified[T]) Report() Report {
	c := v.checks
	r := Report{Kind: c.kind, ID: c.id}
	if v.text == "" {
		return r
	}
	for _, s := range c.signatures {
		r.proven("signed by %s with its key %s", s.did, strings.TrimPrefix(s.KeyID, s.did))
	}
	r.describe(v.claims)
	if c.period.Until.Member != "" {
		r.proven("valid from %s until %s", object.FormatTime(c.period.From.Time), object.FormatTime(c.period.Until.Time))
	}
	r.describeChecks(c)
	return r
}

// Report describes the verification of a chain. Its ID is the last credential's.
func (chain Chain) Report() Report {
	var r Report
	if len(chain) == 0 {
		return r
	}
	last := chain[len(chain)-1]
	r.Kind, r.ID = last.checks.kind, last.checks.id
	until, weakest := last.checks.period.Until.Time, last.checks
	var limits Authorization
	for _, link := range chain {
		a := link.claims
		r.proven("%s signed that it lets %s %s in %s", a.Issuer, a.Subject, strings.Join(a.Actions, ", "), a.Vertical)
		if end := link.checks.period.Until.Time; end.Before(until) {
			until = end
		}
		if link.checks.revocation != revocation.Good {
			weakest = link.checks
		}
		if a.Constraints != nil {
			limits.Constraints = a.Constraints
		}
		if a.Envelope != nil {
			limits.Envelope = a.Envelope
		}
	}
	r.proven("the chain leads from the principal to the agent, never widens, and grants the action")
	r.proven("valid until %s", object.FormatTime(until))
	r.notChecked("whether the presenter is the agent")
	r.describeLimits(limits)
	r.describeChecks(weakest)
	return r
}

func (r *Report) describeLimits(a Authorization) {
	if a.Constraints != nil {
		r.notChecked("its constraints")
	}
	if a.Envelope != nil {
		r.notChecked("its authorization envelope")
	}
}

func (r *Report) describeChecks(c checks) {
	what := "a party's DID"
	if c.revocable {
		what = "it"
	}
	switch {
	case c.revocation == revocation.Good && c.revocable:
		r.proven("not revoked, by the revocation source")
	case c.revocation == revocation.Good:
		r.proven("no party's DID is listed by the revocation source")
	case c.revocation == revocation.Tolerated:
		r.notChecked("whether " + what + " is revoked: the source was unreachable, and that was tolerated")
	case c.revocable:
		r.notChecked("whether it is revoked")
	default:
		r.notChecked("whether a party's DID is revoked anywhere but in its own document")
	}
	if c.backdated {
		r.notChecked("whether the keys were revoked after the artifact was received")
	}
}

func (r *Report) describe(claims any) {
	const holder = "whether the presenter is the subject"
	switch c := claims.(type) {
	case Authorization:
		r.proven("the issuer lets %s %s in %s", c.Subject, strings.Join(c.Actions, ", "), c.Vertical)
		r.notChecked("whether the issuer has that authority", holder)
		r.describeLimits(c)
	case Endorsement:
		r.proven("the issuer endorses %s in %s with weight %v", c.Subject, c.Vertical, c.Weight)
		r.notChecked("the basis and the evidence", "whether a newer endorsement supersedes it")
	case Identity:
		r.proven("the issuer is an accredited provider, and verified who is behind %s on %s", c.Subject, object.FormatTime(c.VerifiedAt))
		r.notChecked(holder)
	case Interaction:
		r.describeInteraction(c, c.OneSided)
	case Proposal:
		r.describeInteraction(Interaction(c), true)
	case Violation:
		r.proven("the trusted registry records %s by %s, whose principal is %s", c.Type, c.Agent, c.Principal)
		r.notChecked("whether a signed reversal exists", "its anchor")
	case Reversal:
		r.proven("the trusted registry reverses the record %s", c.RecordID)
		r.notChecked("whether that record exists")
	case Credential:
		r.proven("its types are %+q", c.Types)
		r.notChecked("what it says about its subject", "whether the issuer is one to trust")
	}
}

func (r *Report) describeInteraction(in Interaction, oneSided bool) {
	if oneSided {
		r.proven("the initiator alone gives the outcome with %s at %s as %s", in.Responder.DID, object.FormatTime(in.Timestamp), in.Outcome)
		r.notChecked("whether the responder agrees, or took part at all")
	} else {
		r.proven("both parties give the outcome at %s as %s", object.FormatTime(in.Timestamp), in.Outcome)
	}
	r.notChecked("whether its id has been used before", "the outcome record behind its hash")
}
