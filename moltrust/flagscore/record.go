// Package flagscore keeps an anomaly detector honest (MolTrust §11). A [Flag] records
// that it called a market unusual, an [Outcome] records how that turned out, and
// FlagScore is the share of its flags that were borne out.
//
// Begin with [Settle], which asks a [Source] about the open flags, and
// [Rolling], which scores the last quarter. The package stores nothing and
// connects to nothing.
package flagscore

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"time"
	"unicode/utf8"

	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
)

const (
	maxTextBytes = 512
	maxSignals   = 64
)

// A Flag is a FlagRecord: a detector's claim that a market behaves unusually.
type Flag struct {
	// ID is what an outcome refers to. A flag without one stays open.
	ID        string    `json:"id"`
	MarketID  string    `json:"marketId"`
	FlaggedAt time.Time `json:"flaggedAt"`
	// AnomalyScore is from 0 to 100.
	AnomalyScore float64 `json:"anomalyScore"`
	// The other members are optional.
	Signals    []string `json:"signals,omitempty"`
	Assessment string   `json:"assessment,omitempty"`
	Source     string   `json:"source,omitempty"`
	// AnchorBlock is the number of the block that holds the flag's chain anchor, and is
	// not checked. For trust anchors, see score.WithAnchors.
	AnchorBlock int `json:"anchorBlock,omitempty"`
}

// A Verdict says whether a flag was borne out.
type Verdict string

// The verdicts earn 1, 0.5, 0.25 and 0.
const (
	Confirmed     Verdict = "CONFIRMED"
	Partial       Verdict = "PARTIAL"
	Inconclusive  Verdict = "INCONCLUSIVE"
	FalsePositive Verdict = "FALSE_POSITIVE"
)

func (v Verdict) credit() (float64, bool) {
	switch v {
	case Confirmed:
		return 1, true
	case Partial:
		return 0.5, true
	case Inconclusive:
		return 0.25, true
	}
	return 0, v == FalsePositive
}

// An Outcome is an OutcomeRecord: how a flagged market was resolved.
type Outcome struct {
	FlagID     string    `json:"flagRecordId"`
	MarketID   string    `json:"marketId"`
	ResolvedAt time.Time `json:"resolvedAt"`
	Verdict    Verdict   `json:"outcome"`
	// Source names who gave the resolution, and Evidence is a hash of their data.
	// Both are optional.
	Source   string `json:"settlementSource,omitempty"`
	Evidence string `json:"evidence,omitempty"`
}

// ParseFlag reads and checks a FlagRecord. The specification gives it no id, so one
// without gets "sha256:" and the hash of its RFC 8785 form.
func ParseFlag(data []byte) (Flag, error) {
	o, err := object.Parse(data)
	if err != nil {
		return Flag{}, err
	}
	object.OneOf(o, "type", "FlagRecord")
	f := Flag{
		ID: cmp.Or(o.OptionalString("id"), hash([]byte(o.Text()))), MarketID: o.String("marketId"),
		FlaggedAt: o.Time("flaggedAt"), AnomalyScore: o.Number("anomalyScore"),
		Assessment: o.OptionalString("assessment"), Source: o.OptionalString("source"),
	}
	if o.Has("signals") {
		f.Signals = o.Strings("signals")
	}
	if o.Has("anchorBlock") {
		f.AnchorBlock = o.Count("anchorBlock", false)
	}
	if err := cmp.Or(o.Err(), f.check()); err != nil {
		return Flag{}, err
	}
	return f, nil
}

// ParseOutcome reads and checks an OutcomeRecord. It takes the hosted service's
// INCORRECT as [FalsePositive].
func ParseOutcome(data []byte) (Outcome, error) {
	o, err := object.Parse(data)
	if err != nil {
		return Outcome{}, err
	}
	object.OneOf(o, "type", "OutcomeRecord")
	out := Outcome{
		FlagID: o.String("flagRecordId"), MarketID: o.String("marketId"), ResolvedAt: o.Time("resolvedAt"),
		Verdict: Verdict(o.String("outcome")), Source: o.OptionalString("settlementSource"), Evidence: o.OptionalString("evidence"),
	}
	if out.Verdict == "INCORRECT" {
		out.Verdict = FalsePositive
	}
	if err := cmp.Or(o.Err(), out.check()); err != nil {
		return Outcome{}, err
	}
	return out, nil
}

func (f Flag) check() error {
	switch {
	case !(f.AnomalyScore >= 0 && f.AnomalyScore <= 100):
		return fault.Malformed("anomalyScore", "is %v, want 0 to 100", f.AnomalyScore)
	case f.AnchorBlock < 0 || int64(f.AnchorBlock) >= 1<<31:
		return fault.Malformed("anchorBlock", "is not a whole number from 0 to 2147483647")
	case len(f.Signals) > maxSignals:
		return fault.Malformed("signals", "has more than %d entries", maxSignals)
	}
	for i, signal := range f.Signals {
		if err := checkText(object.Index("signals", i), signal, true); err != nil {
			return err
		}
	}
	return cmp.Or(checkText("id", f.ID, true), checkText("marketId", f.MarketID, true), checkTime("flaggedAt", f.FlaggedAt),
		checkText("assessment", f.Assessment, false), checkText("source", f.Source, false))
}

func (o Outcome) check() error {
	if _, ok := o.Verdict.credit(); !ok {
		return fault.Malformed("outcome", "%.64q is not CONFIRMED, PARTIAL, INCONCLUSIVE or FALSE_POSITIVE", o.Verdict)
	}
	return cmp.Or(checkText("flagRecordId", o.FlagID, true), checkText("marketId", o.MarketID, true), checkTime("resolvedAt", o.ResolvedAt),
		checkText("settlementSource", o.Source, false), checkText("evidence", o.Evidence, false))
}

// MarshalJSON writes the FlagRecord, or fails if [ParseFlag] would refuse it.
func (f Flag) MarshalJSON() ([]byte, error) {
	if err := f.check(); err != nil {
		return nil, err
	}
	f.FlaggedAt = f.FlaggedAt.UTC()
	type members Flag
	return json.Marshal(struct {
		Type string `json:"type"`
		members
	}{"FlagRecord", members(f)})
}

// MarshalJSON writes the OutcomeRecord, or fails if [ParseOutcome] would refuse it.
func (o Outcome) MarshalJSON() ([]byte, error) {
	if err := o.check(); err != nil {
		return nil, err
	}
	o.ResolvedAt = o.ResolvedAt.UTC()
	type members Outcome
	return json.Marshal(struct {
		Type string `json:"type"`
		members
	}{"OutcomeRecord", members(o)})
}

func checkText(member, text string, required bool) error {
	if required && text == "" {
		return fault.Malformed(member, "is missing")
	}
	if len(text) > maxTextBytes || !utf8.ValidString(text) {
		return fault.Malformed(member, "is not UTF-8 of at most %d bytes", maxTextBytes)
	}
	return nil
}

func checkTime(member string, t time.Time) error {
	if !t.After(time.Time{}) || t.UTC().Year() > 9999 {
		return fault.Malformed(member, "is missing, or outside the years 1 to 9999")
	}
	return nil
}

func hash(data []byte) string {
	sum := sha256.Sum256(data)
	return "sha256:" + hex.EncodeToString(sum[:])
}
