package enforcement

import (
	"crypto/rand"
	"errors"

	"github.com/molt-go/molt/aae/falco"
	"github.com/molt-go/molt/aae/sas"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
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
	result, err := h.sessions.Check(request.DID, request.Session, request.Action)
	if errors.Is(err, sas.ErrFull) {
		return nil, api.Conflict.Errorf("%v", err)
	} else if err != nil || result.Safe && result.AfterIrreversible == nil {
		return result, err
	}
	record := map[string]any{"did": request.DID, "session_id": request.Session, "proposed_action": request.Action, "result": result}
	return result, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		return core.AddRecord(c.Ctx, w, store.Warnings, rand.Text(), request.DID, c.Now, record)
	})
}

// AddReport takes a Falco report (§9.2). It moves no score until the operator
// records a violation on the strength of it.
func (h *Handlers) AddReport(c *api.Call) (any, error) {
	report, err := falco.ParseReport(c.Body)
	if err != nil {
		return nil, err
	}
	if err := c.CheckPast("produced_at", report.ProducedAt); err != nil {
		return nil, err
	}
	id := report.AgentID + "/" + report.OutputHash
	return wire.Accepted{ID: id}, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		if _, err := standing.KnownAgent(c.Ctx, w.Reader, report.AgentID); err != nil {
			return err
		}
		return api.About(core.AddRecord(c.Ctx, w, store.Reports, id, report.AgentID, c.Now, report), "this report")
	})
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
