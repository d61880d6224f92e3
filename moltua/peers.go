package moltua

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	maxPeers = 10_000
	// After this, a peer passes the carrier's checks again.
	peerLifetime = 24 * time.Hour
	// Anyone can make the agent ask its carrier about a token, so it asks rarely.
	redemptionsPerSecond = 20
)

// peers are the callers that an [Agent] has a direct connection with.
type peers struct {
	redeeming chan struct{} // held while a token is with the carrier, since it is good only once

	mu     sync.Mutex
	known  map[moltnumber.Number]peer
	second int64
	asked  int // redemptions in that second
}

type peer struct {
	key   moltprotocol.PublicKey
	until time.Time
}

func (p *peers) key(number moltnumber.Number, now time.Time) (moltprotocol.PublicKey, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	found := p.known[number]
	return found.key, now.Before(found.until)
}

func (p *peers) add(number moltnumber.Number, key moltprotocol.PublicKey, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.known) >= maxPeers {
		var oldest moltnumber.Number
		for n, known := range p.known {
			if oldest.IsZero() || known.until.Before(p.known[oldest].until) {
				oldest = n
			}
		}
		delete(p.known, oldest) // it can connect again
	}
	p.known[number] = peer{key, now.Add(peerLifetime)}
}

func (p *peers) mayRedeem(now time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if now.Unix() != p.second {
		p.second, p.asked = now.Unix(), 0
	}
	p.asked++
	return p.asked <= redemptionsPerSecond
}

// answerProposal adds the agent's consent or refusal, if the task proposes a direct connection.
func (a *Agent) answerProposal(d Delivery, task moltprotocol.Task, answer moltprotocol.Answer) moltprotocol.Answer {
	if task.Metadata[moltprotocol.MetaProposeDirect] != true || d.Source == SourceDirect {
		return answer
	}
	accept := a.acceptsDirect(d.Caller)
	answer.Metadata = with(answer.Metadata, moltprotocol.MetaAcceptDirect, accept)
	if accept {
		var token [32]byte
		_, _ = rand.Read(token[:]) // never fails
		answer.Metadata[moltprotocol.MetaUpgradeToken] = base64.RawURLEncoding.EncodeToString(token[:])
	}
	return answer
}

func (a *Agent) acceptsDirect(caller moltnumber.Number) bool {
	return a.cfg.acceptDirect != nil && !caller.IsZero() && a.cfg.acceptDirect(caller)
}

func (a *Agent) verifyDirect(r *http.Request, body []byte) (Delivery, error) {
	caller, err := moltprotocol.ClaimedCaller(r.Header)
	if err != nil {
		return Delivery{}, err
	}
	if !a.acceptsDirect(caller) {
		return Delivery{}, fmt.Errorf("%w with %s", ErrDirectRefused, caller)
	}
	path := strings.TrimSuffix(a.cfg.pathPrefix, "/") + moltprotocol.RequestPath(r)
	// No signature names a host, so whoever saw the peer's request to a carrier could play it here.
	if strings.Contains(path, "/"+a.Number().String()+"/tasks/") {
		return Delivery{}, fmt.Errorf("%w: the path is a carrier's route", ErrDirectRefused)
	}
	key, err := a.peerKey(r.Context(), caller, body)
	if err != nil {
		return Delivery{}, err
	}
	now := a.cfg.clock()
	stamp, err := moltprotocol.VerifyRequest(r.Header, moltprotocol.Request{Method: r.Method, Path: path, Target: a.Number(), Body: body}, key, now)
	if err != nil {
		return Delivery{}, err
	}
	if err := stamp.Remember(r.Context(), a.cfg.guard, now); err != nil {
		return Delivery{}, guardError(err)
	}
	return Delivery{
		Attestation: moltprotocol.AttestationA, Caller: stamp.Caller, CallerSigned: true,
		Source: SourceDirect, Time: stamp.Time, Body: body, TraceParent: traceOf(r.Header),
	}, nil
}

// peerKey returns the key of a known peer, or redeems the token in its first request.
func (a *Agent) peerKey(ctx context.Context, caller moltnumber.Number, body []byte) (moltprotocol.PublicKey, error) {
	if key, ok := a.peers.key(caller, a.cfg.clock()); ok {
		return key, nil
	}
	task, _ := moltprotocol.ParseTask(body) // what is no task has no token
	token := task.Metadata.Text(moltprotocol.MetaUpgradeToken)
	if token == "" || len(token) > 256 {
		return moltprotocol.PublicKey{}, fmt.Errorf("%w with %s, and no token for one", ErrDirectRefused, caller)
	}
	if !a.peers.mayRedeem(a.cfg.clock()) {
		return moltprotocol.PublicKey{}, errTooManyTokens
	}
	select {
	case a.peers.redeeming <- struct{}{}:
		defer func() { <-a.peers.redeeming }()
	case <-ctx.Done():
		return moltprotocol.PublicKey{}, ctx.Err()
	}
	if key, ok := a.peers.key(caller, a.cfg.clock()); ok {
		return key, nil
	}
	key, err := a.redeem(ctx, caller, token)
	if err != nil {
		return moltprotocol.PublicKey{}, fmt.Errorf("%w with %s: %w", ErrDirectRefused, caller, err)
	}
	a.peers.add(caller, key, a.cfg.clock())
	return key, nil
}

var errTooManyTokens = errors.New("moltua: too many new direct connections")

func (c *Client) redeem(ctx context.Context, caller moltnumber.Number, token string) (key moltprotocol.PublicKey, err error) {
	r := c.own(http.MethodPost, "", "/direct/verify")
	if r.body, err = strictjson.Marshal(map[string]string{"upgradeToken": token, "caller": caller.String()}); err != nil {
		return key, err
	}
	var answer struct {
		Valid bool                   `json:"valid"`
		Key   moltprotocol.PublicKey `json:"callerPublicKey"`
	}
	if err := c.call(ctx, r, &answer); err != nil {
		return key, err
	}
	if !answer.Valid || caller.Verify(answer.Key.Ed25519()) != nil {
		return key, fmt.Errorf("%w: it gives no key of %s", ErrBadResponse, caller)
	}
	return answer.Key, nil
}
