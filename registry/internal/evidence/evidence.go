// Package evidence takes and lists endorsements, interaction proofs and violation records.
package evidence

import (
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// Handlers serve the routes for evidence.
type Handlers struct {
	*core.Registry
	endorsements *store.Queue[endorsement]
	proofs       *store.Queue[interaction]
}

// New makes the queues through which evidence is stored.
func New(r *core.Registry) *Handlers {
	h := &Handlers{Registry: r}
	h.endorsements = store.NewQueue(r.Store, h.storeEndorsements)
	h.proofs = store.NewQueue(r.Store, h.storeProofs)
	return h
}

// noteNamed keeps a signer's key from being retired as of a time before this evidence arrived.
func noteNamed(signer *store.Signer, received store.Time) {
	if received.After(signer.LastNamed.Time) {
		signer.LastNamed = received
	}
}

// checkStorable also refuses evidence that scoring would, since one such row would stop every refresh.
func checkStorable(id string, signed []byte, evidence score.Evidence) error {
	if err := api.CheckArtifact(signed); err != nil {
		return err
	}
	if err := api.CheckText("id", id, wire.MaxIDBytes); err != nil {
		return err
	}
	return new(score.Graph).Add(evidence)
}

// listFor answers with a page of a known DID's signed artifacts.
func (h *Handlers) listFor(c *api.Call, load func(id string, p store.Page) ([]store.Record, error)) (any, error) {
	id := c.Path("did")
	if id != h.Operator.ID {
		if _, err := standing.KnownAgent(c.Ctx, h.Store.Reader, id); err != nil {
			return nil, err
		}
	}
	return api.Paged(c, func(p store.Page) ([]store.Record, error) { return load(id, p) }, core.ReceivedItem)
}
