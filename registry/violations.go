package registry

import (
	"cmp"
	"encoding/json"
	"time"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/store"
)

const reversalEvent = "ViolationReversal"

// A violationRequest is the record of §2.7, in which the registry fills the gaps.
type violationRequest struct {
	ID      string `json:"id,omitempty"`
	Subject struct {
		Agent     string `json:"agentDid"`
		Principal string `json:"principalDid,omitempty"`
	} `json:"subject"`
	Violation struct {
		Type          artifact.ViolationType `json:"type"`
		InteractionID string                 `json:"interactionProofId,omitempty"`
		Description   string                 `json:"description,omitempty"`
	} `json:"violation"`
	Adjudication struct {
		Type        string    `json:"adjudicatorType,omitempty"`
		Reference   string    `json:"adjudicatorReference"`
		ConfirmedAt time.Time `json:"confirmedAt,omitzero"`
	} `json:"adjudication"`
	Signature json.RawMessage `json:"registrySignature,omitempty"`
}

func (r *Registry) recordViolation(c *call) (any, error) {
	var request violationRequest
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	agent, err := knownAgent(c.ctx, r.store.Reader, request.Subject.Agent)
	if err != nil {
		return nil, err
	}
	signed := c.body
	if request.Signature == nil {
		if signed, err = artifact.IssueViolation(r.config.Signer, artifact.Violation{
			ID: request.ID, Agent: agent.DID, Principal: cmp.Or(request.Subject.Principal, agent.Principal, agent.DID),
			Type: request.Violation.Type, InteractionID: request.Violation.InteractionID, Description: request.Violation.Description,
			AdjudicatorType: request.Adjudication.Type, AdjudicatorReference: request.Adjudication.Reference, ConfirmedAt: request.Adjudication.ConfirmedAt,
		}, artifact.WithClock(r.config.Clock)); err != nil {
			return nil, err
		}
	}
	verifier, err := r.newVerification()
	if err != nil {
		return nil, err
	}
	verified, err := verifier.VerifyViolation(c.ctx, signed)
	if err != nil {
		return nil, err
	}
	claims, record := verified.Claims(), verified.JSON()
	evidence := score.Violation{Agent: claims.Agent, Type: string(claims.Type), ConfirmedAt: claims.ConfirmedAt}
	if err := cmp.Or(checkStorable(claims.ID, record, evidence), c.checkPast("confirmedAt", claims.ConfirmedAt)); err != nil {
		return nil, err
	}
	if agent.Principal != "" && claims.Principal != agent.Principal {
		return nil, conflict.errorf("the principal of %s is %s", agent.DID, agent.Principal)
	}
	v := store.Violation{
		ID: idKey(claims.ID), Agent: claims.Agent, Principal: claims.Principal, Type: string(claims.Type),
		ConfirmedAt: store.Time{Time: claims.ConfirmedAt}, Body: record,
	}
	return json.RawMessage(record), r.write(c.ctx, func(w *store.Writer) error {
		if err := w.AddViolation(c.ctx, v); err != nil {
			return about(err, "violation %s", claims.ID)
		}
		if err := w.MoveStake(c.ctx, v.Agent, stakeHeld, stakeForfeited); err != nil {
			return err
		}
		return queueAnchor(c, w, anchor.EventViolation, v.ID, record)
	})
}

func (r *Registry) findViolation(c *call) (store.Violation, error) {
	v, err := r.store.Violation(c.ctx, idKey(c.path("id")))
	return v, about(err, "violation %s", c.path("id"))
}

type reversalRequest struct {
	Reference string `json:"adjudicatorReference"`
}

func (r *Registry) reverse(c *call) (any, error) {
	var request reversalRequest
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	if err := requireText("adjudicatorReference", request.Reference, 4*maxIDBytes); err != nil {
		return nil, err
	}
	v, err := r.findViolation(c)
	if err != nil {
		return nil, err
	}
	record, err := artifact.Peek(v.Body) // for its id as it is spelled there
	if err != nil {
		return nil, ownFault{err}
	}
	claims := artifact.Reversal{ID: artifact.GenerateID(), RecordID: record.ID, AdjudicatorReference: request.Reference}
	reversal, err := artifact.IssueReversal(r.config.Signer, claims, artifact.WithClock(r.config.Clock))
	if err != nil {
		return nil, err
	}
	return json.RawMessage(reversal), r.write(c.ctx, func(w *store.Writer) error {
		if err := w.Reverse(c.ctx, v, reversal); err != nil {
			return about(err, "the reversal of violation %s", record.ID)
		}
		for _, id := range []string{v.Agent, v.Principal} {
			if err := returnStake(c.ctx, w, id); err != nil {
				return err
			}
		}
		return queueAnchor(c, w, reversalEvent, claims.ID, reversal)
	})
}

// marked returns a record with the "reversed" flag of §2.7, which lies outside its signature.
func marked(v store.Violation) json.RawMessage {
	if v.Reversal == nil {
		return v.Body
	}
	return append([]byte(`{"reversed":true,`), v.Body[1:]...)
}

func (r *Registry) violation(c *call) (any, error) {
	v, err := r.findViolation(c)
	return marked(v), err
}

func (r *Registry) reversal(c *call) (any, error) {
	v, err := r.findViolation(c)
	if err == nil && v.Reversal == nil {
		err = notFound.errorf("violation %s has not been reversed", v.ID)
	}
	return json.RawMessage(v.Reversal), err
}

type violationItem struct {
	Record   json.RawMessage `json:"record"`
	Reversal json.RawMessage `json:"reversal,omitempty"`
}

func (r *Registry) violations(c *call) (any, error) {
	if err := checkDID("did", c.path("did")); err != nil {
		return nil, err
	}
	return paged(c, func(p store.Page) ([]store.Violation, error) { return r.store.Violations(c.ctx, c.path("did"), p) },
		func(v store.Violation) (int64, violationItem) { return v.Seq, violationItem{marked(v), v.Reversal} })
}
