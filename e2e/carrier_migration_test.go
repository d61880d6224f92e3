package e2e

import (
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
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
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// openTasks are rows that the first release wrote, with a task in each state that
// it knew. Each task's sender id and text name that state. The keys are throwaway ones.
type openTasks struct {
	Caller, Callee json.RawMessage
	Tables         map[string][]map[string]any
}

func (o openTasks) insert(t *testing.T, address string) {
	db := testdb.Open(t, address)
	for table, rows := range o.Tables {
		for _, row := range rows {
			columns := slices.Sorted(maps.Keys(row))
			var places []string
			var values []any
			for i, column := range columns {
				places = append(places, "$"+strconv.Itoa(i+1))
				values = append(values, columnValue(t, column, row[column]))
			}
			_, err := db.ExecContext(t.Context(), "INSERT INTO "+table+" ("+strings.Join(columns, ",")+") VALUES ("+strings.Join(places, ",")+")", values...)
			require.NoError(t, err)
		}
	}
}

func columnValue(t *testing.T, column string, value any) any {
	if number, ok := value.(float64); ok {
		return int64(number)
	}
	if column != "content" && column != "profile" && column != "public_key" {
		return value
	}
	raw, err := base64.StdEncoding.DecodeString(value.(string))
	require.NoError(t, err)
	return raw
}

func TestOpenTasksOfVersion1GoOn(t *testing.T) {
	testdb.Each(t, func(t *testing.T, address string) {
		dir, address := carrierOfVersion1(t, address)
		data, err := os.ReadFile(filepath.Join("testdata", "carrier-v1-open-tasks.json"))
		require.NoError(t, err)
		var fixture openTasks
		require.NoError(t, json.Unmarshal(data, &fixture))
		fixture.insert(t, address)

		var mu sync.Mutex
		var rung []string
		webhook, err := url.Parse(tc.Webhook(t, func(_ http.Header, task moltprotocol.Task) (int, string) {
			mu.Lock()
			defer mu.Unlock()
			rung = append(rung, task.Message.Text())
			return http.StatusOK, `{"status":{"state":"completed"},"message":{"parts":[{"type":"text","text":"now"}]}}`
		}))
		require.NoError(t, err)
		wasRung := func(want ...string) {
			t.Helper()
			soon(t, "the webhook is rung", func() bool {
				mu.Lock()
				defer mu.Unlock()
				return len(rung) >= len(want)
			})
			mu.Lock()
			defer mu.Unlock()
			assert.ElementsMatch(t, want, rung)
			rung = nil
		}

		var skipped atomic.Int64
		skip := func(d time.Duration) { skipped.Add(int64(d)) }
		written := time.Date(2026, 12, 19, 20, 56, 33, 0, time.UTC)
		now := func() time.Time { return written.Add(time.Duration(skipped.Load())) }
		c := startCarrierFolder(t, dir, address, func(cfg *carrier.Config) {
			cfg.Clock = now
			cfg.HTTPClient = &http.Client{Transport: &http.Transport{Proxy: http.ProxyURL(webhook)}}
		})
		load := func(sim json.RawMessage) tc.Agent {
			profile, err := moltsim.Parse(sim)
			require.NoError(t, err)
			return tc.Agent{Profile: profile, Clock: now}.At(c.Config.CallBase)
		}
		caller, callee := load(fixture.Caller), load(fixture.Callee)
		status := func(id string) string { return caller.Get(callee.Number, "/tasks/"+url.PathEscape(id)).Status }

		// All three lines are held, so only the call that is under way goes on.
		wasRung("second turn")
		for id, want := range map[string]string{
			"completed": "completed", "asking": "input_required", "working text": "working", "working call": "working",
			"queued": "submitted", "retrying": "submitted", "given up": "submitted", "ringing text": "submitted", "ringing call": "submitted",
		} {
			assert.Equal(t, want, status(id), id)
		}
		assert.Equal(t, 200, callee.Post(callee.Number, "/tasks/working%20text/reply", finalReply).Code())
		wasRung("queued", "given up")

		// The rings that the old release had under way are repeated only once their leases have run out.
		skip(2 * time.Second)
		wasRung("retrying")
		skip(time.Minute)
		wasRung("ringing text", "ringing call")

		assert.Equal(t, "done", caller.Send(callee, tc.Text("completed", "completed")).Message.Text(), "a resend still finds its task")
		next := caller.Send(callee, tc.Turn("next", "working", "next"))
		assert.Equal(t, caller.Get(callee.Number, "/tasks/working%20call").ID, next.ID, "a call still finds its session")
		wasRung("next")
		skip(31 * time.Minute)
		soon(t, "the question falls idle", func() bool { return status("asking") == "failed" })
		assert.Empty(t, callee.Inbox(t))
	})
}
