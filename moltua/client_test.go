package moltua_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/moltuatest"
)

// A fake is a carrier that a test scripts. It is reached without a socket, so
// that the test can run on synctest's clock.
type fake struct {
	*moltuatest.Carrier
	handle func(w http.ResponseWriter, r *http.Request, body string)

	mu   sync.Mutex
	seen []exchange
}

type exchange struct {
	*http.Request
	body string
	at   time.Time
}

const dropConnection = 599 // a status that the fake turns into a network error

func newFake(handle func(w http.ResponseWriter, r *http.Request, body string)) *fake {
	return &fake{Carrier: moltuatest.NewCarrier(), handle: handle}
}

// scripted answers requests in turn with "STATUS BODY", and repeats the last.
func scripted(answers ...string) *fake {
	return newFake(func(w http.ResponseWriter, _ *http.Request, _ string) {
		respond(w, answers[0])
		if len(answers) > 1 {
			answers = answers[1:]
		}
	})
}

func respond(w http.ResponseWriter, answer string) {
	var status int
	must(fmt.Sscan(answer[:3], &status))
	w.WriteHeader(status)
	fmt.Fprint(w, answer[4:])
}

func (f *fake) RoundTrip(r *http.Request) (*http.Response, error) {
	var body []byte
	if r.Body != nil {
		body = must(io.ReadAll(r.Body))
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.seen = append(f.seen, exchange{r, string(body), time.Now()})
	w := httptest.NewRecorder()
	if f.handle(w, r, string(body)); w.Code == dropConnection {
		return nil, io.ErrUnexpectedEOF
	}
	return w.Result(), nil
}

func (f *fake) transport() moltua.Option { return moltua.WithHTTPClient(&http.Client{Transport: f}) }

func (f *fake) client(opts ...moltua.Option) *moltua.Client {
	return must(moltua.NewClient(f.SIM, append(opts, f.transport())...))
}

func (f *fake) requests(suffix string) (list []exchange) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, e := range f.seen {
		if strings.HasSuffix(e.URL.Path, suffix) {
			list = append(list, e)
		}
	}
	return list
}

const answered = `200 {"id":"t1","status":"completed","message":{"parts":[{"type":"text","text":"ok"}]}}`

func rpcError(status, code int, data string) string {
	return fmt.Sprintf(`%d {"jsonrpc":"2.0","error":{"code":%d,"message":"m","data":{%s}},"id":null}`, status, code, data)
}

func TestNewClientNeedsTheKey(t *testing.T) {
	sim := moltuatest.NewCarrier().SIM
	key := sim.PrivateKey
	sim.PrivateKey = moltprotocol.PrivateKey{}
	for _, sim := range []*moltsim.Profile{nil, sim} {
		_, err := moltua.NewClient(sim)
		require.ErrorIs(t, err, moltua.ErrNoProfile)
	}
	_, err := moltua.NewClient(sim, moltua.WithSigner(moltprotocol.GenerateKey()))
	require.ErrorIs(t, err, moltua.ErrNoProfile)
	assert.Equal(t, sim.Number, must(moltua.NewClient(sim, moltua.WithSigner(key))).Number())
}

func TestRetriesSignAfreshAndBackOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := scripted("503 <html>", rpcError(503, 503, ""), rpcError(429, 429, ""), answered)
		assert.Equal(t, "ok", must(f.client().Text(t.Context(), f.Caller.Number, "hi")).Message.Text())
		require.Len(t, f.seen, 4)
		guard := new(moltprotocol.MemoryGuard)
		for i, e := range f.seen {
			assert.Equal(t, f.seen[0].body, e.body)
			request := moltprotocol.Request{Method: "POST", Path: e.URL.Path, Target: f.Caller.Number, Body: []byte(e.body)}
			stamp := must(moltprotocol.VerifyRequest(e.Header, request, f.SIM.PublicKey, e.at))
			assert.Equal(t, e.at.Unix(), stamp.Time.Unix())
			assert.NoError(t, stamp.Remember(t.Context(), guard, e.at))
			if i > 0 {
				assert.InEpsilon(t, int64(250*time.Millisecond<<i), int64(e.at.Sub(f.seen[i-1].at)), 0.5)
			}
		}
	})
}

func TestRetryAfter(t *testing.T) {
	for value, wait := range map[string]time.Duration{
		"7": 7 * time.Second, "Sat, 01 Jan 2000 00:00:20 GMT": 20 * time.Second, "3600": 0, "99999999999999999999": 0,
	} {
		synctest.Test(t, func(t *testing.T) {
			f := newFake(func(w http.ResponseWriter, _ *http.Request, _ string) {
				w.Header().Set("Retry-After", value)
				respond(w, rpcError(429, 429, ""))
			})
			start := time.Now()
			require.ErrorIs(t, f.client(moltua.WithRetries(1)).Heartbeat(t.Context()), moltprotocol.CodeRateLimited)
			assert.WithinRange(t, time.Now(), start.Add(wait), start.Add(wait+500*time.Millisecond), value)
			assert.Equal(t, wait > 0, len(f.seen) == 2)
		})
	}
}

func TestWaitingEndsWithTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Millisecond, cancel)
		require.ErrorIs(t, scripted("503 ").client().Heartbeat(ctx), context.Canceled)
	})
}

func TestATaskThatExistsIsNeverSentAgain(t *testing.T) {
	for code, queued := range map[moltprotocol.Code]bool{480: true, 486: true, 487: true, 502: true, 504: true, 488: false, 500: false} {
		f := scripted(rpcError(code.HTTPStatus(), int(code), `"task_id":"t1","away_message":"soon"`))
		result, err := f.client().Text(t.Context(), f.Caller.Number, "hi")
		assert.Len(t, f.seen, 1)
		if queued {
			require.NoError(t, err)
			assert.Equal(t, moltua.Result{TaskID: "t1", State: "submitted", Queued: &moltua.Queued{Code: code, AwayMessage: "soon"}}, result)
		} else {
			assert.ErrorIs(t, err, code)
		}
	}
}

func cardOf(sim *moltsim.Profile, edit func(*moltprotocol.CardExtension)) string {
	card := moltprotocol.Card{Molt: moltprotocol.CardExtension{
		Number: sim.Number, Nation: sim.Number.Nation(), PublicKey: sim.PublicKey, Registration: must(sim.Registration.MarshalJSON()),
	}}
	edit(&card.Molt)
	return "200 " + string(must(card.MarshalJSON()))
}

func TestALostAnswerIsRetriedOnlyWhereRepeatsFold(t *testing.T) {
	for _, lost := range []string{"599 ", "504 <html>", rpcError(502, 502, "")} {
		for _, features := range [][]string{nil, {"task_read"}} {
			synctest.Test(t, func(t *testing.T) {
				f := scripted()
				f.handle = scripted(lost, cardOf(f.Caller, func(x *moltprotocol.CardExtension) { x.Features = features }), answered).handle
				_, err := f.client().Text(t.Context(), f.Caller.Number, "hi")
				assert.Equal(t, features == nil, errors.Is(err, moltua.ErrUncertain), err)
				assert.Len(t, f.requests("/send"), 1+len(features))
			})
		}
	}
}

func TestARefusedConnectionIsCertain(t *testing.T) {
	server := httptest.NewServer(nil)
	server.Close()
	sim := moltuatest.NewCarrier().SIM
	sim.CallBase = server.URL
	_, err := must(moltua.NewClient(sim, moltua.WithRetries(0))).Text(t.Context(), sim.Number, "hi")
	require.Error(t, err)
	assert.NotErrorIs(t, err, moltua.ErrUncertain)
}

func TestBadAnswers(t *testing.T) {
	for answer, want := range map[string]error{
		"200 <html>":                           moltua.ErrBadResponse,
		"200 {}":                               moltua.ErrBadResponse,
		answered + strings.Repeat(" ", 80<<20): moltua.ErrBadResponse,
		"404 <html>":                           errors.ErrUnsupported,
		`404 {"error":"Use another host"}`:     moltprotocol.CodeNotFound,
		rpcError(404, 404, ""):                 moltprotocol.CodeNotFound,
	} {
		f := scripted(answer)
		_, err := f.client().Text(t.Context(), f.Caller.Number, "hi")
		assert.ErrorIs(t, err, want)
		assert.Len(t, f.seen, 1)
	}

	f := newFake(func(w http.ResponseWriter, r *http.Request, _ string) {
		http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
	})
	require.Error(t, f.client().SetPushURL(t.Context(), ""))
	assert.Len(t, f.seen, 1, "a redirect is not followed")
	_, err := f.client().Text(t.Context(), moltnumber.Number{}, "hi")
	require.ErrorIs(t, err, moltprotocol.ErrMalformed)
	_, err = f.client().Send(t.Context(), f.Caller.Number, moltua.NewTask("text"))
	require.ErrorIs(t, err, moltprotocol.ErrMalformed)
}

func TestCall(t *testing.T) {
	f := scripted(answered, answered, rpcError(503, 486, `"task_id":"t2"`), rpcError(409, 409, `"task_id":"t1"`), `200 {"status":"canceled"}`)
	call := f.client().Call(f.Caller.Number)
	sessions, ids := map[string]bool{}, map[string]bool{}
	for i := range 3 {
		must(call.Text(t.Context(), "turn"))
		task := must(moltprotocol.ParseTask([]byte(f.seen[i].body)))
		sessions[task.SessionID], ids[task.ID] = true, true
	}
	assert.Len(t, sessions, 1)
	assert.Len(t, ids, 3)
	require.NoError(t, call.HangUp(t.Context()))
	require.NoError(t, call.HangUp(t.Context()))
	assert.Len(t, f.requests("/cancel"), 2)
}

func TestTaskIDsStayInTheirSegment(t *testing.T) {
	f := scripted(`200 {"status":"canceled"}`)
	client := f.client()
	must(client.Cancel(t.Context(), client.Number(), "../x?y#z"))
	assert.Equal(t, "/"+client.Number().String()+"/tasks/..%2Fx%3Fy%23z/cancel", f.seen[0].URL.RequestURI())
	_, cancelErr := client.Cancel(t.Context(), client.Number(), "..")
	_, readErr := client.Task(t.Context(), client.Number(), "")
	_, replyErr := client.Reply(t.Context(), moltua.StoredTask{}, moltprotocol.Answer{})
	for _, err := range []error{cancelErr, readErr, replyErr} {
		assert.ErrorIs(t, err, moltprotocol.ErrMalformed)
	}
}

// Told of a plain refusal, a sender would make a new task, and the agent would get two.
func TestALostAnswerStaysUncertainUntilTheCarrierNamesTheTask(t *testing.T) {
	for next, uncertain := range map[string]bool{
		rpcError(429, 429, ""): true, rpcError(401, 401, ""): true, "deadline": true, rpcError(409, 409, `"task_id":"t1"`): false,
	} {
		synctest.Test(t, func(t *testing.T) {
			f, limit := scripted(), time.Hour
			if next == "deadline" {
				limit = time.Millisecond
			}
			f.handle = scripted("599 ", cardOf(f.Caller, func(x *moltprotocol.CardExtension) { x.Features = []string{"task_read"} }), next).handle
			ctx, cancel := context.WithTimeout(t.Context(), limit)
			defer cancel()
			_, err := f.client().Text(ctx, f.Caller.Number, "hi")
			require.Error(t, err)
			assert.Equal(t, uncertain, errors.Is(err, moltua.ErrUncertain), next)
		})
	}
}

func TestAnEndedContextSendsNothing(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	f := scripted(answered)
	_, err := f.client().Text(ctx, f.Caller.Number, "hi")
	require.ErrorIs(t, err, context.Canceled)
	assert.NotErrorIs(t, err, moltua.ErrUncertain)
	assert.Empty(t, f.seen)
}
