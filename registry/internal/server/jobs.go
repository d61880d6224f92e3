package server

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/molt-go/molt/internal/ctxtime"
)

type job struct {
	name string
	run  func(context.Context) error
}

func (s *Server) jobs() []job {
	return []job{
		{"deleting old records", s.purge},
		{"refreshing scores", s.scores.Refresh},
		{"watching stakes", s.stakes.Watch},
		{"settling stakes", s.stakes.Settle},
		{"reading transfers", s.wallets.ReadTransfers},
		{"settling flags", s.flags.Settle},
		{"telling of confirmed flags", s.flags.Notify},
		{"anchoring FlagScore", s.flags.AnchorFlagScore},
		{"anchoring", s.anchors.Publish},
	}
}

func (s *Server) purge(ctx context.Context) error {
	now := s.Now().Time
	var cutoff time.Time // before everything
	if s.Config.Retention > 0 {
		cutoff = now.Add(-s.Config.Retention)
	}
	return s.Store.Purge(ctx, now, cutoff)
}

// Run repeats each job until ctx ends. A job that fails holds up no other.
func (s *Server) Run(ctx context.Context) {
	var wg sync.WaitGroup
	for _, job := range s.jobs() {
		wg.Go(func() {
			for ctx.Err() == nil {
				if err := job.run(ctx); err != nil && ctx.Err() == nil {
					s.Config.Logger.ErrorContext(ctx, "background work failed", "job", job.name, "error", err)
				}
				ctxtime.Sleep(ctx, s.Config.Interval)
			}
		})
	}
	wg.Wait()
}

// RunOnce does each job once, and returns what failed.
func (s *Server) RunOnce(ctx context.Context) (failures error) {
	for _, job := range s.jobs() {
		if err := job.run(ctx); err != nil {
			failures = errors.Join(failures, fmt.Errorf("registry: %s: %w", job.name, err))
		}
	}
	return failures
}
