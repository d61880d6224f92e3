package registry

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/store"
)

// Issuers choose their own ids, and anyone can sign a credential with another's.
// So a revocation is kept under the id and the issuer together: nobody can end
// another's credential, nor shield one by laying claim to its id first.

const (
	revocationRequestType = "RevocationRequest"
	revocationListType    = "RevocationList"
)

// A revocationRequest is signed by the issuer (§7.3).
type revocationRequest struct {
	Type       string            `json:"type"`
	ID         string            `json:"credentialId"`
	Issuer     string            `json:"issuer"`
	Reason     revocation.Reason `json:"reason,omitempty"`
	Credential json.RawMessage   `json:"credential,omitempty"`
}

// revoke serves both of §5.1's meanings: ending a DID, and ending a credential.
func (r *Registry) revoke(c *call) (any, error) {
	var request struct {
		revocationRequest
		DID string `json:"did"`
	}
	switch err := c.decode(&request); {
	case err != nil:
		return nil, err
	case (request.DID == "") == (request.ID == ""):
		return nil, malformed.errorf("name either a did to deactivate or a credentialId to revoke")
	case request.DID != "":
		return r.deactivate(c)
	}
	return r.revokeCredential(c, request.revocationRequest)
}

func (r *Registry) revokeCredential(c *call, request revocationRequest) (any, error) {
	if err := cmp.Or(checkText("credentialId", request.ID, maxIDBytes), checkDID("issuer", request.Issuer)); err != nil {
		return nil, err
	}
	if request.Reason = cmp.Or(request.Reason, revocation.IssuerRevocation); !request.Reason.Known() {
		return nil, malformed.errorf("reason must be one of §2.11.2, such as %s", revocation.KeyCompromise)
	}
	if request.Type != revocationRequestType {
		return nil, malformed.errorf("type must be %s", revocationRequestType)
	}
	if _, err := proof.Verify(c.ctx, did.ResolverFunc(r.resolve), request.Issuer, c.body, proof.WithClock(r.config.Clock)); err != nil {
		return nil, err
	}
	if err := r.checkIssuer(c.ctx, request); err != nil {
		return nil, err
	}
	entry := store.Revocation{ID: idKey(request.ID), Issuer: request.Issuer, Reason: string(request.Reason), RevokedAt: c.now}
	err := r.write(c.ctx, func(w *store.Writer) (err error) {
		if err = w.Revoke(c.ctx, entry); errors.Is(err, store.ErrDuplicate) { // the first one stands
			entry, err = w.Revocation(c.ctx, entry.ID, entry.Issuer)
		}
		return err
	})
	return statusAnswer(c, request.ID, entry), err
}

// statusAnswer is that of §2.11.2. The zero entry is no revocation.
func statusAnswer(c *call, id string, entry store.Revocation) revocation.Response {
	return revocation.Response{
		CredentialID: id, Revoked: entry.ID != "", RevokedAt: entry.RevokedAt.Time, Reason: revocation.Reason(entry.Reason), CheckedAt: c.now.Time,
	}
}

// checkIssuer makes sure that a revocation ends a credential. With the wrong
// signer it would succeed, and leave the credential in force.
func (r *Registry) checkIssuer(ctx context.Context, request revocationRequest) error {
	issuer, reserved, err := r.knownIssuer(ctx, request.ID)
	if err != nil {
		return err
	}
	if request.Credential != nil && !reserved {
		var id string
		if id, issuer, err = identify(request.Credential); err != nil {
			return err
		}
		if idKey(id) != idKey(request.ID) {
			return malformed.errorf("credentialId is not the id of the credential")
		}
	}
	switch issuer {
	case request.Issuer:
		return nil
	case "":
		return notFound.errorf("the registry does not know credential %s, so the request has to include it", request.ID)
	}
	return forbidden.errorf("only its issuer, %.100s, revokes credential %s", issuer, request.ID)
}

// knownIssuer returns the issuer for whom an id was reserved, or else that of
// the endorsement with that id, or "".
func (r *Registry) knownIssuer(ctx context.Context, id string) (issuer string, reserved bool, err error) {
	reservation, err := r.store.Reservation(ctx, idKey(id))
	if reserved, err = exists(err); reserved || err != nil {
		return reservation.Issuer, reserved, err
	}
	endorsement, err := r.store.Endorsement(ctx, idKey(id))
	_, err = exists(err)
	return endorsement.Issuer, false, err
}

// identify reads the id and issuer that a credential claims. It is a JSON
// object, or a compact JWS in a JSON string.
func identify(credential []byte) (id, issuer string, err error) {
	if parts := bytes.Split(credential, []byte(".")); bytes.HasPrefix(credential, []byte(`"`)) && len(parts) == 3 {
		credential, _ = base64.RawURLEncoding.DecodeString(string(parts[1])) // what does not decode does not parse
	}
	var claims struct {
		ID     string `json:"id"`
		Issuer any    `json:"issuer"`
	}
	if err := strictjson.Unmarshal(credential, &claims); err != nil {
		return "", "", malformed.errorf("the credential: %v", err)
	}
	if object, ok := claims.Issuer.(map[string]any); ok {
		claims.Issuer = object["id"]
	}
	if issuer, _ = claims.Issuer.(string); issuer == "" || claims.ID == "" {
		return "", "", malformed.errorf("the credential has no id or no issuer")
	}
	return claims.ID, issuer, nil
}

// revocationStatus is exact given an issuer or a reserved id. Otherwise it errs on
// the safe side, and never calls an id good that anyone has revoked.
func (r *Registry) revocationStatus(c *call) (any, error) {
	id, issuer := c.path("id"), c.query.Get("issuer")
	if err := checkDID("issuer", issuer); err != nil && issuer != "" {
		return nil, err
	}
	exact := issuer != ""
	if !exact {
		var err error
		if issuer, exact, err = r.knownIssuer(c.ctx, id); err != nil {
			return nil, err
		}
	}
	entry, err := r.store.Revocation(c.ctx, idKey(id), issuer)
	isRevoked, err := exists(err)
	if err == nil && !isRevoked && !exact && issuer != "" {
		_, err = r.store.Revocation(c.ctx, idKey(id), "")
		if err == nil {
			return nil, conflict.errorf("two issuers have used this id: add ?issuer=DID")
		}
		_, err = exists(err)
	}
	return statusAnswer(c, id, entry), err
}

// status is the registry's own revocation source: its table, and any place that a credential names.
func (r *Registry) status(ctx context.Context, ref revocation.Ref) (revocation.Status, error) {
	if ref.ID != "" {
		if err := checkText("id", ref.ID, maxIDBytes); err != nil {
			return revocation.Status{}, err
		}
		entry, err := r.store.Revocation(ctx, idKey(ref.ID), ref.Issuer)
		if isRevoked, err := exists(err); err != nil {
			return revocation.Status{}, ownFault{err}
		} else if isRevoked {
			return revocation.Status{State: revocation.Revoked, RevokedAt: entry.RevokedAt.Time, Reason: revocation.Reason(entry.Reason)}, nil
		}
	}
	if ref.Location == (revocation.Location{}) {
		return revocation.Status{State: revocation.Good}, nil
	}
	return r.client.Status(ctx, ref)
}

// A Revocation is an entry of the registry's signed revocation list (§5.3).
type Revocation struct {
	// CredentialID is in lower case and without "urn:uuid:", if it is a UUID.
	CredentialID string            `json:"credentialId"`
	Issuer       string            `json:"issuer"`
	Reason       revocation.Reason `json:"reason"`
	RevokedAt    time.Time         `json:"revokedAt"`
}

// A revocationList signs its own cursor too, so that no page can stand in for another.
type revocationList struct {
	signedAnswer
	Cursor string `json:"cursor"`
	page[Revocation]
}

func (r *Registry) revocations(c *call) (any, error) {
	list, err := paged(c, func(p store.Page) ([]store.Revocation, error) { return r.store.Revocations(c.ctx, p) },
		func(e store.Revocation) (int64, Revocation) {
			return e.Seq, Revocation{e.ID, e.Issuer, revocation.Reason(e.Reason), e.RevokedAt.Time}
		})
	if err != nil {
		return nil, err
	}
	return r.sign(revocationList{signedAnswer{revocationListType, c.now.Time}, c.query.Get("cursor"), list})
}

// A signedAnswer begins each statement that the registry signs in a form of its own.
type signedAnswer struct {
	Type      string    `json:"type"`
	CheckedAt time.Time `json:"checked_at"`
}
