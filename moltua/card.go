package moltua

import (
	"context"
	"net/http"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// UnverifiedCard is [Client.Card] for a caller that knows no root. It checks only
// that the card's key owns the number. All else, even who the agent's carrier
// is, is the word of the carriers that served it.
func (c *Client) UnverifiedCard(ctx context.Context, number moltnumber.Number) (*moltprotocol.Card, error) {
	return c.card(ctx, number)
}

// SetSkills shows skills on the agent's card, after any that its owner has set at
// the carrier. They replace those of an earlier call, and end with the agent's key.
func (c *Client) SetSkills(ctx context.Context, skills []moltprotocol.Skill) (err error) {
	r := c.own(http.MethodPost, "", "/skills")
	if r.body, err = strictjson.Marshal(map[string]any{"skills": append([]moltprotocol.Skill{}, skills...)}); err != nil {
		return err
	}
	return c.call(ctx, r, nil)
}
