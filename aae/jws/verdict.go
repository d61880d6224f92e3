package jws

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/molt-go/molt/aae/internal/decimal"
	"github.com/molt-go/molt/aae/internal/statekey"
	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
)

const (
	// verdictDomain keeps a verdict's signature from passing for any other.
	verdictDomain = "moltrust:aae-verdict:v1\x00"
	nonceMemory   = 24 * time.Hour
)

// An Outcome is [Allow] or [Deny].
type Outcome string

// The outcomes.
const (
	Allow Outcome = "ALLOW"
	Deny  Outcome = "DENY"
)

// A Verdict is the record of one decision (§17.1.2), with the hosted service's members.
type Verdict struct {
	ID string `json:"eval_id"`
	// Ref is that of the envelope, as in [Grant].
	Ref   string `json:"aae_ref"`
	Agent string `json:"agent_did"`
	Nonce string `json:"nonce"`
	// Context is the action that was decided, as a JSON object.
	Context     json.RawMessage `json:"action_context"`
	Timestamp   time.Time       `json:"timestamp"`
	Evaluations []Evaluation    `json:"evaluations"`
	Outcome     Outcome         `json:"verdict"`
	// ValueSource is "rail_verified" or "self_asserted".
	ValueSource      string `json:"value_source"`
	EvaluatorVersion string `json:"evaluator_version"`
}

// An Evaluation is the outcome of one check.
type Evaluation struct {
	// Type is that of a constraint, or validity, single_use, mandate, revocation
	// or delegation.
	Type string `json:"type"`
	// Threshold, CurrentValue and Delta, their difference, are null where they do
	// not apply. A number that a double cannot hold is written as text.
	Threshold    json.RawMessage `json:"threshold"`
	CurrentValue json.RawMessage `json:"current_value"`
	Delta        json.RawMessage `json:"delta"`
	Outcome      Outcome         `json:"verdict"`
	Reason       string          `json:"reason"`
}

// Allowed reports whether the verdict is [Allow].
func (v *Verdict) Allowed() bool { return v != nil && v.Outcome == Allow }

// Reason returns that of the evaluation which denied, or "" if none did.
func (v *Verdict) Reason() string {
	if v != nil {
		if i := slices.IndexFunc(v.Evaluations, func(e Evaluation) bool { return e.Outcome != Allow }); i >= 0 {
			return v.Evaluations[i].Reason
		}
	}
	return ""
}

// A SignedVerdict holds all that is needed to verify a verdict, but the key.
type SignedVerdict struct {
	// Record is the whole [Verdict] as JSON. Read it with [VerifyVerdict].
	Record json.RawMessage `json:"record"`
	// Signature is in unpadded base64url.
	Signature string `json:"verdict_signature"`
	// KeyID is a hint for finding the key, and is not signed.
	KeyID string `json:"verdict_kid"`
}

// IssueVerdict decides an action as [Verifier.Authorize] does, and signs the
// outcome, be it ALLOW or DENY.
//
// A denial goes on the agent's record, so there is a verdict only on a genuine
// envelope that its subject presented: a failure of step 1, 2 or 4, or a chain
// whose signatures lead to no principal, is a [*Rejection]. A nonce that the
// subject used in the last 24 hours is [ErrReplayed]. With [Action.Reserve], the
// ID of an ALLOW is its reservation.
func (v *Verifier) IssueVerdict(ctx context.Context, signer *did.Signer, p Presentation, a Action) (*SignedVerdict, error) {
	if _, err := edkey.Public(signer); err != nil {
		return nil, fmt.Errorf("jws: %w", err)
	}
	if err := a.checkRecordable(); err != nil {
		return nil, err
	}
	t, err := v.start(ctx, &p)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(t.bind(ctx, &p), t.unrooted); err != nil {
		return nil, err
	}
	now := v.config.Clock().UTC()
	if fresh, err := t.once(ctx, statekey.Of("jws verdict", t.leaf.Subject, a.Nonce), now.Add(nonceMemory)); err != nil {
		return nil, err
	} else if !fresh {
		return nil, ErrReplayed
	}
	id := "eval_" + did.GenerateNonce()
	if a.Reserve {
		t.reservation = id
	}
	if err = t.leaf.checkTime(now); err == nil {
		_ = t.note(stepTime, "validity", t.leaf.NotAfter.Format(time.RFC3339Nano), now.Format(time.RFC3339Nano), "") // no reason, no error
		err = t.decide(ctx, &a)
	}
	verdict := t.verdict(id, &a, now)
	if err != nil {
		var r *Rejection
		if !errors.As(err, &r) || ctx.Err() != nil {
			return nil, errors.Join(err, ctx.Err())
		}
		if verdict.Outcome = Deny; verdict.Reason() == "" {
			kind := map[int]string{stepTime: "validity", stepAction: "mandate", stepRevocation: "revocation", stepChain: "delegation"}[r.Step]
			verdict.Evaluations = append(verdict.Evaluations, Evaluation{Type: kind, Outcome: Deny, Reason: r.Reason})
		}
	}
	return verdict.sign(signer)
}

func (a *Action) checkRecordable() error {
	if a.Nonce == "" {
		return fmt.Errorf("jws: %w: a verdict needs the action's nonce", moltrust.ErrMalformed)
	}
	for _, text := range []string{a.Nonce, a.Name, a.Currency, a.Domain, string(a.Value)} {
		if len(text) > maxIDBytes || !utf8.ValidString(text) {
			return fmt.Errorf("jws: %w: each member of an action is UTF-8 of at most %d bytes", moltrust.ErrMalformed, maxIDBytes)
		}
	}
	return nil
}

func (t *trial) verdict(id string, a *Action, now time.Time) *Verdict {
	v := &Verdict{
		ID: id, Ref: t.leaf.ref(), Agent: t.leaf.Subject, Nonce: a.Nonce, Timestamp: now,
		Evaluations: t.evaluations, Outcome: Allow, ValueSource: "self_asserted", EvaluatorVersion: "1.0",
	}
	if a.RailVerified {
		v.ValueSource = "rail_verified"
	}
	members := map[string]any{"timestamp": now}
	for name, text := range map[string]string{
		"action": a.Name, "agent_did": v.Agent, "vc_id": t.leaf.ID, "nonce": a.Nonce,
		"value": string(a.Value), "currency": a.Currency, "domain": a.Domain, "value_source": v.ValueSource,
	} {
		if text != "" {
			members[name] = text
		}
	}
	if n, ok := decimal.Parse(string(a.Value)); ok {
		members["value"] = jsonValue(n)
	}
	v.Context, _ = json.Marshal(members) // only the time can fail, and sign reports that
	return v
}

func (v *Verdict) sign(signer *did.Signer) (*SignedVerdict, error) {
	record, err := json.Marshal(v)
	if err == nil {
		record, err = moltrust.Canonicalize(record)
	}
	if err != nil {
		return nil, fmt.Errorf("jws: writing the verdict: %w", err)
	}
	signature, err := edkey.Sign(signer, append([]byte(verdictDomain), record...))
	if err != nil {
		return nil, fmt.Errorf("jws: signing the verdict: %w", err)
	}
	return &SignedVerdict{Record: record, Signature: encode(signature), KeyID: signer.KeyID()}, nil
}

// VerifyVerdict returns the verdict that key signed, which may be a denial.
// Whether it is recent, and about the envelope and action at hand, is for the
// caller to check.
func VerifyVerdict(signed *SignedVerdict, key ed25519.PublicKey) (*Verdict, error) {
	if err := edkey.Check(key); err != nil {
		return nil, fmt.Errorf("jws: %w key: %w", moltrust.ErrMalformed, err)
	}
	if signed == nil {
		return nil, fmt.Errorf("jws: %w: there is no verdict", moltrust.ErrMalformed)
	}
	record, err := moltrust.Canonicalize(signed.Record)
	if err != nil {
		return nil, fmt.Errorf("jws: record: %w", err)
	}
	if signature, ok := decode(signed.Signature); !ok || !ed25519.Verify(key, append([]byte(verdictDomain), record...), signature) {
		return nil, fmt.Errorf("jws: verdict: %w", moltrust.ErrBadSignature)
	}
	v := new(Verdict)
	if err := strictjson.Unmarshal(record, v); err != nil {
		return nil, fmt.Errorf("jws: %w record: %w", moltrust.ErrMalformed, err)
	}
	if v.Outcome != Allow && v.Outcome != Deny {
		return nil, fmt.Errorf("jws: %w record: the verdict is neither ALLOW nor DENY", moltrust.ErrMalformed)
	}
	return v, nil
}
