package simulation

import (
	"context"
	"flag"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

var (
	seeds     = flag.Uint64("seeds", 200, "how many seeds to simulate")
	firstSeed = flag.Uint64("first-seed", 1, "the seed to begin with")
)

// patience is longer than all the pauses of a turn that is set aside.
const patience = 24 * time.Hour

// For each seed, no acknowledged turn is lost, each caller reads the true outcome
// of its own turn, a call's turns keep their order, no turn is under two live
// leases, no handler runs twice unless a fault struck, and every queue drains.
func TestSimulation(t *testing.T) {
	count := *seeds
	if testing.Short() {
		count = min(count, 20)
	}
	failures := 0
	for seed := *firstSeed; seed < *firstSeed+count && failures < 3; seed++ {
		var w *world
		synctest.Test(t, func(t *testing.T) { w = simulate(t, seed) })
		if len(w.wrong) > 0 {
			failures++
			t.Errorf("seed %d: %s\nthe agents: %+v\n%s", seed, w.wrong[0], w.plan.agents, strings.Join(w.trace[:min(len(w.trace), 200)], "\n"))
		}
	}
}

func simulate(t *testing.T, seed uint64) *world {
	life, end := context.WithCancel(t.Context())
	w := newWorld(life, t, seed)
	ctx, cancel := context.WithTimeout(life, patience)
	defer cancel()

	var cast sync.WaitGroup
	cast.Go(func() { w.strike(ctx) })
	for _, c := range w.plan.conversations {
		cast.Go(func() { w.converse(ctx, c) })
	}
	cast.Wait()
	w.checkDrained(ctx)

	end()
	w.running.Wait()
	time.Sleep(time.Hour) // for whatever still waits on a timer
	return w
}

func (w *world) checkDrained(ctx context.Context) {
	for _, sim := range w.sims {
		client, err := moltua.NewClient(sim, moltua.WithHTTPClient(w.net.newProcess().client()))
		require.NoError(w.t, err)
		for task, err := range client.Inbox(ctx) {
			if err != nil || task.State == moltprotocol.StateSubmitted {
				w.locked(func() { w.fail("an inbox is left with %q, %v", task.Task.Metadata.Text("turn"), err) })
			}
		}
	}
}
