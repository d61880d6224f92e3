package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	tc "github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/internal/sse"
)

const (
	benchStreams    = 200
	piecesPerStream = 250
	pieceEvery      = time.Second / 50
)

// BenchmarkStreams has a webhook write 200 answers at 50 pieces a second each, to
// subscribers at a carrier and then to readers who dial it directly. On PostgreSQL
// each subscriber is at the replica that does not ring. The figures are how much
// later the 99th percentile arrives, and what an answer's 10,000th piece takes against its 100th.
func BenchmarkStreams(b *testing.B) {
	for _, kind := range []string{testdb.SQLite, testdb.Postgres} {
		b.Run(kind, func(b *testing.B) {
			stores := tc.Stores(b, kind)
			// The sender hears "queued" early, and so learns the task's id.
			ringing := tc.Start(b, func(cfg *carrier.Config) {
				cfg.Store, cfg.RingTimeout, cfg.AnswerTimeout = stores(), 100*time.Millisecond, time.Minute
			})
			following := ringing
			if kind == testdb.Postgres {
				following = ringing.Replica(b, stores())
			}
			subscribe := func(webhook string) func() *http.Request {
				a := ringing.Enroll(b, carrier.Settings{Webhook: webhook})
				return func() *http.Request {
					id := a.Send(a, tc.Text("", "Write.")).Task()
					req := a.At(following.Config.CallBase).Request(http.MethodGet, a.Number, "/tasks/"+id, "")
					req.Header.Set("Accept", sse.MediaType)
					return req
				}
			}
			dial := func(webhook string) func() *http.Request {
				return func() *http.Request {
					req, _ := http.NewRequest(http.MethodPost, webhook, nil) // the URL is a test server's
					return req
				}
			}
			for b.Loop() {
				direct, carried := streamDelay(b, dial), streamDelay(b, subscribe)
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(float64(direct.Milliseconds()), "direct-p99-ms")
				b.ReportMetric(float64((carried - direct).Milliseconds()), "p99-later-ms")
				b.ReportMetric(latePieceCost(b, subscribe), "10000th/100th")
			}
		})
	}
}

// streamingWebhook opens a stream at once, and then lets write send pieces.
func streamingWebhook(b *testing.B, write func(send func(text string))) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", sse.MediaType)
		control := http.NewResponseController(w)
		_ = control.Flush()
		write(func(text string) {
			fmt.Fprintf(w, "event: piece\ndata: {\"parts\":[{\"type\":\"text\",\"text\":%q}]}\n\n", text)
			_ = control.Flush()
		})
	}))
	b.Cleanup(server.Close)
	return server.URL
}

// readPieces calls opened once the stream is open, and then got with each piece's text.
func readPieces(b *testing.B, req *http.Request, opened func(), got func(text string)) {
	resp, err := tc.Client.Do(req)
	opened()
	if !assert.NoError(b, err) {
		return
	}
	defer resp.Body.Close()
	for event, err := range sse.Read(resp.Body, 1<<20) {
		type parts []struct{ Text string }
		var piece struct {
			Parts   parts
			Payload struct{ Parts parts }
		}
		if assert.NoError(b, err) && (event.Name == "piece" || event.Name == "task.piece") {
			assert.NoError(b, json.Unmarshal(event.Data, &piece))
			got(append(piece.Parts, piece.Payload.Parts...)[0].Text)
		}
	}
}

// streamDelay returns the 99th percentile of the time from a piece's writing to its reading.
func streamDelay(b *testing.B, via func(webhook string) func() *http.Request) time.Duration {
	var opened, done sync.WaitGroup
	opened.Add(benchStreams)
	began := time.Now()
	request := via(streamingWebhook(b, func(send func(string)) {
		opened.Wait()
		time.Sleep(time.Since(began) % pieceEvery * 7 % pieceEvery) // models do not write in step
		tick := time.NewTicker(pieceEvery)
		defer tick.Stop()
		for i := range piecesPerStream {
			<-tick.C
			send(fmt.Sprintf("%d %d", i, time.Since(began)))
		}
	}))
	delays := make([][]time.Duration, benchStreams)
	for s := range delays {
		done.Go(func() {
			readPieces(b, request(), opened.Done, func(text string) {
				var i int
				var written time.Duration
				_, err := fmt.Sscan(text, &i, &written)
				assert.NoError(b, err)
				assert.Equal(b, len(delays[s]), i, "a piece is lost or out of order")
				delays[s] = append(delays[s], time.Since(began)-written)
			})
		})
	}
	done.Wait()
	all := slices.Concat(delays...)
	require.Len(b, all, benchStreams*piecesPerStream)
	slices.Sort(all)
	return all[len(all)*99/100]
}

// latePieceCost times single pieces, from the 100th on and from the 10,000th on, and returns the ratio of the medians.
func latePieceCost(b *testing.B, via func(webhook string) func() *http.Request) float64 {
	const samples = 41
	arrived := make(chan struct{}, 20_000)
	open := make(chan struct{})
	var medians []time.Duration
	request := via(streamingWebhook(b, func(send func(string)) {
		<-open
		written := 0
		write := func(n int) {
			for i := range n {
				send(strconv.Itoa(written+i) + " ")
			}
			for range n {
				<-arrived
			}
			written += n
		}
		for _, from := range []int{100, 10_000} {
			write(from - written)
			var times []time.Duration
			for i := range samples {
				time.Sleep(time.Duration(30+i) * time.Millisecond) // out of step with the carrier's batches and polls
				start := time.Now()
				write(1)
				times = append(times, time.Since(start))
			}
			slices.Sort(times)
			medians = append(medians, times[samples/2])
		}
	}))
	readPieces(b, request(), func() { close(open) }, func(string) { arrived <- struct{}{} })
	require.Len(b, medians, 2)
	return float64(medians[1]) / float64(medians[0])
}
