package routing

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/dispatch"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltprotocol"
)

func TestListingIsBoundedAndMissesNothing(t *testing.T) {
	for name, c := range map[string]struct{ tasks, bytes, firstPage, total int }{
		"many":  {maxListedTasks + 1, 1, 100, maxListedTasks},
		"large": {33, 1 << 20, 2, 32},
	} {
		t.Run(name, func(t *testing.T) {
			r := &Router{Dispatcher: new(dispatch.Dispatcher), IDs: new(ids.Source)}
			r.Store = store.NewMemory()
			party := &agent.Agent{ID: "party"}
			req := Request{Who: &Caller{Level: moltprotocol.AttestationA, Agent: party}, Dialed: party}
			now, messages := time.Now(), []task.Message{{Parts: make([]byte, c.bytes)}}
			var want []string
			for range c.tasks {
				stored := &task.Task{ID: r.IDs.New(now), Version: 1, List: req.listKey(), Updated: now, Messages: messages}
				require.NoError(t, r.Store.Write(t.Context(), store.Write{Task: stored}))
				want = append([]string{stored.ID}, want...)
			}
			all := func(matches func(*task.Task) bool) (got []string, first Page) {
				for l := (Listing{Matches: matches, Size: 100}); ; {
					page, err := r.List(t.Context(), req, l)
					require.NoError(t, err)
					if l.Token == "" {
						first = page
					}
					for _, listed := range page.Tasks {
						got = append(got, listed.ID)
					}
					if page.Next == "" {
						return got, first
					}
					l.Token = page.Next
				}
			}

			got, first := all(func(*task.Task) bool { return true })
			assert.Equal(t, want, got)
			assert.Len(t, first.Tasks, c.firstPage)
			assert.Equal(t, c.total, first.Total)

			oldest := want[len(want)-1]
			got, first = all(func(t *task.Task) bool { return t.ID == oldest })
			assert.Equal(t, []string{oldest}, got)
			assert.Empty(t, first.Tasks, "it is beyond what one request reads")
		})
	}
}
