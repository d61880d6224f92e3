package identity

import (
	"encoding/json"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/stakes"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wallets"
	"github.com/molt-go/molt/registry/internal/wire"
)

// maxKeys keeps a document quick to edit under the lock, and well below the size
// at which it could no longer be marked as deactivated.
const maxKeys = 256

// RotateKey serves POST /identity/rotate-key.
func (h *Handlers) RotateKey(c *api.Call) (any, error) {
	var request wire.Rotation
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	next, err := parsePublicKey("new_public_key", request.NewPublicKey)
	if err != nil {
		return nil, err
	}
	if err := c.ActsFor(request.DID); err != nil {
		return nil, err
	}
	_, checked, err := h.activeDocument(c, request.DID)
	if err != nil {
		return nil, err
	}
	if err := checked.VerifyRotation(next, request.Signature); err != nil {
		return nil, err
	}
	var document json.RawMessage
	err = h.Store.Write(c.Ctx, func(w *store.Writer) error {
		ended, err := retirement(c, w, request.DID)
		if err != nil {
			return err
		}
		document, err = core.EditDocument(c, w, request.DID, func(d *did.Document) (*did.Document, error) {
			if err := standing.CheckSameKey(checked, d); err != nil {
				return nil, err
			}
			if len(d.Keys) >= maxKeys {
				return nil, api.Conflict.Errorf("a DID has at most %d keys in its life", maxKeys)
			}
			if err := wallets.DropKeyBridge(c, w, d); err != nil {
				return nil, err
			}
			return d.Rotate(next, ended.Time)
		})
		return err
	})
	return document, err
}

func (h *Handlers) deactivate(c *api.Call) (any, error) {
	var request wire.Deactivation
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	if err := api.CheckText("reason", request.Reason, wire.MaxIDBytes); err != nil {
		return nil, err
	}
	agent, err := standing.ActiveAgent(c.Ctx, h.Store.Reader, request.DID)
	if err != nil {
		return nil, err
	}
	if err := c.ActsFor(agent.DID, agent.Parent, agent.Principal); err != nil {
		return nil, err
	}
	answer := new(wire.Agent)
	return answer, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		ids, err := toRetire(c, w, request)
		if err != nil {
			return err
		}
		if _, err := w.Signers(c.Ctx, ids); err != nil {
			return err
		}
		for _, id := range ids {
			if err := retire(c, w, id, request.Reason); err != nil {
				return err
			}
		}
		*answer, err = describe(c.Ctx, w.Reader, agent.DID)
		return err
	})
}

// toRetire returns the agent and, if asked, all below it that are still active.
func toRetire(c *api.Call, w *store.Writer, request wire.Deactivation) ([]string, error) {
	ids := []string{request.DID}
	seen := map[string]bool{request.DID: true}
	for queue := []string{request.DID}; request.Cascade && len(queue) > 0; queue = queue[1:] {
		below, err := w.SubAgents(c.Ctx, queue[0], store.Everything)
		if err != nil {
			return nil, err
		}
		for _, sub := range below {
			if seen[sub.DID] {
				continue
			}
			seen[sub.DID] = true
			queue = append(queue, sub.DID)
			if standing.CheckActive(sub) == nil {
				ids = append(ids, sub.DID)
			}
		}
	}
	return ids, nil
}

func retire(c *api.Call, w *store.Writer, id, reason string) error {
	if err := wallets.Unlink(c, w, id); err != nil {
		return err
	}
	ended, err := retirement(c, w, id)
	if err != nil {
		return err
	}
	if _, err := core.EditDocument(c, w, id, func(d *did.Document) (*did.Document, error) { return d.Deactivate(ended.Time), nil }); err != nil {
		return err
	}
	if err := w.Deactivate(c.Ctx, id, reason, ended); err != nil {
		return err
	}
	return stakes.Return(c.Ctx, w, id)
}

// Revoke serves both of §5.1's meanings: ending a DID, and ending a credential.
func (h *Handlers) Revoke(c *api.Call) (any, error) {
	var request struct {
		wire.RevocationRequest
		DID string `json:"did"`
	}
	switch err := c.Decode(&request); {
	case err != nil:
		return nil, err
	case (request.DID == "") == (request.ID == ""):
		return nil, api.Malformed.Errorf("name either a did to deactivate or a credentialId to revoke")
	case request.DID != "":
		return h.deactivate(c)
	}
	return h.Revocations.Revoke(c, request.RevocationRequest)
}

// retirement holds back further evidence about an agent, and dates the end of its
// key: now, or when the last evidence was received, if a replica's clock or a race
// makes that later. Otherwise that item would never verify again, and would spoil
// the other party's list.
func retirement(c *api.Call, w *store.Writer, id string) (store.Time, error) {
	signer, err := w.Signer(c.Ctx, id)
	if err != nil {
		return store.Time{}, err
	}
	if signer.LastNamed.After(c.Now.Time) {
		return signer.LastNamed, nil
	}
	return c.Now, nil
}
