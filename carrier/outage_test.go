package carrier_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/store"
	stored "github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltnumber"
)

var errOutage = errors.New("outage")

// A flakyStore is the memory store, with one call that fails.
type flakyStore struct {
	store.Store
	countdown atomic.Int64 // the call that brings it to 0 fails
	lands     bool         // a write that fails is stored all the same, as when a commit's answer is lost
	stall     atomic.Int64 // how long it takes to find a call
	readOnly  atomic.Bool  // every write fails
	losesAck  atomic.Bool  // the next pieces are stored, and reported as lost
}

func (f *flakyStore) install(cfg *carrier.Config) {
	f.Store, cfg.Store = store.NewMemory(), carrier.StoreOf(f)
}

func (f *flakyStore) fails() bool { return f.countdown.Add(-1) == 0 }

func flake[T any](f *flakyStore, call func() (T, error)) (none T, err error) {
	if f.fails() {
		return none, errOutage
	}
	return call()
}

func (f *flakyStore) Write(ctx context.Context, w store.Write) error {
	if f.readOnly.Load() {
		return errOutage
	}
	if !f.fails() {
		return f.Store.Write(ctx, w)
	}
	if f.lands {
		_ = f.Store.Write(ctx, w)
	}
	return errOutage
}

func (f *flakyStore) AddPieces(ctx context.Context, run store.Pieces) error {
	if err := f.Store.AddPieces(ctx, run); err != nil || !f.losesAck.Swap(false) {
		return err
	}
	return errOutage
}

func (f *flakyStore) Agents(ctx context.Context, now time.Time, numbers ...moltnumber.Number) ([]*agent.Agent, error) {
	return flake(f, func() ([]*agent.Agent, error) { return f.Store.Agents(ctx, now, numbers...) })
}

func (f *flakyStore) AgentByID(ctx context.Context, now time.Time, id string) (*agent.Agent, error) {
	return flake(f, func() (*agent.Agent, error) { return f.Store.AgentByID(ctx, now, id) })
}

func (f *flakyStore) Task(ctx context.Context, id string) (*stored.Task, error) {
	return flake(f, func() (*stored.Task, error) { return f.Store.Task(ctx, id) })
}

func (f *flakyStore) ByScope(ctx context.Context, ref, scope string) (*stored.Task, error) {
	return flake(f, func() (*stored.Task, error) { return f.Store.ByScope(ctx, ref, scope) })
}

func (f *flakyStore) Session(ctx context.Context, key string) ([]*stored.Task, error) {
	time.Sleep(time.Duration(f.stall.Load()))
	return flake(f, func() ([]*stored.Task, error) { return f.Store.Session(ctx, key) })
}

func (f *flakyStore) Ready(ctx context.Context, head store.Head, visit func(*stored.Task) bool) error {
	if f.fails() {
		return errOutage
	}
	return f.Store.Ready(ctx, head, visit)
}

// Whichever call to the store fails, a caller who resends after a 500 has each
// turn stored once, delivered and answered.
func TestNoFailureOfTheStoreLosesOrDoublesATurn(t *testing.T) {
	for _, lands := range []bool{false, true} {
		for at, reached := int64(1), true; reached; at++ {
			flaky := &flakyStore{lands: lands}
			scene(t, flaky.install, func(t *testing.T, s *site) {
				alice, bob := s.poller(none), s.online(none)
				carol := s.poller(none)
				carol.set(func(s *carrier.Settings) { s.Webhook = carol.webhook() })
				bob.handles(func(w http.ResponseWriter, r *http.Request) {
					if r.Header.Get("X-Molt-Retry") == "" {
						w.WriteHeader(http.StatusServiceUnavailable)
					}
				})
				persist := func(request func() result) result {
					if got := request(); got.code() != 500 {
						return got
					}
					return request()
				}
				send := func(to *peer, body string) string {
					id := persist(func() result { return alice.send(to, body) }).task()
					require.NotEmpty(t, id)
					return id
				}

				flaky.countdown.Store(at)
				retried, queued, call := send(bob, text("1")), send(carol, text("2")), send(carol, turn("3", "s"))
				assert.Equal(t, queued, send(carol, text("2")))
				assert.Equal(t, call, send(carol, turn("4", "s")))
				for range 2 {
					persist(func() result { return carol.post(carol, "/presence/heartbeat", "") }).is(200)
					pass(50 * time.Second)
				}
				reached = flaky.countdown.Swap(0) <= 0

				where := "call " + strconv.FormatInt(at, 10) + ", lands " + strconv.FormatBool(lands)
				for id, want := range map[string][]string{
					retried: {"user", "agent"}, queued: {"user", "agent"}, call: {"user", "agent", "user", "agent"},
				} {
					assert.Equal(t, want, alice.get(alice, "/tasks/"+id).is(200).at("messages").each("role"), where)
				}
			})
		}
	}
}

func TestAnAnswerOutlastsAFailover(t *testing.T) {
	flaky := new(flakyStore)
	scene(t, flaky.install, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.handles(func(http.ResponseWriter, *http.Request) { flaky.readOnly.Store(true) })
		start := time.Now()
		alice.send(bob, text("1")).is(500)
		pass(40*time.Second - time.Since(start))
		bob.answers(http.StatusOK, "again")
		flaky.readOnly.Store(false)
		pass(time.Minute)
		assert.Len(t, bob.deliveries(), 1)
		assert.Equal(t, "completed", alice.get(bob, "/tasks/1").text("status"))
	})
}

func TestPiecesWhoseWriteLandedLeaveNoGap(t *testing.T) {
	flaky := new(flakyStore)
	scene(t, flaky.install, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		flaky.losesAck.Store(true)
		bob.handles(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			for _, text := range []string{"a", "b", "c", "d"} {
				fmt.Fprint(w, piece(text), "\n\n")
				time.Sleep(700 * time.Millisecond)
			}
		})
		alice.send(bob, text("1")).is(200)
		assert.Equal(t, []string{"piece a", "piece b", "piece c", "piece d", "message abcd"}, alice.follow(bob, "1", "").shown())
	})
}

func TestAFullInboxKeepsNoLeaseFromRunningOut(t *testing.T) {
	flaky := &flakyStore{lands: true}
	scene(t, func(cfg *carrier.Config) {
		flaky.install(cfg)
		cfg.MaxInbox = 1
	}, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		alice.send(bob, text("queued")).is(480)
		bob.claim(`{"leaseSeconds":3600}`)
		bob.set(func(s *carrier.Settings) { s.Webhook = bob.webhook() })

		// As after a crash, the turn is leased for a ring that nobody makes.
		s.stop()
		pass(time.Second)
		flaky.countdown.Store(2)
		alice.send(bob, text("orphan")).is(500)
		s.replica()
		pass(time.Minute)
		assert.Equal(t, "orphan", bob.delivery().body.text("id"))
	})
}
