package store

import (
	"context"
	"time"

	"github.com/molt-go/molt/moltrust/score"
)

// Evidence passes add everything that counts towards did's score, or towards
// anyone's if did is empty.
func (r Reader) Evidence(ctx context.Context, did string, now time.Time, add func(score.Evidence) error) error {
	// What is stored has happened. A signer's or another replica's clock may be a
	// little ahead, and evidence dated after now would be ignored.
	past := func(t Time) time.Time {
		if t.After(now) {
			return now
		}
		return t.Time
	}
	var args []any
	about := func(column string) string {
		if did == "" {
			return ""
		}
		args = []any{did}
		return " AND " + column + " = ?"
	}

	query := `SELECT ` + endorsementColumns + ` FROM registry_endorsements WHERE standing AND expires_at > ?` + about("subject")
	if err := each(ctx, r, func(e Endorsement) error {
		return add(score.Endorsement{Issuer: e.Issuer, Subject: e.Subject, Vertical: e.Vertical, Weight: e.Weight,
			Basis: e.Basis, IssuedAt: past(e.IssuedAt), ExpiresAt: e.ExpiresAt.Time})
	}, query, append([]any{Time{now}}, args...)...); err != nil {
		return err
	}

	sides := []string{"TRUE" + about("initiator")}
	if did != "" {
		sides = append(sides, "NOT single_sig"+about("responder"))
	}
	for _, side := range sides {
		if err := each(ctx, r, func(p Proof) error {
			return add(score.Interaction{Initiator: p.Initiator, Responder: p.Responder, Outcome: p.Outcome,
				Timestamp: past(p.HappenedAt), OneSided: p.OneSided})
		}, `SELECT `+proofColumns+` FROM registry_proofs WHERE `+side, args...); err != nil {
			return err
		}
	}

	if err := each(ctx, r, func(a Agent) error {
		return add(score.Bootstrap{Agent: a.DID, Weight: a.Bootstrap, RegisteredAt: past(a.RegisteredAt)})
	}, selectAgents+`bootstrap > 0`+about("did"), args...); err != nil {
		return err
	}
	if err := each(ctx, r, func(i Import) error {
		return add(score.Import{Agent: i.DID, System: i.System, Score: i.Score, ImportedAt: past(i.ReceivedAt)})
	}, selectImports+`TRUE`+about("did"), args...); err != nil {
		return err
	}
	return each(ctx, r, func(v Violation) error {
		return add(score.Violation{Agent: v.Agent, Type: v.Type, ConfirmedAt: past(v.ConfirmedAt)})
	}, selectViolations+`reversal IS NULL`+about("agent"), args...)
}
