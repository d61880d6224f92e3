package e2e

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	tc "github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/moltprotocol"
)

func TestAnotherReplicaSeesQueuesAndTraces(t *testing.T) {
	const trace = "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01"
	for _, kind := range tc.Kinds {
		t.Run(kind, func(t *testing.T) {
			ctx, newStore, clock := t.Context(), tc.Stores(t, kind), new(tc.Clock)
			one := tc.Start(t, func(cfg *carrier.Config) {
				cfg.Store, cfg.Clock = newStore(), clock.Now
				cfg.TraceParent = func(context.Context) string { return trace }
			})
			two := one.Replica(t, newStore())
			one.Stop() // so that no retry changes the counts
			two.Stop()
			alice, bob := one.Enroll(t, carrier.Settings{}), one.Enroll(t, carrier.Settings{})
			failing := one.Enroll(t, carrier.Settings{Webhook: tc.Webhook(t, func(http.Header, moltprotocol.Task) (int, string) {
				return http.StatusInternalServerError, "out of disk"
			})})

			claimed := alice.Send(bob, tc.Text("1", "hi")).Task()
			assert.Contains(t, bob.At(two.Config.CallBase).Post(bob.Number, "/tasks/claim", "{}").Body, `"traceparent":"`+trace+`"`)
			require.ErrorIs(t, two.Redeliver(ctx, claimed), carrier.ErrNotWaiting)
			for _, id := range []string{"1", "2", "3", "4", "5"} {
				alice.Send(failing, tc.Text(id, "hi"))
			}
			clock.Skip(time.Minute)

			backlog, err := two.Backlog(ctx)
			require.NoError(t, err)
			assert.GreaterOrEqual(t, backlog.LongestWait, time.Minute)
			backlog.LongestWait = 0
			assert.Equal(t, carrier.Backlog{Queued: 5, Leased: 1, Circuits: 1}, backlog)

			queue, err := two.Queue(ctx, failing.Number)
			require.NoError(t, err)
			require.Len(t, queue, 5)
			assert.Equal(t, "circuit_open", queue[0].Obstacle)
			assert.Equal(t, "status 500: out of disk", queue[0].Attempts[0].Detail)
			assert.Equal(t, trace, queue[0].Attempts[0].TraceParent)
			require.NoError(t, two.Redeliver(ctx, queue[0].ID))

			require.NoError(t, two.ResetCircuit(ctx, failing.Number))
			circuit, err := one.Circuit(ctx, failing.Number)
			require.NoError(t, err)
			assert.Zero(t, circuit)
		})
	}
}
