package carrier

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/identity"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// An Agent is an enrolled agent, as its owner may see it.
type Agent struct {
	Number moltnumber.Number `json:"molt_number"`
	// ID stays the same when [Carrier.Reissue] changes Number, so keep your own records by ID.
	ID       string    `json:"agent_id"`
	Settings Settings  `json:"settings"`
	LastSeen time.Time `json:"last_seen,omitzero"`
	Online   bool      `json:"online"`
	// CarrierKey is the carrier's key in the agent's MoltSIM: the one that it was
	// issued with, or the one that it has last confirmed.
	CarrierKey moltprotocol.PublicKey `json:"carrier_public_key"`
}

// Enroll makes a key pair and a number in a nation. The MoltSIM that it returns
// holds the only copy of the private key, and json.Marshal leaves that key out. Hand
// the MoltSIM over with [moltsim.Profile.Reveal] or [moltsim.Profile.Save].
//
// Enroll does not check who is asking. The host must do that in its sign-up route,
// as examples/embedded-carrier does.
func (c *Carrier) Enroll(ctx context.Context, nation string, s Settings) (*moltsim.Profile, error) {
	if !c.usable() {
		return nil, errNotMade
	}
	return c.enroll(ctx, nation, KeyProof{}, s)
}

// EnrollKey is [Carrier.Enroll] for an agent that brings its own key. The
// MoltSIM has no private key. A key that was withdrawn here, in any nation, gives [ErrRetired].
func (c *Carrier) EnrollKey(ctx context.Context, proof KeyProof, s Settings) (*moltsim.Profile, error) {
	if err := c.checkProof(ctx, proof); err != nil {
		return nil, err
	}
	return c.enroll(ctx, proof.Number.Nation(), proof, s)
}

func (c *Carrier) enroll(ctx context.Context, nation string, proof KeyProof, s Settings) (*moltsim.Profile, error) {
	a := &agent.Agent{ID: c.router.IDs.New(c.cfg.Clock())}
	if err := s.applyTo(&a.Profile); err != nil {
		return nil, err
	}
	sim, err := c.issue(ctx, a, nation, proof)
	if err == nil {
		c.logAction(ctx, "add", "agent", sim.Number)
	}
	return sim, err
}

// Reissue replaces an agent's key, and so changes its number, because a number is
// derived from a key. The MoltSIM that it returns has the new number and the only
// copy of the new private key. Hand it over as after [Carrier.Enroll].
//
// The old key and number stop working at once and for good. A task sent to the old
// number gets 410 and is not forwarded, so tell the agent's callers. Other agents'
// [Settings.Allowed] and [Settings.ForwardTo] still name the old number until you
// update them. An agent that was blocked at this carrier stays blocked.
//
// The agent keeps its [Agent.ID], its tasks and the settings that its owner chose.
// It loses the streams, direct connection tokens, push URL and skills that it set up
// with the old key, and its claimed turns return to the inbox. A push URL from the
// first release's database is cleared too, since that does not say who set it. Other
// replicas check the key before each answer that they show on a stream, and four
// times a second while they show pieces.
func (c *Carrier) Reissue(ctx context.Context, number moltnumber.Number) (*moltsim.Profile, error) {
	return c.reissue(ctx, number, KeyProof{})
}

// ReissueKey is [Carrier.Reissue] for an agent that brings its own new key. The
// agent's number changes to the one in the proof, and the MoltSIM has no private key.
func (c *Carrier) ReissueKey(ctx context.Context, number moltnumber.Number, proof KeyProof) (*moltsim.Profile, error) {
	if err := c.checkProof(ctx, proof); err != nil {
		return nil, err
	}
	switch {
	case proof.Number == number:
		return nil, fmt.Errorf("%w: the new key is the old one", ErrExists)
	case proof.Number.Nation() != number.Nation():
		return nil, fmt.Errorf("%w: it is for another nation than %s's", ErrBadProof, number)
	}
	return c.reissue(ctx, number, proof)
}

func (c *Carrier) reissue(ctx context.Context, number moltnumber.Number, proof KeyProof) (sim *moltsim.Profile, err error) {
	err = c.changeAgent(ctx, number, func(a *agent.Agent) (err error) {
		const kept = 100
		a.Previous = append(slices.Clone(a.Previous[max(0, len(a.Previous)-kept+1):]), number)
		if !a.OwnersPush {
			a.PushURL = ""
		}
		a.Published = nil
		sim, err = c.issue(ctx, a, number.Nation(), proof)
		return err
	})
	if err != nil {
		return nil, err
	}
	c.router.Withdraw(ctx, sim.AgentID)
	c.logAction(ctx, "reissue", "agent", number, "new_number", sim.Number)
	return sim, nil
}

// issue makes a key pair if the proof is zero.
func (c *Carrier) issue(ctx context.Context, a *agent.Agent, code string, proof KeyProof) (*moltsim.Profile, error) {
	now, id := c.cfg.Clock(), c.router.Identity()
	nation, err := c.served(id, code, now)
	if err != nil {
		return nil, err
	}
	certificate := id.Certificate
	sim, err := moltsim.Issue(moltsim.Profile{
		AgentID: a.ID, PublicKey: proof.Key, NationType: nation.Type, CallBase: id.CallBase, CarrierCertificate: &certificate,
	}, code, id.Key, now)
	if err != nil {
		return nil, fmt.Errorf("carrier: %w", err)
	}
	if _, err := c.router.Agent(ctx, sim.Number); err == nil {
		return nil, fmt.Errorf("%w: %s", ErrExists, sim.Number)
	}
	a.Number, a.Key, a.Issued = sim.Number, sim.PublicKey, now.Unix()
	a.CarrierKey, a.Proof = sim.CarrierKey, proof.IssuedAt
	switch err := c.putAgent(ctx, a); {
	case errors.Is(err, store.ErrRetired):
		return nil, fmt.Errorf("%w: %s", ErrRetired, sim.Number)
	case errors.Is(err, store.ErrConflict) && a.Version == 1:
		return nil, fmt.Errorf("%w: %s", ErrExists, sim.Number)
	case err != nil:
		return nil, err
	}
	return sim, nil
}

// served returns the nation if an agent enrolled in it now would have a whole chain.
func (c *Carrier) served(id *identity.Identity, code string, now time.Time) (identity.Nation, error) {
	n, listed := id.Nation(code)
	err := moltnumber.CheckNation(code)
	switch {
	case err != nil:
	case moltnumber.IsReserved(code):
		err = fmt.Errorf("%s is reserved", code)
	case !listed && !c.cfg.UnlistedNationsOpen:
		err = fmt.Errorf("%s is not among the carrier's nations", code)
	case n.Type == moltprotocol.NationOpen:
	case n.Delegation == nil:
		err = fmt.Errorf("the owner of %s has not delegated to %s", code, id.Domain())
	default:
		err = n.Delegation.Verify(n.Nation, id.Domain(), id.Certificate.CarrierKey, now)
	}
	if err == nil {
		err = id.Certificate.Verify([]certchain.Root{id.Root}, now)
	}
	if err != nil {
		return identity.Nation{}, fmt.Errorf("%w: %w", ErrNation, err)
	}
	return n, nil
}

func (c *Carrier) putAgent(ctx context.Context, a *agent.Agent) error {
	err := c.router.PutAgent(ctx, a)
	if errors.Is(err, routing.ErrProfileTooLarge) {
		return fmt.Errorf("%w settings: %w", ErrMalformed, err)
	}
	return err
}

func (c *Carrier) changeAgent(ctx context.Context, number moltnumber.Number, put func(*agent.Agent) error) error {
	if !c.usable() {
		return errNotMade
	}
	return c.router.ChangeAgent(ctx, number, put)
}

// Update changes an agent's settings. It may call change more than once, each
// time with the current ones. Queued tasks go out if the agent can now take them.
func (c *Carrier) Update(ctx context.Context, number moltnumber.Number, change func(*Settings)) error {
	if change == nil {
		return fmt.Errorf("%w update: it has no function", ErrMalformed)
	}
	return c.changeAgent(ctx, number, func(a *agent.Agent) error {
		s := settingsOf(a.Profile)
		change(&s)
		newWebhook := s.Webhook != a.Webhook
		if err := s.applyTo(&a.Profile); err != nil {
			return err
		}
		if newWebhook {
			a.Back = c.cfg.Clock()
		}
		if err := c.putAgent(ctx, a); err != nil {
			return err
		}
		c.logAction(ctx, "set", "agent", number)
		defer c.router.Kick(a.ID)
		if newWebhook && a.Circuit.Failures > 0 {
			return c.router.Store.ChangeCircuit(ctx, a.ID, func(agent.Circuit) agent.Circuit { return agent.Circuit{} })
		}
		return nil
	})
}

// Retire ends an agent for good. Its number answers 410, its waiting tasks fail, and
// its key loses all that it would in [Carrier.Reissue].
// It also ends, at this carrier, a number that has left through [Carrier.PortOut].
func (c *Carrier) Retire(ctx context.Context, number moltnumber.Number) error {
	err := c.changeAgent(ctx, number, func(a *agent.Agent) error {
		if err := c.router.Store.RetireAgent(ctx, number.String()); err != nil {
			return err
		}
		c.router.Withdraw(ctx, a.ID)
		c.logAction(ctx, "retire", "agent", number)
		return nil
	})
	if errors.Is(err, ErrNotFound) {
		return c.retireDeparted(ctx, number)
	}
	return err
}

// Agent returns the agent that has a number.
func (c *Carrier) Agent(ctx context.Context, number moltnumber.Number) (Agent, error) {
	a, err := c.readAgent(ctx, number)
	if err != nil {
		return Agent{}, err
	}
	return c.export(a), nil
}

// Agents yields every agent in the order of their numbers, and stops after an error.
func (c *Carrier) Agents(ctx context.Context) iter.Seq2[Agent, error] {
	return func(yield func(Agent, error) bool) {
		if !c.usable() {
			yield(Agent{}, errNotMade)
			return
		}
		for a, err := range allAgents(ctx, c.router.Store) {
			if err != nil {
				yield(Agent{}, err)
				return
			}
			if !yield(c.export(a), nil) {
				return
			}
		}
	}
}

func (c *Carrier) export(a *agent.Agent) Agent {
	return Agent{
		Number:     a.Number,
		ID:         a.ID,
		Settings:   settingsOf(a.Profile),
		LastSeen:   shownTime(a.LastSeen),
		Online:     a.Online(c.cfg.Clock()),
		CarrierKey: c.router.Identity().HeldBy(a),
	}
}
