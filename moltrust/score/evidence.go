package score

import (
	"encoding/json"
	"time"
)

// Evidence is one verified fact: an [Endorsement], [Interaction], [Bootstrap],
// [Import] or [Violation]. Each marshals to the JSON line that [Read] takes.
// Nothing here checks a signature; whoever makes evidence vouches for it.
type Evidence interface {
	json.Marshaler
	record() record
}

// An Endorsement is one agent's confidence in another. Of those for one issuer,
// subject and vertical only the newest counts, and only until it expires.
type Endorsement struct {
	Issuer   string `json:"issuer"`
	Subject  string `json:"subject"`
	Vertical string `json:"vertical"`
	// Weight is from 0 to 1.
	Weight float64 `json:"weight"`
	// Basis is "interaction-proofs", "delegation", "operator" or empty. An
	// operator's endorsement is not organic.
	Basis     string    `json:"basis,omitempty"`
	IssuedAt  time.Time `json:"issued_at"`
	ExpiresAt time.Time `json:"expires_at"`
}

// An Interaction is a dealing between two agents.
type Interaction struct {
	// ID, if not empty, makes repeats with the same initiator and responder count once.
	ID        string `json:"id,omitempty"`
	Initiator string `json:"initiator"`
	Responder string `json:"responder"`
	// Outcome is "completed", "partial", "disputed" or "failed".
	Outcome   string    `json:"outcome"`
	Timestamp time.Time `json:"timestamp"`
	// OneSided marks a one-sided proof, which counts for its initiator alone.
	OneSided bool `json:"single_sig,omitempty"`
}

// A Bootstrap is an operator's head start for an agent. The newest counts.
type Bootstrap struct {
	Agent string `json:"agent"`
	// Weight is in points, from 0 to 100.
	Weight       float64   `json:"weight"`
	RegisteredAt time.Time `json:"registered_at"`
}

// An Import is a score from another system. The newest for each system counts,
// and the best of those is a floor under the agent's score.
type Import struct {
	Agent  string `json:"agent"`
	System string `json:"system"`
	// Score is from 0 to 1.
	Score      float64   `json:"score"`
	ImportedAt time.Time `json:"imported_at"`
}

// A Violation is confirmed misconduct. It costs points for good, unless reversed.
type Violation struct {
	// ID, if not empty, makes repeats for the same agent count once, and not at
	// all if one of them is reversed.
	ID          string    `json:"id,omitempty"`
	Agent       string    `json:"agent"`
	Type        string    `json:"type"`
	ConfirmedAt time.Time `json:"confirmed_at"`
	Reversed    bool      `json:"reversed,omitempty"`
}

func (e Endorsement) record() record {
	return record{
		kind: kindEndorsement, agent: []byte(e.Subject), other: []byte(e.Issuer), label: []byte(e.Vertical),
		basis: []byte(e.Basis), value: e.Weight, at: e.IssuedAt, until: e.ExpiresAt,
	}
}

func (e Interaction) record() record {
	return record{
		kind: kindInteraction, id: []byte(e.ID), agent: []byte(e.Initiator), other: []byte(e.Responder),
		label: []byte(e.Outcome), at: e.Timestamp, flag: e.OneSided,
	}
}

func (e Bootstrap) record() record {
	return record{kind: kindBootstrap, agent: []byte(e.Agent), value: e.Weight, at: e.RegisteredAt}
}

func (e Import) record() record {
	return record{kind: kindImport, agent: []byte(e.Agent), label: []byte(e.System), value: e.Score, at: e.ImportedAt}
}

func (e Violation) record() record {
	return record{
		kind: kindViolation, id: []byte(e.ID), agent: []byte(e.Agent), label: []byte(e.Type),
		at: e.ConfirmedAt, flag: e.Reversed,
	}
}

// evidence is the inverse of the record methods.
func (r *record) evidence() Evidence {
	id, agent, other, label := string(r.id), string(r.agent), string(r.other), string(r.label)
	switch r.kind {
	case kindEndorsement:
		return Endorsement{other, agent, label, r.value, string(r.basis), r.at, r.until}
	case kindInteraction:
		return Interaction{id, agent, other, label, r.at, r.flag}
	case kindBootstrap:
		return Bootstrap{agent, r.value, r.at}
	case kindImport:
		return Import{agent, label, r.value, r.at}
	default:
		return Violation{id, agent, label, r.at, r.flag}
	}
}

// MarshalJSON writes the evidence line, or fails if [Read] would refuse it.
func (e Endorsement) MarshalJSON() ([]byte, error) {
	type members Endorsement
	return marshalLine(e.record(), members(e))
}

// MarshalJSON writes the evidence line, or fails if [Read] would refuse it.
func (e Interaction) MarshalJSON() ([]byte, error) {
	type members Interaction
	return marshalLine(e.record(), members(e))
}

// MarshalJSON writes the evidence line, or fails if [Read] would refuse it.
func (e Bootstrap) MarshalJSON() ([]byte, error) {
	type members Bootstrap
	return marshalLine(e.record(), members(e))
}

// MarshalJSON writes the evidence line, or fails if [Read] would refuse it.
func (e Import) MarshalJSON() ([]byte, error) {
	type members Import
	return marshalLine(e.record(), members(e))
}

// MarshalJSON writes the evidence line, or fails if [Read] would refuse it.
func (e Violation) MarshalJSON() ([]byte, error) {
	type members Violation
	return marshalLine(e.record(), members(e))
}

func marshalLine(r record, members any) ([]byte, error) {
	if err := r.check(); err != nil {
		return nil, err
	}
	object, err := json.Marshal(members)
	if err != nil {
		return nil, err
	}
	return append([]byte(`{"kind":"`+schemas[r.kind].name+`",`), object[1:]...), nil
}
