package core

import (
	"encoding/json"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
)

// DocumentOf returns the DID document of the operator or of an agent.
func (r *Registry) DocumentOf(c *api.Call, id string) (json.RawMessage, error) {
	if id == r.Operator.ID {
		return r.Operator.Document().MarshalJSON()
	}
	agent, err := standing.KnownAgent(c.Ctx, r.Store.Reader, id)
	return agent.Document, err
}

// EditDocument stores what edit makes of an active agent's document.
func EditDocument(c *api.Call, w *store.Writer, id string, edit func(*did.Document) (*did.Document, error)) (json.RawMessage, error) {
	agent, err := standing.ActiveAgent(c.Ctx, w.Reader, id)
	if err != nil {
		return nil, err
	}
	document, err := did.ParseDocument(agent.Document)
	if err != nil {
		return nil, api.Fault(err)
	}
	document.Updated = c.Now.Time
	if document, err = edit(document); err != nil {
		return nil, err
	}
	data, err := document.MarshalJSON()
	if err != nil {
		return nil, err
	}
	return data, w.SetDocument(c.Ctx, id, data)
}
