package registry

import (
	"crypto/rand"
	"errors"

	"github.com/molt-go/molt/aae/falco"
	"github.com/molt-go/molt/aae/sas"
	"github.com/molt-go/molt/registry/internal/store"
)

// checkAction is Sequential Action Safety (§9.4). Whatever is not plainly safe is recorded.
func (r *Registry) checkAction(c *call) (any, error) {
	var request struct {
		DID     string     `json:"did"`
		Session string     `json:"session_id"`
		Action  sas.Action `json:"proposed_action"`
	}
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	if err := c.actsFor(request.DID); err != nil {
		return nil, err
	}
	result, err := r.sessions.Check(request.DID, request.Session, request.Action)
	if errors.Is(err, sas.ErrFull) {
		return nil, conflict.errorf("%v", err)
	} else if err != nil || result.Safe && result.AfterIrreversible == nil {
		return result, err
	}
	record := map[string]any{"did": request.DID, "session_id": request.Session, "proposed_action": request.Action, "result": result}
	return result, r.write(c.ctx, func(w *store.Writer) error {
		return addRecord(c.ctx, w, store.Warnings, rand.Text(), request.DID, c.now, record)
	})
}

// addReport takes a Falco report (§9.2). It moves no score until the operator
// records a violation on the strength of it.
func (r *Registry) addReport(c *call) (any, error) {
	report, err := falco.ParseReport(c.body)
	if err != nil {
		return nil, err
	}
	if err := c.checkPast("produced_at", report.ProducedAt); err != nil {
		return nil, err
	}
	id := report.AgentID + "/" + report.OutputHash
	return accepted{id}, r.write(c.ctx, func(w *store.Writer) error {
		if _, err := knownAgent(c.ctx, w.Reader, report.AgentID); err != nil {
			return err
		}
		return about(addRecord(c.ctx, w, store.Reports, id, report.AgentID, c.now, report), "this report")
	})
}

// private returns the handler of a list that only an agent, those above it and
// the operator may read, because it names resources or amounts.
func private(kind store.Kind) func(*Registry, *call) (any, error) {
	return func(r *Registry, c *call) (any, error) {
		agent, err := r.store.Agent(c.ctx, c.path("did"))
		if _, err := exists(err); err != nil {
			return nil, err
		}
		if err := c.actsFor(c.path("did"), agent.Parent, agent.Principal); err != nil {
			return nil, err
		}
		return r.listRecords(c, kind, c.path("did"))
	}
}
