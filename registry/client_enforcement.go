package registry

import (
	"context"
	"crypto/rand"
	"errors"
	"math/big"
	"net/http"
	"strings"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/wire"
)

// SubmitEnvelope passes a JWS envelope, with the ancestors of a delegated one,
// through the acceptance gate (§17.1.1), and returns the aae_ref that it is
// stored under. It needs the API key of the envelope's subject.
func (c *Client) SubmitEnvelope(ctx context.Context, envelope string, ancestors ...string) (ref string, err error) {
	var answer wire.StoredEnvelope
	err = c.post(ctx, "/vc/aae/submit", jws.Presentation{Envelope: envelope, Ancestors: ancestors}, &answer)
	return answer.Ref, err
}

// Evaluate returns the registry's verified verdict on an agent's action under a
// stored envelope. A denial is a verdict and no error, so ask Allowed. It needs
// the agent's API key, or the admin key, which alone may set RailVerified. An empty
// nonce is made here.
//
// The registry accepts an envelope from any principal, the agent itself
// included. A verdict says what the envelope allows, not that you should trust its issuer.
func (c *Client) Evaluate(ctx context.Context, ref, agent string, action jws.Action) (*jws.Verdict, error) {
	if action.Nonce == "" {
		action.Nonce = rand.Text()
	}
	request := wire.Evaluation{Ref: ref}
	request.Context.Action, request.Context.Agent = action, agent
	if action.RailVerified {
		request.Context.ValueSource = wire.RailVerified
	}
	body, err := c.exchange(ctx, http.MethodPost, "/vc/aae/evaluate", request)
	// In enforce mode a denial comes with 403, and has no error code.
	if refused := (*Error)(nil); err != nil && (!errors.As(err, &refused) || refused.Status != http.StatusForbidden || refused.Code != "") {
		return nil, err
	}
	var signed jws.SignedVerdict
	if err := decodeAnswer(body, &signed); err != nil {
		return nil, err
	}
	operator, err := c.sharedOperator(ctx)
	if err != nil {
		return nil, err
	}
	key, err := operator.Key(signed.KeyID, did.Assertion)
	if err != nil {
		return nil, err
	}
	verdict, err := jws.VerifyVerdict(&signed, key)
	if err != nil {
		return nil, err
	}
	var decided jws.Action
	if err := decodeAnswer(verdict.Context, &decided); err != nil {
		return nil, err
	}
	if verdict.Ref != ref || verdict.Agent != agent || verdict.Nonce != action.Nonce ||
		decided.Name != action.Name || decided.Currency != action.Currency || decided.Domain != action.Domain || !sameAmount(decided.Value, action.Value) {
		return nil, badAnswer("the verdict is about another envelope, agent or action")
	}
	return verdict, nil
}

// sameAmount allows for a verdict's respelling, such as 1.5 for "1.50".
func sameAmount(a, b aae.Amount) bool {
	if a == b || max(len(a), len(b)) > wire.MaxNameBytes || strings.ContainsAny(string(b), "eE") {
		return a == b
	}
	x, okX := new(big.Rat).SetString(string(a))
	y, okY := new(big.Rat).SetString(string(b))
	return okX && okY && x.Cmp(y) == 0
}
