package evidence

import (
	"cmp"
	"encoding/json"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/anchors"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/stakes"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// RecordViolation serves POST /violation/record.
func (h *Handlers) RecordViolation(c *api.Call) (any, error) {
	var request wire.ViolationRequest
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	agent, err := standing.KnownAgent(c.Ctx, h.Store.Reader, request.Subject.Agent)
	if err != nil {
		return nil, err
	}
	signed := c.Body
	if request.Signature == nil {
		if signed, err = artifact.IssueViolation(h.Operator.Signer(), artifact.Violation{
			ID: request.ID, Agent: agent.DID, Principal: cmp.Or(request.Subject.Principal, agent.Principal, agent.DID),
			Type: request.Violation.Type, InteractionID: request.Violation.InteractionID, Description: request.Violation.Description,
			AdjudicatorType: request.Adjudication.Type, AdjudicatorReference: request.Adjudication.Reference, ConfirmedAt: request.Adjudication.ConfirmedAt,
		}, artifact.WithClock(h.Config.Clock)); err != nil {
			return nil, err
		}
	}
	verifier, err := h.Standing.NewVerification()
	if err != nil {
		return nil, err
	}
	verified, err := verifier.VerifyViolation(c.Ctx, signed)
	if err != nil {
		return nil, err
	}
	claims, record := verified.Claims(), verified.JSON()
	evidence := score.Violation{Agent: claims.Agent, Type: string(claims.Type), ConfirmedAt: claims.ConfirmedAt}
	if err := cmp.Or(checkStorable(claims.ID, record, evidence), c.CheckPast("confirmedAt", claims.ConfirmedAt)); err != nil {
		return nil, err
	}
	if agent.Principal != "" && claims.Principal != agent.Principal {
		return nil, api.Conflict.Errorf("the principal of %s is %s", agent.DID, agent.Principal)
	}
	v := store.Violation{
		ID: wire.IDKey(claims.ID), Agent: claims.Agent, Principal: claims.Principal, Type: string(claims.Type),
		ConfirmedAt: store.Time{Time: claims.ConfirmedAt}, Body: record,
	}
	return json.RawMessage(record), h.Store.Write(c.Ctx, func(w *store.Writer) error {
		if err := w.AddViolation(c.Ctx, v); err != nil {
			return api.About(err, "violation %s", claims.ID)
		}
		if err := stakes.Forfeit(c.Ctx, w, v.Agent, record); err != nil {
			return err
		}
		return anchors.Queue(c, w, anchor.EventViolation, v.ID, record)
	})
}

func (h *Handlers) findViolation(c *api.Call) (store.Violation, error) {
	v, err := h.Store.Violation(c.Ctx, wire.IDKey(c.Path("id")))
	return v, api.About(err, "violation %s", c.Path("id"))
}

// Reverse serves POST /violation/{id}/reverse.
func (h *Handlers) Reverse(c *api.Call) (any, error) {
	var request wire.ReversalRequest
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	if err := api.RequireText("adjudicatorReference", request.Reference, 4*wire.MaxIDBytes); err != nil {
		return nil, err
	}
	v, err := h.findViolation(c)
	if err != nil {
		return nil, err
	}
	record, err := artifact.Peek(v.Body) // for its id as it is spelled there
	if err != nil {
		return nil, api.Fault(err)
	}
	claims := artifact.Reversal{ID: artifact.GenerateID(), RecordID: record.ID, AdjudicatorReference: request.Reference}
	reversal, err := artifact.IssueReversal(h.Operator.Signer(), claims, artifact.WithClock(h.Config.Clock))
	if err != nil {
		return nil, err
	}
	return json.RawMessage(reversal), h.Store.Write(c.Ctx, func(w *store.Writer) error {
		if err := w.Reverse(c.Ctx, v, reversal); err != nil {
			return api.About(err, "the reversal of violation %s", record.ID)
		}
		for _, id := range []string{v.Agent, v.Principal} {
			if err := stakes.Return(c.Ctx, w, id); err != nil {
				return err
			}
		}
		return anchors.Queue(c, w, wire.ReversalEvent, claims.ID, reversal)
	})
}

// marked returns a record with the "reversed" flag of §2.7, which lies outside its signature.
func (h *Handlers) marked(v store.Violation) json.RawMessage {
	record := h.Vouched(v.Body)
	if v.Reversal == nil {
		return record
	}
	return append([]byte(`{"reversed":true,`), record[1:]...)
}

// Violation serves GET /violation/{id}.
func (h *Handlers) Violation(c *api.Call) (any, error) {
	v, err := h.findViolation(c)
	return h.marked(v), err
}

// Reversal serves GET /violation/reversal/{id}.
func (h *Handlers) Reversal(c *api.Call) (any, error) {
	v, err := h.findViolation(c)
	if err == nil && v.Reversal == nil {
		err = api.NotFound.Errorf("violation %s has not been reversed", v.ID)
	}
	return json.RawMessage(h.Vouched(v.Reversal)), err
}

// Violations serves GET /violation/agent/{did}.
func (h *Handlers) Violations(c *api.Call) (any, error) {
	if err := api.CheckDID("did", c.Path("did")); err != nil {
		return nil, err
	}
	return api.Paged(c, func(p store.Page) ([]store.Violation, error) { return h.Store.Violations(c.Ctx, c.Path("did"), p) },
		func(v store.Violation) (int64, wire.ViolationItem) {
			return v.Seq, wire.ViolationItem{Record: h.marked(v), Reversal: h.Vouched(v.Reversal)}
		})
}
