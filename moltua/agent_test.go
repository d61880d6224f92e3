package moltua_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

// A bench is an agent on a fake carrier whose inbox the test fills.
type bench struct {
	*fake
	agent *moltua.Agent
	inbox []string // a reply that is accepted removes its entry
	reply string

	logMu   sync.Mutex
	handled []string
}

// newBench's handler takes as long as its text says, if that is a duration, and
// fails once on "fail" and "panic".
func newBench(opts ...moltua.Option) *bench {
	b := &bench{reply: `200 {"status":"completed"}`}
	b.fake = newFake(func(w http.ResponseWriter, r *http.Request, _ string) {
		id, isReply := strings.CutSuffix(r.URL.Path[strings.LastIndex(r.URL.Path, "s/")+2:], "/reply")
		if !isReply {
			respond(w, page(b.inbox...))
			return
		}
		respond(w, b.reply)
		for i, e := range b.inbox {
			if strings.HasPrefix(e, `{"id":"`+id+`"`) && b.reply[0] == '2' {
				b.inbox = append(b.inbox[:i:i], b.inbox[i+1:]...)
			}
		}
	})
	b.agent = must(moltua.NewAgent(b.SIM, func(ctx context.Context, d moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
		text := must(d.Task()).Message.Text()
		first := !strings.Contains(strings.Join(b.log(), " "), text)
		b.logMu.Lock()
		b.handled = append(b.handled, string(d.Source)+":"+text)
		b.logMu.Unlock()
		switch pause, _ := time.ParseDuration(text); {
		case text == "fail" && first:
			return moltprotocol.Answer{}, errors.New("secret detail")
		case text == "panic" && first:
			panic("secret detail")
		case pause > 0:
			select {
			case <-time.After(pause):
			case <-ctx.Done():
				return moltprotocol.Answer{}, ctx.Err()
			}
		}
		return moltprotocol.TextAnswer("re: " + task.Message.Text()), nil
	}, append(opts, b.transport())...))
	return b
}

func (b *bench) log() []string {
	b.logMu.Lock()
	defer b.logMu.Unlock()
	return append([]string(nil), b.handled...)
}

func (b *bench) set(reply string, inbox ...string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.inbox = append(b.inbox, inbox...)
	if reply != "" {
		b.reply = reply
	}
}

// run returns a function that stops the agent and waits for it.
func (b *bench) run(t *testing.T) func() {
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- b.agent.Run(ctx) }()
	return func() {
		cancel()
		assert.NoError(t, <-done)
	}
}

func TestAnAgentLivesOnItsInbox(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench()
		b.set("", entry("1", "", "fail"), entry("2", "", "panic"), entry("3", "", "25s"), entry("4", "", "asked", "answered"), "{}")
		stop := b.run(t)
		time.Sleep(125 * time.Second)
		stop()
		assert.ElementsMatch(t, []string{"inbox:fail", "inbox:fail", "inbox:panic", "inbox:panic", "inbox:25s"}, b.log())
		assert.Len(t, b.requests("/reply"), 3)
		assert.Len(t, b.requests("/heartbeat"), 3)
		assert.Error(t, b.agent.Run(t.Context()))
	})
}

func TestTurnsOfACallKeepTheirOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench()
		b.set("", entry("1", `"sessionId":"s",`, "15s"), entry("2", `"sessionId":"s",`, "fail"), entry("3", `"sessionId":"s",`, "third"))
		defer b.run(t)()
		time.Sleep(14 * time.Second)
		assert.Equal(t, []string{"inbox:15s"}, b.log())
		time.Sleep(time.Minute)
		assert.Equal(t, []string{"inbox:15s", "inbox:fail", "inbox:fail", "inbox:third"}, b.log())
	})
}

func TestAFailedReplyDoesNotRunTheHandlerAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(moltua.WithRetries(0))
		b.set("503 ", entry("1", "", "once"))
		defer b.run(t)()
		time.Sleep(25 * time.Second)
		b.set(rpcError(400, 400, "")) // no answer of this turn will ever be taken
		time.Sleep(time.Minute)
		assert.Equal(t, []string{"inbox:once"}, b.log())
		assert.Len(t, b.requests("/reply"), 3+2, "the last two are the answer and a failure in its place")
	})
}

func TestASlowAnswerFindsItsWayThroughTheInbox(t *testing.T) {
	for _, carrierNamesDeliveries := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			b := newBench()
			defer b.run(t)()
			header, body := split(b.Valid("45s"))
			members := fmt.Sprintf(`"taskId":%q,`, must(moltprotocol.ParseTask(body)).ID)
			if carrierNamesDeliveries {
				members = fmt.Sprintf(`"attestation":"A","callerNumber":%q,"deliveryId":"%d.%x",`, b.Caller.Number, time.Now().Unix(), sha256.Sum256(body))
			}
			ring, cancel := context.WithTimeout(t.Context(), 30*time.Second)
			defer cancel()
			context.AfterFunc(ring, func() { b.set("", entry("1", members, "45s")) })
			request := httptest.NewRequestWithContext(ring, http.MethodPost, "/", strings.NewReader(string(body)))
			request.Header = header
			serve(b.agent, request)
			time.Sleep(time.Minute)

			assert.Equal(t, []string{"webhook:45s"}, b.log())
			require.Len(t, b.requests("/reply"), 1)
			assert.Contains(t, b.requests("/reply")[0].body, "re: 45s")
		})
	}
}

func TestARetryGetsTheFirstAnswerAndAnotherCallerDoesNot(t *testing.T) {
	b := newBench()
	attempt := 0
	retry := func(text string) string {
		attempt++
		task := moltua.NewTask("text", moltprotocol.TextPart(text))
		task.Metadata = moltprotocol.Metadata{"molt.delivery_id": "d", "molt.retry": attempt}
		return serve(b.agent, b.Deliver(must(task.MarshalJSON()))).Body.String()
	}
	assert.NotContains(t, retry("fail"), "secret")
	assert.Contains(t, retry("fail"), "re: fail")
	assert.Contains(t, retry("fail"), "re: fail")
	assert.Len(t, b.log(), 2)
	b.Attestation = moltprotocol.AttestationB
	assert.Contains(t, retry("fail"), "re: fail")
	assert.Len(t, b.log(), 3)
	// The reference lets a caller write that id, and under B anyone can claim the number.
	assert.Contains(t, retry("other"), "re: other")
}

func TestHintsPollAtMostOnceASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(moltua.WithPollInterval(time.Hour))
		defer b.run(t)()
		time.Sleep(time.Minute)
		assert.Equal(t, http.StatusNoContent, serve(b.agent, b.Deliver([]byte(`{"event":"task.queued"}`))).Code)
		synctest.Wait()
		assert.Len(t, b.requests("/tasks"), 2)

		for range 500 {
			retry := b.Valid("unsigned")
			retry.Header = http.Header{"X-Molt-Retry": {"1"}}
			assert.Equal(t, http.StatusUnauthorized, serve(b.agent, retry).Code)
			time.Sleep(9 * time.Millisecond)
		}
		assert.Len(t, b.requests("/tasks"), 2+4)
		assert.Empty(t, b.log())
	})
}

func TestMinimumAttestationHoldsOnEveryPath(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(moltua.WithMinAttestation(moltprotocol.AttestationA))
		b.set("", entry("weak", `"attestation":"B",`, "x"), entry("unknown", "", "x"))
		defer b.run(t)()
		b.Attestation = moltprotocol.AttestationC
		for _, r := range []*http.Request{b.Valid("x"), b.Deliver([]byte("no task"))} {
			assert.Equal(t, moltprotocol.StateFailed, moltprotocol.ParseAnswer(serve(b.agent, r).Body.Bytes()).State)
		}
		time.Sleep(time.Minute)
		assert.Empty(t, b.log())
		require.Len(t, b.requests("/reply"), 1)
		assert.Contains(t, b.requests("/weak/reply")[0].body, "attestation too low")
	})
}

func TestStoppingWaitsTenSeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench()
		b.set("", entry("quick", "", "5s"), entry("slow", "", "1h"))
		stop := b.run(t)
		synctest.Wait()
		start := time.Now()
		stop()
		assert.Equal(t, 10*time.Second, time.Since(start))
		assert.Len(t, b.requests("/quick/reply"), 1)
		assert.Empty(t, b.requests("/slow/reply"))
	})
}

func TestRunEndsWhenTheCarrierRefuses(t *testing.T) {
	for _, answers := range [][]string{{rpcError(401, 401, "")}, {"200 {}", "503 ", rpcError(401, 401, ""), rpcError(410, 410, "")}} {
		synctest.Test(t, func(t *testing.T) {
			b := newBench(moltua.WithRetries(0))
			inbox, beats := b.handle, scripted(answers...).handle
			b.handle = func(w http.ResponseWriter, r *http.Request, body string) {
				map[string]func(http.ResponseWriter, *http.Request, string){"GET": inbox, "POST": beats}[r.Method](w, r, body)
			}
			require.ErrorContains(t, b.agent.Run(t.Context()), "the carrier refuses")
			assert.Len(t, b.requests("/heartbeat"), len(answers))
		})
	}
}

func TestRunServesTheWebhook(t *testing.T) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	b := newBench(moltua.WithListener(listener))
	stop := b.run(t)
	delivery := b.Valid("hi")
	request := must(http.NewRequest(http.MethodPost, "http://"+listener.Addr().String(), delivery.Body))
	request.Header = delivery.Header
	res, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	defer res.Body.Close()
	assert.Contains(t, string(must(io.ReadAll(res.Body))), "re: hi")
	stop()

	require.ErrorIs(t, newBench(moltua.WithListener(listener)).agent.Run(t.Context()), net.ErrClosed)
	_, err = moltua.NewAgent(b.SIM, nil)
	require.Error(t, err)
}

func TestAMountedAgentAlsoGetsTenSeconds(t *testing.T) {
	for text, want := range map[string]struct {
		status int
		waited time.Duration
	}{"5s": {http.StatusOK, 5 * time.Second}, "1h": {http.StatusInternalServerError, 10 * time.Second}} {
		synctest.Test(t, func(t *testing.T) {
			b := newBench()
			stop, status := b.run(t), make(chan int, 1)
			go func() { status <- serve(b.agent, b.Valid(text)).Code }()
			synctest.Wait()
			start := time.Now()
			stop()
			assert.Equal(t, want.waited, time.Since(start))
			assert.Equal(t, want.status, <-status)

			assert.Equal(t, http.StatusServiceUnavailable, serve(b.agent, b.Valid("late")).Code)
			assert.Len(t, b.log(), 1)
		})
	}
}

func TestTheCallerLearnsOfAnAnswerThatTheCarrierRefuses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench()
		accept := b.handle
		b.handle = func(w http.ResponseWriter, r *http.Request, body string) {
			if strings.Contains(body, "re: huge") {
				respond(w, rpcError(413, 413, ""))
				return
			}
			accept(w, r, body)
		}
		b.set("", entry("1", `"attestation":"C","deliveryId":"d",`, "huge"))
		defer b.run(t)()
		time.Sleep(time.Minute)
		replies := b.requests("/reply")
		require.Len(t, replies, 2)
		assert.Equal(t, moltprotocol.StateFailed, moltprotocol.ParseAnswer([]byte(replies[1].body)).State)
	})
}

// On the reference carrier every turn of a call has the first one's id.
func TestSayingTheSameAgainIsANewTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench()
		_, body := split(b.Valid("yes"))
		serve(b.agent, b.Deliver(body))
		b.set("", entry("1", fmt.Sprintf(`"taskId":%q,`, must(moltprotocol.ParseTask(body)).ID), "yes", "sure?", "yes"))
		defer b.run(t)()
		time.Sleep(time.Minute)
		assert.Equal(t, []string{"webhook:yes", "inbox:yes"}, b.log())
	})
}

func TestAClaimedCallerCannotHoldUpTheProvenOnesCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench()
		members := fmt.Sprintf(`"sessionId":"s","callerNumber":%q,`, b.Caller.Number)
		b.set("", entry("1", members+`"attestation":"B",`, "1h"), entry("2", members+`"attestation":"A",`, "hi"))
		defer b.run(t)()
		time.Sleep(time.Minute)
		assert.Len(t, b.requests("/2/reply"), 1)
	})
}
