package moltua

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

const (
	// refreshInterval bounds how long a running agent trusts a key that its carrier has withdrawn.
	refreshInterval = 5 * time.Minute
	// refreshPause bounds the requests that bad signatures can cause.
	refreshPause    = 5 * time.Second
	refreshTimeout  = 10 * time.Second
	maxRenewalBytes = 1 << 20
)

// Refresh asks sim's carrier for its present key and certificates, and returns a
// copy of sim that has them. It accepts a new key only on proof that leads to it
// from the one in sim: see [moltsim.Profile.Renew]. It needs no private key.
//
// Keep the result with [moltsim.Profile.Replace], and then call
// [Client.ConfirmCarrierKey] with it. The reference carrier gives [ErrNotSupported].
func Refresh(ctx context.Context, sim *moltsim.Profile, opts ...Option) (*moltsim.Profile, error) {
	c, err := newUnsignedClient(sim, configure(opts))
	if err != nil {
		return nil, err
	}
	renewal, err := c.renewal(ctx)
	if err != nil {
		return nil, err
	}
	return renew(sim, renewal)
}

// renew puts into plain words the one refusal that an operator's slip commonly causes.
func renew(sim *moltsim.Profile, renewal moltsim.Renewal) (*moltsim.Profile, error) {
	renewed, err := sim.Renew(renewal)
	var broken *certchain.LinkError
	if errors.As(err, &broken) && broken.Link == certchain.LinkSuccession && errors.Is(err, certchain.ErrUntrusted) {
		return nil, fmt.Errorf("the carrier now has another key than the one in this MoltSIM, and no proof that it is the same carrier; "+
			"ask its operator to start it with the old key, or to issue a new MoltSIM (%w)", err)
	}
	return renewed, err
}

func (c *Client) renewal(ctx context.Context) (renewal moltsim.Renewal, err error) {
	r := c.own(http.MethodGet, "", "/certificates")
	r.unsigned = true
	body, err := c.fetch(ctx, r, maxRenewalBytes)
	if err != nil {
		return renewal, err
	}
	err = strictjson.Unmarshal(body, &renewal)
	return renewal, badResponse(err)
}

// ConfirmCarrierKey tells the carrier that the agent now holds the carrier's key in
// c's MoltSIM. That key then makes the first signature on a delivery, which is the
// only one that other software reads. This package accepts any key in force.
func (c *Client) ConfirmCarrierKey(ctx context.Context) (err error) {
	r := c.own(http.MethodPost, "", "/carrier-key")
	if r.body, err = strictjson.Marshal(map[string]moltprotocol.PublicKey{"carrier_public_key": c.sim.CarrierKey}); err != nil {
		return err
	}
	return c.call(ctx, r, nil)
}

// carrierKeys are the keys that an Agent verifies deliveries with.
type carrierKeys struct {
	// held has the agent's MoltSIM under each key, newest first. An older one stays until
	// it is withdrawn, since a replica of the carrier may not have the newest yet.
	held atomic.Pointer[[]*moltsim.Profile]

	turn    chan struct{} // for asking the carrier, and for doubted
	doubted time.Time     // when a bad signature last made the agent ask
}

func (k *carrierKeys) init(sim *moltsim.Profile) {
	k.held.Store(&[]*moltsim.Profile{sim})
	k.turn = make(chan struct{}, 1)
}

func (k *carrierKeys) inTurn(ctx context.Context, f func() error) error {
	select {
	case k.turn <- struct{}{}:
		defer func() { <-k.turn }()
		return f()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// followCarrierKey refreshes at once, since the MoltSIM may be old, and then now and then.
func (a *Agent) followCarrierKey(ctx context.Context) {
	for {
		err := a.carrierKeys.inTurn(ctx, func() error { return a.refreshKeys(ctx) })
		pause := refreshInterval
		if err != nil && !errors.Is(err, ErrNotSupported) {
			a.warn(ctx, "refreshing the carrier's key failed", err)
			pause = heartbeatInterval
		}
		if !ctxtime.Sleep(ctx, pause) {
			return
		}
	}
}

func (a *Agent) refreshKeys(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, refreshTimeout)
	defer cancel()
	renewal, err := a.renewal(ctx)
	if err != nil {
		return err
	}
	held := *a.carrierKeys.held.Load()
	newest, err := renew(held[0], renewal)
	if err != nil {
		return fmt.Errorf("moltua: %w", err)
	}
	next := []*moltsim.Profile{newest}
	for _, sim := range held {
		if sim.CarrierKey != newest.CarrierKey && slices.Contains(renewal.FormerKeys, sim.CarrierKey) {
			next = append(next, sim)
		}
	}
	a.carrierKeys.held.Store(&next)
	if newest.CarrierKey != held[0].CarrierKey {
		a.cfg.logger.InfoContext(ctx, "the carrier has a new key; molt sim refresh puts it into the MoltSIM's file", "key", newest.CarrierKey)
	}
	return nil
}

// verifyDelivery tries each key that the agent holds. If none fits, the carrier may
// have just withdrawn them, so a running agent asks before it refuses.
func (a *Agent) verifyDelivery(ctx context.Context, header http.Header, body []byte) (Delivery, error) {
	keys := &a.carrierKeys
	held := keys.held.Load()
	d, err := a.verifyWithAny(ctx, *held, header, body)
	if !wrongKey(err) || !a.started.Load() {
		return d, err
	}
	errRefresh := keys.inTurn(ctx, func() error {
		if time.Since(keys.doubted) < refreshPause {
			return nil
		}
		defer func() { keys.doubted = time.Now() }()
		// A sender that hangs up must not use up the turn for nothing.
		return a.refreshKeys(context.WithoutCancel(ctx))
	})
	if errRefresh != nil && !errors.Is(errRefresh, ErrNotSupported) {
		a.warn(ctx, "refreshing the carrier's key failed", errRefresh)
	}
	if now := *keys.held.Load(); now[0].CarrierKey != (*held)[0].CarrierKey {
		return a.verifyWithAny(ctx, now, header, body)
	}
	return d, err
}

func (a *Agent) verifyWithAny(ctx context.Context, held []*moltsim.Profile, header http.Header, body []byte) (d Delivery, err error) {
	for _, sim := range held {
		d, err = a.anyLevel.verify(ctx, sim, header, body)
		if !wrongKey(err) {
			break
		}
	}
	return d, err
}

func wrongKey(err error) bool {
	return errors.Is(err, moltprotocol.ErrBadSignature) && !errors.Is(err, ErrCallerSignature)
}
