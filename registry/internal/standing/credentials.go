package standing

import (
	"context"
	"strings"

	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/store"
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
	return s.statusElsewhere(ctx, ref)
}

// statusElsewhere asks only the place that a credential names.
func (s *Source) statusElsewhere(ctx context.Context, ref revocation.Ref) (revocation.Status, error) {
	if ref.Location == (revocation.Location{}) {
		return revocation.Status{State: revocation.Good}, nil
	}
	return s.Elsewhere.Status(ctx, ref)
}

// Revocations says which of the credentials in a batch of writes are revoked.
type Revocations struct{ revoked map[store.Credential]bool }

// RevocationsOf reads them under the locks on their issuers, which a revocation takes too.
func RevocationsOf(ctx context.Context, w *store.Writer, credentials []store.Credential) (Revocations, error) {
	revoked, err := w.Revoked(ctx, credentials)
	return Revocations{revoked}, err
}

// Check refuses a credential that its issuer has revoked.
func (r Revocations) Check(credential store.Credential) error {
	if r.revoked[credential] {
		return api.Revoked.Errorf("%s is revoked", credential.ID)
	}
	return nil
}

// Published returns the revocation that the registry reports for an id, or the zero one.
// That is exact given an issuer or a reserved id. Otherwise it errs on the safe side,
// and never calls an id good that anyone has revoked. The DID of a deactivated agent
// counts as revoked (§3.1).
func (s *Source) Published(ctx context.Context, id, issuer string) (store.Revocation, error) {
	if entry, err := s.deactivation(ctx, id); entry.ID != "" || err != nil {
		return entry, err
	}
	id = wire.IDKey(id)
	exact := issuer != ""
	if !exact {
		var err error
		if issuer, exact, err = s.IssuerOf(ctx, id); err != nil {
			return store.Revocation{}, err
		}
	}
	entry, err := s.Store.Revocation(ctx, id, issuer)
	if isRevoked, err := api.Exists(err); isRevoked || err != nil || exact || issuer == "" {
		return entry, err
	}
	_, err = s.Store.Revocation(ctx, id, "")
	byAnother, err := api.Exists(err)
	if byAnother {
		err = api.Conflict.Errorf("two issuers have used this id: add ?issuer=DID")
	}
	return store.Revocation{}, err
}

// deactivation returns an agent's deactivation as a revocation, or the zero one.
func (s *Source) deactivation(ctx context.Context, id string) (store.Revocation, error) {
	if !strings.HasPrefix(id, "did:") {
		return store.Revocation{}, nil
	}
	agent, err := s.Store.Agent(ctx, id)
	if registered, err := api.Exists(err); !registered || agent.Active() {
		return store.Revocation{}, err
	}
	return store.Revocation{Credential: store.Credential{ID: id}, Reason: string(revocation.IssuerRevocation), RevokedAt: agent.DeactivatedAt}, nil
}

// IssuerOf returns the issuer for whom an id was reserved, or else that of the
// first endorsement with that id, or "".
func (s *Source) IssuerOf(ctx context.Context, id string) (issuer string, reserved bool, err error) {
	reservation, err := s.Store.Reservation(ctx, id)
	if reserved, err = api.Exists(err); reserved || err != nil {
		return reservation.Issuer, reserved, err
	}
	endorsement, err := s.Store.Endorsement(ctx, id, "")
	_, err = api.Exists(err)
	return endorsement.Issuer, false, err
}
