package carrier

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/molt-go/molt/moltprotocol"
)

const (
	warnBefore = 30 * 24 * time.Hour
	warnEvery  = 24 * time.Hour

	// A start with the wrong key affects every agent, so a few are enough to show it.
	sampledAgents = 256
)

// Ready returns nil if this replica can take tasks: a commit succeeds, and no later
// release has migrated the tables. It suits a readiness check.
func (c *Carrier) Ready(ctx context.Context) error {
	if !c.usable() {
		return errNotMade
	}
	if err := c.router.Store.Writable(ctx); err != nil {
		return fmt.Errorf("carrier: %w", err)
	}
	return nil
}

// Warnings has a sentence for the certificate, and for each delegation, that has
// ended or will within 30 days, and one while registering in the Directory fails.
// It has one more if [Carrier.Run] finds agents that were enrolled under a key from
// which no succession leads to Key. They name no agent and no key, so anyone may see them.
func (c *Carrier) Warnings() (warnings []string) {
	if !c.usable() {
		return nil
	}
	id, now := c.router.Identity(), c.cfg.Clock()
	warn := func(what string, end time.Time) {
		switch date := end.UTC().Format(time.RFC3339); {
		case end.IsZero():
		case now.Unix() > end.Unix():
			warnings = append(warnings, what+" expired at "+date+": until it is renewed, no agent is enrolled under it, and other carriers do not believe those that are")
		case end.Sub(now) <= warnBefore:
			warnings = append(warnings, what+" expires at "+date)
		}
	}
	warn("the carrier's certificate", id.Certificate.ExpiresAt)
	for _, n := range id.Nations {
		if n.Delegation != nil {
			warn("the delegation of the nation "+n.Code, n.Delegation.ExpiresAt)
		}
	}
	if c.cfg.KeepRegistered && c.registrar.Failing() {
		warnings = append(warnings, "registering in the directory fails, so other carriers may not find this one's numbers")
	}
	unrelated := func(key moltprotocol.PublicKey) bool { return !id.HasHad(key) }
	if held := c.heldKeys.Load(); held != nil && slices.ContainsFunc(*held, unrelated) {
		warnings = append(warnings, "some agents were enrolled under another key of the carrier, so they refuse its deliveries and cannot refresh their MoltSIMs: "+
			"start it with that key again, or else reissue them, which changes their numbers")
	}
	return warnings
}

// sampleHeldKeys leaves out the agents from the first release, which did not record the key.
func (c *Carrier) sampleHeldKeys(ctx context.Context) {
	agents, err := c.router.Store.ListAgents(ctx, "", sampledAgents)
	if err != nil {
		return // Ready reports a store that fails
	}
	var keys []moltprotocol.PublicKey
	for _, a := range agents {
		if !a.CarrierKey.IsZero() && !slices.Contains(keys, a.CarrierKey) {
			keys = append(keys, a.CarrierKey)
		}
	}
	c.heldKeys.Store(&keys)
}

func (c *Carrier) logWarnings(ctx context.Context) {
	logged := map[string]time.Time{}
	ticker := time.NewTicker(10 * time.Minute)
	defer ticker.Stop()
	for {
		c.sampleHeldKeys(ctx)
		for _, warning := range c.Warnings() {
			if now := c.cfg.Clock(); now.Sub(logged[warning]) >= warnEvery {
				c.cfg.Logger.WarnContext(ctx, warning)
				logged[warning] = now
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}
