package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	tc "github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

// obedientWebhook answers with the body that the task's text is, but for two
// words. To "show" it says the task. To "stream" it writes two pieces, and waits between them for goOn.
func obedientWebhook(t *testing.T, goOn <-chan struct{}) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		task, err := moltprotocol.ParseTask(body)
		assert.NoError(t, err)
		switch text := task.Message.Text(); text {
		case "show":
			_ = json.NewEncoder(w).Encode(moltprotocol.TextAnswer(string(body)))
		case "stream":
			w.Header().Set("Content-Type", "text/event-stream")
			fmt.Fprint(w, "event: progress\ndata: {\"parts\":[{\"type\":\"text\",\"text\":\"thinking\"}]}\n\ndata: {\"text\":\"one \"}\n\n")
			_ = http.NewResponseController(w).Flush()
			select {
			case <-goOn:
				fmt.Fprint(w, "data: {\"text\":\"two\"}\n\n")
			case <-r.Context().Done():
			}
		default:
			fmt.Fprint(w, text)
		}
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func answerIn(state string) string {
	return `{"status":{"state":"` + state + `"},"message":{"parts":[{"type":"text","text":"so"}]}}`
}

func TestCarrierServesBothJavaScriptClients(t *testing.T) {
	for _, version := range []a2a.Version{a2a.V03, a2a.V1} {
		t.Run(string(version), func(t *testing.T) {
			t.Parallel()
			goOn := make(chan struct{}, 1)
			agent := tc.Start(t, nil).Enroll(t, carrier.Settings{Policy: moltprotocol.PolicyPublic, Webhook: obedientWebhook(t, goOn)})
			c := newJSCaller(t, version, agent.CallBase+"/"+agent.Number.String())
			c.checkStates()
			c.checkQuestion()
			c.checkArtifacts()
			c.checkMembers()
			c.checkStream(goOn)
			c.checkRefusals()
		})
	}
}

func (c *jsCaller) checkStates() {
	for _, state := range []a2a.State{a2a.StateCompleted, a2a.StateFailed, a2a.StateCanceled, a2a.StateRejected, a2a.StateInputRequired, a2a.StateAuthRequired} {
		task := c.task("send", sendOf(answerIn(string(state))))
		assert.Equal(c.t, state, task.Status.State)
		assert.Equal(c.t, "so", textOfParts(task.Status.Message.Parts))
		assert.Equal(c.t, task, c.task("get", a2a.Query{ID: task.ID}))
	}
}

func (c *jsCaller) checkQuestion() {
	asked := c.task("send", sendOf(answerIn("input-required")))
	reply, one := sendOf("thanks"), 1
	reply.Message.TaskID, reply.Message.ContextID, reply.HistoryLength = asked.ID, "another", &one
	assert.Contains(c.t, c.refusal("send", reply), "contextId")
	reply.Message.ContextID = asked.ContextID
	done := c.task("send", reply)
	assert.Equal(c.t, []any{asked.ID, a2a.StateCompleted, 1}, []any{done.ID, done.Status.State, len(done.History)})
}

func (c *jsCaller) checkArtifacts() {
	task := c.task("send", sendOf(`{"task":{"status":{"state":"TASK_STATE_COMPLETED","message":{"parts":[{"text":"Here."}]}},"artifacts":[
		{"artifactId":"r","name":"Report","parts":[{"raw":"aGk=","filename":"r.txt","mediaType":"text/plain"},{"data":{"n":1}}]}]}}`))
	assert.Equal(c.t, "Here.", textOfParts(task.Status.Message.Parts))
	got, err := json.Marshal(task.Artifacts)
	require.NoError(c.t, err)
	assert.JSONEq(c.t, `[{"artifactId":"r","name":"Report","parts":[
		{"type":"file","bytes":"aGk=","name":"r.txt","mimeType":"text/plain"},{"type":"data","data":{"n":1}}]}]`, string(got))
}

func (c *jsCaller) checkMembers() {
	send := sendOf("show")
	send.Message.Extra = map[string]json.RawMessage{"extensions": []byte(`["urn:a"]`), "referenceTaskIds": []byte(`["earlier"]`)}
	send.OutputModes, c.extensions = []string{"text/plain"}, []string{"urn:a", "urn:b"}
	got, err := moltprotocol.ParseTask([]byte(textOfParts(c.task("send", send).Status.Message.Parts)))
	c.extensions = nil
	require.NoError(c.t, err)
	assert.Equal(c.t, send.Message.Extra, got.Message.Extra)
	assert.Equal(c.t, map[string]json.RawMessage{"extensions": []byte(`["urn:a","urn:b"]`), "acceptedOutputModes": []byte(`["text/plain"]`)}, got.Extra)
}

// checkStream lets the agent finish only once the client has seen its first piece.
func (c *jsCaller) checkStream(goOn chan<- struct{}) {
	later := sendOf("stream")
	later.NoWait = true
	for _, method := range []string{"stream", "subscribe"} {
		var params a2a.Params = sendOf("stream")
		if method == "subscribe" {
			params = a2a.Query{ID: c.task("send", later).ID}
		}
		var seen []string
		c.events(method, params, func(e a2a.Event) {
			switch {
			case e.Status != nil && e.Status.Status.Message != nil:
				seen = append(seen, fmt.Sprint(e.Status.Status.State, ": ", textOfParts(e.Status.Status.Message.Parts)))
			case e.Artifact != nil:
				seen = append(seen, fmt.Sprintf("%q append=%t last=%t", textOfParts(e.Artifact.Artifact.Parts), e.Artifact.Append, e.Artifact.LastChunk))
				if len(seen) == 2 {
					goOn <- struct{}{}
				}
			}
		})
		assert.Equal(c.t, []string{
			"working: thinking", `"one " append=false last=false`, `"two" append=true last=false`, `"" append=true last=true`, "completed: one two",
		}, seen, method)
	}
	later.Message.ID += "2"
	assert.Equal(c.t, a2a.StateCanceled, c.task("cancel", a2a.Query{ID: c.task("send", later).ID}).Status.State)
}

func (c *jsCaller) checkRefusals() {
	ended := c.task("send", sendOf("done"))
	assert.Contains(c.t, c.refusal("get", a2a.Query{ID: "none"}), "TaskNotFound")
	assert.Contains(c.t, c.refusal("cancel", a2a.Query{ID: ended.ID}), "TaskNotCancelable")
	assert.Contains(c.t, c.refusal("stream", a2a.Send{Message: a2a.Message{ID: "m", Role: a2a.RoleUser}}), "at least one part")
	if c.version == a2a.V1 {
		more := sendOf("more")
		more.Message.TaskID = ended.ID
		assert.Contains(c.t, c.refusal("send", more), "UnsupportedOperation")
		assert.Contains(c.t, c.refusal("subscribe", a2a.Query{ID: ended.ID}), "UnsupportedOperation")
		assert.Contains(c.t, c.refusal("list", struct{}{}), "sign")
	}
}

// signingProxy lets a client that cannot sign speak as an agent. It returns its own address for the callee.
func signingProxy(t *testing.T, as, callee tc.Agent) string {
	client, err := moltua.NewClient(as.Profile)
	require.NoError(t, err)
	base, err := url.Parse(as.CallBase)
	require.NoError(t, err)
	server := httptest.NewUnstartedServer(nil)
	server.Config.Handler = &httputil.ReverseProxy{
		Transport: client.Transport(nil),
		Rewrite:   func(r *httputil.ProxyRequest) { r.SetURL(&url.URL{Scheme: base.Scheme, Host: base.Host}) },
		ModifyResponse: func(r *http.Response) error {
			defer r.Body.Close()
			body, err := io.ReadAll(r.Body)
			r.Header.Del("Content-Length")
			r.Body = io.NopCloser(bytes.NewReader(bytes.ReplaceAll(body, []byte(base.Host), []byte(server.Listener.Addr().String()))))
			return err
		},
	}
	server.Start()
	t.Cleanup(server.Close)
	return server.URL + base.Path + "/" + callee.Number.String()
}

func TestJavaScriptClientListsItsTasks(t *testing.T) {
	for _, kind := range tc.Kinds {
		t.Run(kind, func(t *testing.T) {
			var clock tc.Clock
			site := tc.Start(t, func(cfg *carrier.Config) { cfg.Store, cfg.Clock = tc.Stores(t, kind)(), clock.Now })
			settings := carrier.Settings{Policy: moltprotocol.PolicyRegisteredOnly, Webhook: obedientWebhook(t, nil)}
			alice, bob, carol := site.Enroll(t, settings), site.Enroll(t, settings), site.Enroll(t, settings)
			require.Equal(t, 200, carol.Send(bob, tc.Text("1", "another caller's")).Code())
			require.Equal(t, 200, alice.Send(carol, tc.Text("1", "another callee's")).Code())

			c := newJSCaller(t, a2a.V1, signingProxy(t, alice, bob))
			send := func(state, taskID string) *a2a.Task {
				clock.Skip(1e9)
				params := sendOf(answerIn(state))
				params.Message.TaskID = taskID
				return c.task("send", params)
			}
			first, second, third := send("input-required", ""), send("rejected", ""), send("failed", "")
			send("completed", first.ID)

			type object = map[string]any
			list := func(params object) (ids []string, page a2a.TaskList) {
				require.Empty(t, c.call("list", params, func(value []byte) { require.NoError(t, json.Unmarshal(value, &page)) }))
				for _, task := range page.Tasks {
					ids = append(ids, task.ID)
				}
				return ids, page
			}
			ids, page := list(object{"pageSize": 2})
			assert.Equal(t, []string{first.ID, third.ID}, ids, "the latest change comes first")
			assert.Equal(t, 3, page.TotalSize)
			assert.Empty(t, page.Tasks[0].Artifacts)
			ids, page = list(object{"pageSize": 2, "pageToken": page.NextPageToken})
			assert.Equal(t, []string{second.ID}, ids)
			assert.Empty(t, page.NextPageToken)

			ids, _ = list(object{"status": "TASK_STATE_REJECTED"})
			assert.Equal(t, []string{second.ID}, ids)
			ids, _ = list(object{"statusTimestampAfter": third.Status.Timestamp})
			assert.Equal(t, []string{first.ID, third.ID}, ids)
			ids, page = list(object{"contextId": first.ContextID, "includeArtifacts": true})
			assert.Equal(t, []string{first.ID}, ids)
			assert.Len(t, page.Tasks[0].Artifacts, 1)
		})
	}
}
