package score

import (
	"context"
	"encoding/json"
	"math"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
	"github.com/molt-go/molt/moltrust/internal/vc"
)

// MaxResponseAge is the longest that a signed score may be relied on.
const MaxResponseAge = time.Hour

const signatureMember = "registry_signature"

// A Response is a registry's signed statement of one agent's score (§5.2).
type Response struct {
	// Result is carried with its Score to one decimal, its other numbers to four, and
	// without Similarity.
	Result Result
	// ComputedAt and CacheValidUntil are carried in whole seconds. When signing, a zero
	// CacheValidUntil means [MaxResponseAge] after ComputedAt.
	ComputedAt, CacheValidUntil time.Time
	// GraphBonus, from 0 to 10, is the agent's MoltGraph bonus as seen from Requester.
	// It is no part of the score. Without a Requester it must be 0.
	Requester  string
	GraphBonus float64
	// Extra holds further members, which are signed with the rest.
	Extra map[string]json.RawMessage
}

// SignResponse returns r as JSON, with a registry_signature over the RFC 8785 form of
// all other members. It signs nothing that [VerifyResponse] would find malformed.
func SignResponse(signer *did.Signer, r Response) ([]byte, error) {
	members := r.members()
	err := object.Merge(members, r.Extra, signatureMember, "requester", "graph_bonus", "rooted", "type", "@context")
	if err != nil {
		return nil, err
	}
	o, err := object.Build(members)
	if err != nil {
		return nil, err
	}
	if readResponse(o); o.Err() != nil {
		return nil, o.Err()
	}
	return signing.Sign(signer, o, signatureMember, false, r.ComputedAt)
}

func (r *Response) members() map[string]any {
	until := r.CacheValidUntil
	if until.IsZero() {
		until = r.ComputedAt.Add(MaxResponseAge)
	}
	result := &r.Result
	breakdown := map[string]any{"computation_method": result.Method}
	for _, term := range result.Breakdown.members() {
		breakdown[term.name] = round(*term.value, 1e4)
	}
	m := map[string]any{
		"did": result.DID, "trust_score": nil, "grade": nil, "withheld": result.Withheld,
		"endorser_count": result.Endorsers, "breakdown": breakdown, "consistency": nil,
		"anomaly_flag": result.AnomalyFlag, "sybil_flag": result.SybilFlag,
		"computed_at":       object.FormatTime(r.ComputedAt.Truncate(time.Second)),
		"cache_valid_until": object.FormatTime(until.Truncate(time.Second)),
	}
	if !result.Withheld {
		m["trust_score"], m["grade"] = result.Published(), result.Grade()
	}
	if result.Consistency != nil {
		m["consistency"] = round(*result.Consistency, 1e4)
	}
	if result.anchored() {
		m["rooted"] = result.Rooted
	}
	if result.bounded() {
		m["anchor_flow"] = round(result.Flow, 1e4)
		m["backing"] = round(result.Backing, 1e4)
		m["conduct"] = round(result.Conduct, 1e4)
	}
	if r.Requester != "" || r.GraphBonus != 0 {
		m["requester"], m["graph_bonus"] = r.Requester, round(r.GraphBonus, 1e4)
	}
	return m
}

// VerifyResponse checks that data is a score of the DID agent, signed by the DID
// registry and fresh at now: computed at most 30 s ahead, and before its
// cache_valid_until, which is at most [MaxResponseAge] later.
//
// That proves what the registry said, and not that it is true. The score may be
// withheld, its Method may be one that you do not accept, and its Requester may be
// someone else. Errors match a sentinel of package moltrust; the score of another
// agent is [moltrust.ErrMalformed].
func VerifyResponse(ctx context.Context, resolver did.Resolver, registry, agent string, data []byte, now time.Time) (Response, error) {
	refused := Response{Result: Result{Withheld: true}}
	o, err := object.Parse(data)
	if err != nil {
		return refused, err
	}
	signature := signing.Read(o, signatureMember)
	r := readResponse(o)
	if r.Result.DID != agent {
		o.Fail("did", "is %.100q, but %.100q was asked for", r.Result.DID, agent)
	}
	if err := o.Err(); err != nil {
		return refused, err
	}
	if err := signature.Verify(ctx, resolver, registry, now, time.Time{}); err != nil {
		return refused, err
	}
	switch {
	case !now.Before(r.CacheValidUntil):
		return refused, fault.New(moltrust.ErrExpired, "cache_valid_until", "passed at %s", object.FormatTime(r.CacheValidUntil))
	case r.ComputedAt.After(now.Add(vc.Skew)):
		return refused, fault.New(moltrust.ErrNotYetValid, "computed_at", "is %s", object.FormatTime(r.ComputedAt))
	}
	r.Extra = o.Unread()
	return r, nil
}

// readResponse leaves its first fault in o.
func readResponse(o *object.Object) Response {
	// A signature does not cover the name of its own member, so that of a credential
	// could be moved here. Credentials have these members, and scores do not.
	for _, name := range []string{"type", "@context"} {
		if o.Raw(name) != "" {
			o.Fail(name, "does not belong in a score")
		}
	}
	r := Response{Result: readResult(o, o.Object("breakdown")), ComputedAt: o.Time("computed_at"), CacheValidUntil: o.Time("cache_valid_until")}
	o.Check("did", did.Check(r.Result.DID))
	if grade := o.OptionalString("grade"); !r.Result.Withheld && grade != "" && grade != r.Result.Grade() {
		o.Fail("grade", "%.16q is not that of the score %v", grade, r.Result.Score)
	}
	o.Check("computed_at", checkTime("", r.ComputedAt))
	if life := r.CacheValidUntil.Sub(r.ComputedAt); life <= 0 || life > MaxResponseAge {
		o.Fail("cache_valid_until", "is not within the hour after computed_at")
	}
	if o.Has("requester") || o.Has("graph_bonus") {
		r.Requester, r.GraphBonus = o.String("requester"), readNumber(o, "graph_bonus", 10)
	}
	return r
}

func readResult(o, breakdown *object.Object) Result {
	r := Result{
		DID: o.String("did"), Withheld: o.Bool("withheld"), Endorsers: o.Count("endorser_count", false),
		AnomalyFlag: o.Bool("anomaly_flag"), SybilFlag: o.Bool("sybil_flag"), Rooted: o.Bool("rooted"),
		Method: breakdown.String("computation_method"),
	}
	if !r.Withheld {
		r.Score = readNumber(o, "trust_score", 100)
	} else if o.Has("trust_score") {
		o.Fail("trust_score", "must be null when it is withheld")
	}
	if r.bounded() {
		r.Flow = readNumber(o, "anchor_flow", math.MaxFloat64)
		r.Backing = readNumber(o, "backing", math.MaxFloat64)
		r.Conduct = readNumber(o, "conduct", 1)
	}
	if o.Has("consistency") {
		consistency := readNumber(o, "consistency", 1)
		r.Consistency = &consistency
	}
	for _, term := range r.Breakdown.members() {
		if breakdown.Has(term.name) {
			*term.value = readNumber(breakdown, term.name, 1e12)
		}
	}
	return r
}

func readNumber(o *object.Object, name string, limit float64) float64 {
	v := o.Number(name)
	if !within(v, 0, limit) {
		o.Fail(name, "is %v, want 0 to %v", v, limit)
	}
	return v
}
