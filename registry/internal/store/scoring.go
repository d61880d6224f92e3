package store

import (
	"context"
	"time"

	"github.com/molt-go/molt/moltrust/score"
)

// Evidence passes add everything that counts towards did's score, or towards
// anyone's if did is empty.
func (r Reader) Evidence(ctx context.Context, did string, now time.Time, add func(score.Evidence) error) error {
	l := loader{r, did, now, add}
	if err := l.allButProofs(ctx); err != nil {
		return err
	}
	if did == "" {
		return each(ctx, r, l.addProof, `SELECT `+proofColumns+` FROM registry_proofs`)
	}
	_, err := l.proofs(ctx, Everything.Limit)
	return err
}

// RecentEvidence is [Reader.Evidence] for one agent, at a cost that does not grow
// with its proofs. It passes on the newest limit of those that the agent began,
// and as many of those that it countersigned. It reports whether that was all.
func (r Reader) RecentEvidence(ctx context.Context, did string, now time.Time, limit int, add func(score.Evidence) error) (complete bool, err error) {
	l := loader{r, did, now, add}
	if err := l.allButProofs(ctx); err != nil {
		return false, err
	}
	return l.proofs(ctx, limit)
}

// A loader reads the evidence about one agent, or about all if did is empty.
type loader struct {
	Reader
	did string
	now time.Time
	add func(score.Evidence) error
}

// past allows for a signer's or another replica's clock being a little ahead.
// What is stored has happened, and evidence dated after now would be ignored.
func (l loader) past(t Time) time.Time {
	if t.After(l.now) {
		return l.now
	}
	return t.Time
}

func (l loader) addProof(p Proof) error {
	return l.add(score.Interaction{Initiator: p.Initiator, Responder: p.Responder, Outcome: p.Outcome,
		Timestamp: l.past(p.HappenedAt), OneSided: p.OneSided})
}

func (l loader) proofs(ctx context.Context, limit int) (complete bool, err error) {
	complete = true
	for _, part := range []string{asInitiator, asCountersigner} {
		proofs, err := all[Proof](ctx, l.Reader, `SELECT `+proofColumns+` FROM registry_proofs WHERE `+part+`
			ORDER BY happened_at DESC, `+proofRank+` DESC LIMIT ?`, l.did, int64(limit)+1)
		if err != nil {
			return false, err
		}
		if len(proofs) > limit {
			proofs, complete = proofs[:limit], false
		}
		for _, p := range proofs {
			if err := l.addProof(p); err != nil {
				return false, err
			}
		}
	}
	return complete, nil
}

func (l loader) allButProofs(ctx context.Context) error {
	var args []any
	if l.did != "" {
		args = []any{l.did}
	}
	about := func(column string) string {
		if l.did == "" {
			return ""
		}
		return " AND " + column + " = ?"
	}
	if err := each(ctx, l.Reader, func(e Endorsement) error {
		return l.add(score.Endorsement{Issuer: e.Issuer, Subject: e.Subject, Vertical: e.Vertical, Weight: e.Weight,
			Basis: e.Basis, IssuedAt: l.past(e.IssuedAt), ExpiresAt: e.ExpiresAt.Time})
	}, `SELECT `+endorsementColumns+` FROM registry_endorsements WHERE standing AND expires_at > ?`+about("subject"), append([]any{Time{l.now}}, args...)...); err != nil {
		return err
	}
	if err := each(ctx, l.Reader, func(a Agent) error {
		return l.add(score.Bootstrap{Agent: a.DID, Weight: a.Bootstrap, RegisteredAt: l.past(a.RegisteredAt)})
	}, selectAgents+`bootstrap > 0`+about("did"), args...); err != nil {
		return err
	}
	if err := each(ctx, l.Reader, func(i Import) error {
		return l.add(score.Import{Agent: i.DID, System: i.System, Score: i.Score, ImportedAt: l.past(i.ReceivedAt)})
	}, selectImports+`TRUE`+about("did"), args...); err != nil {
		return err
	}
	return each(ctx, l.Reader, func(v Violation) error {
		return l.add(score.Violation{Agent: v.Agent, Type: v.Type, ConfirmedAt: l.past(v.ConfirmedAt)})
	}, selectViolations+`reversal IS NULL`+about("agent"), args...)
}
