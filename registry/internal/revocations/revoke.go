// Package revocations takes issuers' revocations, and publishes them one by one,
// as a signed list and as status lists.
//
// Issuers choose their own ids, and anyone can sign a credential with another's.
// So a revocation is kept under the id and the issuer together: nobody can end
// another's credential, nor shield one by laying claim to its id first.
package revocations

import (
	"cmp"
	"context"
	"errors"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// Handlers serve the routes for revocation.
type Handlers struct {
	*core.Registry
	lists listCache
}

// Revoke takes an issuer's signed request to revoke a credential.
func (h *Handlers) Revoke(c *api.Call, request wire.RevocationRequest) (any, error) {
	if err := cmp.Or(api.CheckText("credentialId", request.ID, wire.MaxIDBytes), api.CheckDID("issuer", request.Issuer)); err != nil {
		return nil, err
	}
	if request.Reason = cmp.Or(request.Reason, revocation.IssuerRevocation); !request.Reason.Known() {
		return nil, api.Malformed.Errorf("reason must be one of §2.11.2, such as %s", revocation.KeyCompromise)
	}
	if request.Type != wire.RevocationRequestType {
		return nil, api.Malformed.Errorf("type must be %s", wire.RevocationRequestType)
	}
	if _, err := proof.Verify(c.Ctx, did.ResolverFunc(h.Standing.Resolve), request.Issuer, c.Body, proof.WithClock(h.Config.Clock)); err != nil {
		return nil, err
	}
	if err := h.checkIssuer(c.Ctx, request); err != nil {
		return nil, err
	}
	entry := store.Revocation{ID: wire.IDKey(request.ID), Issuer: request.Issuer, Reason: string(request.Reason), RevokedAt: c.Now}
	err := h.Store.Write(c.Ctx, func(w *store.Writer) (err error) {
		if err = w.Revoke(c.Ctx, entry); errors.Is(err, store.ErrDuplicate) { // the first one stands
			entry, err = w.Revocation(c.Ctx, entry.ID, entry.Issuer)
		}
		return err
	})
	return statusAnswer(c, request.ID, entry), err
}

// checkIssuer makes sure that a revocation ends a credential. With the wrong
// signer it would succeed, and leave the credential in force.
func (h *Handlers) checkIssuer(ctx context.Context, request wire.RevocationRequest) error {
	issuer, reserved, err := h.knownIssuer(ctx, request.ID)
	if err != nil {
		return err
	}
	if request.Credential != nil && !reserved {
		var id string
		if id, issuer, err = wire.Identify(request.Credential); err != nil {
			return api.Malformed.Errorf("%v", err)
		}
		if wire.IDKey(id) != wire.IDKey(request.ID) {
			return api.Malformed.Errorf("credentialId is not the id of the credential")
		}
	}
	switch issuer {
	case request.Issuer:
		return nil
	case "":
		return api.NotFound.Errorf("the registry does not know credential %s, so the request has to include it", request.ID)
	}
	return api.Forbidden.Errorf("only its issuer, %.100s, revokes credential %s", issuer, request.ID)
}

// knownIssuer returns the issuer for whom an id was reserved, or else that of
// the endorsement with that id, or "".
func (h *Handlers) knownIssuer(ctx context.Context, id string) (issuer string, reserved bool, err error) {
	reservation, err := h.Store.Reservation(ctx, wire.IDKey(id))
	if reserved, err = api.Exists(err); reserved || err != nil {
		return reservation.Issuer, reserved, err
	}
	endorsement, err := h.Store.Endorsement(ctx, wire.IDKey(id))
	_, err = api.Exists(err)
	return endorsement.Issuer, false, err
}
