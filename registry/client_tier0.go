package registry

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/wire"
)

// SubmitIdentity stores a Tier 0 credential (§2.9) of one of the registry's KYC providers,
// where anyone can then read it. It needs the API key of its subject or of its issuer.
func (c *Client) SubmitIdentity(ctx context.Context, credential []byte) error {
	return c.post(ctx, "/identity/tier0", json.RawMessage(credential), nil)
}

// Identity returns a stored Tier 0 credential of the DID id that verifier accepts now. The
// verifier decides which providers count, and checks expiry and revocation. If it accepts
// none, the error is its refusal of the newest, or matches [ErrNotFound] if none is stored.
func (c *Client) Identity(ctx context.Context, id string, verifier *artifact.Verifier) (artifact.Verified[artifact.Identity], error) {
	var none artifact.Verified[artifact.Identity]
	if err := did.Check(id); err != nil {
		return none, err
	}
	refusal := fmt.Errorf("registry: a Tier 0 credential of %s: %w", id, ErrNotFound)
	for item, err := range list(ctx, c, at("/identity/tier0/", id), func(item wire.Received) (wire.Received, error) { return item, nil }) {
		if err != nil {
			return none, err
		}
		verified, err := verifier.VerifyIdentity(ctx, item.Record)
		switch {
		case err != nil:
			refusal = err
		case verified.Claims().Subject != id:
			return none, badAnswer("the list holds %.64q, which is about others", item.ID)
		default:
			return verified, nil
		}
	}
	return none, refusal
}
