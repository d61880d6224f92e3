package x402

import (
	"context"
	"errors"
	"maps"
	"math/big"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/registry/internal/eth"
)

const (
	// offerSeconds is how long a client makes its authorization last.
	offerSeconds = 300
	// clockMargin is how far a chain's clock may be behind ours.
	clockMargin = 10 * time.Minute
)

// A Seller takes payments in one token, to one wallet.
type Seller struct {
	chain        *eth.Chain
	token, payTo eth.Address
	facilitator  Facilitator
	prices       map[string]uint64

	domain atomic.Pointer[Domain]
}

// NewSeller takes prices in the token's smallest units, by the path of what is sold.
// The chain's id must be pinned.
func NewSeller(chain *eth.Chain, token, payTo eth.Address, facilitator Facilitator, prices map[string]uint64) *Seller {
	return &Seller{chain: chain, token: token, payTo: payTo, facilitator: facilitator, prices: prices}
}

// Paths lists what has a price.
func (s *Seller) Paths() []string { return slices.Sorted(maps.Keys(s.prices)) }

// Price returns what a path costs, for people to read.
func (s *Seller) Price(path string) string {
	return eth.FormatAmount(new(big.Int).SetUint64(s.prices[path]), eth.USDCDecimals) + " USDC"
}

// Facilitator returns the seller's facilitator.
func (s *Seller) Facilitator() Facilitator { return s.facilitator }

// Terms returns what a path costs. Only the first call that succeeds needs the node.
func (s *Seller) Terms(ctx context.Context, path string) (Terms, error) {
	domain := s.domain.Load()
	if domain == nil {
		read, err := s.readDomain(ctx)
		if err != nil {
			return Terms{}, err
		}
		domain = &read
		s.domain.Store(domain)
	}
	return Terms{
		Scheme:  Scheme,
		Network: eth.Name(s.chain.PinnedID()),
		Asset:   s.token.String(),
		Amount:  strconv.FormatUint(s.prices[path], 10),
		PayTo:   s.payTo.String(),
		Seconds: offerSeconds,
		Extra:   *domain,
	}, nil
}

func (s *Seller) readDomain(ctx context.Context) (Domain, error) {
	if _, err := s.chain.ID(ctx); err != nil {
		return Domain{}, err
	}
	decimals, err := s.chain.CallWord(ctx, eth.Latest, s.token, "decimals()")
	if err != nil {
		return Domain{}, err
	}
	if decimals != eth.Number(eth.USDCDecimals) {
		return Domain{}, errors.New("the token for fees does not have the six decimals of USDC")
	}
	name, err := s.chain.CallText(ctx, s.token, "name()")
	if err != nil {
		return Domain{}, err
	}
	version, err := s.chain.CallText(ctx, s.token, "version()")
	return Domain{Name: name, Version: version}, err
}

// A Fate is what the chain says became of an authorization.
type Fate int

const (
	// Open has not been used, and still can be.
	Open Fate = iota
	// Paid has moved its money.
	Paid
	// Void never will.
	Void
)

var usedTopic = eth.Keccak([]byte("AuthorizationUsed(address,bytes32)"))

// Fate finds out what became of an authorization that was unused at the time
// since, and in which transaction it was paid. A used nonce proves nothing by
// itself, since a payer can cancel it or spend it on something else.
func (s *Seller) Fate(ctx context.Context, a Authorization, since time.Time) (Fate, eth.Word, error) {
	head, used, err := s.used(ctx, a)
	if err != nil {
		return Open, eth.Word{}, err
	}
	if used {
		use, found, err := s.findUse(ctx, a, since, uint64(head.Number))
		if err != nil {
			return Open, eth.Word{}, err
		}
		if found {
			return s.judge(ctx, a, use)
		}
	}
	if uint64(head.Time) >= uint64(a.ValidBefore) {
		return Void, eth.Word{}, nil
	}
	return Open, eth.Word{}, nil
}

func (s *Seller) used(ctx context.Context, a Authorization) (head eth.Block, used bool, err error) {
	if _, err := s.chain.ID(ctx); err != nil {
		return eth.Block{}, false, err
	}
	head, err = s.chain.Block(ctx, eth.Latest)
	if err != nil {
		return eth.Block{}, false, err
	}
	state, err := s.chain.CallWord(ctx, eth.At(uint64(head.Number)), s.token, "authorizationState(address,bytes32)", a.From.Word(), a.Nonce)
	return head, state != eth.Word{}, err
}

// findUse searches the blocks of the authorization's life, which [MaxLife] bounds.
func (s *Seller) findUse(ctx context.Context, a Authorization, since time.Time, head uint64) (eth.Log, bool, error) {
	first, err := s.chain.FirstBlockAt(ctx, since.Add(-clockMargin), head)
	if err != nil {
		return eth.Log{}, false, err
	}
	last, err := s.chain.FirstBlockAt(ctx, time.Unix(int64(a.ValidBefore), 0), head)
	if err != nil {
		return eth.Log{}, false, err
	}
	filter := eth.Filter{Contract: s.token, Topics: [][]eth.Word{{usedTopic}, {a.From.Word()}, {a.Nonce}}}
	for first <= last {
		logs, reached, err := s.chain.Logs(ctx, filter, first, last)
		if err != nil {
			return eth.Log{}, false, err
		}
		if len(logs) > 0 {
			return logs[0], true, nil
		}
		first = reached + 1
	}
	return eth.Log{}, false, nil
}

// judge looks at the transfer that a token logs right after the use of an authorization.
func (s *Seller) judge(ctx context.Context, a Authorization, use eth.Log) (Fate, eth.Word, error) {
	logs, _, err := s.chain.Logs(ctx, eth.TransfersTo(s.token, a.To), uint64(use.Block), uint64(use.Block))
	if err != nil {
		return Open, eth.Word{}, err
	}
	for _, log := range logs {
		transfer, ok := log.Transfer()
		if ok && log.Transaction == use.Transaction && log.Index == use.Index+1 && a.made(transfer) {
			return Paid, use.Transaction, nil
		}
	}
	return Void, eth.Word{}, nil
}

// Fresh reports whether the payer's own key signed a payment that is live and
// unused, whatever the payer's balance. A used one is public, and proves nothing.
func (s *Seller) Fresh(ctx context.Context, p Payment) (bool, error) {
	a := p.Payload.Authorization
	if len(p.Payload.Signature) != len(eth.Signature{}) {
		return false, nil
	}
	signer, unsigned := eth.Signature(p.Payload.Signature).Recover(a.Digest(s.chain.PinnedID(), s.token, p.Accepted.Extra))
	if authentic := unsigned == nil && signer == a.From; !authentic {
		return false, nil
	}
	head, used, err := s.used(ctx, a)
	return err == nil && !used && uint64(head.Time) < uint64(a.ValidBefore), err
}
