package evidence

import (
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// An endorsement is one that has been verified, and waits to be stored.
type endorsement struct {
	store.Endorsement
	body         []byte
	verification standing.Verification
}

// Endorse serves POST /skill/endorse.
func (h *Handlers) Endorse(c *api.Call) (any, error) {
	answer := new(wire.Accepted)
	return answer, h.Standing.Admit(c.Ctx, func(v standing.Verification) error {
		verified, err := v.VerifyEndorsement(c.Ctx, c.Body)
		if err != nil {
			return h.orDuplicate(c, err)
		}
		claims, body := verified.Claims(), verified.JSON()
		if err := checkStorable(claims.ID, body, score.FromEndorsement(verified)); err != nil {
			return err
		}
		if claims.Issuer != h.Operator.ID {
			if err := v.Registered(claims.Issuer); err != nil {
				return err
			}
		}
		if err := h.checkPlace(c, claims); err != nil {
			return err
		}
		answer.ID = claims.ID
		return h.endorsements.Submit(c.Ctx, endorsement{body: body, verification: v, Endorsement: store.Endorsement{
			ID: wire.IDKey(claims.ID), Issuer: claims.Issuer, Subject: claims.Subject, Vertical: claims.Vertical, Weight: claims.Weight,
			Basis: string(claims.Basis), IssuedAt: store.Time{Time: claims.IssuedAt}, ExpiresAt: store.Time{Time: claims.ExpiresAt}, ReceivedAt: c.Now,
		}})
	})
}

// checkPlace refuses an endorsement that has this registry answer for it under
// another id. Revoking that id would leave the endorsement in the scores, and
// superseding the endorsement would leave that id good.
func (h *Handlers) checkPlace(c *api.Call, e artifact.Endorsement) error {
	others, err := h.OtherIDs(c.Ctx, wire.Heading{ID: e.ID, Issuer: e.Issuer, Places: []revocation.Location{e.Status}})
	if err == nil && len(others) > 0 {
		err = api.Malformed.Errorf("credentialStatus names the place of %s, which has to be the endorsement's id then", others[0])
	}
	return err
}

// orDuplicate lets an endorsement that was stored, and has since been
// superseded or revoked, be a duplicate to a sender who tries again.
func (h *Handlers) orDuplicate(c *api.Call, refused error) error {
	if answer := api.Refusal(refused); answer == nil || answer.Code != api.Revoked.Code {
		return refused
	}
	heading, _ := wire.Identify(c.Body) // it has been verified up to its revocation
	if _, err := h.Store.Endorsement(c.Ctx, wire.IDKey(heading.ID), heading.Issuer); err == nil {
		return api.About(store.ErrDuplicate, "endorsement %s", heading.ID)
	}
	return refused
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
