package jws

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/aae/internal/statekey"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
)

const (
	challengeLife = 300 * time.Second
	skew          = 30 * time.Second
)

// A Challenge asks an agent to prove that it is an envelope's subject.
type Challenge struct {
	Nonce      string    `json:"nonce"`
	Audience   string    `json:"aud"`
	EnvelopeID string    `json:"aae_id"`
	ExpiresAt  time.Time `json:"expires_at"`
}

type response struct {
	Nonce      string    `json:"nonce"`
	Audience   string    `json:"aud"`
	EnvelopeID string    `json:"aae_id"`
	IssuedAt   time.Time `json:"iat"` // text, unlike a JWT's
}

// Challenge returns a challenge for the envelope with that id, good once and
// for 300 s. It stores nothing, so anyone may ask for one.
func (v *Verifier) Challenge(envelopeID string) (Challenge, error) {
	if v.zero() || v.config.Audience == "" {
		return Challenge{}, errors.New("jws: a challenge needs Config.Audience")
	}
	if envelopeID == "" || len(envelopeID) > maxIDBytes {
		return Challenge{}, fmt.Errorf("jws: %w: an envelope's id has 1 to %d bytes", moltrust.ErrMalformed, maxIDBytes)
	}
	return v.challenge(did.GenerateNonce(), envelopeID, v.config.Clock().Add(challengeLife).Unix()), nil
}

// challenge seals its arguments into the nonce, by which it is known again.
func (v *Verifier) challenge(random, envelopeID string, expires int64) Challenge {
	text := random + "." + strconv.FormatInt(expires, 10)
	mac := hmac.New(sha256.New, v.challengeKey())
	mac.Write([]byte(statekey.Of("challenge", text, v.config.Audience, envelopeID)))
	return Challenge{text + "." + encode(mac.Sum(nil)), v.config.Audience, envelopeID, time.Unix(expires, 0).UTC()}
}

// Respond answers a challenge with an authentication key. audience is the
// verifier that the agent means to talk to. A challenge for any other is
// refused, since whoever relayed it could then act as the agent there.
func Respond(signer *did.Signer, c Challenge, audience string, now time.Time) (string, error) {
	if c.Nonce == "" || c.EnvelopeID == "" || audience == "" || c.Audience != audience {
		return "", fmt.Errorf("jws: %w: the challenge is incomplete, or not from %q", moltrust.ErrMalformed, audience)
	}
	return sign(signer, "", response{c.Nonce, c.Audience, c.EnvelopeID, now.UTC().Truncate(time.Second)})
}

func unbound(err error) error {
	if r := (*Rejection)(nil); errors.As(err, &r) {
		if err = errors.New(r.Reason); r.Err != nil {
			err = fmt.Errorf("%s: %w", r.Reason, r.Err)
		}
	}
	return &Rejection{stepSubject, "subject_binding_failed", err}
}

func readResponse(text string) (*compact, *response, error) {
	signed, err := split(text)
	if err != nil {
		return nil, nil, err
	}
	if signed.ContentType == contentType {
		return nil, nil, errors.New("an envelope is no response")
	}
	answer := new(response)
	return signed, answer, strictjson.UnmarshalClosed(signed.payload, answer)
}

func (a *response) check(ctx context.Context, r did.Resolver, signed *compact, subject string, c Challenge, now time.Time) error {
	switch {
	case signed.signer() != subject:
		return errors.New("the response is not the subject's")
	case c.Nonce == "" || !hmac.Equal([]byte(a.Nonce), []byte(c.Nonce)) || a.Audience != c.Audience || a.EnvelopeID != c.EnvelopeID:
		return errors.New("the response answers another challenge")
	case now.After(c.ExpiresAt):
		return errors.New("the challenge has expired")
	case a.IssuedAt.Before(now.Add(-challengeLife-skew)) || a.IssuedAt.After(now.Add(skew)):
		return errors.New("iat is too far from now")
	}
	return signed.verify(ctx, r, did.Authentication)
}

// bind takes step 4.
func (t *trial) bind(ctx context.Context, p *Presentation) error {
	switch {
	case p.Presenter != "" && p.Presenter != t.leaf.Subject:
		return unbound(errors.New("the presenter is not the subject"))
	case p.Response == "" && p.Presenter == "":
		return unbound(errors.New("there is no response to a challenge"))
	case p.Response == "":
		return nil
	case t.config.Audience == "":
		return unbound(errors.New("a response needs Config.Audience"))
	}
	signed, answer, err := readResponse(p.Response)
	if err != nil {
		return unbound(err)
	}
	// A nonce that this verifier did not make fails the comparison with c.
	random, rest, _ := strings.Cut(answer.Nonce, ".")
	digits, _, _ := strings.Cut(rest, ".")
	expires, _ := strconv.ParseInt(digits, 10, 64)
	c := t.challenge(random, t.leaf.ID, expires)
	if err := answer.check(ctx, t.config.Resolver, signed, t.leaf.Subject, c, t.config.Clock()); err != nil {
		return unbound(err)
	}
	if t.unrooted != nil {
		return nil //nolint:nilerr // step 9 reports it, so there is nothing to replay
	}
	fresh, err := t.once(ctx, statekey.Of("jws challenge", c.Nonce), c.ExpiresAt.Add(statekey.Margin))
	if err == nil && !fresh {
		return unbound(errors.New("the challenge has been answered before"))
	}
	return err
}
