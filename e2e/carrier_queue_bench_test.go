package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/rivermigrate"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	tc "github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

const backlogTasks = 10_000

// BenchmarkBacklog lets 100 agents come back to a backlog, and to ten times that
// backlog. On PostgreSQL, River then makes the same signed POSTs from its own queue.
func BenchmarkBacklog(b *testing.B) {
	for _, kind := range []string{testdb.SQLite, testdb.Postgres} {
		b.Run(kind, func(b *testing.B) {
			for b.Loop() {
				took, writes := drainBacklog(b, kind, backlogTasks)
				if kind == testdb.Postgres {
					b.ReportMetric(drainRiver(b, backlogTasks).Seconds()/took.Seconds(), "speed/river")
				}
				tenfold, _ := drainBacklog(b, kind, 10*backlogTasks)
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(backlogTasks/took.Seconds(), "tasks/s")
				b.ReportMetric(writes, "writes/task")
				b.ReportMetric(tenfold.Seconds()/took.Seconds(), "tenfold-time")
			}
		})
	}
}

// countingWebhook answers at once, and counts.
func countingWebhook(b *testing.B) (string, *atomic.Int64) {
	rung := new(atomic.Int64)
	webhook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		rung.Add(1)
		_, _ = io.WriteString(w, `{"message":{"role":"agent","parts":[{"type":"text","text":"Got it."}]}}`)
	}))
	b.Cleanup(webhook.Close)
	return webhook.URL, rung
}

func until(b *testing.B, condition func() bool) {
	require.Eventually(b, condition, 10*time.Minute, 5*time.Millisecond)
}

// drainBacklog returns how long the backlog took, and the writes of each task's row, its first included.
func drainBacklog(b *testing.B, kind string, tasks int) (time.Duration, float64) {
	db := testdb.Open(b, testdb.URL(b, kind))
	store, err := carrier.NewSQLStore(b.Context(), db)
	require.NoError(b, err)
	c := tc.Start(b, func(cfg *carrier.Config) { cfg.Store = store })
	defer c.Stop()
	webhook, rung := countingWebhook(b)

	var agents []tc.Agent
	var wg sync.WaitGroup
	for range loadAgents {
		sim, err := c.Carrier.Enroll(b.Context(), "SOLR", carrier.Settings{Webhook: webhook, Policy: moltprotocol.PolicyPublic})
		require.NoError(b, err)
		agents = append(agents, tc.Agent{Profile: sim})
		wg.Go(func() {
			for i := range tasks / loadAgents {
				body := strings.NewReader(tc.Text(fmt.Sprint(i), "Message 5 about the violet."))
				c.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/"+sim.Number.String()+"/tasks/send", body))
			}
		})
	}
	wg.Wait()
	require.Zero(b, rung.Load())

	start := time.Now()
	for _, a := range agents {
		wg.Go(func() { a.Post(a.Number, "/presence/heartbeat", "") })
	}
	wg.Wait()
	until(b, func() bool { return rung.Load() >= int64(tasks) })
	until(b, func() bool {
		var open int
		err := db.QueryRow(`SELECT count(*) FROM molt_carrier_tasks WHERE phase IN (3, 4, 5)`).Scan(&open)
		return err == nil && open == 0
	})
	took := time.Since(start)
	var writes int
	require.NoError(b, db.QueryRow(`SELECT sum(version) FROM molt_carrier_tasks`).Scan(&writes))
	require.EqualValues(b, tasks, rung.Load())
	return took, float64(writes) / float64(tasks)
}

type ringArgs struct {
	To   moltnumber.Number
	Body string
}

func (ringArgs) Kind() string { return "ring" }

// drainRiver gives River as many workers as there are agents, and its shortest pause between fetches.
func drainRiver(b *testing.B, tasks int) time.Duration {
	ctx := b.Context()
	pool, err := pgxpool.New(ctx, testdb.URL(b, testdb.Postgres)+"&pool_max_conns=16")
	require.NoError(b, err)
	defer pool.Close()
	migrator, err := rivermigrate.New(riverpgxv5.New(pool), nil)
	require.NoError(b, err)
	_, err = migrator.Migrate(ctx, rivermigrate.DirectionUp, nil)
	require.NoError(b, err)

	webhook, rung := countingWebhook(b)
	key := moltprotocol.GenerateKey()
	workers := river.NewWorkers()
	river.AddWorker(workers, river.WorkFunc(func(ctx context.Context, job *river.Job[ringArgs]) error {
		body := []byte(job.Args.Body)
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, webhook, bytes.NewReader(body))
		if err != nil {
			return err
		}
		id := moltprotocol.Identity{Carrier: "river.example", Attestation: moltprotocol.AttestationC, Receiver: job.Args.To}
		if err := moltprotocol.SignDelivery(req.Header, id, body, key); err != nil {
			return err
		}
		resp, err := tc.Client.Do(req)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		answer, err := io.ReadAll(resp.Body)
		if err != nil {
			return err
		}
		return river.RecordOutput(ctx, string(answer))
	}))
	client, err := river.NewClient(riverpgxv5.New(pool), &river.Config{
		Workers: workers, Queues: map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: loadAgents}},
		FetchCooldown: river.FetchCooldownMin, FetchPollInterval: 2 * river.FetchCooldownMin,
	})
	require.NoError(b, err)
	to, err := moltnumber.Derive("SOLR", key.PublicKey().Ed25519())
	require.NoError(b, err)
	jobs := make([]river.InsertManyParams, tasks)
	for i := range jobs {
		jobs[i].Args = ringArgs{to, tc.Text(fmt.Sprint(i), "Message 5 about the violet.")}
	}
	_, err = client.InsertManyFast(ctx, jobs)
	require.NoError(b, err)

	start := time.Now()
	require.NoError(b, client.Start(ctx))
	until(b, func() bool { return rung.Load() >= int64(tasks) })
	require.NoError(b, client.Stop(ctx)) // which stores the last outcomes
	return time.Since(start)
}

// BenchmarkSlowHandlers has 5,000 tasks wait on the handlers of 100 Agents. The
// memory is that of the whole process: the carrier and the agents.
func BenchmarkSlowHandlers(b *testing.B) {
	const tasks = 5000
	for b.Loop() {
		store := tc.Stores(b, testdb.SQLite)()
		c := tc.Start(b, func(cfg *carrier.Config) { cfg.Store = store })
		var running atomic.Int64
		release := make(chan struct{})
		handler := func(context.Context, moltua.Delivery, moltprotocol.Task) (moltprotocol.Answer, error) {
			running.Add(1)
			<-release
			return moltprotocol.TextAnswer("done"), nil
		}
		var agents []tc.Agent
		for range loadAgents {
			server := httptest.NewUnstartedServer(nil)
			a := c.Enroll(b, carrier.Settings{Webhook: "http://" + server.Listener.Addr().String()})
			agent, err := moltua.NewAgent(a.Profile, handler)
			require.NoError(b, err)
			server.Config.Handler = agent
			server.Start()
			b.Cleanup(server.Close)
			agents = append(agents, a)
		}

		var callers sync.WaitGroup
		for sent := 0; sent < tasks; sent += len(agents) {
			// Callers hang up once their tasks run, which keeps the process within 16,000 open files.
			ctx, hangUp := context.WithCancel(b.Context())
			for _, to := range agents {
				req := agents[0].Request(http.MethodPost, to.Number, "/tasks/send", tc.Text(fmt.Sprint(sent), "Think it over."))
				callers.Go(func() { tc.Do(req.WithContext(ctx)) })
			}
			until(b, func() bool { return running.Load() >= int64(sent+len(agents)) })
			hangUp()
		}
		time.Sleep(35 * time.Second) // past the ring time, so that every lease is renewed
		var memory runtime.MemStats
		runtime.ReadMemStats(&memory)
		close(release)
		callers.Wait()
		for _, a := range agents {
			until(b, func() bool { return len(a.Inbox(b)) == 0 })
		}
		require.EqualValues(b, tasks, running.Load(), "each task runs once")
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(float64(memory.Sys>>20), "MiB")
	}
}
