package e2e

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/moltsim"
)

// BenchmarkMetrics gives the load of BenchmarkCarrier to two processes of the built
// command. One has --metrics, and is scraped every second.
func BenchmarkMetrics(b *testing.B) {
	for _, kind := range []string{testdb.SQLite, testdb.Postgres} {
		b.Run(kind, func(b *testing.B) {
			off, _ := serveLoad(b, kind)
			on, server := serveLoad(b, kind, "--metrics", "0")
			url := regexp.MustCompile(`"msg":"metrics","url":"([^"]+)"`).FindStringSubmatch(server.Output())[1]

			ctx, stop := context.WithCancel(b.Context())
			var scraper sync.WaitGroup
			defer scraper.Wait()
			defer stop()
			scraper.Go(func() {
				for ctx.Err() == nil {
					assert.Contains(b, scrape(b, url), `molt_carrier_request_duration_seconds_count{route="send",status="200"}`)
					select {
					case <-ctx.Done():
					case <-time.After(time.Second):
					}
				}
			})
			compareLoads(b, on, "on", off, "off")
		})
	}
}

func scrape(t testing.TB, url string) string {
	resp, err := http.Get(url)
	if !assert.NoError(t, err) {
		return ""
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	assert.NoError(t, err)
	return string(text)
}

// serveLoad starts the command on a new database, and warms it up.
func serveLoad(b *testing.B, kind string, flags ...string) (load, *testbin.Server) {
	webhook := httptest.NewServer(http.HandlerFunc(answerAtOnce))
	b.Cleanup(webhook.Close)
	dir, db := filepath.Join(b.TempDir(), "carrier"), testdb.URL(b, kind)
	testbin.Run(b, "carrier", "init", "--dir", dir, "--domain", "carrier.example", "--url", "http://127.0.0.1")
	serve := []string{"carrier", "serve", "--dir", dir, "--db", db, "--listen", "0", "--allow-webhooks", "127.0.0.0/8", "--no-rate-limit"}
	server := testbin.Serve(b, append(serve, flags...)...)
	l := load{webhook: webhook.URL}
	for range loadAgents {
		sim, err := moltsim.Parse([]byte(testbin.Run(b, "carrier", "add", "--dir", dir, "--db", db, "--nation", "SOLR", "--webhook", l.webhook, "--always-online")))
		require.NoError(b, err)
		l.agents = append(l.agents, testcarrier.Agent{Profile: sim}.At(server.URL))
	}
	l.run(b, loadRound)
	return l, server
}
