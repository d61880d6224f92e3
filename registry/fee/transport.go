package fee

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/molt-go/molt/registry/internal/eth"
	"github.com/molt-go/molt/registry/internal/x402"
	"github.com/molt-go/molt/registry/ledger"
)

// TransportConfig sets up [NewTransport].
type TransportConfig struct {
	// Signer is the wallet that pays, and is required. It needs no ether.
	Signer ledger.Signer
	// ChainID is the only chain that it pays on, and is required.
	ChainID uint64
	// Token is the address of USDC. Empty means Circle's, on Base, Base Sepolia and Ethereum.
	Token string
	// Limit is the most USDC that one request may cost, such as "5". It is required.
	Limit string
	// Base makes the requests. Nil means [http.DefaultTransport].
	Base http.RoundTripper
}

type transport struct {
	base          http.RoundTripper
	signer        ledger.Signer
	chainID       uint64
	wallet, token eth.Address
	limit         uint64
}

// NewTransport returns a transport that answers a 402 by paying and sending the
// request once more. It pays any server that asks, so use it for the registry
// alone. A 402 that it cannot or may not pay, or that follows a redirect, is
// returned as it came.
func NewTransport(config TransportConfig) (http.RoundTripper, error) {
	if config.Signer == nil || config.ChainID == 0 {
		return nil, errors.New("fee: paying needs a signer and a chain id")
	}
	wallet, err := eth.ParseAddress(config.Signer.Address())
	if err != nil {
		return nil, fmt.Errorf("fee: the signer: %w", err)
	}
	token, err := eth.USDC(config.Token, config.ChainID)
	if err != nil {
		return nil, fmt.Errorf("fee: the token: %w", err)
	}
	limit, err := parsePrice(config.Limit)
	if err != nil {
		return nil, fmt.Errorf("fee: the limit: %w", err)
	}
	base := cmp.Or(config.Base, http.DefaultTransport)
	return &transport{base: base, signer: config.Signer, chainID: config.ChainID, wallet: wallet, token: token, limit: limit}, nil
}

func (t *transport) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := t.base.RoundTrip(request)
	if err != nil || response.StatusCode != http.StatusPaymentRequired {
		return response, err
	}
	payment, payable := t.offer(response.Header.Get(x402.RequiredHeader))
	repeatable := request.Body == nil || request.Body == http.NoBody || request.GetBody != nil
	redirected := request.Response != nil // each redirect could ask for the limit again
	if !payable || !repeatable || redirected {
		return response, nil
	}
	response.Body.Close()

	digest := payment.Payload.Authorization.Digest(t.chainID, t.token, payment.Accepted.Extra)
	signature, err := eth.Sign(request.Context(), t.signer, digest)
	if err != nil {
		return nil, fmt.Errorf("fee: %w", err)
	}
	payment.Payload.Signature = signature[:]
	paid := request.Clone(request.Context())
	paid.Header.Set(x402.SignatureHeader, x402.Encode(payment))
	if request.GetBody != nil {
		paid.Body, err = request.GetBody()
		if err != nil {
			return nil, err
		}
	}
	return t.base.RoundTrip(paid)
}

// offer returns an unsigned payment on the first terms that are within the settings.
func (t *transport) offer(header string) (x402.Payment, bool) {
	var challenge x402.Challenge
	if x402.Decode(header, &challenge) != nil || challenge.Version != x402.Version {
		return x402.Payment{}, false
	}
	for _, terms := range challenge.Accepts {
		if authorization, ok := t.authorize(terms); ok {
			payload := x402.Payload{Authorization: authorization}
			return x402.Payment{Version: x402.Version, Resource: challenge.Resource, Accepted: terms, Payload: payload}, true
		}
	}
	return x402.Payment{}, false
}

func (t *transport) authorize(terms x402.Terms) (x402.Authorization, bool) {
	a := x402.Authorization{From: t.wallet}
	if terms.Scheme != x402.Scheme || terms.Network != eth.Name(t.chainID) || !strings.EqualFold(terms.Asset, t.token.String()) {
		return a, false
	}
	if err := errors.Join(a.To.UnmarshalText([]byte(terms.PayTo)), a.Value.UnmarshalText([]byte(terms.Amount))); err != nil {
		return a, false
	}
	seconds := min(max(terms.Seconds, 1), int64(x402.MaxLife/time.Second))
	a.ValidBefore = x402.Decimal(time.Now().Unix() + seconds)
	_, _ = rand.Read(a.Nonce[:]) // it never fails
	return a, uint64(a.Value) <= t.limit
}
