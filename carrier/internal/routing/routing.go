// Package routing decides what becomes of a request once it is known who sent it:
// blocks, policy, resend or new turn, forwarding, busy, and who may touch a task.
// Plain values go in, and a result or a refusal comes out.
package routing

import (
	"context"
	"errors"
	"fmt"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/dispatch"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A Router routes for one replica.
type Router struct {
	*dispatch.Dispatcher
	IDs *ids.Source
	// Blocked are the callers that the whole carrier refuses.
	Blocked []string
	// Admit is the host's own policy, or nil. Relayed means that target is on another carrier.
	Admit func(ctx context.Context, who *Caller, target moltnumber.Number, relayed bool, t moltprotocol.Task) error
}

// ErrBlocked refuses a blocked caller.
var ErrBlocked = refusal.New(moltprotocol.CodePolicyDenied, "Blocked")

// Agent returns the agent that has a number, or [agent.ErrNotFound] or [agent.ErrRetired].
func (r *Router) Agent(ctx context.Context, number moltnumber.Number) (*agent.Agent, error) {
	found, err := r.Store.Agents(ctx, r.Clock(), number)
	if err != nil {
		return nil, err
	}
	if found[0] == nil {
		return nil, r.Absent(ctx, number)
	}
	return found[0], nil
}

// Absent says why no agent has a number.
func (r *Router) Absent(ctx context.Context, number moltnumber.Number) error {
	switch retired, err := r.Store.Retired(ctx, number.String()); {
	case err != nil:
		return err
	case retired:
		return fmt.Errorf("%w: %s", agent.ErrRetired, number)
	}
	return fmt.Errorf("%w: %s", agent.ErrNotFound, number)
}

// Parties finds the dialled agent, which is nil for a number that was never ours,
// and the agent that the caller claims to be.
func (r *Router) Parties(ctx context.Context, target moltnumber.Number, who *Caller) (*agent.Agent, error) {
	found, err := r.Store.Agents(ctx, r.Clock(), target, who.Claimed)
	if err != nil {
		return nil, err
	}
	who.Agent = found[1]
	if found[0] != nil {
		return found[0], nil
	}
	switch err := r.Absent(ctx, target); {
	case errors.Is(err, agent.ErrRetired):
		return nil, Decommissioned(target)
	case !errors.Is(err, agent.ErrNotFound):
		return nil, err
	}
	return nil, nil
}

// Decommissioned refuses a number that was retired or re-issued.
func Decommissioned(number moltnumber.Number) error {
	return refusal.New(moltprotocol.CodeDecommissioned, "Number decommissioned", "molt_number", number.String())
}

// Vet checks a task that is about to be stored or relayed, and puts it before the host's own policy.
func (r *Router) Vet(ctx context.Context, who *Caller, target moltnumber.Number, relayed bool, t moltprotocol.Task) error {
	if named := t.Metadata[moltprotocol.MetaCaller]; named != nil && who.Level == moltprotocol.AttestationA && named != who.Claimed.String() {
		return refusal.BadRequest("molt.caller contradicts the signed caller")
	}
	if r.Admit == nil {
		return nil
	}
	// The host may charge for a task, so it never sees a replay.
	if err := r.Spend(ctx, who); err != nil {
		return err
	}
	err := r.Admit(ctx, who, target, relayed, t)
	var stated *moltprotocol.Error
	if err == nil || errors.As(err, &stated) && stated != nil {
		return err
	}
	r.Logger.Info("the host refused a task", "target", target, "error", err)
	return refusal.New(moltprotocol.CodePolicyDenied, "Refused by the carrier's policy")
}
