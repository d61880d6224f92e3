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

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/share"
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
	request.Reason = cmp.Or(request.Reason, revocation.IssuerRevocation)
	if !request.Reason.Known() {
		return nil, api.Malformed.Errorf("reason must be one of §2.11.2, such as %s", revocation.KeyCompromise)
	}
	if request.Type != wire.RevocationRequestType {
		return nil, api.Malformed.Errorf("type must be %s", wire.RevocationRequestType)
	}
	if _, err := proof.Verify(c.Ctx, did.ResolverFunc(h.Standing.Resolve), request.Issuer, c.Body, proof.WithClock(h.Config.Clock)); err != nil {
		return nil, err
	}
	ids, err := h.idsToRevoke(c.Ctx, request)
	if err != nil {
		return nil, err
	}
	payer, err := h.ShareFor(c, request.Issuer)
	if err != nil {
		return nil, err
	}
	var first store.Revocation
	err = h.Store.Write(c.Ctx, func(w *store.Writer) (err error) {
		for _, id := range ids {
			entry := store.Revocation{Credential: store.Credential{ID: id, Issuer: request.Issuer}, Reason: string(request.Reason), RevokedAt: c.Now}
			if err := revoke(c.Ctx, w, payer, entry); err != nil {
				return err
			}
		}
		first, err = w.Revocation(c.Ctx, ids[0], request.Issuer)
		return err
	})
	return statusAnswer(c, request.ID, first), err
}

// revoke counts a revocation against the share only if the id is new to the
// registry. So what was reserved or submitted can always be revoked.
func revoke(ctx context.Context, w *store.Writer, payer share.Share, entry store.Revocation) error {
	used, err := w.Signer(ctx, entry.Issuer)
	if err != nil {
		return err
	}
	known, err := w.KnowsCredential(ctx, entry.Credential)
	if err == nil && !known {
		err = payer.Revoke(used)
	}
	if err != nil {
		return err
	}
	return w.Revoke(ctx, entry)
}

// idsToRevoke returns the credential's id, and then any other under which it has
// this registry answer for it. It makes sure that revoking them ends the
// credential: with the wrong signer that would succeed, and leave it in force.
func (h *Handlers) idsToRevoke(ctx context.Context, request wire.RevocationRequest) ([]string, error) {
	id := wire.IDKey(request.ID)
	if request.Credential == nil {
		return []string{id}, h.checkKnownIssuer(ctx, id, request.Issuer)
	}
	heading, err := wire.Identify(request.Credential)
	switch {
	case err != nil:
		return nil, api.Malformed.Errorf("%v", err)
	case wire.IDKey(heading.ID) != id:
		return nil, api.Malformed.Errorf("credentialId is not the id of the credential")
	case heading.Issuer != request.Issuer:
		return nil, notTheIssuer(heading.Issuer, request.ID)
	}
	others, err := h.OtherIDs(ctx, heading)
	if err != nil {
		return nil, err
	}
	ids := append([]string{id}, others...)
	for _, id := range ids {
		if err := api.CheckText("the id in the credential's endpoint", id, wire.MaxIDBytes); err != nil {
			return nil, err
		}
		issuer, reserved, err := h.Standing.IssuerOf(ctx, id)
		if err != nil {
			return nil, err
		}
		if reserved && issuer != request.Issuer {
			return nil, notTheIssuer(issuer, id)
		}
	}
	return ids, nil
}

// checkKnownIssuer passes the issuer for whom an id was reserved, or of an endorsement with that id.
func (h *Handlers) checkKnownIssuer(ctx context.Context, id, signer string) error {
	known, err := h.Store.KnowsCredential(ctx, store.Credential{ID: id, Issuer: signer})
	if known || err != nil {
		return err
	}
	issuer, _, err := h.Standing.IssuerOf(ctx, id)
	switch {
	case err != nil:
		return err
	case issuer == "":
		return api.NotFound.Errorf("the registry does not know credential %s, so the request has to include it", id)
	}
	return notTheIssuer(issuer, id)
}

func notTheIssuer(issuer, id string) error {
	return api.Forbidden.Errorf("only its issuer, %.100s, revokes credential %s", issuer, id)
}
