package identity

import (
	"cmp"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// AddTier0 serves POST /identity/tier0. A stored credential is public, so only its subject
// or issuer may store it, and not a verifier to whom it was shown.
func (h *Handlers) AddTier0(c *api.Call) (any, error) {
	v, err := h.Standing.NewVerification()
	if err != nil {
		return nil, err
	}
	verified, err := v.VerifyIdentity(c.Ctx, c.Body)
	if err != nil {
		return nil, err
	}
	claims := verified.Claims()
	if err := cmp.Or(api.CheckDID("the subject", claims.Subject), api.CheckArtifact(verified.JSON()), c.ActsFor(claims.Subject, claims.Issuer)); err != nil {
		return nil, err
	}
	// Providers choose their own ids, so one's id must not shut out another's.
	record := store.Record{ID: claims.Issuer + "/" + wire.IDKey(claims.ID), Subject: claims.Subject, ReceivedAt: c.Now, Body: verified.JSON()}
	return wire.Accepted{ID: claims.ID}, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		if err := cmp.Or(v.StillHolds(c.Ctx, w), standing.NotDeactivated(c.Ctx, w.Reader, claims.Subject)); err != nil {
			return err
		}
		return api.About(w.AddRecord(c.Ctx, store.Identities, record), "credential %s", claims.ID)
	})
}

// Tier0 serves GET /identity/tier0/{did}. It lists expired and revoked credentials too,
// since a verifier has to check each for itself.
func (h *Handlers) Tier0(c *api.Call) (any, error) {
	id := c.Path("did")
	if err := cmp.Or(api.CheckDID("the subject", id), standing.NotDeactivated(c.Ctx, h.Store.Reader, id)); err != nil {
		return nil, err
	}
	return h.ListRecords(c, store.Identities, id)
}
