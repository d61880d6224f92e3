package identity

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wallets"
	"github.com/molt-go/molt/registry/internal/wire"
)

// isAudience lets a registry on loopback go by any name there. For any other,
// that would let a server on the agent's own machine pass on our challenge.
func (h *Handlers) isAudience(audience string) bool {
	return audience == h.Config.URL || core.OnLoopback(audience) && core.OnLoopback(h.Config.URL)
}

// prove verifies a proof of possession, and returns the challenge that the write has to spend.
func (h *Handlers) prove(c *api.Call, p wire.Possession, id string, key ed25519.PublicKey) (store.Nonce, error) {
	if err := cmp.Or(api.RequireText("challenge", p.Challenge, wire.MaxNameBytes), api.RequireText("signature", p.Signature, wire.MaxNameBytes)); err != nil {
		return store.Nonce{}, err
	}
	signature, err := base64.RawURLEncoding.Strict().DecodeString(p.Signature)
	if err != nil {
		return store.Nonce{}, api.Malformed.Errorf("signature must be unpadded base64url")
	}
	audience := cmp.Or(p.Audience, h.Config.URL)
	if !h.isAudience(audience) {
		return store.Nonce{}, api.BadSignature.Errorf("the signature is for %.200q, and this registry is %s", audience, h.Config.URL)
	}
	if !ed25519.Verify(key, wire.PossessionMessage(audience, id, p.Challenge), signature) {
		return store.Nonce{}, api.BadSignature.Errorf("the signature over the challenge is not by the key of %s", id)
	}
	return h.openChallenge(c, p.Challenge)
}

func newAPIKey() string { return "mt_" + rand.Text() + rand.Text() }

// ReplaceAPIKey needs the private key. That alone is enough only if the first API
// key may be a stranger's, or may have been lost on its way. Otherwise the thief
// of a private key would gain the second thing that a rotation needs.
func (h *Handlers) ReplaceAPIKey(c *api.Call) (any, error) {
	var request wire.KeyReplacement
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	agent, document, err := h.activeDocument(c, request.DID)
	if err != nil {
		return nil, err
	}
	if err := mayReplaceAPIKey(c, agent); err != nil {
		return nil, err
	}
	challenge, err := h.prove(c, request.Possession, agent.DID, document.Keys[len(document.Keys)-1].Public)
	if err != nil {
		return nil, err
	}
	answer := &wire.Registered{APIKey: newAPIKey()}
	return answer, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		agent, err := standing.ActiveAgent(c.Ctx, w.Reader, request.DID)
		if err != nil {
			return err
		}
		current, err := did.ParseDocument(agent.Document)
		if err != nil {
			return api.Fault(err)
		}
		if err := cmp.Or(mayReplaceAPIKey(c, agent), standing.CheckSameKey(document, current)); err != nil {
			return err
		}
		if err := spendChallenge(c, w, challenge); err != nil {
			return err
		}
		if !agent.Proven && c.Agent != agent.DID { // the old API key may have been a stranger's
			if err := wallets.Unlink(c, w, agent.DID); err != nil {
				return err
			}
			if err := w.DropEdges(c.Ctx, agent.DID); err != nil {
				return err
			}
		}
		agent.Proven = true
		_, answer.Agent = agentItem(agent)
		return w.SetAPIKey(c.Ctx, agent.DID, core.HashKey(answer.APIKey))
	})
}

func mayReplaceAPIKey(c *api.Call, agent store.Agent) error {
	if agent.Proven && c.Now.Sub(agent.RegisteredAt.Time) >= core.NonceLife {
		return c.ActsFor(agent.DID)
	}
	return nil
}
