package registry

import "context"

// Run does the background work until ctx ends, and then returns nil. It
// refreshes the whole graph's scores, publishes chain anchors, settles stakes and
// flags, and deletes what is past its retention. A job that fails is logged and
// tried again, and holds up no other. Every replica calls Run.
func (r *Registry) Run(ctx context.Context) error {
	if r == nil || r.server == nil {
		return errNotMade
	}
	r.server.Run(ctx)
	return nil
}

// RunOnce does one round of [Registry.Run]'s work, and returns what failed. It
// suits tests, and hosts that have a scheduler of their own.
func (r *Registry) RunOnce(ctx context.Context) error {
	if r == nil || r.server == nil {
		return errNotMade
	}
	return r.server.RunOnce(ctx)
}
