package core

import (
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/store"
)

// NonceLife is how long a challenge can be answered (§2.12).
const NonceLife = 300 * time.Second

// ErrSpentNonce refuses a challenge that cannot be answered.
var ErrSpentNonce = api.Expired.Errorf("the challenge is unknown, used or more than 300 seconds old")

// NewNonce makes a challenge.
func NewNonce(c *api.Call) store.Nonce {
	return store.Nonce{Value: did.GenerateNonce(), ExpiresAt: store.Time{Time: c.Now.Add(NonceLife)}}
}

// SpendNonce uses up a stored challenge.
func SpendNonce(c *api.Call, w *store.Writer, scope, nonce string) error {
	live, err := api.Exists(w.UseNonce(c.Ctx, scope, nonce, c.Now))
	if err == nil && !live {
		return ErrSpentNonce
	}
	return err
}
