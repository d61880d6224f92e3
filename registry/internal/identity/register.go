package identity

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"strings"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/anchors"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/scores"
	"github.com/molt-go/molt/registry/internal/share"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// parsePublicKey reads the DID method's base64url, the hosted service's hex, and
// the SPKI form in which MoltProtocol and the command write a key.
func parsePublicKey(name, text string) (ed25519.PublicKey, error) {
	key, err := base64.RawURLEncoding.Strict().DecodeString(strings.TrimSuffix(text, "="))
	if len(text) == 2*ed25519.PublicKeySize {
		key, err = hex.DecodeString(text)
	}
	if err != nil {
		return nil, api.Malformed.Errorf("%s must be the 32 bytes of an Ed25519 key, in base64url or hex", name)
	}
	if len(key) == len(edkey.SPKIPrefix)+ed25519.PublicKeySize {
		key = bytes.TrimPrefix(key, []byte(edkey.SPKIPrefix))
	}
	if err := edkey.Check(key); err != nil {
		return nil, api.Malformed.Errorf("%s: %v", name, err)
	}
	return key, nil
}

// Register serves POST /identity/register.
func (h *Handlers) Register(c *api.Call) (any, error) {
	var request wire.Registration
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	key, err := parsePublicKey("public_key", request.PublicKey)
	if err != nil {
		return nil, err
	}
	v, err := h.Standing.NewVerification()
	if err != nil {
		return nil, err
	}
	agent, err := h.newAgent(c, v, &request, key)
	if err != nil {
		return nil, err
	}
	var challenge store.Nonce
	if agent.Proven {
		if challenge, err = h.prove(c, request.Possession, agent.DID, key); err != nil {
			return nil, err
		}
	}
	var parent share.Share
	if agent.Parent != "" {
		if parent, err = h.ShareFor(c, agent.Parent); err != nil {
			return nil, err
		}
	}
	apiKey := newAPIKey()
	agent.APIKeyHash = core.HashKey(apiKey)
	err = h.Store.Write(c.Ctx, func(w *store.Writer) error {
		if err := v.StillHolds(c.Ctx, w); err != nil {
			return err
		}
		if agent.Proven {
			if err := spendChallenge(c, w, challenge); err != nil {
				return err
			}
		}
		if agent.Parent != "" {
			if err := addChain(c, w, &agent, request.Credentials, parent); err != nil {
				return err
			}
		}
		if err := w.AddAgent(c.Ctx, agent); err != nil {
			return api.About(err, "%s; /identity/api-key replaces its API key", agent.DID)
		}
		return anchors.Queue(c, w, anchor.EventAgentRegistration, agent.DID, agent.Document)
	})
	_, answer := agentItem(agent)
	return wire.Registered{Agent: answer, APIKey: apiKey}, err
}

// newAgent checks all of a registration that needs no lock.
func (h *Handlers) newAgent(c *api.Call, v standing.Verification, request *wire.Registration, key ed25519.PublicKey) (agent store.Agent, err error) {
	agent = store.Agent{DisplayName: request.DisplayName, Platform: request.Platform, Proven: request.Possession != wire.Possession{}, RegisteredAt: c.Now}
	if agent.DID, err = did.Derive(key); err != nil {
		return agent, err
	}
	if err := cmp.Or(api.CheckText("display_name", agent.DisplayName, wire.MaxNameBytes), api.CheckText("platform", agent.Platform, wire.MaxNameBytes)); err != nil {
		return agent, err
	}
	if agent.DID == h.Operator.ID || h.Operator.HasHad(key) {
		return agent, api.Duplicate.Errorf("that is the operator's key")
	}
	if !agent.Proven && (h.Config.RequireProof || len(request.Credentials) > 0) {
		return agent, api.Unauthenticated.Errorf("this registration needs proof of possession: sign a challenge from /identity/register-challenge")
	}
	if request.Bootstrap != nil {
		if !c.Operator {
			return agent, api.Forbidden.Errorf("only the operator gives a bootstrap_weight")
		}
		if err := scores.CheckBootstrap(request.Bootstrap); err != nil {
			return agent, err
		}
		agent.Bootstrap = *request.Bootstrap
	}
	document, err := did.NewDocument(agent.DID, key)
	if err != nil {
		return agent, err
	}
	document.Created = c.Now.Time
	if len(request.Credentials) > 0 {
		if agent.Principal, agent.Parent, err = verifyChain(c, v, agent.DID, request.Credentials); err != nil {
			return agent, err
		}
		document.Controllers = []string{agent.Principal}
	}
	agent.Document, err = document.MarshalJSON()
	return agent, err
}

// verifyChain checks a sub-agent's credentials, from the principal's down (§12.3).
func verifyChain(c *api.Call, v standing.Verification, id string, chain []json.RawMessage) (principal, parent string, err error) {
	if len(chain) > artifact.MaxChainLength {
		return "", "", api.Forbidden.Errorf("a chain has at most %d credentials", artifact.MaxChainLength)
	}
	for _, credential := range chain {
		if err := api.CheckArtifact(credential); err != nil {
			return "", "", err
		}
	}
	root, err := v.VerifyAuthorization(c.Ctx, chain[0])
	if err != nil {
		return "", "", err
	}
	leaf, err := v.VerifyAuthorization(c.Ctx, chain[len(chain)-1])
	if err != nil {
		return "", "", err
	}
	principal, grant := root.Claims().Issuer, leaf.Claims()
	// Only parentage is at stake here. An embedded envelope binds where the agent acts.
	_, err = v.VerifyChain(c.Ctx, chain, artifact.Request{
		Principal: principal, Agent: id, Action: grant.Actions[0], Vertical: grant.Vertical, IgnoreEnvelopes: true,
	})
	return principal, grant.Issuer, err
}

// addChain stores a sub-agent's credentials, and flags it if its principal or parent is in breach.
func addChain(c *api.Call, w *store.Writer, agent *store.Agent, credentials []json.RawMessage, parent share.Share) error {
	// Otherwise a sub-agent could pose as a root, and shed its principal's record and the depth limit.
	root, err := w.Agent(c.Ctx, agent.Principal)
	if _, err := api.Exists(err); err != nil {
		return err
	}
	if root.Principal != "" {
		return api.Forbidden.Errorf("%s is a sub-agent, so the chain has to begin at its principal %s", root.DID, root.Principal)
	}
	for _, above := range []string{agent.Principal, agent.Parent} {
		n, err := w.Unresolved(c.Ctx, above)
		if err != nil {
			return err
		}
		agent.Flagged = agent.Flagged || n > 0
	}
	// A new key is cheap, so the parent that signed for it pays.
	row, err := core.RecordRow(parent, store.Chains, store.Record{ID: agent.DID, Subject: agent.DID, ReceivedAt: c.Now}, credentials)
	if err != nil {
		return err
	}
	used, err := w.Signer(c.Ctx, agent.Parent)
	if err != nil {
		return err
	}
	if err := parent.KeepForGood(used, row.Bytes); err != nil {
		return err
	}
	return api.About(row.Insert(c.Ctx, w), "%s", agent.DID)
}
