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
	chain, successions, err := p.fetchChain(ctx, route, number)
	if err != nil {
		return certchain.Verified{}, err
	}
	visitor, err := p.Trust.Verify(chain, p.Clock())
	switch {
	case err != nil:
	case visitor.Number != number || visitor.Carrier != route.Carrier:
		err = errors.New("the chain is not for this number at the directory's carrier")
	case !route.CarrierKey.IsZero():
		// The directory may still name a key that the carrier has since replaced.
		err = certchain.VerifySuccessions(successions, route.Carrier, route.CarrierKey, visitor.CarrierKey)
	}
	return visitor, untrusted(err)
}

func untrusted(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", agent.ErrNotFound, err)
}

func (p *Peers) fetchChain(ctx context.Context, route moltprotocol.Route, number moltnumber.Number) (chain certchain.Chain, _ []certchain.Succession, err error) {
	base := route.CallBase + "/" + number.String()
	body, err := Fetch(ctx, p.Client, base+"/certificates")
	if err == nil {
		var got identity.Certificates
		err := strictjson.Unmarshal(body, &got)
		chain = certchain.Chain{Registration: got.Registration, Carrier: got.Carrier}
		if got.Delegation != nil {
			chain.Delegations = []certchain.Delegation{*got.Delegation}
		}
		return chain, got.Successions, untrusted(err)
	}
	if errors.Is(err, agent.ErrNotFound) {
		chain, err = p.fetchCardChain(ctx, base)
	}
	return chain, nil, err
}

// fetchCardChain is for the reference carrier, which has the certificates only on the card of a public agent.
func (p *Peers) fetchCardChain(ctx context.Context, base string) (chain certchain.Chain, err error) {
	body, err := Fetch(ctx, p.Client, base+"/agent.json")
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
