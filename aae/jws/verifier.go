package jws

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/internal/standing"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

// Config holds the settings of a [Verifier].
type Config struct {
	// Resolver finds keys, and is required.
	Resolver did.Resolver
	// Principals are the DIDs that may issue a root envelope. It is required
	// unless AnyPrincipal is set.
	Principals []string
	// AnyPrincipal accepts a root from anyone, so that an agent can authorize
	// itself. It suits a registry, which reports what an envelope says. Whoever
	// acts on that must still check the root's issuer.
	AnyPrincipal bool
	// Revocation is asked at step 8 about every envelope of a chain and every
	// party, besides any revocation_check. Nil asks only the latter. A subject whose
	// document says that it is deactivated fails that step in any case.
	Revocation revocation.Source
	// State keeps nonces, rates and single use, and, if it is an [aae.Ledger],
	// budgets and reservations. Nil means a new [aae.MemoryState].
	State aae.State
	// Audience names this verifier in challenges. If it is empty there are none,
	// and every [Presentation] needs a Presenter.
	Audience string
	// ChallengeKey is a secret of at least 32 bytes that replicas share, so that
	// one knows another's challenges. Nil means a random one. A key that outlives
	// the process needs a State that does too.
	ChallengeKey []byte
	// Clock is [time.Now] if nil.
	Clock func() time.Time
	// HTTPClient asks about revocation, at addresses that issuers choose. Nil means
	// one that reaches only public addresses and AllowedNetworks.
	HTTPClient *http.Client
	// AllowedNetworks are the private ranges that the default client may reach.
	AllowedNetworks []netip.Prefix
}

// A Verifier checks JWS envelopes. It is safe for concurrent use.
type Verifier struct {
	config       Config
	challengeKey func() []byte // out of the reach of fmt
}

// NewVerifier checks c and returns a verifier.
func NewVerifier(c Config) (*Verifier, error) {
	switch {
	case c.Resolver == nil:
		return nil, errors.New("jws: Config.Resolver is required")
	case c.AnyPrincipal == (len(c.Principals) > 0):
		return nil, errors.New("jws: set either Config.Principals or Config.AnyPrincipal")
	case c.ChallengeKey != nil && len(c.ChallengeKey) < 32:
		return nil, errors.New("jws: Config.ChallengeKey is shorter than 32 bytes")
	}
	for _, id := range c.Principals {
		if err := did.Check(id); err != nil {
			return nil, fmt.Errorf("jws: Config.Principals: %w", err)
		}
	}
	key := slices.Clone(c.ChallengeKey)
	if key == nil {
		key = []byte(rand.Text() + rand.Text())
	}
	c.Principals, c.ChallengeKey = slices.Clone(c.Principals), nil
	if c.State == nil {
		c.State = new(aae.MemoryState)
	}
	if c.Clock == nil {
		c.Clock = time.Now
	}
	if c.HTTPClient == nil {
		c.HTTPClient = netguard.Client(c.AllowedNetworks, 0)
	}
	return &Verifier{c, func() []byte { return key }}, nil
}

var errNoVerifier = errors.New("jws: make a Verifier with NewVerifier")

func (v *Verifier) zero() bool { return v == nil || v.challengeKey == nil }

// A Presentation is an envelope and the proof of who presents it. It decodes
// from the body of the hosted service's submit route.
type Presentation struct {
	// Envelope is the compact JWS.
	Envelope string `json:"aae_jws"`
	// Ancestors are those of a delegated envelope, in any order.
	Ancestors []string `json:"ancestor_jws,omitempty"`
	// Response is the subject's answer to a [Verifier.Challenge].
	Response string `json:"subject_challenge_jws,omitempty"`
	// Presenter is a DID that the host has proven by other means, and stands in
	// for Response. It is never decoded.
	Presenter string `json:"-"`
}

// A Grant is a verified envelope.
type Grant struct {
	Envelope Envelope
	// Ancestors run from the root down to the parent.
	Ancestors []Envelope
	// Principal is the issuer of the root.
	Principal string
	// Ref is "sha256:" and the hex digest of the payload: the aae_ref under which
	// a registry stores the envelope.
	Ref string
	// Step is the last that applied: 7, 8 with a revocation check, or 9 with a chain.
	Step int
	// Reservation is set if the action asked to Reserve. Pass it to [Verifier.Settle]
	// or [Verifier.Release]. Until then, and if you never do, the action counts in full.
	Reservation string
}

// Accept is the acceptance gate of §17.1.1. It takes every step that needs no
// action, which leaves out 5 to 7, and uses up nothing but the challenge. Its
// result authorizes no action.
func (v *Verifier) Accept(ctx context.Context, p Presentation) (*Grant, error) {
	t, err := v.start(ctx, &p)
	if err != nil {
		return nil, err
	}
	if err := t.admit(ctx, &p); err != nil {
		return nil, err
	}
	if err := t.checkStanding(ctx); err != nil {
		return nil, err
	}
	return t.grant(), nil
}

// Authorize takes all nine steps for an action. Only an action that is allowed
// counts against budgets, rates and single use. A failed step is a [*Rejection].
func (v *Verifier) Authorize(ctx context.Context, p Presentation, a Action) (*Grant, error) {
	t, err := v.start(ctx, &p)
	if err != nil {
		return nil, err
	}
	if err := t.admit(ctx, &p); err != nil {
		return nil, err
	}
	if a.Reserve {
		t.reservation = rand.Text()
	}
	if err := t.decide(ctx, &a); err != nil {
		return nil, err
	}
	return t.grant(), nil
}

// A trial is one presentation on its way through the steps.
type trial struct {
	*Verifier
	leaf        *token
	ancestors   []*token        // from the parent up
	chain       []standing.Link // from the root down to leaf
	quotas      []quota
	budgets     []budget
	reservation string // the name for one, if the host asks for it
	evaluations []Evaluation
	// unrooted is why no signatures lead from a principal down to leaf. Anyone can
	// make such a chain, so nothing is stored, asked or signed on its account. It
	// is reported in its turn, as step 9.
	unrooted error
}

// start takes steps 1 and 2, and traces the chain.
func (v *Verifier) start(ctx context.Context, p *Presentation) (*trial, error) {
	if v.zero() {
		return nil, errNoVerifier
	}
	c, err := split(p.Envelope)
	if err != nil {
		return nil, err
	}
	if err := v.checkSignature(ctx, c); err != nil {
		return nil, err
	}
	leaf, err := read(c)
	if err != nil {
		return nil, err
	}
	t := &trial{Verifier: v, leaf: leaf}
	t.ancestors, t.unrooted = v.trace(ctx, leaf, p.Ancestors)
	for _, link := range slices.Backward(append([]*token{leaf}, t.ancestors...)) {
		t.chain = append(t.chain, standing.Link{Issuer: link.Issuer, Subject: link.Subject, Refs: []revocation.Ref{{ID: link.ID, Issuer: link.Issuer}}})
	}
	return t, nil
}

// checkSignature takes step 1. It resolves no DID for a root that it would not
// trust anyway. A payload that it cannot read is left for step 2 to refuse.
func (v *Verifier) checkSignature(ctx context.Context, c *compact) error {
	var w struct {
		Issuer  string `json:"issuer"`
		Subject struct {
			Blocks struct {
				Mandate struct {
					Delegation *delegation `json:"delegation"`
				} `json:"mandate"`
			} `json:"aae"`
		} `json:"credentialSubject"`
	}
	if strictjson.Unmarshal(c.payload, &w) == nil && w.Issuer != "" {
		d := w.Subject.Blocks.Mandate.Delegation
		if w.Issuer != c.signer() || d != nil && d.Delegator != c.signer() {
			return reject(stepSignature, "signing_authority_mismatch")
		}
		if d == nil && !v.config.AnyPrincipal && !slices.Contains(v.config.Principals, w.Issuer) {
			return reject(stepSignature, "issuer_untrusted")
		}
	}
	return c.verify(ctx, v.config.Resolver, did.Assertion)
}

// admit takes steps 3 and 4.
func (t *trial) admit(ctx context.Context, p *Presentation) error {
	if err := t.leaf.checkTime(t.config.Clock()); err != nil {
		return err
	}
	return t.bind(ctx, p)
}

func (t *token) checkTime(now time.Time) error {
	switch {
	case now.Before(t.NotBefore.Add(-skew)):
		return reject(stepTime, "not_yet_valid_not_before")
	case now.After(t.NotAfter):
		return reject(stepTime, "expired_not_after")
	}
	return nil
}

// checkStanding takes steps 8 and 9.
func (t *trial) checkStanding(ctx context.Context) error {
	if t.unrooted != nil {
		return t.unrooted
	}
	if err := t.checkRevocation(ctx, t.leaf, len(t.chain)-1); err != nil {
		return err
	}
	position := 0
	for parent, child := range links(t.leaf, t.ancestors) {
		if err := parent.checkTime(t.config.Clock()); err != nil {
			return inChain(err)
		}
		if err := t.checkRevocation(ctx, parent, position); err != nil {
			return inChain(err)
		}
		position++
		if err := checkLink(parent, child); err != nil {
			return err
		}
	}
	return nil
}

func (t *trial) grant() *Grant {
	g := &Grant{Envelope: t.leaf.Envelope, Principal: t.leaf.Issuer, Ref: t.leaf.ref(), Step: stepConstraints, Reservation: t.reservation}
	if t.revocable(t.leaf) {
		g.Step = stepRevocation
	}
	for _, ancestor := range slices.Backward(t.ancestors) {
		g.Ancestors = append(g.Ancestors, ancestor.Envelope)
		g.Principal, g.Step = g.Ancestors[0].Issuer, stepChain
	}
	return g
}
