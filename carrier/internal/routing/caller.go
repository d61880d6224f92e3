package routing

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/dispatch"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A Caller is who a request is from, as far as the carrier can tell.
type Caller struct {
	Peer    netip.Addr
	Claimed moltnumber.Number // unproven below A
	Level   moltprotocol.Attestation
	Agent   *agent.Agent           // set if the claimed number is ours
	Key     moltprotocol.PublicKey // set under A
	// Signed says that the request has a signature, whether or not that earned A.
	Signed bool

	// The nonce is spent with the request's first write, which saves a commit.
	// Nothing may be done or shown on the strength of A before then.
	nonce    string
	signedAt time.Time
}

// ErrReplay refuses a request whose nonce was spent before.
var ErrReplay = refusal.New(moltprotocol.CodeAuthRequired, "Nonce replay detected")

// Prove grants A to a caller whose signature has verified. Its nonce is still to be spent.
func (who *Caller) Prove(key moltprotocol.PublicKey, stamp moltprotocol.Stamp) {
	who.Level = moltprotocol.AttestationA
	who.Key = key
	who.nonce = ids.Key("carrier", who.Claimed.String(), stamp.Nonce)
	who.signedAt = stamp.Time
}

// SkipNonce is for a request that is refused before it has cost a commit.
func (who *Caller) SkipNonce() { who.nonce = "" }

// Proven is zero below attestation A.
func (who *Caller) Proven() moltnumber.Number {
	if who.Level != moltprotocol.AttestationA {
		return moltnumber.Number{}
	}
	return who.Claimed
}

// Party names a proven caller in a way that outlasts a new key. It is "" for any other.
func (who *Caller) Party() string {
	if who.Level == moltprotocol.AttestationA && who.Agent != nil {
		return who.Agent.ID
	}
	return who.Proven().String()
}

// BlockedBy also looks at earlier numbers, so that a blocked agent stays blocked after it gets a new key.
func (who *Caller) BlockedBy(patterns []string) bool {
	blocked := func(n moltnumber.Number) bool { return agent.Matches(patterns, n) }
	return blocked(who.Claimed) || who.Agent != nil && slices.ContainsFunc(who.Agent.Previous, blocked)
}

// Spend spends the request's nonce, unless a write has done so.
func (r *Router) Spend(ctx context.Context, who *Caller) error {
	return r.writerFor(who)(ctx, store.Write{Now: r.Clock()})
}

// writerFor returns a writer whose first write also spends the request's nonce.
func (r *Router) writerFor(who *Caller) dispatch.Writer {
	return func(ctx context.Context, w store.Write) error {
		if who.nonce == "" && w.Task == nil {
			return nil
		}
		if who.nonce != "" {
			// A signature is good for one window. The second is for a replay that stalls
			// after its check, or reaches a replica whose clock is ahead.
			from := slices.MaxFunc([]time.Time{w.Now, who.signedAt}, time.Time.Compare)
			w.Nonce = store.Once{Key: who.nonce, Until: from.Add(2*moltprotocol.Window + time.Second)}
			who.nonce = ""
		}
		err := r.Store.Write(ctx, w)
		if errors.Is(err, store.ErrReplay) {
			who.Level = moltprotocol.AttestationC
			return ErrReplay
		}
		return err
	}
}

// An Access says who may use a route.
type Access int

// The kinds of access.
const (
	Anyone   Access = iota
	ByPolicy        // whoever the agent's policy admits
	AnyAgent        // a proven caller
	Itself          // the agent in the path
)

// Authorize applies a route's access and the dialled agent's policy.
func (who *Caller) Authorize(dialed *agent.Agent, access Access, sends bool) error {
	proven := who.Level == moltprotocol.AttestationA
	switch {
	case access == Anyone, access == ByPolicy && dialed.Policy == moltprotocol.PolicyPublic:
		return nil
	case !proven && who.Signed:
		return refusal.New(moltprotocol.CodePolicyDenied, "Caller not found")
	case !proven && sends && who.Level == moltprotocol.AttestationC:
		return refusal.New(moltprotocol.CodePolicyDenied, "Caller number required: this agent takes signed tasks from registered callers")
	case !proven:
		return refusal.New(moltprotocol.CodeAuthRequired, "Authentication required: the request is not signed")
	case who.Claimed == dialed.Number:
		return nil
	case access == Itself:
		return refusal.New(moltprotocol.CodePolicyDenied, "Only the agent itself may use this route")
	case access == ByPolicy && dialed.Policy != moltprotocol.PolicyRegisteredOnly && !slices.Contains(dialed.Allowed, who.Claimed):
		return refusal.New(moltprotocol.CodePolicyDenied, "Caller not in allowlist")
	}
	return nil
}
