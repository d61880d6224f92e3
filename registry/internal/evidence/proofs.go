package evidence

import (
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// AddProof serves POST /interaction/proof.
func (h *Handlers) AddProof(c *api.Call) (any, error) {
	v, err := h.Standing.NewVerification()
	if err != nil {
		return nil, err
	}
	verified, err := v.VerifyInteraction(c.Ctx, c.Body)
	if err != nil {
		return nil, err
	}
	claims := verified.Claims()
	if err := claims.CheckSubmission(c.Now.Time); err != nil {
		return nil, err
	}
	if err := checkStorable(claims.ID, verified.JSON(), score.FromInteraction(verified)); err != nil {
		return nil, err
	}
	p := store.Proof{
		ID: wire.IDKey(claims.ID), Initiator: claims.Initiator.DID, Responder: claims.Responder.DID, Outcome: string(claims.Outcome),
		OneSided: claims.OneSided, HappenedAt: store.Time{Time: claims.Timestamp}, ReceivedAt: c.Now,
	}
	return wire.Accepted{ID: claims.ID}, h.Store.Write(c.Ctx, func(w *store.Writer) error {
		if err := v.StillHolds(c, w); err != nil {
			return err
		}
		if err := standing.ActiveAgents(c, w, p.Initiator, p.Responder); err != nil {
			return err
		}
		return api.About(w.AddProof(c.Ctx, p, verified.JSON()), "proof %s", claims.ID)
	})
}

// Proofs serves GET /interaction/proofs/{did}.
func (h *Handlers) Proofs(c *api.Call) (any, error) {
	return h.listFor(c, func(id string, p store.Page) ([]store.Record, error) { return h.Store.Proofs(c.Ctx, id, p) })
}
