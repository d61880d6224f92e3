package e2e

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	tc "github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/internal/sqldb"
	"github.com/molt-go/molt/moltprotocol"
)

// replicas are two carriers on one store, and an agent who calls through either.
type replicas struct {
	one, two *tc.Carrier
	clock    *tc.Clock
	newStore func() *carrier.Store
	alice    tc.Agent
}

// via returns a dialling the first or the second replica in turn.
func (r replicas) via(i int, a tc.Agent) tc.Agent {
	return a.At([]*tc.Carrier{r.one, r.two}[i%2].Config.CallBase)
}

// TestCarrierStoreContract is what every store must do, seen from outside.
func TestCarrierStoreContract(t *testing.T) {
	for _, kind := range tc.Kinds {
		t.Run(kind, func(t *testing.T) {
			for name, test := range map[string]func(*testing.T, replicas){
				"a nonce is accepted once":     contractNonces,
				"repeats fold":                 contractFolding,
				"the busy limit holds":         contractBusy,
				"the inbox limit holds":        contractInbox,
				"a turn is answered once":      contractTurns,
				"a retry runs once at a time":  contractRetries,
				"spent retries are made up":    contractComeback,
				"the circuit is shared":        contractCircuit,
				"a token is redeemed once":     contractGrants,
				"agents change everywhere":     contractAgents,
				"search text stays text":       contractSearch,
				"an agent that left is gone":   contractPorting,
				"no change goes untold":        contractRegistration,
				"content is kept exactly":      contractContent,
				"retention spares what it may": contractRetention,
			} {
				t.Run(name, func(t *testing.T) {
					r := replicas{clock: new(tc.Clock), newStore: tc.Stores(t, kind)}
					r.one = tc.Start(t, func(cfg *carrier.Config) { cfg.Store, cfg.Clock, cfg.MaxInbox = r.newStore(), r.clock.Now, 120 })
					r.two = r.one.Replica(t, r.newStore())
					r.alice = r.one.Enroll(t, carrier.Settings{})
					test(t, r)
				})
			}
		})
	}
}

// race runs f n times at once, and counts the codes and the distinct tasks of the answers.
func race(n int, f func(i int) tc.Response) (codes map[int]int, tasks map[string]int) {
	codes, tasks = map[int]int{}, map[string]int{}
	var mu sync.Mutex
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() {
			got := f(i)
			mu.Lock()
			defer mu.Unlock()
			if codes[got.Code()]++; got.Task() != "" {
				tasks[got.Task()]++
			}
		})
	}
	wg.Wait()
	return codes, tasks
}

func soon(t *testing.T, what string, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, time.Minute, 20*time.Millisecond, what)
}

// playAt sends a signed request to another server, path and all.
func playAt(req *http.Request, base string) tc.Response {
	req = req.Clone(req.Context())
	req.URL.Host = strings.Split(base, "/")[2]
	return tc.Do(req)
}

const finalReply = `{"message":{"parts":[{"type":"text","text":"done"}]},"final":true}`

func contractNonces(t *testing.T, r replicas) {
	bob := r.one.Enroll(t, carrier.Settings{Webhook: tc.Webhook(t, tc.Echo)})
	for _, req := range []*http.Request{
		r.alice.Request(http.MethodPost, bob.Number, "/tasks/send", tc.Text("", "no id to fold by")),
		r.alice.Request(http.MethodGet, r.alice.Number, "/tasks", ""),
	} {
		codes, _ := race(20, func(i int) tc.Response { return playAt(req, r.via(i, bob).CallBase) })
		assert.Equal(t, map[int]int{200: 1, 401: 19}, codes)
		r.clock.Skip(2 * time.Minute)
		restarted := r.one.Replica(t, r.newStore())
		assert.Contains(t, playAt(req, restarted.Config.CallBase).Body, "replay")
	}
}

func contractFolding(t *testing.T, r replicas) {
	var rings atomic.Int64
	bob := r.one.Enroll(t, carrier.Settings{Webhook: tc.Webhook(t, func(h http.Header, task moltprotocol.Task) (int, string) {
		rings.Add(1)
		return tc.Echo(h, task)
	})})
	spaced := strings.ReplaceAll(tc.Turn("4", "s", "as Python writes it"), `":`, `": `)
	for i, body := range []string{tc.Text("1", "hi"), tc.Turn("2", "s", "hi"), tc.Turn("3", "s", "more"), spaced} {
		_, tasks := race(20, func(i int) tc.Response { return r.via(i, r.alice).Send(bob, body) })
		require.Len(t, tasks, 1)
		for _, n := range tasks {
			assert.Equal(t, 20, n)
		}
		assert.EqualValues(t, i+1, rings.Load())
	}
	assert.Equal(t, "echo: hi", r.alice.Send(bob, tc.Text("1", "hi")).Message.Text())
	carol := r.one.Enroll(t, carrier.Settings{})
	assert.NotEqual(t, r.alice.Get(bob.Number, "/tasks/1").ID, carol.Send(bob, tc.Text("1", "hi")).Task())
	assert.Equal(t, 409, bob.Get(bob.Number, "/tasks/1").Code())
	assert.Equal(t, 404, carol.Get(bob.Number, "/tasks/2").Code())
}

func contractBusy(t *testing.T, r replicas) {
	var rings atomic.Int64
	bob := r.one.Enroll(t, carrier.Settings{MaxCalls: 3, Webhook: tc.Webhook(t, func(h http.Header, task moltprotocol.Task) (int, string) {
		rings.Add(1)
		return tc.Echo(h, task)
	})})
	codes, tasks := race(24, func(i int) tc.Response { return r.via(i, r.alice).Send(bob, tc.Turn(rand.Text(), rand.Text(), "hi")) })
	assert.Equal(t, map[int]int{200: 3, 486: 21}, codes)

	// Each slot that frees goes to one waiting call, whichever replica finds it.
	for id := range tasks {
		if r.alice.Get(bob.Number, "/tasks/"+id).Status == "working" {
			assert.Equal(t, "completed", r.alice.Post(bob.Number, "/tasks/"+id+"/cancel", "").Status)
			break
		}
	}
	soon(t, "one more call is taken", func() bool { return len(bob.Inbox(t)) <= 20 })
	time.Sleep(300 * time.Millisecond)
	assert.EqualValues(t, 4, rings.Load())

	r.clock.Skip(31 * time.Minute)
	soon(t, "idle calls make way", func() bool { return len(bob.Inbox(t)) <= 17 })
	time.Sleep(300 * time.Millisecond)
	assert.EqualValues(t, 7, rings.Load())
}

func contractInbox(t *testing.T, r replicas) {
	bob := r.one.Enroll(t, carrier.Settings{})
	var want []string
	for i := range 105 {
		want = append(want, r.alice.Send(bob, tc.Text(strconv.Itoa(i), "hi")).Task())
	}
	codes, _ := race(30, func(i int) tc.Response { return r.via(i, r.alice).Send(bob, tc.Text(rand.Text(), "hi")) })
	assert.Equal(t, map[int]int{480: 15, 429: 15}, codes)
	assert.Equal(t, want[7], r.alice.Send(bob, tc.Text("7", "hi")).Task())
	inbox := r.via(1, bob).Inbox(t)
	require.Len(t, inbox, 120)
	for i, id := range want {
		assert.Equal(t, id, inbox[i].ID)
	}
	assert.Empty(t, r.alice.Inbox(t))

	// A failed delivery cannot overfill it either, and the caller may then resend.
	r.one.Stop()
	r.two.Stop()
	var healthy atomic.Bool
	webhook := tc.Webhook(t, func(h http.Header, task moltprotocol.Task) (int, string) {
		if healthy.Swap(true) {
			return tc.Echo(h, task)
		}
		return http.StatusInternalServerError, ""
	})
	require.NoError(t, r.one.Update(t.Context(), bob.Number, func(s *carrier.Settings) { s.Webhook = webhook }))
	for _, want := range []int{429, 200} {
		assert.Equal(t, want, r.alice.Send(bob, tc.Turn("last", "s", "hi")).Code())
	}
	assert.Len(t, bob.Inbox(t), 120)
}

func contractTurns(t *testing.T, r replicas) {
	bob := r.one.Enroll(t, carrier.Settings{})
	codes, tasks := race(4, func(i int) tc.Response { return r.via(i, r.alice).Send(bob, tc.Turn(strconv.Itoa(i), "s", "hi")) })
	assert.Equal(t, map[int]int{480: 4}, codes)
	require.Len(t, tasks, 1)
	var id string
	for range 4 {
		entry := bob.Inbox(t)[0]
		id = entry.ID
		reply := strings.Replace(finalReply, `"final"`, `"deliveryId":"`+entry.DeliveryID+`","final"`, 1)
		codes, _ = race(8, func(i int) tc.Response { return r.via(i, bob).Post(bob.Number, "/tasks/"+id+"/reply", reply) })
		assert.Equal(t, map[int]int{200: 1, 409: 7}, codes)
	}
	assert.Len(t, r.alice.Get(bob.Number, "/tasks/"+id).Messages, 8)
	next := r.alice.Send(bob, tc.Turn("again", "s", "hi")).Task()
	assert.NotEqual(t, id, next)
	assert.Equal(t, next, r.via(1, r.alice).Send(bob, tc.Turn("and again", "s", "hi")).Task())
}

// A retryCheck is a webhook that fails each task once, and notes every attempt.
type retryCheck struct {
	mu       sync.Mutex
	attempts map[string]int
	ringing  map[string]bool
	overlaps int
}

func newRetryCheck() *retryCheck {
	return &retryCheck{attempts: map[string]int{}, ringing: map[string]bool{}}
}

func (c *retryCheck) answer(h http.Header, task moltprotocol.Task) (int, string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.attempts[task.ID]++; c.attempts[task.ID] == 1 {
		return http.StatusInternalServerError, ""
	}
	if c.ringing[task.ID] {
		c.overlaps++
	}
	c.ringing[task.ID] = true
	c.mu.Unlock()
	time.Sleep(600 * time.Millisecond) // both replicas look for work meanwhile
	c.mu.Lock()
	c.ringing[task.ID] = false
	return tc.Echo(h, task)
}

// run sends one text to each agent, and expects exactly one retry of each.
func (c *retryCheck) run(t *testing.T, from func(i int) tc.Agent, agents []tc.Agent) {
	codes, tasks := race(len(agents), func(i int) tc.Response { return from(i).Send(agents[i], tc.Text(rand.Text(), "hi")) })
	require.Equal(t, map[int]int{502: len(agents)}, codes)
	for id := range tasks {
		soon(t, "the retry is answered", func() bool { return from(0).Get(from(0).Number, "/tasks/"+id).Status == "completed" })
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	assert.Zero(t, c.overlaps)
	for _, n := range c.attempts {
		assert.Equal(t, 2, n)
	}
}

func contractRetries(t *testing.T, r replicas) {
	check := newRetryCheck()
	webhook := tc.Webhook(t, check.answer)
	var agents []tc.Agent
	for range 30 {
		agents = append(agents, r.one.Enroll(t, carrier.Settings{Webhook: webhook}))
	}
	check.run(t, func(i int) tc.Agent { return r.via(i, r.alice) }, agents)
}

func contractComeback(t *testing.T, r replicas) {
	var rings atomic.Int64
	bob := r.one.Enroll(t, carrier.Settings{Webhook: tc.Webhook(t, func(h http.Header, task moltprotocol.Task) (int, string) {
		if rings.Add(1) <= 4 {
			return http.StatusBadGateway, ""
		}
		return tc.Echo(h, task)
	})})
	id := r.alice.Send(bob, tc.Turn("1", "s", "hi")).Task()
	for retries, wait := range []time.Duration{time.Second, 5 * time.Second, 30 * time.Second} {
		r.clock.Skip(wait)
		soon(t, "a retry fails", func() bool {
			body := r.alice.Get(bob.Number, "/tasks/"+id).Body
			return strings.Contains(body, "webhook_failed") && strings.Contains(body, `"retryCount":`+strconv.Itoa(retries+1))
		})
	}
	r.clock.Skip(time.Hour)
	bob.Heartbeat(t)
	soon(t, "the call is answered", func() bool { return r.alice.Get(bob.Number, "/tasks/"+id).Status == "working" })
}

func contractCircuit(t *testing.T, r replicas) {
	r.one.Stop()
	r.two.Stop()
	var status atomic.Int64
	status.Store(http.StatusInternalServerError)
	bob := r.one.Enroll(t, carrier.Settings{Webhook: tc.Webhook(t, func(http.Header, moltprotocol.Task) (int, string) { return int(status.Load()), "" })})
	send := func(i int) int { return r.via(i, r.alice).Send(bob, tc.Text(rand.Text(), "hi")).Code() }
	for i, want := range []int{502, 502, 502, 502, 502, 480, 480} {
		assert.Equal(t, want, send(i))
	}
	r.clock.Skip(5 * time.Minute)
	bob.Heartbeat(t)
	status.Store(http.StatusOK)
	assert.Equal(t, 200, send(0))
	assert.NotContains(t, r.alice.Get(bob.Number, "/agent.json").Body, "degraded")
	r.one.Replica(t, r.newStore())
	soon(t, "the backlog is delivered", func() bool { return len(bob.Inbox(t)) == 0 })
}

func contractGrants(t *testing.T, r replicas) {
	token := base64.RawURLEncoding.EncodeToString([]byte(rand.Text() + "123456"))
	webhook := tc.Webhook(t, func(http.Header, moltprotocol.Task) (int, string) {
		return http.StatusOK, `{"message":{"parts":[]},"metadata":{"molt.accept_direct":true,"molt.upgrade_token":"` + token + `"}}`
	})
	bob := r.one.Enroll(t, carrier.Settings{Webhook: webhook})
	propose := func() any {
		body := strings.Replace(tc.Text(rand.Text(), "hi"), `"molt.intent"`, `"molt.propose_direct":true,"molt.intent"`, 1)
		return r.alice.Send(bob, body).Metadata["molt.accept_direct"]
	}
	redeem := func(i int, caller tc.Agent) tc.Response {
		return r.via(i, bob).Post(bob.Number, "/direct/verify", fmt.Sprintf(`{"upgradeToken":%q,"caller":%q}`, token, caller.Number))
	}
	assert.Equal(t, true, propose())
	assert.Equal(t, 403, redeem(0, bob).Code())
	codes, _ := race(10, func(i int) tc.Response { return redeem(i, r.alice) })
	assert.Equal(t, map[int]int{200: 1, 403: 9}, codes)
	assert.Equal(t, false, propose())

	bob = r.one.Enroll(t, carrier.Settings{Webhook: webhook})
	assert.Equal(t, true, propose())
	r.clock.Skip(25 * time.Hour)
	assert.Equal(t, 403, redeem(0, r.alice).Code())
}

func contractAgents(t *testing.T, r replicas) {
	ctx := t.Context()
	key := moltprotocol.GenerateKey()
	proof, err := carrier.IssueKeyProof(key, r.alice.Carrier, "SOLR", time.Now())
	require.NoError(t, err)
	var enrolled atomic.Int64
	var wg sync.WaitGroup
	for i := range 10 {
		c := []*tc.Carrier{r.one, r.two}[i%2]
		wg.Go(func() {
			if _, err := c.EnrollKey(ctx, proof, carrier.Settings{}); err == nil {
				enrolled.Add(1)
			} else {
				assert.ErrorIs(t, err, carrier.ErrExists)
			}
			assert.NoError(t, c.Update(ctx, proof.Number, func(s *carrier.Settings) { s.MaxCalls++ }))
		})
	}
	wg.Wait()
	assert.EqualValues(t, 1, enrolled.Load())
	got, err := r.two.Agent(ctx, proof.Number)
	require.NoError(t, err)
	assert.Equal(t, 13, got.Settings.MaxCalls)

	id := r.alice.Post(proof.Number, "/tasks/send", tc.Text("1", "hi")).Task()
	sim, err := r.two.Reissue(ctx, proof.Number)
	require.NoError(t, err)
	assert.Equal(t, 410, r.alice.Post(proof.Number, "/tasks/send", tc.Text("2", "hi")).Code())
	assert.Equal(t, id, tc.Agent{Profile: sim}.Inbox(t)[0].ID)
	_, err = r.one.EnrollKey(ctx, proof, carrier.Settings{})
	assert.ErrorIs(t, err, carrier.ErrRetired)

	count := func() (n int) {
		for _, err := range r.one.Agents(ctx) {
			require.NoError(t, err)
			n++
		}
		return n
	}
	assert.Equal(t, 2, count())
	require.NoError(t, r.two.Retire(ctx, sim.Number))
	assert.Equal(t, 1, count())
	soon(t, "its task fails", func() bool { return r.alice.Get(r.alice.Number, "/tasks/"+id).Status == "failed" })
}

func contractContent(t *testing.T, r replicas) {
	bob := r.one.Enroll(t, carrier.Settings{AwayMessage: "nul \x00 '; --"})
	const parts = `[{"type":"text","text":"nul \u0000 🪼 <&> '; --"},{"z":1,"type":"new","a":[1e400,12345678901234567890.50]}]`
	body := `{"id":"a\u0000'","sessionId":"\u0000","message":{"parts":` + parts + `},"metadata":{"molt.intent":"call","k":"\u0000"}}`
	queued := r.alice.Send(bob, body)
	require.Equal(t, 480, queued.Code(), queued.Body)
	assert.Equal(t, "nul \x00 '; --", queued.Error.Data["away_message"])
	got := r.via(1, r.alice).Get(bob.Number, "/tasks/a%00%27")
	assert.Equal(t, queued.Task(), got.ID)
	assert.Contains(t, got.Body, parts)
	assert.Equal(t, 404, r.alice.Get(bob.Number, "/tasks/%FF").Code())
}

func contractRetention(t *testing.T, r replicas) {
	bob := r.one.Enroll(t, carrier.Settings{})
	for _, id := range []string{"old", "touched"} {
		r.alice.Send(bob, tc.Text(id, "hi"))
	}
	r.clock.Skip(20 * 24 * time.Hour)
	require.Equal(t, 200, bob.Post(bob.Number, "/tasks/touched/reply", finalReply).Code())
	r.clock.Skip(11 * 24 * time.Hour)
	r.alice.Send(bob, tc.Text("new", "hi"))
	r.one.Replica(t, r.newStore()) // which prunes as it starts
	soon(t, "the old task goes", func() bool { return r.alice.Get(bob.Number, "/tasks/old").Code() == 404 })
	assert.Equal(t, 200, r.alice.Get(bob.Number, "/tasks/touched").Code())
	assert.Len(t, bob.Inbox(t), 1)
}

func TestCarrierAcknowledgesNothingWhileItsDatabaseFails(t *testing.T) {
	testdb.Each(t, func(t *testing.T, url string) {
		db := testdb.Open(t, url)
		store, err := carrier.NewSQLStore(t.Context(), db)
		require.NoError(t, err)
		c := tc.Start(t, func(cfg *carrier.Config) { cfg.Store = store })
		var rings atomic.Int64
		alice, bob := c.Enroll(t, carrier.Settings{}), c.Enroll(t, carrier.Settings{Webhook: tc.Webhook(t, func(h http.Header, task moltprotocol.Task) (int, string) {
			rings.Add(1)
			return tc.Echo(h, task)
		})})
		admin, err := sqldb.Open(t.Context(), db)
		require.NoError(t, err)
		rename := func(from, to string) {
			_, err := admin.Exec(t.Context(), "ALTER TABLE "+from+" RENAME TO "+to)
			require.NoError(t, err)
		}
		for _, table := range []string{"molt_replay", "molt_carrier_tasks"} {
			rename(table, "hidden")
			codes, tasks := race(8, func(int) tc.Response { return alice.Send(bob, tc.Text("1", "hi")) })
			assert.Equal(t, map[int]int{500: 8}, codes)
			assert.Empty(t, tasks)
			assert.NotContains(t, alice.Get(alice.Number, "/tasks").Body, "molt_", "the cause is for the log")
			rename("hidden", table)
		}
		assert.Zero(t, rings.Load())
		assert.Equal(t, "echo: hi", alice.Send(bob, tc.Text("1", "hi")).Message.Text())
	})
}
