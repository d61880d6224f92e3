package identity

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// A challenge is 16 hex digits of its expiry, 32 random ones and 32 of a MAC over
// both. Anyone may ask for one, so nothing is stored until one has been answered.
const (
	challengeScope = "possession"
	expiryDigits   = 16
	sealedDigits   = expiryDigits + 32
)

// Challenge serves GET /identity/register-challenge.
func (h *Handlers) Challenge(c *api.Call) (any, error) {
	challenge := h.seal(fmt.Sprintf("%016x%s", c.Now.Add(core.NonceLife).UnixMicro(), did.GenerateNonce()))
	return wire.ChallengeAnswer{Challenge: challenge, Audience: h.Config.URL, ExpiresIn: int(core.NonceLife.Seconds())}, nil
}

func (h *Handlers) seal(text string) string {
	mac := hmac.New(sha256.New, h.ChallengeKey)
	mac.Write([]byte(challengeScope + "\n" + text))
	return text + hex.EncodeToString(mac.Sum(nil)[:16])
}

// openChallenge refuses a challenge that no replica made, or that is too old.
func (h *Handlers) openChallenge(c *api.Call, challenge string) (store.Nonce, error) {
	if len(challenge) < sealedDigits || !hmac.Equal([]byte(challenge), []byte(h.seal(challenge[:sealedDigits]))) {
		return store.Nonce{}, core.ErrSpentNonce
	}
	micros, err := strconv.ParseInt(challenge[:expiryDigits], 16, 64)
	if err != nil || c.Now.UnixMicro() >= micros {
		return store.Nonce{}, core.ErrSpentNonce
	}
	// It is remembered for longer than it lives, for replicas whose clocks are behind.
	return store.Nonce{Value: challenge, ExpiresAt: store.Time{Time: time.UnixMicro(micros).Add(core.NonceLife)}}, nil
}

// spendChallenge refuses a challenge that has been answered before.
func spendChallenge(c *api.Call, w *store.Writer, challenge store.Nonce) error {
	err := w.AddNonce(c.Ctx, challengeScope, challenge)
	if errors.Is(err, store.ErrDuplicate) {
		return core.ErrSpentNonce
	}
	return err
}
