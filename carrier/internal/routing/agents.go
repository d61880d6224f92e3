package routing

import (
	"context"
	"errors"
	"fmt"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// maxProfileBytes is small because every task to an agent reads its profile.
const maxProfileBytes = 64 << 10

// ErrProfileTooLarge completes a sentence about settings.
var ErrProfileTooLarge = fmt.Errorf("they are over %d bytes as JSON", maxProfileBytes)

// PutAgent stores the next version of an agent.
func (r *Router) PutAgent(ctx context.Context, a *agent.Agent) error {
	// Published skills have their own limit, so that they cannot crowd out the owner's settings.
	settings := a.Profile
	settings.Published = nil
	profile, err := strictjson.Marshal(settings)
	if err != nil {
		return err
	}
	if len(profile) > maxProfileBytes {
		return ErrProfileTooLarge
	}
	a.Version++
	return r.Store.PutAgent(ctx, a)
}

// ChangeAgent calls put with the stored agent until nobody else writes first.
func (r *Router) ChangeAgent(ctx context.Context, number moltnumber.Number, put func(*agent.Agent) error) error {
	for {
		a, err := r.Agent(ctx, number)
		if err != nil {
			return err
		}
		err = put(a)
		raced := errors.Is(err, store.ErrConflict) || errors.Is(err, store.ErrRetired) || errors.Is(err, store.ErrNotFound)
		if !raced || ctx.Err() != nil {
			return err
		}
	}
}

// ChangeOwnProfile makes a change that an agent asks for with its key.
func (r *Router) ChangeOwnProfile(ctx context.Context, number moltnumber.Number, change func(*agent.Profile)) error {
	err := r.ChangeAgent(ctx, number, func(a *agent.Agent) error {
		change(&a.Profile)
		return r.PutAgent(ctx, a)
	})
	switch {
	case errors.Is(err, ErrProfileTooLarge):
		return refusal.BadRequest("The agent's settings cannot be changed: %s", err)
	case errors.Is(err, agent.ErrRetired):
		return Decommissioned(number)
	case errors.Is(err, agent.ErrNotFound):
		return refusal.UnknownNumber(number.String())
	}
	return err
}

// RedeemToken spends a token for a direct connection, and returns the caller's key.
func (r *Router) RedeemToken(ctx context.Context, callee *agent.Agent, token string, caller moltnumber.Number) (moltprotocol.PublicKey, error) {
	// What has changed since the grant counts too.
	retired, err := r.Store.Retired(ctx, caller.String())
	if err != nil {
		return moltprotocol.PublicKey{}, err
	}
	invalid := refusal.New(moltprotocol.CodePolicyDenied, "The token is unknown, spent, expired or for another caller")
	blocked := agent.Matches(callee.BlockedCallers, caller) || agent.Matches(r.Blocked, caller)
	if retired || blocked || callee.DirectPolicy == moltprotocol.DirectCarrierOnly {
		return moltprotocol.PublicKey{}, invalid
	}
	key, err := r.Store.TakeGrant(ctx, r.Clock(), ids.Key(callee.ID, token), callee.Number.String(), caller.String())
	if errors.Is(err, store.ErrNotFound) {
		return moltprotocol.PublicKey{}, invalid
	} else if err != nil {
		return moltprotocol.PublicKey{}, err
	}
	return moltprotocol.NewPublicKey(key)
}
