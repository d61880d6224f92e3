// Package enforcement accepts envelopes, signs verdicts on them, checks
// sequences of actions and takes Falco reports.
package enforcement

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/aae/sas"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// Handlers serve the routes for enforcement.
type Handlers struct {
	*core.Registry
	envelopes *jws.Verifier
	sessions  *sas.Monitor
}

// New makes the verifier of envelopes and the monitor of sessions.
func New(r *core.Registry) (*Handlers, error) {
	envelopes, err := jws.NewVerifier(jws.Config{
		Resolver: r.Standing, Revocation: r.Standing, AnyPrincipal: true, State: r.Config.State,
		Audience: r.Operator.ID, ChallengeKey: r.ChallengeKey, HTTPClient: r.Config.Outbound, Clock: r.Config.Clock,
	})
	if err != nil {
		return nil, err
	}
	sessions, err := sas.New(sas.Config{Block: r.Config.Enforce, Clock: r.Config.Clock})
	if err != nil {
		return nil, err
	}
	return &Handlers{Registry: r, envelopes: envelopes, sessions: sessions}, nil
}

type envelopeChallengeRequest struct {
	EnvelopeID string `json:"aae_id"`
}

// EnvelopeChallenge serves POST /vc/aae/challenge.
func (h *Handlers) EnvelopeChallenge(c *api.Call) (any, error) {
	var request envelopeChallengeRequest
	if err := c.Decode(&request); err != nil {
		return nil, err
	}
	return h.envelopes.Challenge(request.EnvelopeID)
}

// present lets an API key stand in for the answer to a challenge, if its holder
// has proven the DID's private key.
func present(c *api.Call, p *jws.Presentation) error {
	switch {
	case p.Response != "":
	case c.Proven:
		p.Presenter = c.Agent
	default:
		return api.Unauthenticated.Errorf("send subject_challenge_jws, or an %s that was issued with proof of possession", wire.APIKeyHeader)
	}
	return nil
}

// envelopeError words a refusal of the jws package. Its cause stays out of the
// answer, since it may tell of the registry's own network.
func envelopeError(err error) error {
	var rejection *jws.Rejection
	switch {
	case api.IsFault(err):
		return err
	case errors.Is(err, aae.ErrStateFull):
		return api.TooSoon(time.Minute, "the agent has used its share of the nonces and counts that the registry remembers")
	case errors.As(err, &rejection):
		return api.Rejected.Errorf("step %d: %s", rejection.Step, rejection.Reason)
	case errors.Is(err, jws.ErrReplayed):
		return api.Duplicate.Errorf("the action's nonce has been used")
	}
	return err
}

// SubmitEnvelope is the acceptance gate of §17.1.1.
func (h *Handlers) SubmitEnvelope(c *api.Call) (any, error) {
	var p jws.Presentation
	if err := c.Decode(&p); err != nil {
		return nil, err
	}
	if p.Envelope == "" {
		return nil, api.Malformed.Errorf("aae_jws is missing")
	}
	if err := present(c, &p); err != nil {
		return nil, err
	}
	grant, err := h.envelopes.Accept(c.Ctx, p)
	if err != nil {
		return nil, envelopeError(err)
	}
	if len(p.Ancestors) != len(grant.Ancestors) {
		return nil, api.Malformed.Errorf("ancestor_jws holds an envelope that is not an ancestor")
	}
	e := grant.Envelope
	stored := wire.StoredEnvelope{Ref: grant.Ref, ID: e.ID, Issuer: e.Issuer, Subject: e.Subject, Principal: grant.Principal, Envelope: p.Envelope, Ancestors: p.Ancestors}
	return stored, api.About(h.keepEnvelope(c, stored, e.NotAfter), "envelope %s", grant.Ref)
}

// longLife is how far off its end may be for an envelope to count as a passing record.
const longLife = 730 * 24 * time.Hour

// keepEnvelope stores an envelope until the retention has passed since its end.
func (h *Handlers) keepEnvelope(c *api.Call, e wire.StoredEnvelope, end time.Time) error {
	payer, err := h.Payer(c, e.Subject)
	if err != nil {
		return err
	}
	record := store.Record{ID: e.Ref, Subject: e.Subject, ReceivedAt: c.Now, EndsAt: store.Time{Time: end}}
	row, err := core.RecordRow(payer, store.Envelopes, record, e)
	if err != nil {
		return err
	}
	row.ForGood = end.Sub(c.Now.Time) > longLife
	return h.Keep(c.Ctx, row)
}

func (h *Handlers) findEnvelope(c *api.Call, ref string) (e wire.StoredEnvelope, err error) {
	if err := api.RequireText("aae_ref", ref, wire.MaxNameBytes); err != nil {
		return e, err
	}
	record, err := h.Store.Record(c.Ctx, store.Envelopes, ref)
	if err != nil {
		return e, api.About(err, "envelope %s", ref)
	}
	err = json.Unmarshal(record.Body, &e)
	return e, err
}

// Envelope serves GET /vc/aae/envelope/{ref}.
func (h *Handlers) Envelope(c *api.Call) (any, error) {
	e, err := h.findEnvelope(c, c.Path("ref"))
	if err != nil {
		return nil, err
	}
	return e, c.ActsFor(e.Subject, e.Issuer, e.Principal)
}
