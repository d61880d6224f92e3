package dispatch

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
	"maps"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/content"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	tokenBytes = 32
	grantLasts = 24 * time.Hour
)

// grantDirect returns the metadata of an answer to a turn that proposed a direct
// connection. This is the only place where an endpoint leaves the carrier.
func (d *Dispatcher) grantDirect(ctx context.Context, t *task.Task, a *agent.Agent, answer *content.Answer) (json.RawMessage, error) {
	metadata := moltprotocol.Metadata{moltprotocol.MetaAcceptDirect: false}
	maps.Copy(metadata, answer.Metadata)
	token := acceptedToken(t, a, answer)
	if token == "" {
		return strictjson.Marshal(metadata)
	}
	err := d.Store.PutGrant(ctx, store.Grant{
		Token: ids.Key(a.ID, token), Callee: a.Number.String(), Caller: t.Caller.String(), CallerKey: t.CallerKey,
		Until: d.Clock().Add(grantLasts),
	})
	if err == nil {
		maps.Copy(metadata, moltprotocol.Metadata{
			moltprotocol.MetaAcceptDirect: true,
			moltprotocol.MetaUpgradeToken: token,
			content.MetaDirectEndpoint:    a.Webhook,
			content.MetaDirectNumber:      a.Number,
			content.MetaDirectKey:         a.Key,
		})
	} else if !errors.Is(err, store.ErrConflict) {
		return nil, err
	}
	return strictjson.Marshal(metadata)
}

// acceptedToken returns "" unless both parties and both policies agree.
func acceptedToken(t *task.Task, a *agent.Agent, answer *content.Answer) string {
	if t.Attestation != moltprotocol.AttestationA || t.CallerKey == nil || a.Webhook == "" {
		return ""
	}
	automatic := a.DirectPolicy == moltprotocol.DirectOnAccept && (answer.AcceptDirect == nil || answer.AcceptDirect == true)
	consents := a.DirectPolicy == moltprotocol.DirectOnConsent && answer.AcceptDirect == true
	if automatic && answer.Token == "" {
		var token [tokenBytes]byte
		_, _ = rand.Read(token[:]) // never fails
		return base64.RawURLEncoding.EncodeToString(token[:])
	}
	token, err := base64.RawURLEncoding.Strict().DecodeString(answer.Token)
	if (automatic || consents) && err == nil && len(token) == tokenBytes {
		return answer.Token
	}
	return ""
}
