package carrier

import (
	"context"
	"fmt"
	"time"
)

const (
	warnBefore = 30 * 24 * time.Hour
	warnEvery  = 24 * time.Hour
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
// They tell nothing that is not public.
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
	return warnings
}

func (c *Carrier) logWarnings(ctx context.Context) {
	logged := map[string]time.Time{}
	ticker := time.NewTicker(10 * time.Minute)
	defer ticker.Stop()
	for {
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
