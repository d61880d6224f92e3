package carrier

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"maps"
	"time"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	tokenBytes = 32
	grantLasts = 24 * time.Hour
)

// grantDirect adds to an answer the outcome of the turn's proposal, if it made
// one. This is the only place where an endpoint leaves the carrier.
func (c *Carrier) grantDirect(ctx context.Context, t *store.Task, turn *store.Message, a *agent, ans *answer) error {
	if !turn.Direct {
		return nil
	}
	metadata := moltprotocol.Metadata{moltprotocol.MetaAcceptDirect: false}
	maps.Copy(metadata, ans.metadata)
	if token := acceptedToken(t, a, ans); token != "" {
		key, err := a.key()
		if err != nil {
			return err
		}
		err = c.store.PutGrant(ctx, store.Grant{
			Token: store.Key(a.ID, token), Callee: a.Number, Caller: t.Caller.String(), CallerKey: t.CallerKey,
			Until: c.now() + grantLasts.Milliseconds(),
		})
		if err == nil {
			maps.Copy(metadata, moltprotocol.Metadata{
				moltprotocol.MetaAcceptDirect: true, moltprotocol.MetaUpgradeToken: token,
				metaDirectEndpoint: a.Webhook, metaDirectNumber: a.number, metaDirectKey: key,
			})
		} else if !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
	var err error
	ans.message.Metadata, err = strictjson.Marshal(metadata)
	return err
}

// acceptedToken returns "" unless both parties and both policies agree.
func acceptedToken(t *store.Task, a *agent, ans *answer) string {
	if t.Attestation != moltprotocol.AttestationA || t.CallerKey == nil || a.Webhook == "" {
		return ""
	}
	automatic := a.DirectPolicy == moltprotocol.DirectOnAccept && (ans.accept == nil || ans.accept == true)
	if automatic && ans.token == "" {
		var token [tokenBytes]byte
		_, _ = rand.Read(token[:]) // never fails
		return base64.RawURLEncoding.EncodeToString(token[:])
	}
	token, err := base64.RawURLEncoding.Strict().DecodeString(ans.token)
	if consents := a.DirectPolicy == moltprotocol.DirectOnConsent && ans.accept == true; (automatic || consents) && err == nil && len(token) == tokenBytes {
		return ans.token
	}
	return ""
}

func (c *Carrier) serveDirectVerify(x *exchange) error {
	var in struct {
		Token  string            `json:"upgradeToken"`
		Caller moltnumber.Number `json:"caller"`
	}
	if err := strictjson.Unmarshal(x.body, &in); err != nil || in.Token == "" || in.Caller.IsZero() {
		return badRequest(`Invalid request body: want {"upgradeToken": "...", "caller": "NUMBER"}`)
	}
	// What has changed since the grant counts too.
	retired, err := c.store.Retired(x.ctx, in.Caller.String())
	if err != nil {
		return err
	}
	invalid := refuse(moltprotocol.CodePolicyDenied, "The token is unknown, spent, expired or for another caller")
	if retired || x.dialed.DirectPolicy == moltprotocol.DirectCarrierOnly ||
		matchesAny(x.dialed.BlockedCallers, in.Caller) || matchesAny(c.cfg.BlockedCallers, in.Caller) {
		return invalid
	}
	raw, err := c.store.TakeGrant(x.ctx, c.now(), store.Key(x.dialed.ID, in.Token), x.dialed.Number, in.Caller.String())
	if errors.Is(err, store.ErrNotFound) {
		return invalid
	} else if err != nil {
		return err
	}
	key, err := moltprotocol.NewPublicKey(raw)
	if err != nil {
		return err
	}
	return x.answer(map[string]any{"valid": true, "callerNumber": in.Caller, "callerPublicKey": key})
}
