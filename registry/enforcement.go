package registry

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/registry/internal/store"
)

type envelopeChallengeRequest struct {
	EnvelopeID string `json:"aae_id"`
}

func (r *Registry) envelopeChallenge(c *call) (any, error) {
	var request envelopeChallengeRequest
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	return r.envelopes.Challenge(request.EnvelopeID)
}

// A storedEnvelope is kept under the hash of its payload, and never changed.
type storedEnvelope struct {
	Ref       string   `json:"aae_ref"`
	ID        string   `json:"aae_id"`
	Issuer    string   `json:"issuer"`
	Subject   string   `json:"subject"`
	Principal string   `json:"principal"`
	Envelope  string   `json:"aae_jws"`
	Ancestors []string `json:"ancestor_jws,omitempty"`
}

// present lets an API key stand in for the answer to a challenge, if its holder
// has proven the DID's private key.
func (c *call) present(p *jws.Presentation) error {
	switch {
	case p.Response != "":
	case c.proven:
		p.Presenter = c.agent
	default:
		return unauthenticated.errorf("send subject_challenge_jws, or an %s that was issued with proof of possession", apiKeyHeader)
	}
	return nil
}

// envelopeError words a refusal of the jws package. Its cause stays out of the
// answer, since it may tell of the registry's own network.
func envelopeError(err error) error {
	var rejection *jws.Rejection
	switch {
	case errors.As(err, new(ownFault)):
		return err
	case errors.As(err, &rejection):
		return rejected.errorf("step %d: %s", rejection.Step, rejection.Reason)
	case errors.Is(err, jws.ErrReplayed):
		return duplicate.errorf("the action's nonce has been used")
	}
	return err
}

// submitEnvelope is the acceptance gate of §17.1.1.
func (r *Registry) submitEnvelope(c *call) (any, error) {
	var p jws.Presentation
	if err := c.decode(&p); err != nil {
		return nil, err
	}
	if p.Envelope == "" {
		return nil, malformed.errorf("aae_jws is missing")
	}
	if err := c.present(&p); err != nil {
		return nil, err
	}
	grant, err := r.envelopes.Accept(c.ctx, p)
	if err != nil {
		return nil, envelopeError(err)
	}
	if len(p.Ancestors) != len(grant.Ancestors) {
		return nil, malformed.errorf("ancestor_jws holds an envelope that is not an ancestor")
	}
	e := grant.Envelope
	stored := storedEnvelope{grant.Ref, e.ID, e.Issuer, e.Subject, grant.Principal, p.Envelope, p.Ancestors}
	return stored, r.write(c.ctx, func(w *store.Writer) error {
		return about(addRecord(c.ctx, w, store.Envelopes, grant.Ref, e.Subject, c.now, stored), "envelope %s", grant.Ref)
	})
}

func (r *Registry) findEnvelope(c *call, ref string) (e storedEnvelope, err error) {
	if err := requireText("aae_ref", ref, maxNameBytes); err != nil {
		return e, err
	}
	record, err := r.store.Record(c.ctx, store.Envelopes, ref)
	if err != nil {
		return e, about(err, "envelope %s", ref)
	}
	err = json.Unmarshal(record.Body, &e)
	return e, err
}

func (r *Registry) envelope(c *call) (any, error) {
	e, err := r.findEnvelope(c, c.path("ref"))
	if err != nil {
		return nil, err
	}
	return e, c.actsFor(e.Subject, e.Issuer, e.Principal)
}

const railVerified = "rail_verified"

type evaluation struct {
	Ref     string `json:"aae_ref"`
	Context struct {
		jws.Action
		Agent       string `json:"agent_did,omitempty"`
		ValueSource string `json:"value_source,omitempty"`
	} `json:"action_context"`
	Response string `json:"subject_challenge_jws,omitempty"`
}

// A verdictAnswer repeats, unsigned, what people look for first in the signed record.
type verdictAnswer struct {
	jws.SignedVerdict
	ID      string      `json:"eval_id"`
	Verdict jws.Outcome `json:"verdict"`
	Reason  string      `json:"reason,omitempty"`
	Mode    string      `json:"mode"`
}

// evaluate signs a verdict on a stored envelope (§17.1.2), and stores it before it is given out.
func (r *Registry) evaluate(c *call) (any, error) {
	var request evaluation
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	action := request.Context.Action
	if action.RailVerified = request.Context.ValueSource == railVerified; action.RailVerified && !c.operator {
		return nil, forbidden.errorf("only the operator can say that a value is %s", railVerified)
	}
	p := jws.Presentation{Response: request.Response}
	unproven := c.present(&p)
	if unproven != nil && !c.operator {
		return nil, unproven
	}
	e, err := r.findEnvelope(c, request.Ref)
	if err != nil {
		return nil, err
	}
	if named := request.Context.Agent; named != "" && named != e.Subject {
		return nil, rejected.errorf("agent_did is not the envelope's subject")
	}
	if p.Envelope, p.Ancestors = e.Envelope, e.Ancestors; unproven != nil { // the operator names whom it has proven itself
		if p.Presenter = request.Context.Agent; p.Presenter == "" {
			return nil, malformed.errorf("the operator has to name the agent_did that it asks for")
		}
	}
	signed, err := r.envelopes.IssueVerdict(c.ctx, r.config.Signer, p, action)
	if err != nil {
		return nil, envelopeError(err)
	}
	return r.storeVerdict(c, signed)
}

func (r *Registry) storeVerdict(c *call, signed *jws.SignedVerdict) (any, error) {
	var verdict jws.Verdict
	if err := json.Unmarshal(signed.Record, &verdict); err != nil {
		return nil, err
	}
	answer := verdictAnswer{*signed, verdict.ID, verdict.Outcome, verdict.Reason(), "advisory"}
	if r.config.Enforce {
		if answer.Mode = "enforce"; !verdict.Allowed() {
			c.status = http.StatusForbidden
		}
	}
	kind := store.Verdicts
	if !verdict.Allowed() {
		kind = store.Denials
	}
	// A single use is spent by now, so the record is kept even if the caller has hung up.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.ctx), 30*time.Second)
	defer cancel()
	return answer, r.write(ctx, func(w *store.Writer) error {
		return addRecord(ctx, w, kind, verdict.ID, verdict.Agent, c.now, answer)
	})
}

// verdict is public, since only those who were given a verdict know its random id.
func (r *Registry) verdict(c *call) (any, error) {
	record, err := r.store.Record(c.ctx, store.Verdicts, c.path("id"))
	if errors.Is(err, store.ErrNotFound) {
		record, err = r.store.Record(c.ctx, store.Denials, c.path("id"))
	}
	return json.RawMessage(record.Body), about(err, "verdict %s", c.path("id"))
}
