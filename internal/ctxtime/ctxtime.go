// Package ctxtime has the pause that a context can end.
package ctxtime

import (
	"context"
	"time"
)

// Sleep waits for d, and reports false if ctx ends first. It never reports true
// for a context that had already ended, so a loop on it stops even when d is zero.
func Sleep(ctx context.Context, d time.Duration) bool {
	if ctx.Err() != nil {
		return false
	}
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
