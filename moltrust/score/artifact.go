package score

import (
	"slices"

	"github.com/molt-go/molt/moltrust/artifact"
)

// FromEndorsement makes evidence of a verified endorsement.
func FromEndorsement(v artifact.Verified[artifact.Endorsement]) Endorsement {
	c := v.Claims()
	return Endorsement{
		Issuer: c.Issuer, Subject: c.Subject, Vertical: c.Vertical, Weight: c.Weight, Basis: string(c.Basis),
		IssuedAt: c.IssuedAt, ExpiresAt: c.ExpiresAt,
	}
}

// FromInteraction makes evidence of a verified interaction proof. It keeps the id,
// so the same proof counts once however often it is added.
func FromInteraction(v artifact.Verified[artifact.Interaction]) Interaction {
	c := v.Claims()
	return Interaction{
		ID: c.ID, Initiator: c.Initiator.DID, Responder: c.Responder.DID, Outcome: string(c.Outcome),
		Timestamp: c.Timestamp, OneSided: c.OneSided,
	}
}

// FromViolation makes evidence of a verified violation record. It is reversed if one
// of reversals, which must be the same registry's, names it. Evidence keeps no date of
// reversal, so to score a past moment pass only the reversals made by then.
func FromViolation(v artifact.Verified[artifact.Violation], reversals ...artifact.Verified[artifact.Reversal]) Violation {
	c := v.Claims()
	reversed := slices.ContainsFunc(reversals, func(r artifact.Verified[artifact.Reversal]) bool { return r.Claims().RecordID == c.ID })
	return Violation{ID: c.ID, Agent: c.Agent, Type: string(c.Type), ConfirmedAt: c.ConfirmedAt, Reversed: reversed}
}
