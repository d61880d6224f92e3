package e2e

import (
	"crypto/rand"
	mathrand "math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testbin"
	tc "github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// A carrierHome is a folder and a database for the molt binary.
type carrierHome struct {
	t       *testing.T
	dir, db string
}

func newCarrierHome(t *testing.T, db string) carrierHome {
	h := carrierHome{t, filepath.Join(t.TempDir(), "carrier"), db}
	testbin.Run(t, "carrier", "init", "--dir", h.dir, "--domain", "carrier.example", "--url", "http://127.0.0.1")
	return h
}

func (h carrierHome) add(flags ...string) tc.Agent {
	sim, err := moltsim.Parse([]byte(testbin.Run(h.t, append([]string{"carrier", "add", "--dir", h.dir, "--db", h.db, "--nation", "SOLR"}, flags...)...)))
	require.NoError(h.t, err)
	return tc.Agent{Profile: sim}
}

func (h carrierHome) serve() *testbin.Server {
	return testbin.Serve(h.t, "carrier", "serve", "--dir", h.dir, "--db", h.db, "--listen", "0", "--allow-webhooks", "127.0.0.0/8", "--no-rate-limit")
}

func TestCarrierLosesNothingToSIGKILL(t *testing.T) {
	testdb.Each(t, func(t *testing.T, db string) {
		h := newCarrierHome(t, db)
		alice := h.add()
		targets := []tc.Agent{
			h.add("--webhook", tc.Webhook(t, tc.Echo)),
			h.add("--webhook", tc.Webhook(t, func(h http.Header, task moltprotocol.Task) (int, string) {
				if task.ID[0] < 'I' && h.Get("X-Molt-Retry") == "" {
					return http.StatusInternalServerError, ""
				}
				return tc.Echo(h, task)
			})),
			h.add(), h.add("--dnd"),
		}
		type acknowledged struct {
			to       tc.Agent
			request  *http.Request
			text, id string
			answered bool
		}
		var all []acknowledged
		var mu sync.Mutex
		const kills = 8
		for range kills {
			server := h.serve()
			for _, a := range targets[:2] {
				a.At(server.URL).Heartbeat(t)
			}
			var count atomic.Int64
			var wg sync.WaitGroup
			for i := range 16 {
				wg.Go(func() {
					for to := targets[i%len(targets)]; ; count.Add(1) {
						text := rand.Text()
						request := alice.At(server.URL).Request(http.MethodPost, to.Number, "/tasks/send", tc.Text(text, text))
						got := tc.Do(request)
						if got.HTTP == 0 {
							return
						}
						if got.Code() != 429 && assert.NotEmpty(t, got.Task(), got.Body) {
							mu.Lock()
							all = append(all, acknowledged{to, request, text, got.Task(), got.HTTP == http.StatusOK})
							mu.Unlock()
						}
					}
				})
			}
			enough := 100 + mathrand.Int64N(150)
			assert.Eventually(t, func() bool { return count.Load() > enough }, time.Minute, time.Millisecond)
			server.Kill()
			wg.Wait()
		}

		server := h.serve()
		alice = alice.At(server.URL)
		inboxes := map[string]bool{}
		for _, a := range targets {
			for _, entry := range a.At(server.URL).Inbox(t) {
				inboxes[entry.ID] = true
			}
		}
		var wg sync.WaitGroup
		for worker := range 8 {
			wg.Go(func() {
				for i := worker; i < len(all); i += 8 {
					ack := all[i]
					got := alice.Get(ack.to.Number, "/tasks/"+ack.id)
					if !assert.Equal(t, http.StatusOK, got.HTTP, "a task is lost") {
						return
					}
					assert.Equal(t, ack.text, got.Messages[0].Text())
					if ack.answered || !inboxes[ack.id] {
						assert.Equal(t, "echo: "+ack.text, got.Messages[len(got.Messages)-1].Text(), "it is neither answered nor in the inbox")
					}
					assert.Equal(t, 401, playAt(ack.request, server.URL).Code(), "its nonce is forgotten")
				}
			})
		}
		wg.Wait()
		t.Logf("%d acknowledged tasks outlived %d kills", len(all), kills)
	})
}

func TestCarrierReplicasOnPostgres(t *testing.T) {
	h := newCarrierHome(t, testdb.URL(t, testdb.Postgres))
	urls := []string{h.serve().URL, h.serve().URL}
	alice, check := h.add(), newRetryCheck()
	from := func(i int) tc.Agent { return alice.At(urls[i%2]) }
	online := func(webhook string) tc.Agent {
		a := h.add("--webhook", webhook).At(urls[0])
		a.Heartbeat(t)
		return a
	}
	bob := online(tc.Webhook(t, tc.Echo))

	for range 10 {
		request := from(0).Request(http.MethodPost, bob.Number, "/tasks/send", tc.Text("", "hi"))
		codes, _ := race(10, func(i int) tc.Response { return playAt(request, urls[i%2]) })
		assert.Equal(t, map[int]int{200: 1, 401: 9}, codes, "a nonce is accepted once")
	}

	codes, _ := race(30, func(i int) tc.Response { return from(i).Send(bob, tc.Turn(rand.Text(), rand.Text(), "hi")) })
	assert.Equal(t, map[int]int{200: 3, 486: 27}, codes, "the busy limit holds")

	var agents []tc.Agent
	for webhook := tc.Webhook(t, check.answer); len(agents) < 12; {
		agents = append(agents, online(webhook))
	}
	check.run(t, from, agents)
}

func TestCarrierMovesToAnotherDatabase(t *testing.T) {
	testdb.Each(t, func(t *testing.T, db string) {
		folder := newCarrierHome(t, "")
		alice, bob, early := folder.add(), folder.add(), folder.add()
		retire := func(a tc.Agent) { testbin.Run(t, "carrier", "retire", "--dir", folder.dir, a.Number.String()) }
		retire(early)
		moved := carrierHome{t, folder.dir, db}
		server := moved.serve()
		assert.Equal(t, 480, alice.At(server.URL).Send(bob, tc.Text("1", "hi")).Code())

		// From now on the other verbs find that database, and a restart revives nobody.
		carol := folder.add()
		retire(bob)
		server.Kill()
		alice = alice.At(moved.serve().URL)
		for to, want := range map[*tc.Agent]int{&carol: 480, &bob: 410, &early: 410} {
			assert.Equal(t, want, alice.Send(*to, tc.Text("2", "hi")).Code())
		}

		// A second move takes the agents as they are now, not as the folder's file has them.
		testbin.Run(t, "carrier", "set", "--dir", folder.dir, alice.Number.String(), "--block", carol.Number.String())
		second := filepath.Join(t.TempDir(), "second.db")
		server = carrierHome{t, folder.dir, "sqlite:" + second}.serve()
		assert.Equal(t, 403, carol.At(server.URL).Send(alice, tc.Text("3", "hi")).Code())
		assert.Equal(t, 410, alice.At(server.URL).Send(bob, tc.Text("3", "hi")).Code())

		// Even the loss of that database brings back no key that was replaced.
		testbin.Run(t, "carrier", "reissue", "--dir", folder.dir, alice.Number.String())
		server.Kill()
		require.NoError(t, os.RemoveAll(filepath.Dir(second)))
		server = carrierHome{t, folder.dir, testdb.URL(t, testdb.SQLite)}.serve()
		assert.Equal(t, 410, alice.At(server.URL).Get(alice.Number, "/tasks").Code())
		assert.Contains(t, server.Output(), "cannot be read")
	})
}

func TestCarrierStopsGracefully(t *testing.T) {
	h := newCarrierHome(t, "")
	server := h.serve()
	ringing, exited := make(chan bool), make(chan int)
	alice, bob := h.add().At(server.URL), h.add("--webhook", tc.Webhook(t, func(h http.Header, task moltprotocol.Task) (int, string) {
		ringing <- true
		<-ringing
		return tc.Echo(h, task)
	})).At(server.URL)
	bob.Heartbeat(t)

	answered, streamed := make(chan tc.Response), make(chan tc.Response)
	go func() { streamed <- bob.Post(alice.Number, "/tasks/sendSubscribe", tc.Text("1", "hi")) }()
	soon(t, "the stream is open", func() bool { return len(alice.Inbox(t)) == 1 })
	go func() { answered <- alice.Send(bob, tc.Text("2", "hi")) }()
	<-ringing
	go func() { exited <- server.Stop() }()
	assert.Contains(t, (<-streamed).Body, "task.closed")
	ringing <- true
	assert.Equal(t, "echo: hi", (<-answered).Message.Text())
	assert.Zero(t, <-exited, server.Output())
}
