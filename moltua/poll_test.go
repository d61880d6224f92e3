package moltua_test

import (
	"context"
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

func (b *bench) remove(i int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.inbox = append(b.inbox[:i:i], b.inbox[i+1:]...)
}

func TestAPolledTaskThatWasCanceledNeverStarts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(moltua.WithConcurrency(1))
		b.set("", entry("1", "", "5s"), entry("2", "", "canceled"), entry("3", "", "third"))
		defer b.run(t)()
		time.Sleep(3 * time.Second)
		b.remove(1)
		time.Sleep(4 * time.Second)
		assert.Equal(t, []string{"inbox:5s", "inbox:third"}, b.log())
	})
}

func TestABacklogDoesNotWaitForPolls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench()
		for i := range 80 {
			b.set("", entry(fmt.Sprint(i), "", "300ms"))
		}
		defer b.run(t)()
		time.Sleep(4 * time.Second)
		assert.Len(t, b.log(), 80)
		assert.Len(t, b.requests("/reply"), 80)
	})
}

func TestAPolledTaskBacksOff(t *testing.T) {
	for failure, wantRuns := range map[error]int32{errors.New("no"): 5 + 3, moltua.RetryAfter(25*time.Minute, "later"): 3} {
		synctest.Test(t, func(t *testing.T) {
			var runs atomic.Int32
			_, stop := scripted(page(entry("1", "", "x"))).run(t, func(context.Context) (moltprotocol.Answer, error) {
				runs.Add(1)
				return moltprotocol.Answer{}, failure
			})
			defer stop()
			time.Sleep(time.Hour)
			assert.Equal(t, wantRuns, runs.Load())
		})
	}
}

func TestCancelOnTheReference(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, causes := newClaims(), make(chan error, 1)
		c.answer("agent.json", cardOf(c.SIM, func(*moltprotocol.CardExtension) {}))
		c.answer("tasks", page(entry("1", "", "x")))
		_, stop := c.run(t, untilCanceled(causes))
		defer stop()
		time.Sleep(time.Minute)
		c.answer("tasks", "502 <html>")
		time.Sleep(time.Minute)
		require.Empty(t, causes, "an inbox that cannot be read says nothing")
		c.answer("tasks", page())
		time.Sleep(20 * time.Second)
		require.Len(t, causes, 1)
		assert.ErrorIs(t, <-causes, moltua.ErrCanceled)
	})
}

func TestCancelOnACarrierThatReadsTasks(t *testing.T) {
	for _, byWebhook := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			c, causes := newClaims(), make(chan error, 1)
			stored := func(text, state string) string {
				members := fmt.Sprintf(`"attestation":"A","callerNumber":%q,"deliveryId":"d","createdAt":"2000-01-01T00:00:01Z",`, c.Caller.Number)
				return strings.Replace(entry("1", members, text), "submitted", state, 1)
			}
			c.answer("agent.json", cardOf(c.SIM, func(x *moltprotocol.CardExtension) { x.Features = []string{"task_read"} }))
			c.answer("tasks", page())
			c.answer("1", "200 "+stored("x", "submitted"))
			agent, stop := c.run(t, untilCanceled(causes))
			defer stop()
			time.Sleep(time.Second)
			if byWebhook {
				task := moltua.NewTask("text", moltprotocol.TextPart("x"))
				task.ID = "1"
				c.answer("1", "200 "+stored("another task with that id", "completed"))
				go serve(agent, c.Deliver(must(task.MarshalJSON())))
			} else {
				c.answer("tasks", page(stored("x", "submitted")))
			}
			time.Sleep(time.Minute)
			c.answer("tasks", page()) // as while a retry rings
			time.Sleep(time.Minute)
			require.Empty(t, causes)
			c.answer("1", "200 "+stored("x", "canceled"))
			time.Sleep(11 * time.Second)
			require.Len(t, causes, 1)
			assert.ErrorIs(t, <-causes, moltua.ErrCanceled)
		})
	}
}

// The reference rings a later turn under the first one's id, and queues it under its own.
func TestALaterTurnOnTheReference(t *testing.T) {
	const session = "7d1f3c52-90aa-4c0e-8d57-3b1f6a2e9c44"
	queuedNow := func(id, text string) string {
		members := fmt.Sprintf(`"taskId":"%s-%s","sessionId":%q,"createdAt":%q,`, id, session, session, time.Now().Format(time.RFC3339))
		return strings.Replace(entry(id, members, text), `"intent":"text"`, `"intent":"call"`, 1)
	}
	for text, want := range map[string][]string{
		"45s": {"webhook:45s", "inbox:45s"},           // the ring timed out, so the first task is the same turn
		"5s":  {"webhook:5s", "inbox:5s", "inbox:5s"}, // it was answered, so both are new
	} {
		synctest.Test(t, func(t *testing.T) {
			b := newBench()
			defer b.run(t)()
			task := moltua.NewTask("call", moltprotocol.TextPart(text))
			task.ID, task.SessionID, task.History = "first-"+session, session, []moltprotocol.Message{task.Message, task.Message}
			serve(b.agent, b.Deliver(must(task.MarshalJSON())))
			b.set("", queuedNow("1", text), queuedNow("2", text))
			time.Sleep(5 * time.Minute)
			assert.Equal(t, want, b.log())
			assert.Len(t, b.requests("/reply"), 2)
		})
	}
}

func TestAGatewayNeverEndsRun(t *testing.T) {
	for _, answer := range []string{"404 page not found", `404 {"error":"no route"}`, "410 gone", "403 <html>", `401 {"error":"log in"}`} {
		synctest.Test(t, func(t *testing.T) {
			c := newClaims()
			c.answer("heartbeat", answer)
			_, stop := c.run(t, counting)
			time.Sleep(20 * time.Second)
			stop()
			assert.Len(t, c.requests("/heartbeat"), 5, answer)
		})
	}
}

func TestTheReferenceGetsPartsThatItTakes(t *testing.T) {
	f := scripted(rpcError(400, 400, ""), `200 {"status":"completed"}`)
	var answer moltprotocol.Answer
	require.NoError(t, answer.UnmarshalJSON([]byte(`{"message":{"parts":[{"type":"text","text":"kept"},{"type":"text","text":""},
		{"type":"file","mimeType":"text/plain","bytes":"aGk="},{"type":"file","uri":"https://a.example/f"},{"type":"data","data":[1]},{"type":"x","y":1}]}}`)))
	must(f.client().Reply(t.Context(), moltua.StoredTask{TaskID: "1"}, answer))
	assert.JSONEq(t, `{"final":true,"status":{"state":"completed"},"message":{"role":"agent","parts":[{"type":"text","text":"kept"},
		{"type":"file","mimeType":"text/plain","uri":"data:text/plain;base64,aGk="},
		{"type":"file","mimeType":"application/octet-stream","uri":"https://a.example/f"},
		{"type":"data","data":{"value":[1]}},{"type":"data","data":{"part":{"type":"x","y":1}}}]}}`, f.seen[1].body)
}

// routed answers each request by the last segment of its path, and any other with a plain 404.
func routed(answers map[string]string) *fake {
	return newFake(func(w http.ResponseWriter, r *http.Request, _ string) {
		if answer, ok := answers[path.Base(r.URL.Path)]; ok {
			respond(w, answer)
		} else {
			respond(w, "404 <html>")
		}
	})
}
