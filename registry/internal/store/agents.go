package store

import "context"

// An Agent is a registered DID.
type Agent struct {
	Seq                   int64
	DID                   string
	Document, APIKeyHash  []byte
	DisplayName, Platform string
	Proven                bool
	Parent, Principal     string
	Flagged               bool
	Bootstrap             float64
	RegisteredAt          Time
	DeactivatedAt         Time
	Reason                string
}

const (
	agentColumns = `did, document, api_key_hash, display_name, platform, proven, parent, principal, flagged,
		bootstrap, registered_at, deactivated_at, reason`
	selectAgents = `SELECT seq, ` + agentColumns + ` FROM registry_agents WHERE `
)

func (a *Agent) fields() []any {
	return []any{&a.Seq, &a.DID, &a.Document, &a.APIKeyHash, &a.DisplayName, &a.Platform, &a.Proven, &a.Parent,
		&a.Principal, &a.Flagged, &a.Bootstrap, &a.RegisteredAt, &a.DeactivatedAt, &a.Reason}
}

// Active reports whether the agent has not been deactivated.
func (a *Agent) Active() bool { return a.DeactivatedAt.IsZero() }

// Agent finds an agent by its DID.
func (r Reader) Agent(ctx context.Context, did string) (Agent, error) {
	return one[Agent](ctx, r, selectAgents+`did = ?`, did)
}

// Agents finds those of the DIDs that are registered. It leaves out all but what
// decides whether an agent may sign: the document, the bootstrap weight and the dates.
func (r Reader) Agents(ctx context.Context, dids []string) (map[string]Agent, error) {
	found, err := lookup[briefAgent](ctx, r, `did, document, bootstrap, registered_at, deactivated_at`, "registry_agents", `did = k0`, singleKeys(dids))
	agents := make(map[string]Agent, len(found))
	for _, a := range found {
		agents[a.DID] = Agent(a)
	}
	return agents, err
}

type briefAgent Agent

func (a *briefAgent) fields() []any {
	return []any{&a.DID, &a.Document, &a.Bootstrap, &a.RegisteredAt, &a.DeactivatedAt}
}

// AgentByAPIKey finds an agent by the hash of its API key.
func (r Reader) AgentByAPIKey(ctx context.Context, hash []byte) (Agent, error) {
	return one[Agent](ctx, r, selectAgents+`api_key_hash = ?`, hash)
}

// SubAgents lists the agents that parent authorized.
func (r Reader) SubAgents(ctx context.Context, parent string, p Page) ([]Agent, error) {
	return all[Agent](ctx, r, selectAgents+`parent <> '' AND parent = ? AND seq > ? ORDER BY seq LIMIT ?`, parent, p.After, p.Limit)
}

// Seeds lists the active agents that have a bootstrap weight.
func (r Reader) Seeds(ctx context.Context, p Page) ([]Agent, error) {
	return all[Agent](ctx, r, selectAgents+`bootstrap > 0 AND deactivated_at = 0 AND seq > ? ORDER BY seq LIMIT ?`, p.After, p.Limit)
}

// AddAgent registers an agent.
func (w *Writer) AddAgent(ctx context.Context, a Agent) error {
	if err := w.insert(ctx, "agents", "registry_agents ("+agentColumns+")", a.fields()[1:]...); err != nil || a.Bootstrap == 0 {
		return err
	}
	w.touch(a.DID)
	return nil
}

// SetDocument replaces an agent's DID document.
func (w *Writer) SetDocument(ctx context.Context, did string, document []byte) error {
	return w.exec(ctx, `UPDATE registry_agents SET document = ? WHERE did = ?`, document, did)
}

// SetAPIKey replaces the API key of an agent that has proved its key.
func (w *Writer) SetAPIKey(ctx context.Context, did string, hash []byte) error {
	return w.exec(ctx, `UPDATE registry_agents SET api_key_hash = ?, proven = TRUE WHERE did = ?`, hash, did)
}

// SetBootstrap replaces an agent's bootstrap weight.
func (w *Writer) SetBootstrap(ctx context.Context, did string, weight float64) error {
	if err := w.exec(ctx, `UPDATE registry_agents SET bootstrap = ? WHERE did = ?`, weight, did); err != nil {
		return err
	}
	w.touch(did)
	return nil
}

// Deactivate ends an agent, and with it the endorsements that it gave. It needs the lock on that signer.
func (w *Writer) Deactivate(ctx context.Context, did, reason string, now Time) error {
	if err := w.exec(ctx, `UPDATE registry_agents SET deactivated_at = ?, reason = ? WHERE did = ?`, now, reason, did); err != nil {
		return err
	}
	if err := w.withdraw(ctx, `issuer = ?`, did); err != nil {
		return err
	}
	w.Count("deactivated")
	w.touch(did)
	return nil
}

// A Nonce is a challenge that can be answered once.
type Nonce struct {
	Value     string
	ExpiresAt Time
}

func (n *Nonce) fields() []any { return []any{&n.Value, &n.ExpiresAt} }

// Nonces lists a scope's live nonces, newest first.
func (r Reader) Nonces(ctx context.Context, scope string, now Time) ([]Nonce, error) {
	return all[Nonce](ctx, r, `SELECT nonce, expires_at FROM registry_nonces WHERE scope = ? AND expires_at > ? ORDER BY expires_at DESC`, scope, now)
}

// AddNonce records a challenge.
func (w *Writer) AddNonce(ctx context.Context, scope string, n Nonce) error {
	return w.insert(ctx, "", "registry_nonces (scope, nonce, expires_at)", scope, n.Value, n.ExpiresAt)
}

// UseNonce spends a live nonce, or fails with [ErrNotFound].
func (w *Writer) UseNonce(ctx context.Context, scope, nonce string, now Time) error {
	return w.change(ctx, ErrNotFound, `DELETE FROM registry_nonces WHERE scope = ? AND nonce = ? AND expires_at > ?`, scope, nonce, now)
}
