package revocations

import (
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// statusAnswer is that of §2.11.2. The zero entry is no revocation.
func statusAnswer(c *api.Call, id string, entry store.Revocation) revocation.Response {
	return revocation.Response{
		CredentialID: id, Revoked: entry.ID != "", RevokedAt: entry.RevokedAt.Time, Reason: revocation.Reason(entry.Reason), CheckedAt: c.Now.Time,
	}
}

// Status serves GET /revocation/{id}.
func (h *Handlers) Status(c *api.Call) (any, error) {
	id, issuer := c.Path("id"), c.Query.Get("issuer")
	if err := api.CheckDID("issuer", issuer); err != nil && issuer != "" {
		return nil, err
	}
	entry, err := h.Standing.Published(c.Ctx, id, issuer)
	return statusAnswer(c, id, entry), err
}

// List serves GET /revocations.
func (h *Handlers) List(c *api.Call) (any, error) {
	list, err := api.Paged(c, func(p store.Page) ([]store.Revocation, error) { return h.Store.Revocations(c.Ctx, p) },
		func(e store.Revocation) (int64, wire.Revocation) {
			return e.Seq, wire.Revocation{CredentialID: e.ID, Issuer: e.Issuer, Reason: revocation.Reason(e.Reason), RevokedAt: e.RevokedAt.Time}
		})
	if err != nil {
		return nil, err
	}
	return h.Sign(wire.RevocationList{SignedAnswer: wire.SignedAnswer{Type: wire.RevocationListType, CheckedAt: c.Now.Time}, Cursor: c.Query.Get("cursor"), Page: list})
}
