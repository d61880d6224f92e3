package moltgraph

import (
	"encoding/json"
	"time"
	"unicode/utf8"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/internal/fault"
)

const (
	maxTextBytes = 2048
	maxEdgeBytes = 1 << 16
)

// An Edge says how To performed in one dealing with From.
type Edge struct {
	From string `json:"from_did"`
	To   string `json:"to_did"`
	// Context is the kind of dealing, by which a query can filter. It may be empty.
	Context string `json:"context,omitempty"`
	// Outcome is from 0, the worst, to 1. See [OutcomeOf].
	Outcome float64 `json:"outcome_score"`
	// Source says who reported the dealing. It may be empty.
	Source string    `json:"source,omitempty"`
	At     time.Time `json:"interaction_at"`
	// Anchor is a chain anchor: the blockchain transaction that records the dealing. It
	// may be empty, and is not checked. For trust anchors, see score.WithAnchors.
	Anchor string `json:"on_chain_anchor,omitempty"`
}

// ParseEdge reads an edge from strict JSON, and checks it as [Graph.Add] does.
// Its time is in UTC.
func ParseEdge(data []byte) (Edge, error) {
	if len(data) > maxEdgeBytes {
		return Edge{}, fault.Malformed("", "an edge has at most %d bytes", maxEdgeBytes)
	}
	var e Edge
	if err := strictjson.Unmarshal(data, &e); err != nil {
		return Edge{}, fault.At("", err)
	}
	// An absent outcome would otherwise read as the worst one.
	var given struct {
		Outcome *float64 `json:"outcome_score"`
	}
	if json.Unmarshal(data, &given) != nil || given.Outcome == nil {
		return Edge{}, fault.Malformed("outcome_score", "is missing")
	}
	if err := e.check(); err != nil {
		return Edge{}, err
	}
	e.At = e.At.UTC()
	return e, nil
}

func (e Edge) check() error {
	for _, m := range [][2]string{
		{"from_did", e.From}, {"to_did", e.To}, {"context", e.Context}, {"source", e.Source}, {"on_chain_anchor", e.Anchor},
	} {
		if len(m[1]) > maxTextBytes || !utf8.ValidString(m[1]) {
			return fault.Malformed(m[0], "is not UTF-8 of at most %d bytes", maxTextBytes)
		}
	}
	switch {
	case e.From == "":
		return fault.Malformed("from_did", "is missing")
	case e.To == "":
		return fault.Malformed("to_did", "is missing")
	case e.From == e.To:
		return fault.Malformed("to_did", "is the same as from_did")
	case !(e.Outcome >= 0 && e.Outcome <= 1):
		return fault.Malformed("outcome_score", "is %v, want 0 to 1", e.Outcome)
	case !e.At.After(time.Time{}) || e.At.UTC().Year() > 9999:
		return fault.Malformed("interaction_at", "is missing, or outside the years 1 to 9999")
	}
	return nil
}

// OutcomeOf maps an event to an edge's outcome: CONFIRMED and grade_up to 1, PARTIAL
// to 0.6, grade_down to 0.3, and INCORRECT, FALSE_POSITIVE and revocation to 0. For
// INCONCLUSIVE and any other event ok is false, and no edge should be made.
func OutcomeOf(event string) (outcome float64, ok bool) {
	switch event {
	case "CONFIRMED", "grade_up":
		return 1, true
	case "PARTIAL":
		return 0.6, true
	case "grade_down":
		return 0.3, true
	case "INCORRECT", "FALSE_POSITIVE", "revocation":
		return 0, true
	}
	return 0, false
}

// OutcomeOfPayment maps a confirmed payment to an outcome, which is 1 from 5 USDC.
func OutcomeOfPayment(usdc float64) float64 {
	if usdc > 0 {
		return min(1, usdc/5)
	}
	return 0
}
