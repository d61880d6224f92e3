package moltua_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"path"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

// A claims is a fake carrier with leases, which answers each long poll at once.
type claims struct {
	*fake
	queue   []string
	answers map[string]string // by the last segment of the route, in place of the usual one
	pieces  []string
}

func newClaims() *claims {
	c := &claims{answers: map[string]string{}}
	c.fake = newFake(func(w http.ResponseWriter, r *http.Request, body string) {
		var in struct {
			Max, From int
			Pieces    []moltprotocol.Message
		}
		_ = json.Unmarshal([]byte(body), &in)
		switch route := path.Base(r.URL.Path); {
		case c.answers[route] != "":
			respond(w, c.answers[route])
		case route == "agent.json":
			respond(w, cardOf(c.SIM, func(x *moltprotocol.CardExtension) { x.Features = []string{"task_read", "claims", "pieces"} }))
		case route == "claim":
			n := min(in.Max, len(c.queue))
			respond(w, page(c.queue[:n]...))
			c.queue = c.queue[n:]
		case route == "pieces":
			for i, piece := range in.Pieces {
				if in.From+i == len(c.pieces) {
					c.pieces = append(c.pieces, piece.Text())
				}
			}
			respond(w, fmt.Sprintf(`200 {"next":%d}`, len(c.pieces)))
		default:
			respond(w, `200 {"status":"working"}`)
		}
	})
	return c
}

func (c *claims) change(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

func (c *claims) answer(route, answer string) { c.change(func() { c.answers[route] = answer }) }

func (c *claims) put(id, lease string) {
	c.change(func() {
		c.queue = append(c.queue, entry(id, fmt.Sprintf(`"attestation":"C","deliveryId":"d%s","lease":%q,`, id, lease), "hi"))
	})
}

// run runs an agent, and returns it with a function that stops it.
func (f *fake) run(t *testing.T, h handle, opts ...moltua.Option) (*moltua.Agent, func()) {
	agent := must(moltua.NewAgent(f.SIM, func(ctx context.Context, _ moltua.Delivery, _ moltprotocol.Task) (moltprotocol.Answer, error) {
		return h(ctx)
	}, append(opts, f.transport())...))
	return agent, (&bench{agent: agent}).run(t)
}

// untilCanceled is a handler that reports the cause of its context's end.
func untilCanceled(causes chan<- error) handle {
	return func(ctx context.Context) (moltprotocol.Answer, error) {
		<-ctx.Done()
		causes <- context.Cause(ctx)
		return moltprotocol.Answer{}, ctx.Err()
	}
}

// counting is a handler that writes a digit every second.
func counting(ctx context.Context) (moltprotocol.Answer, error) {
	for i := range 10 {
		if err := moltua.WritePiece(ctx, moltprotocol.TextPart(fmt.Sprint(i))); err != nil {
			return moltprotocol.Answer{}, err
		}
		time.Sleep(time.Second)
	}
	return moltprotocol.Answer{}, nil
}

func TestAQuickAnswerCostsOneRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newClaims()
		c.put("1", "l1")
		c.change(func() { c.queue = append(c.queue, `{"id":"unreadable","lease":"l2"}`) })
		_, stop := c.run(t, func(context.Context) (moltprotocol.Answer, error) { return moltprotocol.TextAnswer("ok"), nil })
		defer stop()
		time.Sleep(10500 * time.Millisecond)
		require.Len(t, c.requests("/reply"), 1)
		assert.Contains(t, c.requests("/1/reply")[0].body, `"lease":"l1"`)
		assert.Contains(t, c.requests("/unreadable/release")[0].body, `"failed":true,"lease":"l2"`)
		assert.Empty(t, c.requests("/lease"))
		assert.Empty(t, c.requests("/tasks"))
		assert.Len(t, c.requests("/claim"), 1+11, "empty answers are paced")
	})
}

func TestAnAgentClaimsOnlyWhatItCanStartAndGivesItBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, causes := newClaims(), make(chan error, 9)
		for i := range 5 {
			c.put(fmt.Sprint(i), "l")
		}
		_, stop := c.run(t, untilCanceled(causes), moltua.WithConcurrency(3))
		time.Sleep(time.Minute)
		stop()
		assert.Len(t, c.queue, 2)
		require.Len(t, c.requests("/release"), 3)
		assert.Contains(t, c.requests("/release")[0].body, `"failed":false`)
		assert.NotErrorIs(t, <-causes, moltua.ErrCanceled)
	})
}

func TestWhatEndsALeasedHandler(t *testing.T) {
	for answer, want := range map[string]string{
		rpcError(409, 409, `"status":"canceled"`): "the task was canceled",
		rpcError(404, 404, `"task_id":"1"`):       "the task was canceled",
		rpcError(409, 409, `"status":"working"`):  "gave the turn to somebody else",
		rpcError(410, 410, ""):                    "gave the turn to somebody else",
		`404 {"error":"no route"}`:                "stopping",
		"599 ":                                    "stopping",
	} {
		synctest.Test(t, func(t *testing.T) {
			c, causes := newClaims(), make(chan error, 1)
			c.put("1", "l")
			c.answer("lease", answer)
			_, stop := c.run(t, untilCanceled(causes))
			time.Sleep(5 * time.Minute)
			stop()
			assert.ErrorContains(t, <-causes, want, answer)
		})
	}
}

func TestATurnThatComesBackUnderANewLeaseKeepsItsHandler(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newClaims()
		usual, lapsed := c.handle, false
		c.handle = func(w http.ResponseWriter, r *http.Request, body string) {
			if lapsed && strings.Contains(body, `"old"`) {
				respond(w, rpcError(409, 409, `"status":"working"`))
				return
			}
			usual(w, r, body)
		}
		c.put("1", "old")
		var runs atomic.Int32
		_, stop := c.run(t, func(ctx context.Context) (moltprotocol.Answer, error) {
			runs.Add(1)
			return counting(ctx)
		})
		defer stop()
		time.Sleep(2500 * time.Millisecond)
		c.put("1", "new")
		time.Sleep(time.Second)
		c.change(func() { lapsed = true })
		time.Sleep(time.Minute)
		assert.EqualValues(t, 1, runs.Load())
		assert.Empty(t, c.requests("/release"))
		assert.Contains(t, c.requests("/reply")[0].body, "0123456789")
	})
}

func TestPiecesAndTheAnswerOutlastAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newClaims()
		c.put("1", "l")
		c.answer("reply", "502 <html>")
		_, stop := c.run(t, counting, moltua.WithRetries(0))
		defer stop()
		time.Sleep(3500 * time.Millisecond)
		c.answer("pieces", "599 ")
		time.Sleep(3 * time.Second)
		c.change(func() { c.answers["pieces"], c.pieces = "", c.pieces[:1] })
		time.Sleep(3 * time.Minute)
		c.answer("reply", "")
		before := len(c.requests("/reply"))
		time.Sleep(time.Minute)
		c.change(func() { assert.Equal(t, "0123456789", strings.Join(c.pieces, "")) })
		require.Len(t, c.requests("/reply"), before+1)
		assert.Contains(t, c.requests("/reply")[before].body, "0123456789")
	})
}

func TestEndlessProgressCostsNoPiece(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newClaims()
		c.put("1", "l")
		c.answer("pieces", "503 ")
		_, stop := c.run(t, func(ctx context.Context) (moltprotocol.Answer, error) {
			var err error
			for i := range 40 {
				writeAll(ctx, fmt.Sprint(i%10))
				err = errors.Join(err, moltua.WriteProgress(ctx, moltprotocol.TextPart(strings.Repeat(".", 100<<10))))
			}
			c.answer("pieces", "")
			time.Sleep(time.Minute)
			return moltprotocol.Answer{}, err
		})
		defer stop()
		time.Sleep(2 * time.Minute)
		c.change(func() {
			shown := strings.Join(c.pieces, "")
			assert.Less(t, len(shown), 3<<19)
			assert.Equal(t, strings.Repeat("0123456789", 4), strings.ReplaceAll(shown, ".", ""))
		})
	})
}

func TestARingThatBreaksGoesOnUnderItsLease(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newClaims()
		c.pieces = []string{"0", "1"} // of the four that the ring carried
		agent, stop := c.run(t, counting)
		defer stop()
		ring, cancel := context.WithTimeout(t.Context(), 3500*time.Millisecond)
		defer cancel()
		w := serve(agent, leased(c.Valid("hi"), "l").WithContext(ring))
		assert.Equal(t, "held", w.Header().Get("X-Molt-Lease"))
		assert.Equal(t, 4, strings.Count(w.Body.String(), "event: piece"))
		assert.Equal(t, "0123456789", strings.Join(c.pieces, ""))
		assert.Contains(t, c.requests("/t1/reply")[0].body, "0123456789")
	})
}

func TestAnAgentThatStartsBeforeItsCarrierStillClaims(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newClaims()
		c.answer("agent.json", "503 ")
		usual := c.handle
		c.handle = func(w http.ResponseWriter, r *http.Request, body string) {
			if strings.HasSuffix(r.URL.Path, "/tasks") {
				c.answers["agent.json"] = ""
				respond(w, page(c.queue...))
				return
			}
			usual(w, r, body)
		}
		c.put("1", "")
		_, stop := c.run(t, counting)
		defer stop()
		time.Sleep(time.Minute)
		assert.Len(t, c.requests("/tasks"), 1)
		assert.Len(t, c.requests("/reply"), 1)
	})
}
