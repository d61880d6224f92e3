package enforcement

import (
	"crypto/rand"
	"errors"

	"github.com/molt-go/molt/aae/sas"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
)

// CheckAction is Sequential Action Safety (§9.4). Whatever is not plainly safe is recorded.
func (h *Handlers) CheckAction(c *api.Call) (any, error) {
	var request struct {
		DID     string     `json:"did"`
		Session string     `json:"session_id"`
		Action  sas.Action `json:"proposed_action"`
	}
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	if err := c.ActsFor(request.DID); err != nil {
		return nil, err
	}
	if err := api.CheckDID("did", request.DID); err != nil {
		return nil, err
	}
	if err := standing.NotDeactivated(c.Ctx, h.Store.Reader, request.DID); err != nil {
		return nil, err
	}
	payer, err := h.Payer(c, request.DID)
	if err != nil {
		return nil, err
	}
	result, err := h.sessions.Check(request.DID, request.Session, request.Action)
	if errors.Is(err, sas.ErrFull) {
		return nil, api.Conflict.Errorf("%v", err)
	} else if err != nil || result.Safe && result.AfterIrreversible == nil {
		return result, err
	}
	record := map[string]any{"did": request.DID, "session_id": request.Session, "proposed_action": request.Action, "result": result}
	row, err := core.RecordRow(payer, store.Warnings, store.Record{ID: rand.Text(), Subject: request.DID, ReceivedAt: c.Now}, record)
	if err != nil {
		return nil, err
	}
	return result, h.Keep(c.Ctx, row)
}

// Private returns the handler of a list that only an agent, those above it and
// the operator may read, because it names resources or amounts.
func (h *Handlers) Private(kind store.Kind) api.Handler {
	return func(c *api.Call) (any, error) {
		agent, err := h.Store.Agent(c.Ctx, c.Path("did"))
		if _, err := api.Exists(err); err != nil {
			return nil, err
		}
		if err := c.ActsFor(c.Path("did"), agent.Parent, agent.Principal); err != nil {
			return nil, err
		}
		return h.ListRecords(c, kind, c.Path("did"))
	}
}
