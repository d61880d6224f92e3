package registry

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"time"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/wire"
)

// hostedKey returns the key that signs the hosted service's scores. It is in no
// DID document, so it is cached in one of its own.
func (c *Client) hostedKey(ctx context.Context) (ed25519.PublicKey, error) {
	if c.config.OperatorKey != nil {
		return c.config.OperatorKey, nil
	}
	holder, err := c.operator.get(c, "hosted", func() (*did.Document, time.Time, error) {
		var jwk struct {
			Type  string `json:"kty"`
			Curve string `json:"crv"`
			X     string `json:"x"`
		}
		if err := c.get(ctx, "/.well-known/registry-key.json", &jwk); err != nil {
			return nil, time.Time{}, operatorError(err)
		}
		key, err := base64.RawURLEncoding.Strict().DecodeString(jwk.X)
		if err != nil || jwk.Type != "OKP" || jwk.Curve != "Ed25519" || edkey.Check(key) != nil {
			return nil, time.Time{}, badAnswer("registry-key.json is not an Ed25519 key")
		}
		return &did.Document{Keys: []did.Key{{Public: key}}}, time.Time{}, nil
	})
	if err != nil {
		return nil, err
	}
	return holder.Keys[0].Public, nil
}

// A hostedTime keeps its text, which is signed as it was sent.
type hostedTime string

func (t hostedTime) parse() (time.Time, error) {
	parsed, err := time.Parse(time.RFC3339, string(t))
	if err != nil { // some of the service's times have no zone, and are UTC
		parsed, err = time.Parse(time.RFC3339, string(t)+"Z")
	}
	if err != nil {
		return parsed, badAnswer("%.40q is not a time", t)
	}
	return parsed.UTC(), nil
}

// verifyHostedScore checks the hosted service's signature, which covers five
// members. Nothing else of its answer is passed on.
func (c *Client) verifyHostedScore(ctx context.Context, id string, body []byte) (score.Response, error) {
	var answer struct {
		DID        string     `json:"did"`
		Score      *float64   `json:"trust_score"`
		Withheld   bool       `json:"withheld"`
		ComputedAt hostedTime `json:"computed_at"`
		ValidUntil hostedTime `json:"valid_until"`
		Context    struct {
			Policy json.RawMessage `json:"policy_version"`
		} `json:"evaluation_context"`
		Signature string `json:"registry_signature"`
	}
	if err := decodeAnswer(body, &answer); err != nil {
		return score.Response{}, err
	}
	key, err := c.hostedKey(ctx)
	if err != nil {
		return score.Response{}, err
	}
	signed, err := json.Marshal(map[string]any{
		"did": answer.DID, "trust_score": answer.Score, "computed_at": answer.ComputedAt, "valid_until": answer.ValidUntil,
		"policy_version": answer.Context.Policy,
	})
	if err == nil {
		signed, err = moltrust.Canonicalize(signed)
	}
	if err != nil {
		return score.Response{}, badAnswer("%w", err)
	}
	if signature, err := base64.RawURLEncoding.Strict().DecodeString(answer.Signature); err != nil || !ed25519.Verify(key, signed, signature) {
		return score.Response{}, fmt.Errorf("registry: %w: the score of %s is not signed by the registry's key", moltrust.ErrBadSignature, id)
	}

	r := score.Response{Result: score.Result{DID: id, Withheld: answer.Score == nil || answer.Withheld, Method: "hosted"}}
	if !r.Result.Withheld {
		r.Result.Score = *answer.Score
	}
	if r.ComputedAt, err = answer.ComputedAt.parse(); err != nil {
		return score.Response{}, err
	}
	if r.CacheValidUntil, err = answer.ValidUntil.parse(); err != nil {
		return score.Response{}, err
	}
	if limit := r.ComputedAt.Add(score.MaxResponseAge); r.CacheValidUntil.After(limit) {
		r.CacheValidUntil = limit
	}
	switch now := c.config.Clock(); {
	case answer.DID != id || r.Result.Score < 0 || r.Result.Score > 100:
		return score.Response{}, badAnswer("it is no score from 0 to 100 of %s", id)
	case !now.Before(r.CacheValidUntil):
		return score.Response{}, fmt.Errorf("registry: %w: the score was valid until %s", moltrust.ErrExpired, r.CacheValidUntil.Format(time.RFC3339))
	case r.ComputedAt.After(now.Add(wire.ClockSkew)):
		return score.Response{}, fmt.Errorf("registry: %w: the score is dated %s", moltrust.ErrNotYetValid, r.ComputedAt.Format(time.RFC3339))
	}
	return r, nil
}
