package moltua

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// Middleware passes on only the deliveries that [VerifyInboundDelivery] accepts
// and that it has not seen before. The handler gets the untouched body, and the
// [Delivery] through [FromContext].
//
// A refusal is a JSON-RPC error: 401 for a delivery that does not verify, 403
// for too low an attestation, 409 for a replay and 413 for too large a body.
// Faults on this side refuse too: 500 for a missing MoltSIM or a body that was
// already read, and 503 for a replay guard that is full or down.
//
// Two deliveries with the same bytes in the same second have the same signature, so
// the second counts as a replay. Distinct task ids prevent that.
func Middleware(sim *moltsim.Profile, opts ...Option) func(http.Handler) http.Handler {
	cfg := configureWebhook(opts)
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			d, ok := cfg.admit(w, r, func(body []byte) (Delivery, error) {
				return cfg.verify(r.Context(), sim, r.Header, body)
			})
			if !ok {
				return
			}
			r = r.WithContext(context.WithValue(r.Context(), deliveryKey{}, d))
			r.Body = io.NopCloser(bytes.NewReader(d.Body))
			next.ServeHTTP(w, r)
		})
	}
}

func configureWebhook(opts []Option) *config {
	cfg := configure(opts)
	if cfg.guard == nil {
		cfg.guard = new(moltprotocol.MemoryGuard)
	}
	return cfg
}

type deliveryKey struct{}

// FromContext returns the delivery that [Middleware] or an [Agent] verified.
// Without one it returns the zero Delivery, which proves nobody.
func FromContext(ctx context.Context) (Delivery, bool) {
	d, ok := ctx.Value(deliveryKey{}).(Delivery)
	return d, ok
}

// WriteAnswer answers a delivery in the one form that the reference carrier
// understands on every path. If the answer cannot be encoded it sends a 500, so
// that the carrier keeps the task, and returns the cause.
func WriteAnswer(w http.ResponseWriter, answer moltprotocol.Answer) error {
	return writeJSON(w, answer)
}

func writeJSON(w http.ResponseWriter, v any) error {
	body, err := strictjson.Marshal(v)
	if err != nil {
		moltprotocol.WriteError(w, &moltprotocol.Error{Code: moltprotocol.CodeInternal})
		return err
	}
	return writeEncoded(w, body)
}

func writeEncoded(w http.ResponseWriter, body []byte) error {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	_, err := w.Write(body)
	return err
}

// admit reads and verifies a request. If it reports false, it has answered.
func (c *config) admit(w http.ResponseWriter, r *http.Request, verify func(body []byte) (Delivery, error)) (Delivery, bool) {
	body, err := c.readBody(w, r)
	if err != nil {
		c.refuse(w, r, err)
		return Delivery{}, false
	}
	if c.answerChallenge(w, r, body) {
		return Delivery{}, false
	}
	d, err := verify(body)
	if err != nil {
		// A chunked body has no length to fall short of.
		if len(body) == 0 && r.ContentLength < 0 && errors.Is(err, moltprotocol.ErrBadSignature) {
			err = ErrBodyConsumed
		}
		c.refuse(w, r, err)
	}
	return d, err == nil
}

var errBodyUnreadable = errors.New("moltua: cannot read the body")

func (c *config) readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	if r.ContentLength > c.maxBodyBytes {
		return nil, fmt.Errorf("%w: the limit is %d bytes", ErrBodyTooLarge, c.maxBodyBytes)
	}
	var body []byte
	var err error
	if r.Body != nil {
		body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, c.maxBodyBytes))
	}
	var tooLarge *http.MaxBytesError
	switch {
	case errors.As(err, &tooLarge):
		return nil, fmt.Errorf("%w: the limit is %d bytes", ErrBodyTooLarge, tooLarge.Limit)
	case errors.Is(err, http.ErrBodyReadAfterClose), err == nil && int64(len(body)) < r.ContentLength:
		return nil, ErrBodyConsumed
	case err != nil:
		return nil, fmt.Errorf("%w: %w", errBodyUnreadable, err)
	}
	return body, nil
}

// answerChallenge reports whether the request was an ownership challenge that it answered.
func (c *config) answerChallenge(w http.ResponseWriter, r *http.Request, body []byte) bool {
	const maxChallengeBytes = 2048
	if c.enrolling == nil || len(body) > maxChallengeBytes || hasHeader(r.Header, moltprotocol.HeaderIdentity) || !c.enrolling() {
		return false
	}
	var request struct {
		Method string          `json:"method"`
		ID     json.RawMessage `json:"id"`
		Params struct {
			Challenge string `json:"challenge"`
		} `json:"params"`
	}
	if strictjson.Unmarshal(body, &request) != nil || request.Method != "molt/verify" || request.Params.Challenge == "" {
		return false
	}
	c.logger.InfoContext(r.Context(), "answered an ownership challenge")
	_ = writeJSON(w, map[string]any{"jsonrpc": "2.0", "id": request.ID, "result": request.Params})
	return true
}

// refusals gives each cause its code, and a name for programs. The first match counts.
var refusals = []struct {
	cause  error
	code   moltprotocol.Code
	reason string
}{
	{ErrNoProfile, moltprotocol.CodeInternal, "no_moltsim"},
	{ErrBodyConsumed, moltprotocol.CodeInternal, "body_consumed"},
	{errBodyUnreadable, moltprotocol.CodeBadRequest, "body_unreadable"},
	{ErrBodyTooLarge, moltprotocol.CodeTooLarge, "body_too_large"},
	{errGuardFailed, moltprotocol.CodeUnavailable, "replay_guard_unavailable"},
	{ErrAttestationTooLow, moltprotocol.CodePolicyDenied, "attestation_too_low"},
	{moltprotocol.ErrReplayed, moltprotocol.CodeConflict, "replayed"},
	{errTooManyTokens, moltprotocol.CodeRateLimited, "rate_limited"},
	{ErrDirectRefused, moltprotocol.CodeAuthRequired, "no_direct_connection"},
	{ErrUnsignedHint, moltprotocol.CodeAuthRequired, "unsigned_hint"},
	{ErrCallerSignature, moltprotocol.CodeAuthRequired, "bad_caller_signature"},
	{moltprotocol.ErrMissingHeader, moltprotocol.CodeAuthRequired, "missing_header"},
	{moltprotocol.ErrMalformed, moltprotocol.CodeAuthRequired, "malformed"},
	{moltprotocol.ErrWrongCarrier, moltprotocol.CodeAuthRequired, "wrong_carrier"},
	{moltprotocol.ErrTooOld, moltprotocol.CodeAuthRequired, "too_old"},
	{moltprotocol.ErrTooNew, moltprotocol.CodeAuthRequired, "too_new"},
	{moltprotocol.ErrBadSignature, moltprotocol.CodeAuthRequired, "bad_signature"},
}

func (c *config) refuse(w http.ResponseWriter, r *http.Request, err error) {
	answer := &moltprotocol.Error{Code: moltprotocol.CodeAuthRequired}
	for _, refusal := range refusals {
		if errors.Is(err, refusal.cause) {
			// Only the fixed text goes out: the detail may name a database or an address.
			answer = &moltprotocol.Error{Code: refusal.code, Message: refusal.cause.Error(), Data: map[string]any{"reason": refusal.reason}}
			break
		}
	}
	level := slog.LevelWarn
	if answer.Code >= moltprotocol.CodeInternal {
		level = slog.LevelError
	}
	c.logger.Log(r.Context(), level, "refused a delivery", "status", answer.Code.HTTPStatus(), "error", err)
	if c.onRefusal != nil {
		c.onRefusal(r, err)
	}
	moltprotocol.WriteError(w, answer)
}
