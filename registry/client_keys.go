package registry

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/wire"
)

// keepPinned drops the keys that ClientConfig.OperatorKey does not vouch for. It vouches
// for those that rotations lead to, and for any that one of these has just said is in force.
func (c *Client) keepPinned(ctx context.Context, document *did.Document) error {
	trusted := map[string]ed25519.PublicKey{}
	for _, key := range document.Keys {
		if key.Public.Equal(c.config.OperatorKey) || follows(key, trusted) {
			trusted[key.ID] = key.Public
		}
	}
	if len(trusted) == 0 {
		return fmt.Errorf("registry: %w: the operator's document lacks ClientConfig.OperatorKey", moltrust.ErrBadSignature)
	}
	distrusted := func(k did.Key) bool { return !k.Public.Equal(trusted[k.ID]) }

	signers := document.Clone()
	signers.Keys = slices.DeleteFunc(signers.Keys, distrusted)
	var statement wire.KeyStatement
	if c.openSigned(ctx, signers, document.Extra[wire.KeyStatementMember], wire.KeyStatementType, &statement) == nil {
		for id, public := range statement.Keys {
			trusted[id] = public
		}
	}
	document.Keys = slices.DeleteFunc(document.Keys, distrusted)
	return nil
}

// pinnedIfOperator applies ClientConfig.OperatorKey to a resolved document, if it is the operator's.
func (c *Client) pinnedIfOperator(ctx context.Context, document *did.Document) (*did.Document, error) {
	operator, err := c.sharedOperator(ctx)
	if err != nil {
		return nil, &moltrust.Error{Kind: moltrust.ErrUnresolvable, Member: document.ID, Err: err}
	}
	if document.ID == operator.ID {
		return operator, nil
	}
	// A server could give its operator another name, to free the real one from the pin.
	if derived, _ := did.Derive(c.config.OperatorKey); document.ID != derived {
		return document, nil
	}
	document = document.Clone()
	if err := c.keepPinned(ctx, document); err != nil {
		return nil, &moltrust.Error{Kind: moltrust.ErrUnresolvable, Member: document.ID, Err: err}
	}
	return document, nil
}

// follows reports whether a trusted key has signed the rotation to key.
func follows(key did.Key, trusted map[string]ed25519.PublicKey) bool {
	var rotation wire.KeyRotation
	if decodeAnswer(key.Extra[wire.RotationMember], &rotation) != nil {
		return false
	}
	earlier, err := did.NewDocument(rotation.From, trusted[rotation.From])
	return err == nil && earlier.VerifyRotation(key.Public, rotation.Signature) == nil
}

// A keyWatch is a transport that notices when a registry's answers show other keys than before.
type keyWatch struct {
	next    http.RoundTripper
	changed func()
	version atomic.Pointer[string]
}

func (w *keyWatch) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := w.next.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	version := response.Header.Get(wire.OperatorKeysHeader)
	if last := w.version.Load(); version != "" && (last == nil || *last != version) {
		// The caches go first, so that no other answer under the new keys meets them.
		w.changed()
		w.version.Store(&version)
	}
	return response, nil
}

// forgetOperator drops the operator's keys, and what was verified with them.
func (c *connection) forgetOperator() {
	c.operator.forget()
	c.emptyDocuments() // the operator's is among them, under a DID that may not be known yet
	c.scores.forget()
	c.wallets.forget()
	c.revocation.forget()
}
