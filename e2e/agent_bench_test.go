package e2e

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

// BenchmarkAnswerWithoutWebhook reports how long a caller waits, through Send and
// Wait, for an agent that claims its tasks, as a multiple of the median for the
// same handler behind a webhook. The two take turns, so that noise hits both.
func BenchmarkAnswerWithoutWebhook(b *testing.B) {
	echo := func(_ context.Context, _ moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
		return moltprotocol.Answer{Parts: task.Message.Parts}, nil
	}
	for _, kind := range testcarrier.Kinds {
		b.Run(kind, func(b *testing.B) {
			store := testcarrier.Stores(b, kind)()
			c := testcarrier.Start(b, func(cfg *carrier.Config) { cfg.Store = store })
			client, err := moltua.NewClient(c.Enroll(b, carrier.Settings{}).Profile)
			require.NoError(b, err)
			rung, _ := serveHandler(b, c, byWebhook, echo)
			claiming, _ := serveHandler(b, c, byClaim, echo)
			var webhook, claim []time.Duration
			for b.Loop() {
				webhook = append(webhook, timeAnswer(b, client, rung))
				claim = append(claim, timeAnswer(b, client, claiming))
			}
			median := func(times []time.Duration) float64 {
				slices.Sort(times)
				return float64(times[len(times)/2]) / float64(time.Millisecond)
			}
			b.ReportMetric(median(webhook), "ms-webhook")
			b.ReportMetric(median(claim), "ms-claim")
			b.ReportMetric(median(claim)/median(webhook), "x-webhook")
		})
	}
}

func timeAnswer(b *testing.B, client *moltua.Client, to *moltsim.Profile) time.Duration {
	start := time.Now()
	result, err := client.Text(b.Context(), to.Number, "hello")
	if err == nil {
		result, err = client.Wait(b.Context(), to.Number, result)
	}
	elapsed := time.Since(start)
	require.NoError(b, err)
	require.Equal(b, "hello", result.Message.Text())
	return elapsed
}
