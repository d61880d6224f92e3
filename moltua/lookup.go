package moltua

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	maxDocumentBytes = 1 << 20
	cardRoute        = "/agent.json"
)

// Card fetches an agent's card and verifies its chain against trust. The
// [certchain.Verified] is all that this proves; the card's other members are the
// word of the carriers that served it.
func (c *Client) Card(ctx context.Context, number moltnumber.Number, trust certchain.Trust) (*moltprotocol.Card, certchain.Verified, error) {
	card, err := c.fetchCard(ctx, c.reach(http.MethodGet, number, cardRoute))
	if err != nil {
		return nil, certchain.Verified{}, err
	}
	agent, err := c.verifyCard(ctx, card, trust)
	if err != nil {
		return nil, certchain.Verified{}, err
	}
	return card, agent, nil
}

// card returns the card that the agent's own carrier gives, unverified.
func (c *Client) card(ctx context.Context, number moltnumber.Number) (*moltprotocol.Card, error) {
	return c.fetchCard(ctx, c.dial(http.MethodGet, number, cardRoute))
}

func (c *Client) fetchCard(ctx context.Context, r request) (*moltprotocol.Card, error) {
	body, err := c.fetch(ctx, r, maxDocumentBytes)
	if err != nil {
		return nil, err
	}
	card, err := moltprotocol.ParseCard(body)
	if err == nil && card.Molt.Number != r.target {
		return nil, badResponse(fmt.Errorf("asked for the card of %s, got that of %s", r.target, card.Molt.Number))
	}
	return card, badResponse(err)
}

func (c *Client) verifyCard(ctx context.Context, card *moltprotocol.Card, trust certchain.Trust) (certchain.Verified, error) {
	chain, err := certchain.ChainFromCard(card, certchain.CarrierCertificate{})
	if err != nil {
		return certchain.Verified{}, err
	}
	// The MoltSIM's copy saves a request, until the carrier changes its key or its root, or renews it.
	var ownErr error
	if own := c.sim.CarrierCertificate; own != nil && own.Carrier == chain.Registration.Carrier {
		chain.Carrier = *own
		var agent certchain.Verified
		agent, ownErr = trust.Verify(chain, c.cfg.clock())
		if ownErr == nil {
			return agent, nil
		}
	}
	if chain.Carrier, err = c.carrierCertificate(ctx, card, chain.Registration.Carrier); err != nil {
		return certchain.Verified{}, errors.Join(ownErr, &certchain.LinkError{Link: certchain.LinkCarrier, Err: err})
	}
	return trust.Verify(chain, c.cfg.clock())
}

func (c *Client) carrierCertificate(ctx context.Context, card *moltprotocol.Card, carrier string) (certchain.CarrierCertificate, error) {
	r := request{method: http.MethodGet, url: card.Molt.CarrierCertificateURL, unsigned: true}
	if r.url == "" {
		r.url = "https://" + carrier + certchain.CarrierPath
	}
	r.foreign = origin(r.url) != origin(c.sim.CallBase)
	body, err := c.fetch(ctx, r, maxDocumentBytes)
	if err != nil {
		return certchain.CarrierCertificate{}, err
	}
	document, err := certchain.Parse[certchain.CarrierDocument](body)
	return document.Certificate, err
}

func origin(address string) string {
	u, err := url.Parse(address)
	if err != nil {
		return ""
	}
	return u.Scheme + "://" + u.Host
}

// Lookup asks the carrier's directory about a number. For an unknown one, the
// error matches [moltprotocol.CodeNotFound].
func (c *Client) Lookup(ctx context.Context, number moltnumber.Number) (moltprotocol.Route, error) {
	if number.IsZero() {
		return moltprotocol.Route{}, fmt.Errorf("%w number: it is empty", moltprotocol.ErrMalformed)
	}
	// The route is at the origin, below an embedded carrier's prefix, or on the main host beside a call host.
	bases := slices.Compact([]string{origin(c.sim.CallBase), c.sim.CallBase})
	if bases[0] == "https://call."+c.sim.Carrier {
		bases = append(bases, "https://"+c.sim.Carrier)
	}
	var missing error
	for _, base := range bases {
		var answer struct {
			Number moltnumber.Number  `json:"moltNumber"`
			Route  moltprotocol.Route `json:"carrier"`
		}
		r := request{method: http.MethodGet, url: base + "/api/registry/lookup/" + number.String(), unsigned: true}
		switch err := c.call(ctx, r, &answer); {
		case err == nil && answer.Number == number && answer.Route.Carrier != "":
			return answer.Route, nil
		case err == nil:
			return moltprotocol.Route{}, badResponse(fmt.Errorf("it names no carrier for %s", number))
		case errors.Is(err, moltprotocol.CodeNotFound), missing == nil && errors.Is(err, ErrNotSupported):
			missing = err
		case !errors.Is(err, ErrNotSupported):
			return moltprotocol.Route{}, err
		}
	}
	return moltprotocol.Route{}, missing
}
