package aae

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

// Config holds the settings of a [Verifier].
type Config struct {
	// Principals are the DIDs that may start a chain. One is required.
	Principals []string
	// Resolver finds keys, and is required.
	Resolver did.Resolver
	// Revocation is asked about every link and every party. It is required;
	// to do without, say so with [revocation.SkipChecks].
	Revocation revocation.Source
	// State keeps hourly counts, single use, sub-agents and the nonces of proofs,
	// and, if it is a [Ledger], budgets and reservations. Nil means a new
	// [MemoryState], which replicas do not share and a restart empties.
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
//
// It remembers about 64 MiB of chains that have passed, and does not verify their
// signatures or attenuation again. Dates, keys and revocation are checked each time.
type Verifier struct {
	config  Config
	options options
	seen    *seenChains
}

var errNoVerifier = errors.New("aae: make a Verifier with NewVerifier")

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
	return &Verifier{c, options{supervised: c.Supervision, widening: c.Widening}, newSeenChains()}, nil
}

func (v *Verifier) zero() bool { return v == nil || v.config.Clock == nil }

// VerifyChain verifies 1 to 8 credentials, from a principal's down to the
// agent's: their signatures, times and revocation, that no party is deactivated,
// and that each only narrows the one before. It does not say who presents them, and
// authorizes nothing.
// The error is a [*Denial].
func (v *Verifier) VerifyChain(ctx context.Context, credentials []json.RawMessage) ([]Link, error) {
	c, err := v.authenticate(ctx, credentials)
	if err != nil {
		return nil, err
	}
	if err := v.checkStanding(ctx, c, credentials); err != nil {
		return nil, err
	}
	switch e, now := c.leaf().Envelope, v.config.Clock(); {
	case !now.Before(e.end):
		return nil, &Denial{Decision: e.deny.expired}
	case now.Before(e.start):
		return nil, &Denial{Decision: e.deny.early}
	}
	return cloneLinks(c.links), nil
}
