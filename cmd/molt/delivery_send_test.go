package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/moltuatest"
)

func TestDeliverySendJudgesWebhooks(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	bob := loadSIM(t, startDev(t, dir).bob)
	answerWith := func(status int, body string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			fmt.Fprint(w, body)
		}
	}
	verifying := func(refuse http.HandlerFunc, opts ...moltua.Option) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			if _, err := moltua.VerifyInboundDelivery(bob, r.Header, body, opts...); err != nil {
				refuse(w, r)
			}
		}
	}
	guard := func() moltua.Option { return moltua.WithReplayGuard(new(moltprotocol.MemoryGuard)) }
	stream := func(end func()) http.Handler {
		return moltua.Middleware(bob)(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			fmt.Fprint(w, "data: {\"text\":\"a\"}\n\n")
			_ = http.NewResponseController(w).Flush()
			end()
		}))
	}
	crash := func() { panic(http.ErrAbortHandler) }
	agent, err := moltua.NewAgent(bob, func(context.Context, moltua.Delivery, moltprotocol.Task) (moltprotocol.Answer, error) {
		return moltprotocol.TextAnswer("done"), nil
	})
	require.NoError(t, err)
	const rpcError = `{"jsonrpc":"2.0","id":null,"error":{"code":401,"message":"no"}}`
	const rpcCrash = `{"jsonrpc":"2.0","id":null,"error":{"code":-32603,"message":"the mail went out, and the database is down"}}`
	const failedTask = `{"status":{"state":"failed"},"message":{"parts":[{"type":"text","text":"no model"}]}}`
	const parts = `{"parts":[{"type":"text","text":"a"}]}`
	events := func(text string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			fmt.Fprint(w, text)
		}
	}
	lingering := moltua.Middleware(bob)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		events("event: answer\ndata: {\"status\":{\"state\":\"completed\"}}\n\n")(w, r)
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	}))
	// This one answers 409 for a key that it has seen.
	onceFor := func(key func(*http.Request) string, next http.Handler) http.HandlerFunc {
		var seen sync.Map
		return func(w http.ResponseWriter, r *http.Request) {
			if _, again := seen.LoadOrStore(key(r), true); again {
				w.WriteHeader(http.StatusConflict)
				return
			}
			next.ServeHTTP(w, r)
		}
	}
	header := func(name string) func(*http.Request) string {
		return func(r *http.Request) string { return r.Header.Get(name) }
	}
	// This one looks at the time and the text, and at no signature.
	onlyHello := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		task, _ := moltprotocol.ParseTask(body)
		signed, _ := strconv.ParseInt(r.Header.Get(moltprotocol.HeaderIdentityTimestamp), 10, 64)
		if task.Message.Text() != "Hello" || time.Since(time.Unix(signed, 0)) > moltprotocol.Window {
			w.WriteHeader(http.StatusBadRequest)
		}
	})
	const passes = "accepted refused refused refused"

	for name, c := range map[string]struct {
		webhook          http.Handler
		outcomes, advice string
	}{
		"the middleware":                       {plainWebhook(t, dir, ""), passes, ""},
		"an agent":                             {agent, passes, ""},
		"a stream":                             {stream(func() {}), passes, ""},
		"errors in a 200":                      {verifying(answerWith(200, rpcError), guard()), passes, ""},
		"no check":                             {answerWith(200, "hi"), "accepted accepted accepted accepted", "accepted the tampered delivery"},
		"no replay guard":                      {verifying(answerWith(401, "")), "accepted refused refused accepted", "must remember"},
		"a wide window":                        {verifying(answerWith(401, ""), guard(), moltua.WithWindow(time.Hour)), "accepted accepted refused refused", "300 seconds"},
		"500 for a refusal":                    {verifying(answerWith(500, ""), guard()), "accepted unclear unclear unclear", "not clearly refuse"},
		"404 for a refusal":                    {verifying(answerWith(404, ""), guard()), "accepted unclear unclear unclear", "not clearly refuse"},
		"crash for a refusal":                  {verifying(func(http.ResponseWriter, *http.Request) { crash() }, guard()), "accepted unclear unclear unclear", "not clearly refuse"},
		"refuses all":                          {answerWith(401, "no"), "refused", "refused the valid delivery"},
		"refuses all in 200":                   {answerWith(200, rpcError), "refused", "refused the valid delivery"},
		"another MoltSIM":                      {moltua.Middleware(moltuatest.NewCarrier().SIM)(answerWith(200, "")), "refused", "bob.json"},
		"not found":                            {http.NotFoundHandler(), "unclear", "at that URL"},
		"a redirect":                           {http.RedirectHandler(serveWebhook(t, plainWebhook(t, dir, "")), http.StatusTemporaryRedirect), "unclear", "at that URL"},
		"an answer, and the stream stays open": {lingering, passes, ""},
		"errors in a stream":                   {verifying(events("data: "+rpcError+"\n\n"), guard()), passes, ""},
		"work, then a crash in a 200":          {verifying(answerWith(200, rpcCrash), guard()), "accepted unclear unclear unclear", "not clearly refuse"},
		"work, then an error in a stream":      {verifying(events("data: {\"text\":\"a\"}\n\ndata: "+rpcError+"\n\n"), guard()), "accepted unclear unclear unclear", "not clearly refuse"},
		"one room, and no check":               {onceFor(header("Content-Type"), answerWith(200, "booked")), "refused accepted", "accepted the expired delivery"},
		"one command, and no signature":        {onceFor(header(moltprotocol.HeaderIdentity), onlyHello), "accepted refused accepted refused", "accepted the tampered delivery"},
		"a guard on the task's header":         {onceFor(header("X-Molt-Task-Id"), verifying(answerWith(401, ""))), "accepted refused refused accepted", "must remember"},
		"a guard on the delivery's header":     {onceFor(header("X-Molt-Delivery-Id"), verifying(answerWith(401, ""))), "accepted refused refused accepted", "must remember"},
		"a failed task":                        {moltua.Middleware(bob)(answerWith(200, failedTask)), "unclear", "no usable answer"},
		"a stream that fails":                  {moltua.Middleware(bob)(events("event: answer\ndata: " + failedTask + "\n\n")), "unclear", "no usable answer"},
		"a model's error":                      {moltua.Middleware(bob)(events(`data: {"error":{"message":"overloaded"}}`)), "unclear", "no usable answer"},
		"a stream that asks for a retry":       {moltua.Middleware(bob)(events("event: retry\ndata: {}\n\n")), "unclear", "no usable answer"},
		"an empty stream":                      {moltua.Middleware(bob)(events(": working\n\n")), "unclear", "no usable answer"},
		"a stream of bare text":                {moltua.Middleware(bob)(events("data: Hello\n\ndata: [DONE]\n\n")), "unclear", "no usable answer"},
		"a stream of unknown members":          {moltua.Middleware(bob)(events(`data: {"token":"a"}`)), "unclear", "no usable answer"},
		"a stream of progress alone":           {moltua.Middleware(bob)(events("event: progress\ndata: " + parts)), "unclear", "no usable answer"},
		"a piece that is no JSON":              {moltua.Middleware(bob)(events("event: piece\ndata: a\n\nevent: answer\ndata: {}")), "unclear", "no usable answer"},
		"an answer that is no JSON":            {moltua.Middleware(bob)(events("event: answer\ndata: a")), "unclear", "no usable answer"},
		"a model's event cut short":            {moltua.Middleware(bob)(events("data: {\"text\":\"a\"}\n\ndata: {\"te")), "unclear", "no usable answer"},
		"a state in a progress event":          {moltua.Middleware(bob)(events("event: progress\n" + `data: {"status":{"state":"completed"}}`)), "unclear", "no usable answer"},
		"a state that a carrier skips":         {moltua.Middleware(bob)(events(`data: {"statusUpdate":{"status":{"state":"completed"}}}`)), "unclear", "no usable answer"},
		"a question in a bare update":          {moltua.Middleware(bob)(events(`data: {"statusUpdate":{"status":{"state":"TASK_STATE_INPUT_REQUIRED"}}}`)), passes, ""},
		"a state alone":                        {moltua.Middleware(bob)(events(`data: {"status":{"state":"completed"}}`)), passes, ""},
		"a state in a result":                  {moltua.Middleware(bob)(events(`data: {"result":{"status":{"state":"completed"}}}`)), passes, ""},
		"pieces alone":                         {moltua.Middleware(bob)(events("event: piece\ndata: " + parts)), passes, ""},
		"pieces in messages":                   {moltua.Middleware(bob)(events(`data: {"message":` + parts + `}`)), passes, ""},
		"a model's deltas":                     {moltua.Middleware(bob)(events("event: content_block_delta\n" + `data: {"delta":{"text":"a"}}`)), passes, ""},
		"a model's choices":                    {moltua.Middleware(bob)(events(`data: {"choices":[{"delta":{"content":"a"}}]}` + "\n\ndata: [DONE]")), passes, ""},
		"a broken stream":                      {stream(crash), "unclear", "no usable answer"},
	} {
		got := molt(t, "delivery", "send", "--dir", dir, "--json", "--timeout", "30s", serveWebhook(t, c.webhook))
		var results []trialResult
		require.NoError(t, json.Unmarshal([]byte(got.stdout), &results), got.stderr)
		var outcomes []string
		for _, r := range results {
			outcomes = append(outcomes, r.Outcome)
		}
		assert.Equal(t, c.outcomes, strings.Join(outcomes, " "), name)
		assert.Equal(t, c.outcomes == passes, got.status == 0, name)
		assert.Equal(t, c.outcomes != passes, strings.Contains(got.stdout, `"right": false`), name)
		assert.Contains(t, got.stderr, c.advice, name)
	}
}

func TestDeliverySendTakesTextKindAndAttestation(t *testing.T) {
	t.Parallel()
	dir := newDevDir(t)
	alice := loadSIM(t, filepath.Join(dir, "alice.json")).Number.String()
	var handled atomic.Int32
	webhook := serveWebhook(t, moltua.Middleware(loadSIM(t, filepath.Join(dir, "bob.json")))(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		handled.Add(1)
		d, _ := moltua.FromContext(r.Context())
		task, _ := d.Task()
		assert.NotEmpty(t, d.ID)
		_ = moltua.WriteAnswer(w, moltprotocol.TextAnswer(fmt.Sprintf("%s [%s] [%s] %s", d.Attestation, d.Caller, d.ClaimedCaller, task.Message.Text())))
	})))
	send := func(flags ...string) outcome {
		return molt(t, append([]string{"delivery", "send", "--dir", dir, webhook}, flags...)...)
	}
	const valid = "ok     valid     accepted  200 "
	assert.Equal(t, outcome{stdout: valid + "B [] [" + alice + `] "é"\n\x1b` + "\n"}, send("--kind", "valid", "--attestation", "B", "--text", "\"é\"\n\x1b"))
	assert.Equal(t, outcome{stdout: valid + "C [] [] Hello\n"}, send("--kind", "valid", "--attestation", "C"))
	assert.Regexp(t, "^"+valid+`A \[`+alice+`\] \[\] Hello\nok     expired   refused   401 .*too long ago\n$`, send("--kind", "expired").stdout)
	assert.Zero(t, send().status)
	assert.EqualValues(t, 4, handled.Load(), "each run makes the handler work once")

	assert.Equal(t, 2, send("--kind", "forged").status)
	assert.Equal(t, 2, send("--attestation", "D").status)
	assert.Equal(t, 2, send("--attestation", "").status)
	assert.Contains(t, send("--dir", t.TempDir()).stderr, `run "molt dev --dir`)

	silent := serveWebhook(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	}))
	got := molt(t, "delivery", "send", "--dir", dir, "--timeout", "50ms", silent)
	assert.Equal(t, 1, got.status)
	assert.Contains(t, got.stdout, "WRONG  valid     unclear   no answer")
}

// The guards are called alone, so that nothing is dialled if one of them is wrong.
func TestDeliverySendStaysOnThisMachine(t *testing.T) {
	for _, local := range []string{"http://127.0.0.1:8080", "https://LOCALHOST/hook", "http://[::1]:1/", "http://127.1.2.3"} {
		assert.NoError(t, checkLocalURL(local), local)
	}
	for _, other := range []string{
		"http://agent.example", "http://192.0.2.1", "http://localhost.example", "http://127.0.0.1@agent.example",
		"http://127.0.0.1.example", "localhost:8080", "ftp://localhost", "http://:8080", "",
	} {
		assert.Error(t, checkLocalURL(other), other)
	}
	assert.NoError(t, onlyLoopback("tcp", "[::1]:80", nil))
	assert.Error(t, onlyLoopback("tcp", "192.0.2.1:80", nil))
}
