package carrier

import (
	"context"
	"errors"
	"fmt"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// visitorKey returns the key of a signing caller who is not ours, or the zero
// key if no trusted chain vouches for one.
func (c *Carrier) visitorKey(x *exchange) (key moltprotocol.PublicKey, err error) {
	number := x.who.claimed
	switch err := c.absent(x.ctx, number); {
	case errors.Is(err, ErrRetired):
		return key, refuse(moltprotocol.CodeAuthRequired, "Signature invalid: the caller's number is retired")
	case !errors.Is(err, ErrNotFound):
		return key, err
	case c.cfg.Directory == nil || x.dialed == nil || x.route.access == itself:
		return key, nil
	}
	now := c.cfg.Clock()
	visitor, err := c.visitors.get(number, now, func() (certchain.Verified, error) {
		if err := c.charge(x, charge{c.limits.lookups, ratelimit.AddrKey(x.who.peer)}); err != nil {
			return certchain.Verified{}, err
		}
		visitor, err := c.verifyVisitor(x.ctx, number)
		if errors.Is(err, ErrNotFound) {
			c.cfg.Logger.Info("a caller from elsewhere is unproven", "caller", number, "error", err)
			return certchain.Verified{}, nil
		} else if err != nil {
			// Going on as anonymous would make a passing fault look like a refusal.
			c.cfg.Logger.Warn("a caller's carrier is unreachable", "caller", number, "error", err)
			return certchain.Verified{}, refuse(moltprotocol.CodeWebhookFailed, "The caller's carrier could not be asked for its key")
		}
		return visitor, nil
	})
	if err != nil || now.Unix() > visitor.ValidUntil.Unix() {
		return key, err
	}
	return visitor.Key, nil
}

// verifyVisitor asks the caller's carrier for its chain. A chain that the caller
// brought along would not do, since a registration never expires.
func (c *Carrier) verifyVisitor(ctx context.Context, number moltnumber.Number) (certchain.Verified, error) {
	route, err := c.lookup(ctx, number)
	if err != nil {
		return certchain.Verified{}, err
	}
	chain, err := c.fetchChain(ctx, route, number)
	if err != nil {
		return certchain.Verified{}, err
	}
	visitor, err := c.trust.Verify(chain, c.cfg.Clock())
	if err == nil && (visitor.Number != number || visitor.Carrier != route.Carrier || !route.CarrierKey.IsZero() && visitor.CarrierKey != route.CarrierKey) {
		err = errors.New("the chain is not for this number at the directory's carrier")
	}
	return visitor, untrusted(err)
}

func untrusted(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrNotFound, err)
}

func (c *Carrier) fetchChain(ctx context.Context, route moltprotocol.Route, number moltnumber.Number) (chain certchain.Chain, err error) {
	base := route.CallBase + "/" + number.String()
	body, err := fetch(ctx, c.cfg.HTTPClient, base+"/certificates")
	if err == nil {
		var got certificates
		err := strictjson.Unmarshal(body, &got)
		if chain = (certchain.Chain{Registration: got.Registration, Carrier: got.Carrier}); got.Delegation != nil {
			chain.Delegations = []certchain.Delegation{*got.Delegation}
		}
		return chain, untrusted(err)
	}
	// The reference carrier has the certificates only on the card of a public agent.
	if errors.Is(err, ErrNotFound) {
		body, err = fetch(ctx, c.cfg.HTTPClient, base+"/agent.json")
	}
	if err != nil {
		return chain, err
	}
	card, err := moltprotocol.ParseCard(body)
	if err == nil {
		_, err = checkURL(card.Molt.CarrierCertificateURL)
	}
	if err != nil {
		return chain, untrusted(err)
	}
	if body, err = fetch(ctx, c.cfg.HTTPClient, card.Molt.CarrierCertificateURL); err != nil {
		return chain, err
	}
	document, err := certchain.Parse[certchain.CarrierDocument](body)
	if err == nil {
		chain, err = certchain.ChainFromCard(card, document.Certificate)
	}
	return chain, untrusted(err)
}

// lookup returns the route to another carrier, or ErrNotFound.
func (c *Carrier) lookup(ctx context.Context, number moltnumber.Number) (moltprotocol.Route, error) {
	route, err := c.routes.get(number, c.cfg.Clock(), func() (moltprotocol.Route, error) {
		ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
		defer cancel()
		route, err := c.cfg.Directory.Lookup(ctx, number)
		if errors.Is(err, ErrNotFound) || err == nil && route.Carrier == c.domain {
			return moltprotocol.Route{}, nil
		} else if err != nil {
			return moltprotocol.Route{}, err
		}
		if route.CallBase, err = cleanBase(route.CallBase); err != nil {
			return moltprotocol.Route{}, fmt.Errorf("the call base of %.100q %w", route.Carrier, err)
		}
		return route, nil
	})
	if err == nil && route == (moltprotocol.Route{}) {
		err = fmt.Errorf("%w: %s is not in the directory", ErrNotFound, number)
	}
	return route, err
}
