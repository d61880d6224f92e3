package artifact

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/revocation"
)

// MaxChainLength is the most credentials that a chain may have.
const MaxChainLength = 8

// Request is what a chain has to grant. Its four strings are required.
type Request struct {
	// Principal is the DID that you trust as the source of authority.
	Principal string
	// Agent is the DID that the presenter has proven to be its own.
	Agent    string
	Action   string
	Vertical string
	// IgnoreEnvelopes accepts credentials that embed an authorization envelope,
	// which you then have to enforce. Otherwise they are refused, since their
	// issuer counts on limits that only module aae checks.
	IgnoreEnvelopes bool
}

// Chain is verified credentials, from the principal's down to the agent's.
type Chain []Verified[Authorization]

// VerifyChain decides whether credentials, from the principal's down to the
// agent's, grant a request (§3.3). It returns them verified, in that order. The
// Constraints of every one of them still bind the agent, and are for you to
// enforce. The revocation source is asked about every credential and the agent.
//
// A chain that does not fit the request, widens, is cyclic or is longer than
// [MaxChainLength] is [moltrust.ErrNotAuthorized], and is refused before any I/O.
func (v *Verifier) VerifyChain(ctx context.Context, credentials []json.RawMessage, req Request) (Chain, error) {
	if n := len(credentials); n == 0 || n > MaxChainLength {
		return nil, notAuthorized("", "the chain has %d credentials, not 1 to %d", n, MaxChainLength)
	}
	if req.Principal == "" || req.Agent == "" || req.Action == "" || req.Vertical == "" {
		return nil, notAuthorized("", "the request needs a Principal, an Agent, an Action and a Vertical")
	}
	links := make([]parsed[Authorization], len(credentials))
	for i, data := range credentials {
		var err error
		if links[i], err = parse(v, data, authorizationSchema); err == nil {
			err = checkLink(links[:i+1], req)
		}
		if err != nil {
			return nil, atLink(i, err)
		}
	}
	last := len(links) - 1
	if err := checkGrant(&links[last].claims, req); err != nil {
		return nil, atLink(last, err)
	}
	// From the top, so that only DIDs that the principal vouches for are resolved.
	for i := range links {
		if err := links[i].authenticate(ctx, v); err != nil {
			return nil, atLink(i, err)
		}
	}
	chain := make(Chain, len(links))
	for i := range links {
		var err error
		if chain[i], err = links[i].accept(ctx, v); err != nil {
			return nil, atLink(i, err)
		}
	}
	// Each link was asked about with its issuer, which leaves the agent.
	status, err := revocation.Check(ctx, v.config.Revocation, revocation.Ref{Issuer: req.Agent})
	if err != nil {
		return nil, atLink(last, fault.At(subjectMember+".id", err))
	}
	if status.State == revocation.Tolerated {
		chain[last].checks.revocation = status.State
	}
	return chain, nil
}

func atLink(i int, err error) error { return fault.At(object.Index("credentials", i), err) }

func notAuthorized(member, format string, args ...any) error {
	return fault.New(moltrust.ErrNotAuthorized, member, format, args...)
}

// checkLink checks the last of links against those above it.
func checkLink(links []parsed[Authorization], req Request) error {
	n := len(links) - 1
	link := &links[n].claims
	if link.Envelope != nil && !req.IgnoreEnvelopes {
		return notAuthorized(subjectMember+"."+envelopeMember, "sets limits that a chain check does not enforce; use aae, or choose to ignore envelopes")
	}
	for i := range links {
		if link.Subject == links[i].claims.Issuer {
			return notAuthorized(subjectMember+".id", "the chain is cyclic: it returns to %s", link.Subject)
		}
	}
	if n > 0 {
		return CheckDelegation(links[n-1].claims, *link)
	}
	if link.Issuer != req.Principal {
		return notAuthorized("issuer", "the chain starts at %s, not at the principal %.200q", link.Issuer, req.Principal)
	}
	return nil
}

func checkGrant(a *Authorization, req Request) error {
	switch {
	case a.Subject != req.Agent:
		return notAuthorized(subjectMember+".id", "is %s, not the agent %.200q", a.Subject, req.Agent)
	case a.Vertical != req.Vertical:
		return notAuthorized(subjectMember+".vertical", "is %s, not %.200q", a.Vertical, req.Vertical)
	case !a.Permits(req.Action):
		return notAuthorized(subjectMember+".permittedActions", "does not grant %.200q", req.Action)
	}
	return nil
}

// Permits reports whether Actions holds action or [ActionAll].
func (a Authorization) Permits(action string) bool {
	return action != "" && (slices.Contains(a.Actions, action) || slices.Contains(a.Actions, ActionAll))
}

// CheckDelegation reports whether child may follow parent in a chain: the
// parent's subject issues it and may delegate, the vertical stays, and it gains
// no action. It compares claims, and verifies nothing.
func CheckDelegation(parent, child Authorization) error {
	switch {
	case child.Issuer != parent.Subject || child.Issuer == "":
		return notAuthorized("issuer", "%.200q is not the subject of the credential above, %.200q", child.Issuer, parent.Subject)
	case !parent.Permits(ActionDelegate):
		return notAuthorized("issuer", "%s may not delegate", child.Issuer)
	case child.Vertical != parent.Vertical:
		return notAuthorized(subjectMember+".vertical", "changes from %.200q to %.200q", parent.Vertical, child.Vertical)
	}
	for _, action := range child.Actions {
		if !parent.Permits(action) {
			return notAuthorized(subjectMember+".permittedActions", "%.200q is more than the credential above grants", action)
		}
	}
	return nil
}

// Delegate issues child to a sub-agent under the signer's own credential,
// parent, and refuses one that no chain would accept. Vertical and ExpiresAt
// are the parent's if they are zero.
func Delegate(signer *did.Signer, parent Verified[Authorization], child Authorization, opts ...Option) ([]byte, error) {
	if parent.text == "" {
		return nil, errNotVerified()
	}
	child.Issuer, child.Vertical = cmp.Or(child.Issuer, signer.DID()), cmp.Or(child.Vertical, parent.claims.Vertical)
	if child.ExpiresAt.IsZero() {
		child.IssuedAt = newIssuer(signer, opts).orNow(child.IssuedAt)
		child.ExpiresAt = child.IssuedAt.Add(min(parent.claims.ExpiresAt.Sub(child.IssuedAt), maxIssuedLife))
	}
	if err := CheckDelegation(parent.claims, child); err != nil {
		return nil, err
	}
	if child.Subject == parent.claims.Issuer || child.Subject == child.Issuer {
		return nil, notAuthorized(subjectMember+".id", "the chain would be cyclic: it returns to %s", child.Subject)
	}
	return IssueAuthorization(signer, child, opts...)
}
