package moltua

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// ErrDirectRefused means that a direct connection was not granted, or no longer is.
var ErrDirectRefused = errors.New("moltua: no direct connection")

// A Direct is a connection to an agent's webhook that bypasses the carrier.
// Requests are signed, but answers rest on the endpoint's TLS alone, and
// nothing is queued. It is safe for concurrent use.
type Direct struct {
	client   *Client
	peer     moltnumber.Number
	endpoint string
	token    string
	redeemed atomic.Bool
}

// Connect sends a task through the carrier with a proposal to talk directly.
// The Result is that task's, even if the error is [ErrDirectRefused] or
// [ErrNotSupported]: the task was sent all the same.
func (c *Client) Connect(ctx context.Context, to moltnumber.Number, task moltprotocol.Task) (*Direct, Result, error) {
	task.Metadata = with(task.Metadata, moltprotocol.MetaProposeDirect, true)
	result, err := c.Send(ctx, to, task)
	if err != nil {
		return nil, result, err
	}
	grant := result.Metadata
	switch accepted, answered := grant[moltprotocol.MetaAcceptDirect]; {
	case result.Queued != nil:
		return nil, result, fmt.Errorf("%w: the task was queued", ErrDirectRefused)
	case !answered:
		return nil, result, fmt.Errorf("%w: direct connections", ErrNotSupported)
	case accepted != true:
		return nil, result, fmt.Errorf("%w: the agent or its carrier declined", ErrDirectRefused)
	}
	d := &Direct{client: c, peer: to, endpoint: grant.Text("molt.direct_endpoint"), token: grant.Text(moltprotocol.MetaUpgradeToken)}
	if grant.Text("molt.direct_number") != to.String() {
		return nil, result, fmt.Errorf("%w: the task was forwarded to %.40q", ErrDirectRefused, grant.Text("molt.direct_number"))
	}
	if d.endpoint == "" || d.token == "" {
		return nil, result, badResponse(errors.New("a direct connection lacks its endpoint or token"))
	}
	return d, result, nil
}

// Send sends a task to the peer and returns its answer. [ErrDirectRefused] means
// that the peer has forgotten or withdrawn the connection: call [Client.Connect] again.
func (d *Direct) Send(ctx context.Context, task moltprotocol.Task) (moltprotocol.Answer, error) {
	task = d.client.prepare(task)
	if !d.redeemed.Load() {
		task.Metadata[moltprotocol.MetaUpgradeToken] = d.token
	}
	body, err := task.Wrap("tasks/send")
	if err != nil {
		return moltprotocol.Answer{}, err
	}
	r := request{method: http.MethodPost, url: d.endpoint, body: body, target: d.peer, foreign: true, repeatable: never}
	if body, err = d.client.fetch(ctx, r, maxMessageBytes); err != nil {
		if errors.Is(err, moltprotocol.CodeAuthRequired) || errors.Is(err, moltprotocol.CodePolicyDenied) {
			err = fmt.Errorf("%w: %w", ErrDirectRefused, err)
		}
		return moltprotocol.Answer{}, err
	}
	d.redeemed.Store(true)
	return moltprotocol.ParseAnswer(body), nil
}
