package registry

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

type job struct {
	name string
	run  func(context.Context) error
}

func (r *Registry) jobs() []job {
	return []job{
		{"deleting old records", r.purge},
		{"refreshing scores", r.refreshScores},
		{"settling stakes", r.settleStakes},
		{"settling flags", r.settleFlags},
		{"anchoring", r.publishAnchors},
	}
}

// Run does the background work until ctx ends, and then returns nil. It
// refreshes the whole graph's scores, publishes anchors, settles stakes and
// flags, and deletes what is past its retention. A job that fails is logged and
// tried again, and holds up no other. Every replica calls Run.
func (r *Registry) Run(ctx context.Context) error {
	if r == nil || r.store == nil {
		return errNotMade
	}
	var wg sync.WaitGroup
	for _, job := range r.jobs() {
		wg.Go(func() {
			for ctx.Err() == nil {
				if err := job.run(ctx); err != nil && ctx.Err() == nil {
					r.config.Logger.ErrorContext(ctx, "background work failed", "job", job.name, "error", err)
				}
				select {
				case <-ctx.Done():
				case <-time.After(r.config.Interval):
				}
			}
		})
	}
	wg.Wait()
	return nil
}

// RunOnce does one round of [Registry.Run]'s work, and returns what failed. It
// suits tests, and hosts that have a scheduler of their own.
func (r *Registry) RunOnce(ctx context.Context) (failures error) {
	if r == nil || r.store == nil {
		return errNotMade
	}
	for _, job := range r.jobs() {
		if err := job.run(ctx); err != nil {
			failures = errors.Join(failures, fmt.Errorf("registry: %s: %w", job.name, err))
		}
	}
	return failures
}

func (r *Registry) purge(ctx context.Context) error {
	now := r.now().Time
	var cutoff time.Time // before everything
	if r.config.Retention > 0 {
		cutoff = now.Add(-r.config.Retention)
	}
	if err := r.store.Purge(ctx, now, cutoff); err != nil {
		return err
	}
	r.cache.wrote()
	return nil
}
