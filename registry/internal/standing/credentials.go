package standing

import (
	"context"

	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/wire"
)

// Status is the registry's own revocation source: its table, and any place that a credential names.
func (s *Source) Status(ctx context.Context, ref revocation.Ref) (revocation.Status, error) {
	if ref.ID != "" {
		if err := api.CheckText("id", ref.ID, wire.MaxIDBytes); err != nil {
			return revocation.Status{}, err
		}
		entry, err := s.Store.Revocation(ctx, wire.IDKey(ref.ID), ref.Issuer)
		if isRevoked, err := api.Exists(err); err != nil {
			return revocation.Status{}, api.Fault(err)
		} else if isRevoked {
			return revocation.Status{State: revocation.Revoked, RevokedAt: entry.RevokedAt.Time, Reason: revocation.Reason(entry.Reason)}, nil
		}
	}
	if ref.Location == (revocation.Location{}) {
		return revocation.Status{State: revocation.Good}, nil
	}
	return s.Elsewhere.Status(ctx, ref)
}
