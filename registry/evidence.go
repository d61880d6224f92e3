package registry

import (
	"cmp"
	"errors"
	"regexp"
	"strings"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/store"
)

// maxArtifactBytes bounds what is stored for good and listed by the hundred. A
// plain endorsement or proof is under 1 KiB.
const maxArtifactBytes = 16 << 10

var uuidForm = regexp.MustCompile(`^(?i:urn:uuid:)?([[:xdigit:]]{8}(?:-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12})$`)

// idKey makes the spellings of one UUID equal.
func idKey(id string) string {
	if m := uuidForm.FindStringSubmatch(id); m != nil {
		return strings.ToLower(m[1])
	}
	return id
}

// checkStorable also refuses evidence that scoring would, since one such row would stop every refresh.
func checkStorable(id string, signed []byte, evidence score.Evidence) error {
	if len(signed) > maxArtifactBytes {
		return tooLarge.errorf("a signed artifact has at most %d bytes", maxArtifactBytes)
	}
	if err := checkText("id", id, maxIDBytes); err != nil {
		return err
	}
	return new(score.Graph).Add(evidence)
}

func (r *Registry) endorse(c *call) (any, error) {
	v, err := r.newVerification()
	if err != nil {
		return nil, err
	}
	verified, err := v.VerifyEndorsement(c.ctx, c.body)
	if err != nil {
		return nil, r.orDuplicate(c, err)
	}
	claims := verified.Claims()
	if err := checkStorable(claims.ID, verified.JSON(), score.FromEndorsement(verified)); err != nil {
		return nil, err
	}
	e := store.Endorsement{
		ID: idKey(claims.ID), Issuer: claims.Issuer, Subject: claims.Subject, Vertical: claims.Vertical, Weight: claims.Weight,
		Basis: string(claims.Basis), IssuedAt: store.Time{Time: claims.IssuedAt}, ExpiresAt: store.Time{Time: claims.ExpiresAt}, ReceivedAt: c.now,
	}
	return accepted{claims.ID}, r.write(c.ctx, func(w *store.Writer) error {
		if err := v.stillHolds(c, w); err != nil {
			return err
		}
		if err := r.mayEndorse(c, w, e); err != nil {
			return err
		}
		last, err := w.LastEndorsement(c.ctx, e)
		supersedes, err := exists(err)
		if err != nil {
			return err
		}
		if err := w.AddEndorsement(c.ctx, e, verified.JSON()); err != nil {
			return about(err, "endorsement %s", claims.ID)
		}
		// A revocation may have come in since it was verified.
		if _, err := w.Revocation(c.ctx, e.ID, e.Issuer); !errors.Is(err, store.ErrNotFound) {
			return cmp.Or(err, revoked.errorf("%s is revoked", claims.ID))
		}
		if !supersedes {
			return nil
		}
		if e.IssuedAt.Before(last.IssuedAt.Time) {
			return conflict.errorf("the newer endorsement %s supersedes this one", last.ID)
		}
		err = w.Revoke(c.ctx, store.Revocation{ID: last.ID, Issuer: last.Issuer, Reason: string(revocation.Superseded), RevokedAt: c.now})
		if errors.Is(err, store.ErrDuplicate) {
			return nil
		}
		return err
	})
}

// orDuplicate lets an endorsement that was stored, and has since been
// superseded or revoked, be a duplicate to a sender who tries again.
func (r *Registry) orDuplicate(c *call, refused error) error {
	if answer := refusal(refused); answer == nil || answer.Code != revoked.code {
		return refused
	}
	peeked, _ := artifact.Peek(c.body) // it has been verified up to its revocation
	if _, err := r.store.Endorsement(c.ctx, idKey(peeked.ID)); err == nil {
		return about(store.ErrDuplicate, "endorsement %s", peeked.ID)
	}
	return refused
}

func (r *Registry) mayEndorse(c *call, w *store.Writer, e store.Endorsement) error {
	if err := activeAgents(c, w, e.Subject); err != nil || e.Issuer == r.document.ID {
		return err
	}
	issuer, err := activeAgent(c.ctx, w.Reader, e.Issuer)
	if err != nil {
		return err
	}
	seed := issuer.Bootstrap > 0 && c.now.Sub(issuer.RegisteredAt.Time) < score.DefaultParams().BootstrapPeriod
	if e.Basis == string(artifact.BasisOperator) && !seed {
		return forbidden.errorf("the basis %q is for the operator, and for seed agents in their first 90 days", e.Basis)
	}
	return nil
}

func (r *Registry) addProof(c *call) (any, error) {
	v, err := r.newVerification()
	if err != nil {
		return nil, err
	}
	verified, err := v.VerifyInteraction(c.ctx, c.body)
	if err != nil {
		return nil, err
	}
	claims := verified.Claims()
	if err := claims.CheckSubmission(c.now.Time); err != nil {
		return nil, err
	}
	if err := checkStorable(claims.ID, verified.JSON(), score.FromInteraction(verified)); err != nil {
		return nil, err
	}
	p := store.Proof{
		ID: idKey(claims.ID), Initiator: claims.Initiator.DID, Responder: claims.Responder.DID, Outcome: string(claims.Outcome),
		OneSided: claims.OneSided, HappenedAt: store.Time{Time: claims.Timestamp}, ReceivedAt: c.now,
	}
	return accepted{claims.ID}, r.write(c.ctx, func(w *store.Writer) error {
		if err := v.stillHolds(c, w); err != nil {
			return err
		}
		if err := activeAgents(c, w, p.Initiator, p.Responder); err != nil {
			return err
		}
		return about(w.AddProof(c.ctx, p, verified.JSON()), "proof %s", claims.ID)
	})
}

// listFor answers with a page of a known DID's signed artifacts.
func (r *Registry) listFor(c *call, load func(id string, p store.Page) ([]store.Record, error)) (any, error) {
	id := c.path("did")
	if id != r.document.ID {
		if _, err := knownAgent(c.ctx, r.store.Reader, id); err != nil {
			return nil, err
		}
	}
	return paged(c, func(p store.Page) ([]store.Record, error) { return load(id, p) }, receivedItem)
}

func (r *Registry) endorsementsOf(c *call) (any, error) {
	return r.listFor(c, func(id string, p store.Page) ([]store.Record, error) {
		return r.store.EndorsementsOf(c.ctx, id, c.now, p)
	})
}

func (r *Registry) endorsementsBy(c *call) (any, error) {
	return r.listFor(c, func(id string, p store.Page) ([]store.Record, error) {
		return r.store.EndorsementsBy(c.ctx, id, c.now, p)
	})
}

func (r *Registry) proofs(c *call) (any, error) {
	return r.listFor(c, func(id string, p store.Page) ([]store.Record, error) { return r.store.Proofs(c.ctx, id, p) })
}
