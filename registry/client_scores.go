package registry

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/wire"
)

// Score returns an agent's verified score. It is nil if the score is withheld,
// or the agent is unknown or deactivated. The method fits aae.Config.Score.
func (c *Client) Score(ctx context.Context, id string) (*float64, error) {
	response, err := c.ScoreResponse(ctx, id)
	if errors.Is(err, ErrNotFound) || errors.Is(err, moltrust.ErrRevoked) {
		return nil, nil
	}
	if err != nil || response.Result.Withheld {
		return nil, err
	}
	return &response.Result.Score, nil
}

// ScoreResponse returns the registry's whole signed statement (§5.2), verified
// and fresh. From the hosted service it holds only the score and its dates, and
// its method is "hosted".
func (c *Client) ScoreResponse(ctx context.Context, id string) (score.Response, error) {
	refused := score.Response{Result: score.Result{Withheld: true}}
	if c.unmade() {
		return refused, errNotMade
	}
	if err := did.Check(id); err != nil {
		return refused, err
	}
	response, err := c.scores.get(c, id, func() (response score.Response, until time.Time, err error) {
		body, err := c.exchange(ctx, http.MethodGet, at("/skill/trust-score/", id), nil)
		if err == nil {
			response, err = c.verifyScore(ctx, id, body)
		}
		return response, response.CacheValidUntil, err
	})
	if err != nil {
		return refused, err
	}
	if method := response.Result.Method; c.scoreMethod != nil && method != *c.scoreMethod {
		return refused, badAnswer("the score is by the method %.100q, and %q is demanded", method, *c.scoreMethod)
	}
	return response, nil
}

// WithScoreMethod returns a client that takes only scores computed by method, such as
// [score.MethodBounded]. Any other score is an error and no outage, so a gate that is
// given this client refuses it even if it fails open.
func (c *Client) WithScoreMethod(method string) *Client {
	if c.unmade() {
		return c
	}
	demanding := *c
	demanding.scoreMethod = &method
	return &demanding
}

func (c *Client) verifyScore(ctx context.Context, id string, body []byte) (score.Response, error) {
	if c.config.Hosted {
		return c.verifyHostedScore(ctx, id, body)
	}
	operator, err := c.sharedOperator(ctx)
	if err != nil {
		return score.Response{}, err
	}
	return score.VerifyResponse(ctx, did.NewStatic(operator), operator.ID, id, body, c.config.Clock())
}

// SetBootstrapWeight gives an agent a head start of 0 to 100 points, which fades
// over the 90 days from its registration (§4.4). It needs the admin key.
func (c *Client) SetBootstrapWeight(ctx context.Context, id string, weight float64) error {
	defer c.changed(id)
	return c.post(ctx, "/swarm/seed", wire.Seed{DID: id, Weight: &weight}, nil)
}
