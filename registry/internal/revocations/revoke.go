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
	target, err := h.targetOf(c.Ctx, request)
	if err != nil {
		return nil, err
	}
	payer, err := h.ShareFor(c, request.Issuer)
	if err != nil {
		return nil, err
	}
	var first store.Revocation
	err = h.Store.Write(c.Ctx, func(w *store.Writer) (err error) {
		for _, id := range target.ids {
			entry := store.Revocation{Credential: store.Credential{ID: id, Issuer: request.Issuer}, Reason: string(request.Reason), RevokedAt: c.Now}
			if err := revoke(c.Ctx, w, payer, entry); err != nil {
				return err
			}
		}
		first, err = w.Revocation(c.Ctx, target.ids[0], request.Issuer)
		return err
	})
	if refused := api.Refusal(target.outOfReach); err == nil && refused != nil {
		refused.Message += "; your credential is revoked under your name, but only a verifier that asks with ?issuer= learns of it"
		err = refused
	}
	return statusAnswer(c, request.ID, first), err
}

// revoke counts a revocation against the share, unless its id is reserved or was
// counted before. Past the share an endorsement can still be revoked, and that is
// then kept only as long as a superseded one's revocation.
func revoke(ctx context.Context, w *store.Writer, payer share.Share, entry store.Revocation) error {
	used, err := w.Signer(ctx, entry.Issuer)
	if err != nil {
		return err
	}
	counted, err := w.KeptForGood(ctx, entry.Credential)
	if err != nil {
		return err
	}
	if counted {
		return w.Revoke(ctx, entry)
	}
	if usedUp := payer.Revoke(used); usedUp != nil {
		endorsement, err := w.Endorsement(ctx, entry.ID, entry.Issuer)
		if stored, err := api.Exists(err); !stored {
			return cmp.Or(err, usedUp)
		}
		entry.EndsAt = endorsement.ExpiresAt
	}
	return w.Revoke(ctx, entry)
}

// A target is what has to be revoked to end a credential.
type target struct {
	// ids are the credential's own, and then any other under which it has this registry answer for it.
	ids []string
	// outOfReach is the refusal for an id or a place of the credential that is not its
	// issuer's. The ids are revoked all the same, or the credential could never be ended.
	outOfReach error
}

// targetOf refuses the wrong signer, whose revocation would succeed and leave the credential in force.
func (h *Handlers) targetOf(ctx context.Context, request wire.RevocationRequest) (target, error) {
	id := wire.IDKey(request.ID)
	t := target{ids: []string{id}}
	if request.Credential == nil {
		return t, h.checkKnownIssuer(ctx, id, request.Issuer)
	}
	heading, err := wire.Identify(request.Credential)
	switch {
	case err != nil:
		return t, api.Malformed.Errorf("%v", err)
	case wire.IDKey(heading.ID) != id:
		return t, api.Malformed.Errorf("credentialId is not the id of the credential")
	case heading.Issuer != request.Issuer:
		return t, notTheIssuer(heading.Issuer, request.ID)
	}
	others, err := h.OtherIDs(ctx, heading)
	if err != nil && api.Refusal(err) == nil {
		return t, err
	}
	t.outOfReach = err
	for _, other := range others {
		if err := api.CheckText("the id in the credential's endpoint", other, wire.MaxIDBytes); err != nil {
			t.outOfReach = err
			continue
		}
		t.ids = append(t.ids, other)
	}
	for _, id := range t.ids {
		issuer, reserved, err := h.Standing.IssuerOf(ctx, id)
		if err != nil {
			return t, err
		}
		if reserved && issuer != request.Issuer {
			t.outOfReach = notTheIssuer(issuer, id)
		}
	}
	return t, nil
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
