package registry

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/registry/internal/wire"
)

// Resolve returns the document of a did:moltrust, from the hosted service too.
// A registry speaks for no other method: join those with did.Multi.
//
// The operator's own document has only the keys that ClientConfig.OperatorKey vouches
// for, as from [Client.Operator]. A registry that lacks that key resolves nothing.
func (c *Client) Resolve(ctx context.Context, id string) (*did.Document, error) {
	if c.unmade() {
		return nil, errNotMade
	}
	resolver := c.resolver
	if cache := c.documents.Load(); cache != nil {
		resolver = cache
	}
	document, err := resolver.Resolve(ctx, id)
	// The hosted service's key is published apart from the documents that it resolves.
	if err != nil || c.config.OperatorKey == nil || c.config.Hosted {
		return document, err
	}
	return c.pinnedIfOperator(ctx, document)
}

// changed drops what the client has cached about some agents.
func (c *Client) changed(ids ...string) {
	if c.unmade() {
		return
	}
	c.scores.forget(ids...)
	c.wallets.forget()
	if cache := c.documents.Load(); cache != nil {
		for _, id := range ids {
			cache.Forget(id)
		}
	}
}

// Operator returns the DID document of the registry's operator. Its ID is what
// artifact.Config.Registry asks for.
func (c *Client) Operator(ctx context.Context) (*did.Document, error) {
	document, err := c.sharedOperator(ctx)
	return document.Clone(), err
}

// sharedOperator returns the cached document itself, which must not be changed.
func (c *Client) sharedOperator(ctx context.Context) (*did.Document, error) {
	if c.unmade() {
		return nil, errNotMade
	}
	return c.operator.get(c, "", func() (*did.Document, time.Time, error) {
		body, err := c.exchange(ctx, http.MethodGet, "/.well-known/did.json", nil)
		if err != nil {
			return nil, time.Time{}, operatorError(err)
		}
		document, err := did.ParseDocument(body)
		if err == nil && c.config.OperatorKey != nil {
			err = c.keepPinned(ctx, document)
		}
		if err != nil {
			return nil, time.Time{}, err
		}
		return document, time.Time{}, nil
	})
}

// operatorError keeps a missing operator's key from passing for an unknown agent.
func operatorError(err error) error {
	if errors.Is(err, ErrNotFound) {
		return badAnswer("the operator's key is not published: is the URL a registry's?")
	}
	return err
}

// getSigned verifies and decodes a fresh statement of the given type.
func (c *Client) getSigned(ctx context.Context, path, kind string, answer any) error {
	body, err := c.exchange(ctx, http.MethodGet, path, nil)
	if err != nil {
		return err
	}
	operator, err := c.sharedOperator(ctx)
	if err != nil {
		return err
	}
	return c.openSigned(ctx, operator, body, kind, answer)
}

func (c *Client) openSigned(ctx context.Context, operator *did.Document, body []byte, kind string, answer any) error {
	payload, err := proof.Verify(ctx, did.NewStatic(operator), operator.ID, body, proof.WithMember(wire.SignatureMember), proof.WithClock(c.config.Clock))
	if err != nil {
		return err
	}
	var head wire.SignedAnswer
	switch err := decodeAnswer(payload, &head); {
	case err != nil:
		return err
	case head.Type != kind:
		return badAnswer("it is no %s", kind)
	case c.config.Clock().Sub(head.CheckedAt).Abs() > maxCacheTTL:
		return fmt.Errorf("registry: %w: the answer is dated %s", moltrust.ErrExpired, head.CheckedAt.Format(time.RFC3339))
	}
	return decodeAnswer(payload, answer)
}

// A Registration is what an agent tells a registry about itself. The zero value will do.
type Registration struct {
	// DisplayName and Platform are public, and have at most 128 bytes each.
	DisplayName, Platform string
	// Credentials make it a sub-agent: the authorization credentials from its
	// principal's down to its own. Nil registers a root.
	Credentials []json.RawMessage
}

// Register registers the DID that derives from the signer's key, with proof of
// possession, and returns its API key for [Client.WithAPIKey]. The registry
// keeps only a hash of it. A DID that is registered already is moltrust.ErrDuplicate.
func (c *Client) Register(ctx context.Context, signer *did.Signer, r Registration) (apiKey string, err error) {
	key, _ := signer.Public().(ed25519.PublicKey)
	if derived, err := did.Derive(key); err != nil {
		return "", err
	} else if derived != signer.DID() {
		return "", fmt.Errorf("registry: %w: this key registers as %s, not %s", moltrust.ErrMalformed, derived, signer.DID())
	}
	request := wire.Registration{DisplayName: r.DisplayName, Platform: r.Platform, PublicKey: base64.RawURLEncoding.EncodeToString(key), Credentials: r.Credentials}
	if request.Possession, err = c.possess(ctx, signer); err != nil {
		return "", err
	}
	var answer wire.Registered
	err = c.post(ctx, "/identity/register", request, &answer)
	return answer.APIKey, err
}

// ReplaceAPIKey returns a new API key for the signer's DID, and ends the old one.
// It needs the old one or the admin key too, unless the DID was registered
// without proof of possession, or within the last 300 seconds. Taking over an
// unproven DID without the old one removes its wallets, bridges and graph edges.
func (c *Client) ReplaceAPIKey(ctx context.Context, signer *did.Signer) (string, error) {
	p, err := c.possess(ctx, signer)
	if err != nil {
		return "", err
	}
	var answer wire.Registered
	err = c.post(ctx, "/identity/api-key", wire.KeyReplacement{DID: signer.DID(), Possession: p}, &answer)
	c.changed(signer.DID())
	return answer.APIKey, err
}

func (c *Client) possess(ctx context.Context, signer *did.Signer) (wire.Possession, error) {
	var answer wire.ChallengeAnswer
	if err := c.get(ctx, "/identity/register-challenge", &answer); err != nil {
		return wire.Possession{}, err
	}
	signature, err := signer.Sign(nil, wire.PossessionMessage(c.config.URL, signer.DID(), answer.Challenge), nil)
	return wire.Possession{Challenge: answer.Challenge, Signature: base64.RawURLEncoding.EncodeToString(signature), Audience: c.config.URL}, err
}

// Agent returns what the registry records about an agent. It is not signed.
func (c *Client) Agent(ctx context.Context, id string) (agent Agent, err error) {
	err = c.get(ctx, at("/identity/agent/", id), &agent)
	return agent, err
}

// RotateKey replaces the current key with next, and returns the signer to use
// from now on. It needs the agent's API key. A DID has at most 256 keys in its life.
func (c *Client) RotateKey(ctx context.Context, current *did.Signer, next crypto.Signer) (*did.Signer, error) {
	key, err := edkey.Public(next)
	if err != nil {
		return nil, fmt.Errorf("registry: %w: %w", moltrust.ErrMalformed, err)
	}
	signature, err := current.SignRotation(key)
	if err != nil {
		return nil, err
	}
	defer c.changed(current.DID())
	var document did.Document
	if err := c.post(ctx, "/identity/rotate-key", wire.Rotation{DID: current.DID(), NewPublicKey: base64.RawURLEncoding.EncodeToString(key), Signature: signature}, &document); err != nil {
		return nil, err
	}
	i := slices.IndexFunc(document.Keys, func(k did.Key) bool { return k.Public.Equal(key) })
	if i < 0 || document.ID != current.DID() {
		return nil, badAnswer("the document lacks the new key")
	}
	return did.NewSigner(next, document.Keys[i].ID)
}

// Deactivate ends a DID for good. It needs the API key of the agent, its parent
// or its principal, or the admin key.
func (c *Client) Deactivate(ctx context.Context, id, reason string) error {
	defer c.changed(id)
	defer c.changed() // it may have endorsed anyone
	return c.post(ctx, "/identity/revoke", wire.Deactivation{DID: id, Reason: reason}, nil)
}

// An Agent is what a registry publishes about an agent beside its DID document.
type Agent struct {
	DID         string `json:"did"`
	DisplayName string `json:"display_name"`
	Platform    string `json:"platform"`
	// KeyProven means that the holder of the API key has shown that it holds
	// the private key too. Without that, anyone may have registered the key.
	KeyProven bool `json:"key_proven"`
	// Parent authorized a sub-agent, and Principal is the root of that chain.
	Parent    string `json:"parent,omitempty"`
	Principal string `json:"principal,omitempty"`
	// PrincipalFlagged means that the agent was registered while its principal
	// or parent had a violation that was not reversed (§12.5).
	PrincipalFlagged bool      `json:"principal_flagged"`
	RegisteredAt     time.Time `json:"registered_at"`
	// DeactivatedAt is zero while the agent is active.
	DeactivatedAt time.Time `json:"deactivated_at,omitzero"`
	Reason        string    `json:"deactivation_reason,omitempty"`
	// Stake is nil if there is none, and in lists.
	Stake *Stake `json:"stake,omitempty"`
}
