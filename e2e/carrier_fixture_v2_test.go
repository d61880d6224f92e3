package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/e2e/internal/testbin"
	tc "github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/e2e/internal/testdb"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// carrierRecord is a fixture's written.json: what its carrier was given, and what it answered.
type carrierRecord struct {
	At    time.Time
	SIMs  map[string]json.RawMessage // by the agent's name
	Tasks map[string]string          // the carrier's ids, by the tasks' texts
	// Lease is that of the claimed task, and Spent the header of a heartbeat.
	Lease string
	Spent http.Header
	// DirectToken lets the caller connect to the agent "hooked".
	DirectToken string
	// NextKey is the carrier's key that has been prepared.
	NextKey string

	Answers map[string]any
	Rows    map[string]int
}

// A storedCarrier runs from a folder, on a clock that stands still until it is moved.
type storedCarrier struct {
	*tc.Carrier
	carrierRecord
	skipped atomic.Int64
}

func (c *storedCarrier) now() time.Time { return c.At.Add(time.Duration(c.skipped.Load())) }

// handlerTransport answers every request in process.
type handlerTransport http.HandlerFunc

func (h handlerTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	h(w, r)
	return w.Result(), nil
}

func startStoredCarrier(t *testing.T, dir, database string, was carrierRecord, webhook http.HandlerFunc) *storedCarrier {
	keys := readFixtureJSON[struct {
		Successions []certchain.Succession
		PrivateKeys []moltprotocol.PrivateKey `json:"private_keys"`
	}](t, dir, "keys.json")
	c := &storedCarrier{carrierRecord: was}
	c.Carrier = startCarrierFolder(t, dir, database, func(cfg *carrier.Config) {
		cfg.Clock = c.now
		cfg.HTTPClient = &http.Client{Transport: handlerTransport(webhook)}
		cfg.Successions = keys.Successions
		cfg.FormerKeys = append(cfg.FormerKeys, keys.PrivateKeys[0])
	})
	return c
}

func (c *storedCarrier) agent(t *testing.T, name string) tc.Agent {
	return tc.Agent{Profile: tr.Must(moltsim.Parse(c.SIMs[name]))(t), Clock: c.now}.At(c.Config.CallBase)
}

// answers returns all that the operator and the caller can see, as JSON would decode it.
func (c *storedCarrier) answers(t *testing.T) (decoded map[string]any) {
	ctx, caller := t.Context(), c.agent(t, "caller")
	all := map[string]any{}
	for a, err := range c.Agents(ctx) {
		require.NoError(t, err)
		all["agent "+a.Settings.Name] = a
		all["circuit "+a.Settings.Name] = tr.Must(c.Circuit(ctx, a.Number))(t)
	}
	for text, id := range c.Tasks {
		status := tr.Must(c.Task(ctx, id))(t)
		all["status "+text] = status
		all["task "+text] = json.RawMessage(caller.Get(status.Target, "/tasks/"+id).Body)
	}
	poller := c.agent(t, "poller")
	all["inbox"] = json.RawMessage(poller.Get(poller.Number, "/tasks").Body)
	list := caller.Request(http.MethodPost, poller.Number, "/tasks/send", `{"jsonrpc":"2.0","id":1,"method":"ListTasks","params":{}}`)
	list.Header.Set("A2A-Version", "1.0")
	all["list"] = json.RawMessage(tc.Do(list).Body)
	require.NoError(t, json.Unmarshal(tr.Must(json.Marshal(all))(t), &decoded))
	return decoded
}

// The folders are backups of a running carrier, with throwaway keys. It has rotated its key once,
// with a delegation for the nation ACME, and has prepared the next. There is a task in each phase.
func TestCarrierFolderOfVersion2(t *testing.T) {
	testdb.Each(t, func(t *testing.T, url string) {
		dir, database := openFixture(t, "carrier-v2", "carrier", url)
		was := readFixtureJSON[carrierRecord](t, dir, "written.json")
		testbin.Run(t, "carrier", "migrate", "--dir", dir, "--db", database)
		assertRowCounts(t, database, was.Rows)

		var mu sync.Mutex
		var rung []string
		c := startStoredCarrier(t, dir, database, was, func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body) // it is in memory
			task, err := moltprotocol.ParseTask(body)
			assert.NoError(t, err)
			mu.Lock()
			defer mu.Unlock()
			rung = append(rung, task.Message.Text())
			_, _ = fmt.Fprint(w, `{"status":{"state":"completed"}}`)
		})
		assertHolds(t, "answers", c.Answers, c.answers(t))
		c.keepsWhatWasWithdrawn(t)
		c.takesNewWrites(t)

		// Rings that were under way are repeated once their leases have run out, and no others.
		require.NoError(t, c.Redeliver(t.Context(), c.Tasks["set_aside"]))
		c.skipped.Add(int64(10 * time.Minute))
		want := []string{"delivering", "ringing", "set_aside"}
		soon(t, "the open tasks end", func() bool {
			return !slices.ContainsFunc(want, func(text string) bool {
				return tr.Must(c.Task(t.Context(), c.Tasks[text]))(t).State != moltprotocol.StateCompleted
			})
		})
		c.Stop()
		assert.ElementsMatch(t, want, rung)
		c.changeKeys(t, dir, database)
	})
}

func (c *storedCarrier) keepsWhatWasWithdrawn(t *testing.T) {
	caller := c.agent(t, "caller")
	replay := caller.Request(http.MethodPost, caller.Number, "/presence/heartbeat", "")
	replay.Header = c.Spent
	assert.Contains(t, strings.ToLower(tc.Do(replay).Body), "replay")

	number := func(name string) moltnumber.Number { return c.agent(t, name).Number }
	assert.Equal(t, http.StatusGone, caller.Post(number("retired"), "/tasks/send", tc.Text("new", "new")).Code())
	// Retiring finds a number that has left, and no number that is unknown.
	assert.Equal(t, http.StatusNotFound, caller.Post(number("departed"), "/tasks/send", tc.Text("new", "new")).Code())
	assert.NoError(t, c.Retire(t.Context(), number("departed")))
}

func (c *storedCarrier) takesNewWrites(t *testing.T) {
	caller, poller, hooked := c.agent(t, "caller"), c.agent(t, "poller"), c.agent(t, "hooked")
	search := tr.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, strings.TrimSuffix(c.Config.CallBase, "/call")+"/api/agents?q=ROOMS", nil))(t)
	assert.Contains(t, tc.Do(search).Body, poller.Number.String())

	assert.Equal(t, "done", caller.Send(poller, tc.Text("completed", "completed")).Message.Text(), "a resend still finds its task")
	piece := fmt.Sprintf(`{"lease":%q,"from":2,"pieces":[{"parts":[{"type":"text","text":"more"}]}]}`, c.Lease)
	assert.JSONEq(t, `{"next":3}`, poller.Post(poller.Number, "/tasks/claimed/pieces", piece).Body)
	underLease := fmt.Sprintf(`{"lease":%q,`, c.Lease) + finalReply[1:]
	for text, reply := range map[string]string{"claimed": underLease, "working": finalReply, "queued": finalReply} {
		assert.Equal(t, http.StatusOK, poller.Post(poller.Number, "/tasks/"+text+"/reply", reply).Code(), text)
		assert.Equal(t, "completed", caller.Get(poller.Number, "/tasks/"+text).Status)
	}
	assert.Equal(t, c.Tasks["asking"], caller.Send(poller, tc.Turn("answer", "trip", "Monday")).Task(), "a call still finds its session")

	grant := fmt.Sprintf(`{"upgradeToken":%q,"caller":%q}`, c.DirectToken, caller.Number)
	assert.Equal(t, http.StatusOK, hooked.Post(hooked.Number, "/direct/verify", grant).Code())
}

// changeKeys runs the command on today's date. The certificate holds from 2020 to 2126.
func (c *storedCarrier) changeKeys(t *testing.T, dir, database string) {
	first := c.agent(t, "poller").CarrierKey
	verb := func(args ...string) string {
		return testbin.Run(t, append([]string{"carrier", "--dir", dir, "--db", database}, args...)...)
	}
	assert.Contains(t, verb("keys"), first.String())
	verb("withdraw-key", first.String())

	sim := tr.Must(moltsim.Parse([]byte(verb("add", "--nation", "ACME"))))(t)
	assert.Equal(t, sim.CarrierKey.String()+"\n", testbin.Run(t, "key", "public", filepath.Join(dir, "carrier.key")))
	assert.NotEqual(t, first, sim.CarrierKey)

	assert.Equal(t, c.NextKey+"\n", testbin.Run(t, "carrier", "rotate-key", "--dir", dir, "--prepare"))
}
