package registry

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net/url"
	"sync"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry/internal/wire"
)

// A statusSource is made on first use, since it has to know the operator's DID.
type statusSource struct {
	sync.Mutex
	operator string
	client   *revocation.Client
}

// forget drops the client, and its cache with it.
func (s *statusSource) forget() {
	s.Lock()
	defer s.Unlock()
	s.client = nil
}

// Status asks the registry about a credential, and also any other endpoint or
// status list that the credential names. It makes the client a revocation.Source.
func (c *Client) Status(ctx context.Context, ref revocation.Ref) (revocation.Status, error) {
	operator, err := c.sharedOperator(ctx)
	if errors.Is(err, ErrUnavailable) {
		return revocation.Status{}, &moltrust.Error{Kind: moltrust.ErrUnreachable, Err: err}
	} else if err != nil {
		return revocation.Status{}, err
	}
	s := &c.revocation
	s.Lock()
	if s.client == nil || s.operator != operator.ID {
		s.operator = operator.ID
		s.client, err = revocation.NewClient(revocation.Config{
			RegistryURL: c.config.URL, Registry: operator.ID, Resolver: did.ResolverFunc(c.resolveSigner), CacheTTL: c.config.CacheTTL,
			AllowedNetworks: c.config.AllowedNetworks, HTTPClient: c.outbound, Clock: c.config.Clock,
		})
	}
	source := s.client
	s.Unlock()
	if err != nil {
		return revocation.Status{}, err
	}
	return source.Status(ctx, ref)
}

// resolveSigner finds the keys that may sign a status list.
func (c *Client) resolveSigner(ctx context.Context, id string) (*did.Document, error) {
	operator, err := c.sharedOperator(ctx)
	if err != nil || operator.ID == id {
		return operator, err
	}
	return did.Multi(c, did.KeyResolver{}).Resolve(ctx, id)
}

// Revoke revokes a credential that signer's DID issued: a signed JSON credential
// of any kind, or an envelope as a compact JWS. It needs no API key, and revoking
// twice is no error. An empty reason is revocation.IssuerRevocation.
//
// If the credential names an endpoint or a place in a status list of this registry
// that belongs to another id, that id is revoked too. If the id or the place is not
// the issuer's, an error says that only the verifiers who name the issuer, as this
// client does, see the revocation. The credential's terms are not sent.
func (c *Client) Revoke(ctx context.Context, signer *did.Signer, credential []byte, reason revocation.Reason) error {
	credential = bytes.TrimSpace(credential)
	if !bytes.HasPrefix(credential, []byte("{")) {
		credential = wire.Quoted(string(credential))
	}
	heading, err := wire.Identify(credential)
	if err != nil {
		return malformed("%v", err)
	}
	return c.revoke(ctx, signer, wire.RevocationRequest{ID: heading.ID, Reason: reason, Credential: heading.Credential()})
}

// RevokeID is [Client.Revoke] for a credential that the registry knows by its
// id: one from [Client.Reserve], or an endorsement that was submitted.
func (c *Client) RevokeID(ctx context.Context, signer *did.Signer, id string, reason revocation.Reason) error {
	return c.revoke(ctx, signer, wire.RevocationRequest{ID: id, Reason: reason})
}

func (c *Client) revoke(ctx context.Context, signer *did.Signer, request wire.RevocationRequest) error {
	if c.unmade() {
		return errNotMade
	}
	request.Type, request.Issuer = wire.RevocationRequestType, signer.DID()
	data, err := strictjson.Marshal(request)
	if err != nil {
		return fmt.Errorf("registry: %w", err)
	}
	if data, err = proof.Sign(signer, data, proof.WithClock(c.config.Clock)); err != nil {
		return err
	}
	defer c.scores.forget()
	defer c.revocation.forget()
	return c.post(ctx, "/identity/revoke", json.RawMessage(data), nil)
}

// Reserve returns an id and a place in a status list, for a credential that the
// client's agent is about to issue. Put both in it. kind is
// artifact.KindAuthorization, KindEndorsement, KindIdentity, or "aae".
//
// Reserving is optional for verifiers that use this client. For any other it
// makes the plain /revocation/{id} exact, and lets them use the status list.
func (c *Client) Reserve(ctx context.Context, kind artifact.Kind) (id string, status revocation.Location, err error) {
	var answer wire.Reservation
	if err := c.post(ctx, "/revocations/reserve", wire.ReservationRequest{Type: string(kind)}, &answer); err != nil {
		return "", status, err
	}
	return answer.ID, revocation.Location{Endpoint: answer.Endpoint, List: answer.List, Index: answer.Index}, nil
}

// Revocations yields the registry's signed revocation list (§5.3), oldest first.
func (c *Client) Revocations(ctx context.Context) iter.Seq2[Revocation, error] {
	return pages(func(cursor string) (wire.Page[wire.Revocation], error) {
		var answer wire.RevocationList
		err := c.getSigned(ctx, "/revocations?cursor="+url.QueryEscape(cursor), wire.RevocationListType, &answer)
		if err == nil && answer.Cursor != cursor {
			err = badAnswer("it is another page of the revocation list")
		}
		return answer.Page, err
	}, func(r wire.Revocation) (Revocation, error) { return Revocation(r), nil })
}

// A Revocation is an entry of the registry's signed revocation list (§5.3).
type Revocation struct {
	// CredentialID is in lower case and without "urn:uuid:", if it is a UUID.
	CredentialID string            `json:"credentialId"`
	Issuer       string            `json:"issuer"`
	Reason       revocation.Reason `json:"reason"`
	RevokedAt    time.Time         `json:"revokedAt"`
}
