package carrier

import (
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A caller is who a request is from, as far as the carrier can tell.
type caller struct {
	peer    netip.Addr
	claimed moltnumber.Number // unproven below A
	level   moltprotocol.Attestation
	agent   *agent                 // set under A and B, if the caller is ours
	key     moltprotocol.PublicKey // set under A

	// The nonce is spent with the request's first write, which saves a commit.
	// Nothing may be done or shown on the strength of A before then.
	nonce    string
	signedAt int64
	// charged are the rate limits to refund if the request turns out to be a replay.
	charged []charge
}

func (who *caller) proven() moltnumber.Number {
	if who.level != moltprotocol.AttestationA {
		return moltnumber.Number{}
	}
	return who.claimed
}

// party names a proven caller in a way that outlasts a re-issue. It is "" for any other.
func (who *caller) party() string {
	if who.level == moltprotocol.AttestationA && who.agent != nil {
		return who.agent.ID
	}
	return who.proven().String()
}

// blockedBy also looks at earlier numbers, so that a re-issue sheds no block.
func (who *caller) blockedBy(patterns []string) bool {
	return matchesAny(patterns, who.claimed) ||
		who.agent != nil && slices.ContainsFunc(who.agent.Previous, func(n moltnumber.Number) bool { return matchesAny(patterns, n) })
}

var errBlocked = refuse(moltprotocol.CodePolicyDenied, "Blocked")

func (c *Carrier) blocksPeer(x *exchange) bool {
	return slices.ContainsFunc(c.cfg.BlockedNetworks, func(p netip.Prefix) bool { return p.Contains(x.who.peer) })
}

// screen finds the target and the caller, and applies blocks, rate limits and policy.
func (c *Carrier) screen(x *exchange) error {
	who := &x.who
	if c.blocksPeer(x) {
		return errBlocked
	}
	who.level = moltprotocol.AttestationC
	who.claimed, _ = moltprotocol.ClaimedCaller(x.r.Header) // anything else is anonymous, unless it is signed
	found, err := c.store.Agents(x.ctx, c.now(), x.target.String(), who.claimed.String())
	if err != nil {
		return err
	}
	if x.dialed, err = decodeAgent(found[0]); err != nil {
		return err
	}
	if who.agent, err = decodeAgent(found[1]); err != nil {
		return err
	}
	if x.dialed == nil {
		switch err := c.absent(x.ctx, x.target); {
		case errors.Is(err, ErrRetired):
			return refuseWith(moltprotocol.CodeDecommissioned, "Number decommissioned", "molt_number", x.target.String())
		case !errors.Is(err, ErrNotFound):
			return err
		case c.cfg.Directory == nil || !x.route.relays:
			return unknownNumber(x.target.String())
		}
	}
	if who.blockedBy(c.cfg.BlockedCallers) || x.dialed != nil && x.route.access == byPolicy && who.blockedBy(x.dialed.BlockedCallers) {
		return errBlocked
	}
	if err := c.identify(x); err != nil {
		return err
	}
	if err := c.limit(x); err != nil {
		who.nonce = "" // a flood must not cost a commit each
		return err
	}
	if x.dialed != nil {
		if err := x.authorize(); err != nil {
			return err
		}
	}
	if x.dialed != nil && x.route.sends && (x.rpc == nil || x.rpc.Sends()) {
		return nil // storing the task spends the nonce
	}
	return c.spend(x)
}

func (x *exchange) signed() bool {
	h := x.r.Header
	return h[moltprotocol.HeaderSignature] != nil || h[moltprotocol.HeaderNonce] != nil || h[moltprotocol.HeaderTimestamp] != nil
}

// identify sets the attestation. A signature that fails is an error at every policy.
func (c *Carrier) identify(x *exchange) (err error) {
	who := &x.who
	if !x.signed() || x.dialed == nil && x.r.Header[headerRelayHops] != nil {
		if who.agent != nil {
			who.level = moltprotocol.AttestationB
		}
		return nil
	}
	var key moltprotocol.PublicKey
	switch {
	case who.agent != nil:
		key, err = who.agent.key()
	case who.claimed.IsZero():
		err = refuse(moltprotocol.CodeAuthRequired, "Signature invalid: X-Molt-Caller must be one MoltNumber")
	default:
		key, err = c.visitorKey(x)
	}
	if err != nil || key.IsZero() {
		return err
	}
	var stamp moltprotocol.Stamp
	for _, x.signedPath = range c.signedPaths(x) {
		request := moltprotocol.Request{Method: x.r.Method, Path: x.signedPath, Target: x.target, Body: x.body}
		if stamp, err = moltprotocol.VerifyRequest(x.r.Header, request, key, c.cfg.Clock()); !errors.Is(err, moltprotocol.ErrBadSignature) {
			break
		}
	}
	if err != nil {
		return refuse(moltprotocol.CodeAuthRequired, "Signature invalid: "+strings.TrimPrefix(err.Error(), "moltprotocol: "))
	}
	who.level, who.key, who.nonce = moltprotocol.AttestationA, key, store.Key("carrier", who.claimed.String(), stamp.Nonce)
	who.signedAt = stamp.Time.UnixMilli()
	return nil
}

// signedPaths lists what the caller may have requested: this path, or the one
// before a proxy or another carrier passed the request on. Each ends in the same
// number and route, so no signature is taken for another purpose.
func (c *Carrier) signedPaths(x *exchange) []string {
	if relayed := x.r.Header.Get(headerRelayPath); strings.HasSuffix(relayed, x.path) {
		return []string{relayed}
	}
	paths := []string{moltprotocol.RequestPath(x.r), c.basePath + x.path}
	if x.who.agent == nil && x.dialed != nil {
		// The reference carrier relays without saying which of its layouts was dialled.
		paths = append(paths, "/call"+x.path, x.path)
	}
	var distinct []string
	for _, path := range paths {
		if !slices.Contains(distinct, path) {
			distinct = append(distinct, path)
		}
	}
	return distinct
}

func (x *exchange) authorize() error {
	who, access := &x.who, x.route.access
	proven := who.level == moltprotocol.AttestationA
	switch {
	case access == anyone, access == byPolicy && x.dialed.Policy == moltprotocol.PolicyPublic:
		return nil
	case !proven && x.signed():
		return refuse(moltprotocol.CodePolicyDenied, "Caller not found")
	case !proven && x.route.sends && who.level == moltprotocol.AttestationC:
		return refuse(moltprotocol.CodePolicyDenied, "Caller number required: this agent takes signed tasks from registered callers")
	case !proven:
		return refuse(moltprotocol.CodeAuthRequired, "Authentication required: the request is not signed")
	case who.claimed == x.target:
		return nil
	case access == itself:
		return refuse(moltprotocol.CodePolicyDenied, "Only the agent itself may use this route")
	case access == byPolicy && x.dialed.Policy != moltprotocol.PolicyRegisteredOnly && !slices.Contains(x.dialed.Allowed, who.claimed):
		return refuse(moltprotocol.CodePolicyDenied, "Caller not in allowlist")
	}
	return nil
}

// spend spends the request's nonce, unless a write has done so.
func (c *Carrier) spend(x *exchange) error {
	if x.who.nonce == "" {
		return nil
	}
	return c.writeAs(x, store.Write{})
}

// writeAs makes a write together with spending the request's nonce.
func (c *Carrier) writeAs(x *exchange, w store.Write) error {
	// A signature is good for one window. The second is for a replay that stalls
	// after its check, or reaches a replica whose clock is ahead.
	w.Now = c.now()
	w.Nonce, w.NonceUntil = x.who.nonce, max(w.Now, x.who.signedAt)+2*moltprotocol.Window.Milliseconds()+1000
	x.who.nonce = ""
	err := c.store.Write(x.ctx, w)
	if errors.Is(err, store.ErrReplay) {
		x.who.level = moltprotocol.AttestationC
		c.refund(x)
		return refuse(moltprotocol.CodeAuthRequired, "Nonce replay detected")
	}
	return err
}
