package a2abridge

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

var (
	alice   = moltnumber.MustParse("SOLR-47QD-GKWV-NPWQ-2YW0")
	mallory = moltnumber.MustParse("SOLR-950C-0FZD-D0DW-Q0TX")
)

const (
	methodStream = "message/stream"
	methodSend   = "message/send"
	methodGet    = "tasks/get"
	methodCancel = "tasks/cancel"
)

// A stage is an A2A 0.3 server that follows a script, and keeps what it was asked.
type stage struct {
	*httptest.Server
	t       *testing.T
	polled  atomic.Bool // its card offers no streams
	mu      sync.Mutex
	scripts map[string][]http.HandlerFunc
	calls   []call
}

type call struct {
	Header http.Header
	Method string
	Params struct {
		ID       string
		Metadata map[string]any
		Message  struct {
			MessageID, TaskID, ContextID string
			Extensions, ReferenceTaskIDs []string
			Metadata                     map[string]any
		}
	}
}

func newStage(t *testing.T) *stage {
	s := &stage{t: t, scripts: map[string][]http.HandlerFunc{}}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /.well-known/agent-card.json", func(w http.ResponseWriter, _ *http.Request) {
		// As often, the card names a port that is not the one in use.
		fmt.Fprintf(w, `{"url":"http://127.0.0.1:0/rpc","capabilities":{"streaming":%t}}`, !s.polled.Load())
	})
	mux.HandleFunc("POST /rpc", s.serve)
	s.Server = httptest.NewServer(mux)
	t.Cleanup(s.Close)
	s.on(methodCancel, whole(task("canceled", "")))
	return s
}

// on gives a method its next responses. The last one is repeated.
func (s *stage) on(method string, responses ...http.HandlerFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.scripts[method] = responses
}

func (s *stage) serve(w http.ResponseWriter, r *http.Request) {
	c := call{Header: r.Header}
	body, _ := io.ReadAll(r.Body)
	assert.NoError(s.t, json.Unmarshal(body, &c))
	s.mu.Lock()
	s.calls = append(s.calls, c)
	script := s.scripts[c.Method]
	if len(script) > 1 {
		s.scripts[c.Method] = script[1:]
	}
	s.mu.Unlock()
	if assert.NotEmpty(s.t, script, "no %s was expected", c.Method) {
		script[0](w, r)
	}
}

func (s *stage) asked(method string) []call {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.calls), func(c call) bool { return c.Method != method })
}

func (s *stage) bridge(c Config) *Bridge {
	c.URL = s.URL
	b, err := New(c)
	require.NoError(s.t, err)
	return b
}

func raw(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func whole(result string) http.HandlerFunc { return raw(http.StatusOK, `{"result":`+result+`}`) }

func rpcError(code int, text string) http.HandlerFunc {
	return raw(http.StatusOK, fmt.Sprintf(`{"error":{"code":%d,"message":%q}}`, code, text))
}

func stream(results ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		for _, result := range results {
			fmt.Fprintf(w, ": a comment\r\ndata: {\"result\":%s}\r\n\r\n", result)
		}
		_ = http.NewResponseController(w).Flush()
	}
}

func inTurn(steps ...http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for _, step := range steps {
			step(w, r)
		}
	}
}

func hangUp(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

func staySilent(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

func message(text string) string {
	return fmt.Sprintf(`{"kind":"message","messageId":%q,"role":"agent","parts":[{"kind":"text","text":%[1]q}]}`, text)
}

func statusJSON(state, text string) string {
	if text == "" {
		return fmt.Sprintf(`{"state":%q}`, state)
	}
	return fmt.Sprintf(`{"state":%q,"message":%s}`, state, message(text))
}

func artifactJSON(id, text string) string {
	return fmt.Sprintf(`{"artifactId":%q,"parts":[{"kind":"text","text":%q}]}`, id, text)
}

// task is the server's task T.
func task(state, text string, artifacts ...string) string {
	return fmt.Sprintf(`{"kind":"task","id":"T","status":%s,"artifacts":[%s]}`, statusJSON(state, text), strings.Join(artifacts, ","))
}

func status(state, text string) string {
	return fmt.Sprintf(`{"kind":"status-update","taskId":"T","status":%s}`, statusJSON(state, text))
}

func chunk(id, text string, appends bool) string {
	return fmt.Sprintf(`{"kind":"artifact-update","taskId":"T","append":%t,"artifact":%s}`, appends, artifactJSON(id, text))
}

// from is a turn of a task that a proven caller sent.
func from(caller moltnumber.Number, taskID, turnID string) moltua.Delivery {
	return moltua.Delivery{Attestation: moltprotocol.AttestationA, Caller: caller, TaskID: taskID, ID: turnID}
}

func text(session string) moltprotocol.Task {
	t := moltua.NewTask(moltprotocol.IntentText, moltprotocol.TextPart("hello"))
	t.SessionID = session
	return t
}

// answered handles a turn that must get an answer, and returns its state and text.
func answered(t *testing.T, b *Bridge, d moltua.Delivery, task moltprotocol.Task) string {
	t.Helper()
	answer, err := b.Handle(t.Context(), d, task)
	require.NoError(t, err)
	return string(answer.State) + ": " + moltprotocol.Message{Parts: answer.Parts}.Text()
}

// ending returns a context, and a step of a script that ends it.
func ending(t *testing.T, cause error) (context.Context, http.HandlerFunc) {
	ctx, cancel := context.WithCancelCause(t.Context())
	return ctx, func(http.ResponseWriter, *http.Request) { cancel(cause) }
}
