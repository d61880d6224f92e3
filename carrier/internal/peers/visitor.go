package peers

import (
	"context"
	"errors"
	"fmt"

	"github.com/molt-go/molt/carrier/internal/address"
	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/identity"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// VisitorKey returns the key of a caller from another carrier, or the zero key if
// no trusted chain vouches for one. It calls mayAsk before it asks anybody.
func (p *Peers) VisitorKey(ctx context.Context, number moltnumber.Number, mayAsk func() error) (moltprotocol.PublicKey, error) {
	now := p.Clock()
	visitor, err := p.visitors.get(number, now, func() (certchain.Verified, error) {
		if err := mayAsk(); err != nil {
			return certchain.Verified{}, err
		}
		visitor, err := p.verifyVisitor(ctx, number)
		if errors.Is(err, agent.ErrNotFound) {
			p.Logger.Info("a caller from elsewhere is unproven", "caller", number, "error", err)
			return certchain.Verified{}, nil
		} else if err != nil {
			// Going on as anonymous would make a passing fault look like a refusal.
			p.Logger.Warn("a caller's carrier is unreachable", "caller", number, "error", err)
			return certchain.Verified{}, refusal.New(moltprotocol.CodeWebhookFailed, "The caller's carrier could not be asked for its key")
		}
		return visitor, nil
	})
	if err != nil || now.Unix() > visitor.ValidUntil.Unix() {
		return moltprotocol.PublicKey{}, err
	}
	return visitor.Key, nil
}

// verifyVisitor asks the caller's carrier for its chain. A chain that the caller
// brought along would not do, since a registration never expires.
func (p *Peers) verifyVisitor(ctx context.Context, number moltnumber.Number) (certchain.Verified, error) {
	route, err := p.Lookup(ctx, number)
	if err != nil {
		return certchain.Verified{}, err
	}
	chain, err := p.fetchChain(ctx, route, number)
	if err != nil {
		return certchain.Verified{}, err
	}
	visitor, err := p.Trust.Verify(chain, p.Clock())
	if err == nil && (visitor.Number != number || visitor.Carrier != route.Carrier || !route.CarrierKey.IsZero() && visitor.CarrierKey != route.CarrierKey) {
		err = errors.New("the chain is not for this number at the directory's carrier")
	}
	return visitor, untrusted(err)
}

func untrusted(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", agent.ErrNotFound, err)
}

func (p *Peers) fetchChain(ctx context.Context, route moltprotocol.Route, number moltnumber.Number) (chain certchain.Chain, err error) {
	base := route.CallBase + "/" + number.String()
	body, err := Fetch(ctx, p.Client, base+"/certificates")
	if err == nil {
		var got identity.Certificates
		err := strictjson.Unmarshal(body, &got)
		chain = certchain.Chain{Registration: got.Registration, Carrier: got.Carrier}
		if got.Delegation != nil {
			chain.Delegations = []certchain.Delegation{*got.Delegation}
		}
		return chain, untrusted(err)
	}
	// The reference carrier has the certificates only on the card of a public agent.
	if errors.Is(err, agent.ErrNotFound) {
		body, err = Fetch(ctx, p.Client, base+"/agent.json")
	}
	if err != nil {
		return chain, err
	}
	card, err := moltprotocol.ParseCard(body)
	if err == nil {
		_, err = address.Parse(card.Molt.CarrierCertificateURL)
	}
	if err != nil {
		return chain, untrusted(err)
	}
	if body, err = Fetch(ctx, p.Client, card.Molt.CarrierCertificateURL); err != nil {
		return chain, err
	}
	document, err := certchain.Parse[certchain.CarrierDocument](body)
	if err == nil {
		chain, err = certchain.ChainFromCard(card, document.Certificate)
	}
	return chain, untrusted(err)
}
