package evidence

import (
	"cmp"
	"errors"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// Endorse serves POST /skill/endorse.
func (h *Handlers) Endorse(c *api.Call) (any, error) {
	v, err := h.Standing.NewVerification()
	if err != nil {
		return nil, err
	}
	verified, err := v.VerifyEndorsement(c.Ctx, c.Body)
	if err != nil {
		return nil, h.orDuplicate(c, err)
	}
	claims := verified.Claims()
	if err := checkStorable(claims.ID, verified.JSON(), score.FromEndorsement(verified)); err != nil {
		return nil, err
	}
	e := store.Endorsement{
		ID: wire.IDKey(claims.ID), Issuer: claims.Issuer, Subject: claims.Subject, Vertical: claims.Vertical, Weight: claims.Weight,
		Basis: string(claims.Basis), IssuedAt: store.Time{Time: claims.IssuedAt}, ExpiresAt: store.Time{Time: claims.ExpiresAt}, ReceivedAt: c.Now,
	}
	return wire.Accepted{ID: claims.ID}, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		if err := v.StillHolds(c, w); err != nil {
			return err
		}
		if err := h.mayEndorse(c, w, e); err != nil {
			return err
		}
		last, err := w.LastEndorsement(c.Ctx, e)
		supersedes, err := api.Exists(err)
		if err != nil {
			return err
		}
		if err := w.AddEndorsement(c.Ctx, e, verified.JSON()); err != nil {
			return api.About(err, "endorsement %s", claims.ID)
		}
		// A revocation may have come in since it was verified.
		if _, err := w.Revocation(c.Ctx, e.ID, e.Issuer); !errors.Is(err, store.ErrNotFound) {
			return cmp.Or(err, api.Revoked.Errorf("%s is revoked", claims.ID))
		}
		if !supersedes {
			return nil
		}
		if e.IssuedAt.Before(last.IssuedAt.Time) {
			return api.Conflict.Errorf("the newer endorsement %s supersedes this one", last.ID)
		}
		err = w.Revoke(c.Ctx, store.Revocation{ID: last.ID, Issuer: last.Issuer, Reason: string(revocation.Superseded), RevokedAt: c.Now})
		if errors.Is(err, store.ErrDuplicate) {
			return nil
		}
		return err
	})
}

// orDuplicate lets an endorsement that was stored, and has since been
// superseded or revoked, be a duplicate to a sender who tries again.
func (h *Handlers) orDuplicate(c *api.Call, refused error) error {
	if answer := api.Refusal(refused); answer == nil || answer.Code != api.Revoked.Code {
		return refused
	}
	peeked, _ := artifact.Peek(c.Body) // it has been verified up to its revocation
	if _, err := h.Store.Endorsement(c.Ctx, wire.IDKey(peeked.ID)); err == nil {
		return api.About(store.ErrDuplicate, "endorsement %s", peeked.ID)
	}
	return refused
}

func (h *Handlers) mayEndorse(c *api.Call, w *store.Writer, e store.Endorsement) error {
	if err := standing.ActiveAgents(c, w, e.Subject); err != nil || e.Issuer == h.Operator.ID {
		return err
	}
	issuer, err := standing.ActiveAgent(c.Ctx, w.Reader, e.Issuer)
	if err != nil {
		return err
	}
	seed := issuer.Bootstrap > 0 && c.Now.Sub(issuer.RegisteredAt.Time) < score.DefaultParams().BootstrapPeriod
	if e.Basis == string(artifact.BasisOperator) && !seed {
		return api.Forbidden.Errorf("the basis %q is for the operator, and for seed agents in their first 90 days", e.Basis)
	}
	return nil
}

// EndorsementsOf serves GET /skill/endorsements/{did}.
func (h *Handlers) EndorsementsOf(c *api.Call) (any, error) {
	return h.listFor(c, func(id string, p store.Page) ([]store.Record, error) {
		return h.Store.EndorsementsOf(c.Ctx, id, c.Now, p)
	})
}

// EndorsementsBy serves GET /skill/endorsements/given/{did}.
func (h *Handlers) EndorsementsBy(c *api.Call) (any, error) {
	return h.listFor(c, func(id string, p store.Page) ([]store.Record, error) {
		return h.Store.EndorsementsBy(c.Ctx, id, c.Now, p)
	})
}
