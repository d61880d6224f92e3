package registry

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/store"
)

// An Agent is what a registry publishes about an agent beside its DID document.
type Agent struct {
	DID         string `json:"did"`
	DisplayName string `json:"display_name"`
	Platform    string `json:"platform"`
	// KeyProven means that the holder of the API key has shown that it holds
	// the private key too. Without that, anyone may have registered the key.
	KeyProven bool `json:"key_proven"`
	// Parent authorized a sub-agent, and Principal is the root of that chain.
	Parent    string `json:"parent,omitempty"`
	Principal string `json:"principal,omitempty"`
	// PrincipalFlagged means that the agent was registered while its principal
	// or parent had a violation that was not reversed (§12.5).
	PrincipalFlagged bool      `json:"principal_flagged"`
	RegisteredAt     time.Time `json:"registered_at"`
	// DeactivatedAt is zero while the agent is active.
	DeactivatedAt time.Time `json:"deactivated_at,omitzero"`
	Reason        string    `json:"deactivation_reason,omitempty"`
	// Stake is nil if there is none, and in lists.
	Stake *Stake `json:"stake,omitempty"`
}

func agentItem(a store.Agent) (int64, Agent) {
	return a.Seq, Agent{
		DID: a.DID, DisplayName: a.DisplayName, Platform: a.Platform, KeyProven: a.Proven, Parent: a.Parent, Principal: a.Principal,
		PrincipalFlagged: a.Flagged, RegisteredAt: a.RegisteredAt.Time, DeactivatedAt: a.DeactivatedAt.Time, Reason: a.Reason,
	}
}

func checkDID(name, id string) error {
	if did.Check(id) != nil {
		return malformed.errorf("%s must be a DID, not %.80q", name, id)
	}
	return nil
}

// knownAgent finds an agent, active or not.
func knownAgent(ctx context.Context, db store.Reader, id string) (store.Agent, error) {
	if err := checkDID("the agent", id); err != nil {
		return store.Agent{}, err
	}
	agent, err := db.Agent(ctx, id)
	return agent, about(err, "agent %s", id)
}

func activeAgent(ctx context.Context, db store.Reader, id string) (store.Agent, error) {
	agent, err := knownAgent(ctx, db, id)
	if err == nil && !agent.Active() {
		err = deactivated.errorf("%s is deactivated", id)
	}
	return agent, err
}

// resolve finds the operator's and the agents' documents here, and any other
// through the configured resolver.
func (r *Registry) resolve(ctx context.Context, id string) (*did.Document, error) {
	if id == r.document.ID {
		return r.document, nil
	}
	if err := did.Check(id); err != nil {
		return nil, err
	}
	agent, err := r.store.Agent(ctx, id)
	if errors.Is(err, store.ErrNotFound) {
		return did.Resolve(ctx, r.config.Resolver, id)
	} else if err != nil {
		return nil, ownFault{err}
	}
	return did.ParseDocument(agent.Document)
}

func (r *Registry) didDocument(c *call) (any, error) { return r.documentOf(c, c.path("did")) }

func (r *Registry) documentOf(c *call, id string) (json.RawMessage, error) {
	if id == r.document.ID {
		return r.document.MarshalJSON()
	}
	agent, err := knownAgent(c.ctx, r.store.Reader, id)
	return agent.Document, err
}

func (r *Registry) agent(c *call) (any, error) { return describe(c.ctx, r.store.Reader, c.path("did")) }

func describe(ctx context.Context, db store.Reader, id string) (Agent, error) {
	row, err := knownAgent(ctx, db, id)
	if err != nil {
		return Agent{}, err
	}
	_, agent := agentItem(row)
	stake, err := db.Stake(ctx, id)
	staked, err := exists(err)
	if staked {
		agent.Stake = (*Stake)(&stake)
	}
	return agent, err
}

func (r *Registry) subAgents(c *call) (any, error) {
	return paged(c, func(p store.Page) ([]store.Agent, error) { return r.store.SubAgents(c.ctx, c.path("did"), p) }, agentItem)
}

// editDocument stores what edit makes of an active agent's document.
func editDocument(c *call, w *store.Writer, id string, edit func(*did.Document) (*did.Document, error)) (json.RawMessage, error) {
	agent, err := activeAgent(c.ctx, w.Reader, id)
	if err != nil {
		return nil, err
	}
	document, err := did.ParseDocument(agent.Document)
	if err != nil {
		return nil, ownFault{err}
	}
	document.Updated = c.now.Time
	if document, err = edit(document); err != nil {
		return nil, err
	}
	data, err := document.MarshalJSON()
	if err != nil {
		return nil, err
	}
	return data, w.SetDocument(c.ctx, id, data)
}

// maxKeys keeps a document quick to edit under the lock, and well below the size
// at which it could no longer be marked as deactivated.
const maxKeys = 256

type rotation struct {
	DID          string `json:"did"`
	NewPublicKey string `json:"new_public_key"`
	Signature    string `json:"signature"`
}

func (r *Registry) rotateKey(c *call) (any, error) {
	var request rotation
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	next, err := parsePublicKey("new_public_key", request.NewPublicKey)
	if err != nil {
		return nil, err
	}
	if err := c.actsFor(request.DID); err != nil {
		return nil, err
	}
	var document json.RawMessage
	err = r.write(c.ctx, func(w *store.Writer) error {
		ended, err := retirement(c, w, request.DID)
		if err != nil {
			return err
		}
		document, err = editDocument(c, w, request.DID, func(d *did.Document) (*did.Document, error) {
			if err := d.VerifyRotation(next, request.Signature); err != nil {
				return nil, err
			}
			if len(d.Keys) >= maxKeys {
				return nil, conflict.errorf("a DID has at most %d keys in its life", maxKeys)
			}
			if err := dropKeyBridge(c, w, d); err != nil {
				return nil, err
			}
			return d.Rotate(next, ended.Time)
		})
		return err
	})
	return document, err
}

type deactivation struct {
	DID     string `json:"did"`
	Reason  string `json:"reason"`
	Cascade bool   `json:"cascade,omitempty"`
}

func (r *Registry) deactivate(c *call) (any, error) {
	var request deactivation
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	if err := checkText("reason", request.Reason, maxIDBytes); err != nil {
		return nil, err
	}
	answer := new(Agent)
	return answer, r.write(c.ctx, func(w *store.Writer) error {
		agent, err := activeAgent(c.ctx, w.Reader, request.DID)
		if err != nil {
			return err
		}
		if err := c.actsFor(agent.DID, agent.Parent, agent.Principal); err != nil {
			return err
		}
		if err := retire(c, w, agent, request); err != nil {
			return err
		}
		*answer, err = describe(c.ctx, w.Reader, agent.DID)
		return err
	})
}

// retire deactivates an agent and, if asked, all below it.
func retire(c *call, w *store.Writer, first store.Agent, request deactivation) error {
	seen := map[string]bool{first.DID: true}
	for queue := []store.Agent{first}; len(queue) > 0; queue = queue[1:] {
		agent := queue[0]
		if agent.Active() {
			if err := retireOne(c, w, agent.DID, request.Reason); err != nil {
				return err
			}
		}
		if !request.Cascade {
			break
		}
		below, err := w.SubAgents(c.ctx, agent.DID, store.Everything)
		if err != nil {
			return err
		}
		for _, sub := range below {
			if !seen[sub.DID] {
				seen[sub.DID], queue = true, append(queue, sub)
			}
		}
	}
	return nil
}

func retireOne(c *call, w *store.Writer, id, reason string) error {
	if err := unlink(c, w, id); err != nil {
		return err
	}
	ended, err := retirement(c, w, id)
	if err != nil {
		return err
	}
	if _, err := editDocument(c, w, id, func(d *did.Document) (*did.Document, error) { return d.Deactivate(ended.Time), nil }); err != nil {
		return err
	}
	if err := w.Deactivate(c.ctx, id, reason, ended); err != nil {
		return err
	}
	return returnStake(c.ctx, w, id)
}
