package aae

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

// Config holds the settings of a [Verifier].
type Config struct {
	// Principals are the DIDs that may start a chain. One is required.
	Principals []string
	// Resolver finds keys, and is required.
	Resolver did.Resolver
	// Revocation is asked about every link and about the holder. It is required;
	// to do without, say so with [revocation.SkipChecks].
	Revocation revocation.Source
	// State keeps hourly counts, single use, sub-agents and a [Gate]'s nonces.
	// Nil means a new [MemoryState], which replicas do not share.
	State State

	// Score returns the verified trust score of a DID, or nil if it has none.
	// If it is nil itself, nobody has a score.
	Score func(ctx context.Context, id string) (*float64, error)
	// MinScore is the least score that an agent needs. Zero asks for none.
	MinScore float64
	// DID is the verifier's own, whose score has to reach an envelope's
	// counterpartyMinScore. If it is empty, such an envelope is denied.
	DID string

	// Vertical is the one that an authorization credential must be for. If it is
	// empty, only envelopes that stand alone are accepted.
	Vertical string
	// CheckConstraints enforces the free-form constraints of an authorization
	// credential, for each link that has any. If it is nil, such a link is denied.
	CheckConstraints func(ctx context.Context, constraints json.RawMessage, call Call) error

	// Supervision and Widening are [WithSupervision] and [WithWidening], for every chain.
	Supervision, Widening bool
	// Clock is [time.Now] if nil.
	Clock func() time.Time
}

// A Verifier runs the flow of §3.2. It is safe for concurrent use.
type Verifier struct {
	config  Config
	options options
}

// NewVerifier checks c and returns a verifier.
func NewVerifier(c Config) (*Verifier, error) {
	switch {
	case len(c.Principals) == 0:
		return nil, errors.New("aae: Config.Principals is required")
	case c.Resolver == nil:
		return nil, errors.New("aae: Config.Resolver is required")
	case c.Revocation == nil:
		return nil, errors.New("aae: Config.Revocation is required; to check nothing, set it to revocation.SkipChecks()")
	case !scoreReaches(c.MinScore, 0):
		return nil, errors.New("aae: Config.MinScore must be from 0 to 100")
	case c.MinScore > 0 && c.Score == nil:
		return nil, errors.New("aae: Config.MinScore needs Config.Score")
	}
	for _, id := range c.Principals {
		if err := did.Check(id); err != nil {
			return nil, fmt.Errorf("aae: Config.Principals: %w", err)
		}
	}
	if err := did.Check(c.DID); c.DID != "" && err != nil {
		return nil, fmt.Errorf("aae: Config.DID: %w", err)
	}
	if err := moltrust.CheckVertical(c.Vertical); c.Vertical != "" && err != nil {
		return nil, fmt.Errorf("aae: Config.Vertical: %w", err)
	}
	c.Principals = slices.Clone(c.Principals)
	if c.State == nil {
		c.State = new(MemoryState)
	}
	if c.Clock == nil {
		c.Clock = time.Now
	}
	return &Verifier{c, options{supervised: c.Supervision, widening: c.Widening}}, nil
}

func (v *Verifier) zero() bool { return v == nil || v.config.Clock == nil }

// VerifyChain verifies 1 to 8 credentials, from a principal's down to the
// agent's: their signatures, times and revocation, and that each only narrows
// the one before. It does not say who presents them, and authorizes nothing.
// The error is a [*Denial].
func (v *Verifier) VerifyChain(ctx context.Context, credentials []json.RawMessage) ([]Link, error) {
	c, err := v.authenticate(ctx, credentials)
	if err != nil {
		return nil, err
	}
	if err := v.checkStanding(ctx, c); err != nil {
		return nil, err
	}
	switch e, now := c.leaf().Envelope, v.config.Clock(); {
	case !now.Before(e.end):
		return nil, &Denial{Decision: e.deny.expired}
	case now.Before(e.start):
		return nil, &Denial{Decision: e.deny.early}
	}
	return c.links, nil
}

// A chain is signed from a principal down, and has yet to be checked further.
type chain struct {
	links []Link
	refs  []revocation.Ref
}

func (c *chain) leaf() *Link { return &c.links[len(c.links)-1] }

var errStranger = errors.New("the issuer may not issue this link")

// authenticate checks signatures and who made them.
func (v *Verifier) authenticate(ctx context.Context, credentials []json.RawMessage) (*chain, error) {
	switch n := len(credentials); {
	case v.zero():
		return nil, deny(Unavailable, errors.New("make a Verifier with NewVerifier"))
	case n == 0:
		return nil, deny(CredentialMissing, nil)
	case n > artifact.MaxChainLength:
		return nil, deny(DelegationInvalid, fmt.Errorf("the chain has %d credentials, and the most is %d", n, artifact.MaxChainLength))
	}
	c := new(chain)
	issuers, stranger := v.config.Principals, false
	artifacts, err := artifact.NewVerifier(artifact.Config{
		Clock: v.config.Clock,
		// Only those who may issue the next link have keys, so a stranger's
		// credential neither verifies nor makes this host fetch anything.
		Resolver: did.ResolverFunc(func(ctx context.Context, id string) (*did.Document, error) {
			if stranger = !slices.Contains(issuers, id); stranger {
				return nil, errStranger
			}
			return v.config.Resolver.Resolve(ctx, id)
		}),
		// The questions wait until the presenter is proven.
		Revocation: revocation.SourceFunc(func(_ context.Context, ref revocation.Ref) (revocation.Status, error) {
			c.refs = append(c.refs, ref)
			return revocation.Status{State: revocation.Unchecked}, nil
		}),
	})
	if err != nil {
		return nil, classify(err)
	}
	for i, data := range credentials {
		link, err := verifyLink(ctx, artifacts, data, v.options)
		if err == nil && !slices.Contains(issuers, link.validity().Issuer) {
			// Trust must not rest on how module moltrust happens to find keys.
			stranger, err = true, errStranger
		}
		switch {
		case stranger && i == 0:
			return nil, deny(IssuerUntrusted, atLink(i, err))
		case stranger:
			return nil, deny(DelegationInvalid, atLink(i, err))
		case err != nil:
			return nil, classify(atLink(i, err))
		}
		c.links, issuers = append(c.links, link), []string{link.validity().HolderBinding}
	}
	return c, nil
}

func atLink(i int, err error) error { return fmt.Errorf("credentials[%d]: %w", i, err) }

// checkStanding checks that no link is revoked and that each only narrows.
func (v *Verifier) checkStanding(ctx context.Context, c *chain) error {
	for _, ref := range append(c.refs, revocation.Ref{Issuer: c.leaf().validity().HolderBinding}) {
		if _, err := revocation.Check(ctx, v.config.Revocation, ref); err != nil {
			return classify(err)
		}
	}
	for i := range c.links {
		if err := v.checkLink(c.links[:i], &c.links[i]); err != nil {
			return deny(DelegationInvalid, atLink(i, err))
		}
	}
	return nil
}

func (v *Verifier) checkLink(above []Link, child *Link) error {
	holder := child.validity().HolderBinding
	if holder == child.validity().Issuer || slices.ContainsFunc(above, func(l Link) bool { return l.validity().Issuer == holder }) {
		return fmt.Errorf("the chain is cyclic: it returns to %s", holder)
	}
	if len(above) == 0 {
		return nil
	}
	parent := &above[len(above)-1]
	if (parent.Authorization == nil) != (child.Authorization == nil) {
		// A link that stands alone would shed its parent's actions and vertical.
		return errors.New("the chain mixes embedded envelopes with those that stand alone")
	}
	if child.Authorization != nil {
		if err := artifact.CheckDelegation(*parent.Authorization, *child.Authorization); err != nil {
			return err
		}
	}
	return checkAttenuation(parent.Envelope, child.Envelope, v.options)
}
