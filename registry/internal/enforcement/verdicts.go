package enforcement

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/share"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// A verdictAnswer repeats, unsigned, what people look for first in the signed record.
type verdictAnswer struct {
	jws.SignedVerdict
	ID      string      `json:"eval_id"`
	Verdict jws.Outcome `json:"verdict"`
	Reason  string      `json:"reason,omitempty"`
	Mode    string      `json:"mode"`
}

// Evaluate signs a verdict on a stored envelope (§17.1.2), and stores it before it is given out.
func (h *Handlers) Evaluate(c *api.Call) (any, error) {
	var request wire.Evaluation
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	action := request.Context.Action
	action.RailVerified = request.Context.ValueSource == wire.RailVerified
	if action.RailVerified && !c.Operator {
		return nil, api.Forbidden.Errorf("only the operator can say that a value is %s", wire.RailVerified)
	}
	p := jws.Presentation{Response: request.Response}
	unproven := present(c, &p)
	if unproven != nil && !c.Operator {
		return nil, unproven
	}
	e, err := h.findEnvelope(c, request.Ref)
	if err != nil {
		return nil, err
	}
	if named := request.Context.Agent; named != "" && named != e.Subject {
		return nil, api.Rejected.Errorf("agent_did is not the envelope's subject")
	}
	p.Envelope, p.Ancestors = e.Envelope, e.Ancestors
	if unproven != nil { // the operator names whom it has proven itself
		p.Presenter = request.Context.Agent
		if p.Presenter == "" {
			return nil, api.Malformed.Errorf("the operator has to name the agent_did that it asks for")
		}
	}
	payer, err := h.Payer(c, e.Subject)
	if err != nil {
		return nil, err
	}
	signed, err := h.envelopes.IssueVerdict(c.Ctx, h.Operator.Signer(), p, action)
	if err != nil {
		return nil, envelopeError(err)
	}
	return h.storeVerdict(c, payer, signed)
}

func (h *Handlers) storeVerdict(c *api.Call, payer share.Share, signed *jws.SignedVerdict) (any, error) {
	var verdict jws.Verdict
	if err := json.Unmarshal(signed.Record, &verdict); err != nil {
		return nil, err
	}
	answer := verdictAnswer{*signed, verdict.ID, verdict.Outcome, verdict.Reason(), "advisory"}
	if h.Config.Enforce {
		answer.Mode = "enforce"
		if !verdict.Allowed() {
			c.Status = http.StatusForbidden
		}
	}
	kind := store.Verdicts
	if !verdict.Allowed() {
		kind = store.Denials
	}
	row, err := core.RecordRow(payer, kind, store.Record{ID: verdict.ID, Subject: verdict.Agent, ReceivedAt: c.Now}, answer)
	if err != nil {
		return nil, err
	}
	// A single use is spent by now, so the record is kept even if the caller has hung up.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.Ctx), 30*time.Second)
	defer cancel()
	return answer, h.Keep(ctx, row)
}

// Verdict is public, since only those who were given a verdict know its random id.
func (h *Handlers) Verdict(c *api.Call) (any, error) {
	record, err := h.Store.Record(c.Ctx, store.Verdicts, c.Path("id"))
	if errors.Is(err, store.ErrNotFound) {
		record, err = h.Store.Record(c.Ctx, store.Denials, c.Path("id"))
	}
	return json.RawMessage(record.Body), api.About(err, "verdict %s", c.Path("id"))
}
