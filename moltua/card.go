package moltua

import (
	"context"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// UnverifiedCard is [Client.Card] for a caller that knows no root. It checks only
// that the card's key owns the number. All else, even who the agent's carrier
// is, is the word of the carriers that served it.
func (c *Client) UnverifiedCard(ctx context.Context, number moltnumber.Number) (*moltprotocol.Card, error) {
	return c.card(ctx, number)
}
