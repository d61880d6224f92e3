package carrier

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// An Agent is an enrolled agent, as its owner may see it.
type Agent struct {
	Number moltnumber.Number `json:"molt_number"`
	// ID stays the same when the agent is re-issued.
	ID       string    `json:"agent_id"`
	Settings Settings  `json:"settings"`
	LastSeen time.Time `json:"last_seen,omitzero"`
	Online   bool      `json:"online"`
}

// Enroll makes a key pair and a number in a nation. The MoltSIM that it returns
// holds the only copy of the private key.
func (c *Carrier) Enroll(ctx context.Context, nation string, s Settings) (*moltsim.Profile, error) {
	if !c.usable() {
		return nil, errNotMade
	}
	return c.issue(ctx, c.newAgent(s), nation, moltprotocol.PublicKey{})
}

// EnrollKey is [Carrier.Enroll] for an agent that brings its own key. The
// MoltSIM has no private key.
func (c *Carrier) EnrollKey(ctx context.Context, proof KeyProof, s Settings) (*moltsim.Profile, error) {
	if err := c.checkProof(proof); err != nil {
		return nil, err
	}
	return c.issue(ctx, c.newAgent(s), proof.Number.Nation(), proof.Key)
}

func (c *Carrier) newAgent(s Settings) *agent {
	return &agent{Agent: &store.Agent{ID: c.newID()}, profile: profile{Settings: s}}
}

// Reissue gives an agent a new key and so a new number. The old ones end at once;
// the settings and tasks stay. Allowlists and forwarding that name it do not follow.
func (c *Carrier) Reissue(ctx context.Context, number moltnumber.Number) (*moltsim.Profile, error) {
	return c.reissue(ctx, number, moltprotocol.PublicKey{})
}

// ReissueKey is [Carrier.Reissue] for an agent that brings its own key.
func (c *Carrier) ReissueKey(ctx context.Context, number moltnumber.Number, proof KeyProof) (*moltsim.Profile, error) {
	if err := c.checkProof(proof); err != nil {
		return nil, err
	}
	switch {
	case proof.Number == number:
		return nil, fmt.Errorf("%w: the new key is the old one", ErrExists)
	case proof.Number.Nation() != number.Nation():
		return nil, fmt.Errorf("%w: it is for another nation than %s's", ErrBadProof, number)
	}
	return c.reissue(ctx, number, proof.Key)
}

func (c *Carrier) reissue(ctx context.Context, number moltnumber.Number, key moltprotocol.PublicKey) (sim *moltsim.Profile, err error) {
	err = c.changeAgent(ctx, number, func(a *agent) (err error) {
		const kept = 100
		a.Previous = append(a.Previous[max(0, len(a.Previous)-kept+1):], number)
		sim, err = c.issue(ctx, a, number.Nation(), key)
		return err
	})
	return sim, err
}

func (c *Carrier) issue(ctx context.Context, a *agent, code string, key moltprotocol.PublicKey) (*moltsim.Profile, error) {
	now := c.cfg.Clock()
	nation, err := c.served(code, now)
	if err != nil {
		return nil, err
	}
	certificate := c.cfg.Certificate
	sim, err := moltsim.Issue(moltsim.Profile{
		AgentID: a.ID, PublicKey: key, NationType: nation.Type, CallBase: c.cfg.CallBase, CarrierCertificate: &certificate,
	}, code, c.cfg.Key, now)
	if err != nil {
		return nil, fmt.Errorf("carrier: %w", err)
	}
	if _, err := c.agent(ctx, sim.Number); err == nil {
		return nil, fmt.Errorf("%w: %s", ErrExists, sim.Number)
	}
	a.Number, a.PublicKey, a.Issued = sim.Number.String(), sim.PublicKey.Ed25519(), now.Unix()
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

// nation returns a listed nation, or else an open one.
func (c *Carrier) nation(code string) (n Nation, listed bool) {
	for _, n := range c.cfg.Nations {
		if n.Code == code {
			return n, true
		}
	}
	return Nation{Code: code, Type: moltprotocol.NationOpen}, false
}

// served returns the nation if an agent enrolled in it now would have a whole chain.
func (c *Carrier) served(code string, now time.Time) (Nation, error) {
	n, listed := c.nation(code)
	err := moltnumber.CheckNation(code)
	switch {
	case err != nil:
	case moltnumber.IsReserved(code):
		err = fmt.Errorf("%s is reserved", code)
	case !listed && !c.cfg.UnlistedNationsOpen:
		err = fmt.Errorf("%s is not among the carrier's nations", code)
	case n.Type == moltprotocol.NationOpen:
	case n.Delegation == nil:
		err = fmt.Errorf("the owner of %s has not delegated to %s", code, c.domain)
	default:
		err = n.Delegation.Verify(n.trusted(), c.domain, c.cfg.Certificate.CarrierKey, now)
	}
	if err == nil {
		err = c.cfg.Certificate.Verify(c.trust.Roots, now)
	}
	if err != nil {
		return Nation{}, fmt.Errorf("%w: %w", ErrNation, err)
	}
	return n, nil
}

func (c *Carrier) putAgent(ctx context.Context, a *agent) (err error) {
	if err := a.complete(); err != nil {
		return fmt.Errorf("%w settings: %w", ErrMalformed, err)
	}
	if a.Profile, err = strictjson.Marshal(a.profile); err != nil {
		return err
	}
	if len(a.Profile) > maxProfileBytes {
		return fmt.Errorf("%w settings: they are over %d bytes as JSON", ErrMalformed, maxProfileBytes)
	}
	a.Version++
	return c.store.PutAgent(ctx, a.Agent)
}

// changeAgent calls put with the stored agent until nobody else writes first.
func (c *Carrier) changeAgent(ctx context.Context, number moltnumber.Number, put func(*agent) error) error {
	for {
		a, err := c.agent(ctx, number)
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

// Update changes an agent's settings. It may call change more than once, each
// time with the current ones. Queued tasks go out if the agent can now take them.
func (c *Carrier) Update(ctx context.Context, number moltnumber.Number, change func(*Settings)) error {
	if change == nil {
		return fmt.Errorf("%w update: it has no function", ErrMalformed)
	}
	return c.changeAgent(ctx, number, func(a *agent) error {
		webhook := a.Webhook
		change(&a.Settings)
		if err := c.putAgent(ctx, a); err != nil {
			return err
		}
		if a.Webhook != webhook && a.Failures > 0 {
			if err := c.store.WebhookRecovered(ctx, a.ID); err != nil {
				return err
			}
		}
		if a.Webhook != webhook && a.Webhook != "" {
			c.wakeAll(ctx, a.ID)
		} else {
			c.wakeIfBack(ctx, a.ID, true)
		}
		return nil
	})
}

// Retire ends an agent for good. Its number answers 410, and its waiting tasks fail.
func (c *Carrier) Retire(ctx context.Context, number moltnumber.Number) error {
	return c.changeAgent(ctx, number, func(*agent) error {
		defer c.nudge()
		return c.store.RetireAgent(ctx, c.now(), number.String())
	})
}

// Agent returns the agent that has a number.
func (c *Carrier) Agent(ctx context.Context, number moltnumber.Number) (Agent, error) {
	a, err := c.agent(ctx, number)
	if err != nil {
		return Agent{}, err
	}
	return a.export(c.now()), nil
}

// Agents yields every agent in the order of their numbers, and stops after an error.
func (c *Carrier) Agents(ctx context.Context) iter.Seq2[Agent, error] {
	return func(yield func(Agent, error) bool) {
		if !c.usable() {
			yield(Agent{}, errNotMade)
			return
		}
		for stored, err := range allAgents(ctx, c.store) {
			var a *agent
			if err == nil {
				a, err = decodeAgent(stored)
			}
			if err != nil {
				yield(Agent{}, err)
				return
			}
			if !yield(a.export(c.now()), nil) {
				return
			}
		}
	}
}

func (a *agent) export(now int64) Agent {
	out := Agent{Number: a.number, ID: a.ID, Settings: a.Settings, Online: a.online(now)}
	if a.LastSeen > 0 {
		out.LastSeen = time.UnixMilli(a.LastSeen).UTC()
	}
	return out
}

func (c *Carrier) agent(ctx context.Context, number moltnumber.Number) (*agent, error) {
	if !c.usable() {
		return nil, errNotMade
	}
	found, err := c.store.Agents(ctx, c.now(), number.String())
	if err != nil {
		return nil, err
	}
	if found[0] == nil {
		return nil, c.absent(ctx, number)
	}
	return decodeAgent(found[0])
}

// absent says why no agent has a number.
func (c *Carrier) absent(ctx context.Context, number moltnumber.Number) error {
	switch retired, err := c.store.Retired(ctx, number.String()); {
	case err != nil:
		return err
	case retired:
		return fmt.Errorf("%w: %s", ErrRetired, number)
	}
	return fmt.Errorf("%w: %s", ErrNotFound, number)
}

// agentByID returns nil for an agent that was retired.
func (c *Carrier) agentByID(ctx context.Context, id string) (*agent, error) {
	stored, err := c.store.AgentByID(ctx, c.now(), id)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return nil, err
	}
	return decodeAgent(stored)
}
