package a2a_test

import (
	"encoding/json"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
)

var versions = []a2a.Version{a2a.V03, a2a.V1}

func encode(t *testing.T, v any) string {
	t.Helper()
	data, err := strictjson.Marshal(v)
	require.NoError(t, err)
	return string(data)
}

// written returns a result as a server of the version writes it.
func written(t *testing.T, v a2a.Version, result a2a.Result) string {
	t.Helper()
	data, err := a2a.ReadResponse([]byte(encode(t, (&a2a.Request{Version: v}).Result(result))))
	require.NoError(t, err)
	return string(data)
}

func writtenPart(t *testing.T, v a2a.Version, molt string) string {
	t.Helper()
	message := a2a.Event{Message: &a2a.Message{Parts: a2a.PartsFromMolt([]byte("[" + molt + "]"))}}
	_, part, _ := strings.Cut(written(t, v, message), `"parts":[`)
	return part[:strings.LastIndex(part, "]")]
}

func TestParts(t *testing.T) {
	for _, c := range []struct{ molt, v03, v1 string }{
		{`{"type":"text","text":""}`, `{"kind":"text","text":""}`, `{"text":""}`},
		{`{"type":"text","text":"<a>","metadata":{"n":1.50}}`, `{"kind":"text","text":"<a>","metadata":{"n":1.50}}`, `{"text":"<a>","metadata":{"n":1.50}}`},
		{`{"type":"data","data":{"n":12345678901234567890}}`, `{"kind":"data","data":{"n":12345678901234567890}}`, `{"data":{"n":12345678901234567890}}`},
		{`{"type":"file","name":"f","mimeType":"a/b","bytes":"+/8="}`, `{"kind":"file","file":{"name":"f","mimeType":"a/b","bytes":"+/8="}}`, `{"raw":"+/8=","filename":"f","mediaType":"a/b"}`},
		{`{"type":"file","bytes":""}`, `{"kind":"file","file":{"bytes":""}}`, `{"raw":""}`},
		{`{"type":"file","uri":"u"}`, `{"kind":"file","file":{"uri":"u"}}`, `{"url":"u"}`},
	} {
		for v, form := range map[a2a.Version]string{a2a.V03: c.v03, a2a.V1: c.v1} {
			part, err := a2a.ReadPart([]byte(form))
			require.NoError(t, err)
			assert.Equal(t, c.molt, string(part))
			assert.Equal(t, form, writtenPart(t, v, c.molt))
		}
	}
}

func TestPartsThatAreOnlyRead(t *testing.T) {
	for form, molt := range map[string]string{
		`{"raw":"-_8"}`: `{"type":"file","bytes":"+/8="}`,
		`{"data":null}`: `{"type":"data","data":null}`,
		`{"text":"a","data":null,"url":null,"metadata":null}`:  `{"type":"text","text":"a"}`,
		`{"text":"a","later":1,"Type":"file","artifact":{}}`:   `{"type":"text","text":"a","later":1}`,
		`{"text":"a","mediaType":"text/markdown"}`:             `{"type":"text","text":"a","mimeType":"text/markdown"}`,
		`{"kind":"x-custom","url":"u","type":"text","more":1}`: `{"type":"x-custom","more":1,"url":"u"}`,
	} {
		part, err := a2a.ReadPart([]byte(form))
		require.NoError(t, err)
		assert.Equal(t, molt, string(part))
	}
	for form, want := range map[string]string{
		`{}`: "exactly one", `{"text":"a","url":"u"}`: "exactly one", `{"kind":"text"}`: `"text"`, `{"kind":"data"}`: `"data"`,
		`{"kind":"file","file":{}}`: `"uri" or "bytes"`, `{"raw":"!"}`: "base64", `{"Text":"a"}`: "spelled", `{"text":"a","metadata":1}`: "object", `7`: "object",
	} {
		_, err := a2a.ReadPart([]byte(form))
		assert.ErrorContains(t, err, want, form)
	}
}

func TestPartsThatAVersionLacks(t *testing.T) {
	const list, custom = `{"type":"data","data":[1]}`, `{"type":"x-custom","name":"n"}`
	assert.Equal(t, `{"kind":"data","data":`+list+`}`, writtenPart(t, a2a.V03, list))
	assert.Equal(t, `{"data":[1]}`, writtenPart(t, a2a.V1, list))
	assert.Equal(t, `{"data":`+custom+`}`, writtenPart(t, a2a.V1, custom))
	assert.Equal(t, `{"raw":"AA=="}`, writtenPart(t, a2a.V1, `{"type":"file","uri":"u","bytes":"AA","name":7}`))
}

func TestStates(t *testing.T) {
	for state, v1 := range map[a2a.State]string{
		a2a.StateWorking: "WORKING", a2a.StateCompleted: "COMPLETED", a2a.StateFailed: "FAILED", a2a.StateCanceled: "CANCELED",
		a2a.StateRejected: "REJECTED", a2a.StateInputRequired: "INPUT_REQUIRED", a2a.StateAuthRequired: "AUTH_REQUIRED",
	} {
		task := &a2a.Task{ID: "t", Status: a2a.Status{State: state}}
		assert.Contains(t, written(t, a2a.V1, task), `"state":"TASK_STATE_`+v1+`"`)
		for _, v := range versions {
			again, err := a2a.ReadTask([]byte(written(t, v, task)))
			require.NoError(t, err)
			assert.Equal(t, state, again.Status.State)
		}
		assert.Equal(t, state, a2a.StateFromMolt(state.Molt()))
		assert.Equal(t, state != a2a.StateWorking, state.Terminal() != state.Interrupted())
	}
	assert.Equal(t, a2a.StateSubmitted, a2a.StateFromMolt("submitted", ""))
	assert.Equal(t, a2a.StateFailed, a2a.StateFromMolt("failed", "completed"), "metadata cannot make a failure a success")
	assert.Equal(t, a2a.StateCompleted, a2a.StateFromMolt("completed", "rejected"))
}

const (
	message03 = `{"kind":"message","messageId":"m","taskId":"t","contextId":"c","role":"agent","parts":[{"kind":"text","text":"hi"}],"extensions":["e"],"referenceTaskIds":["r"]}`
	message10 = `{"messageId":"m","taskId":"t","contextId":"c","role":"ROLE_AGENT","parts":[{"text":"hi"}],"extensions":["e"],"referenceTaskIds":["r"]}`
)

// events pairs the form of 0.3 with that of 1.0.
var events = [][2]string{
	{message03, `{"message":` + message10 + `}`},
	{
		`{"kind":"task","id":"t","contextId":"c","status":{"state":"input-required","message":` + message03 + `,"timestamp":"2026-01-01T00:00:00Z"},` +
			`"artifacts":[{"artifactId":"a","name":"n","parts":[{"kind":"text","text":"1"},{"kind":"text","text":"2"}]},{"artifactId":"b","parts":[{"kind":"data","data":{}}]}],"history":[` + message03 + `],"metadata":{"k":1}}`,
		`{"task":{"id":"t","contextId":"c","status":{"state":"TASK_STATE_INPUT_REQUIRED","message":` + message10 + `,"timestamp":"2026-01-01T00:00:00Z"},` +
			`"artifacts":[{"artifactId":"a","name":"n","parts":[{"text":"1"},{"text":"2"}]},{"artifactId":"b","parts":[{"data":{}}]}],"history":[` + message10 + `],"metadata":{"k":1}}}`,
	},
	{
		`{"kind":"status-update","taskId":"t","contextId":"c","status":{"state":"working"},"final":false}`,
		`{"statusUpdate":{"taskId":"t","contextId":"c","status":{"state":"TASK_STATE_WORKING"}}}`,
	},
	{
		`{"kind":"artifact-update","taskId":"t","contextId":"c","artifact":{"artifactId":"a","parts":[{"kind":"text","text":"1"}]},"append":true,"lastChunk":true}`,
		`{"artifactUpdate":{"taskId":"t","contextId":"c","artifact":{"artifactId":"a","parts":[{"text":"1"}]},"append":true,"lastChunk":true}}`,
	},
}

func TestEvents(t *testing.T) {
	for _, forms := range events {
		for _, form := range forms {
			event, err := a2a.ReadEvent([]byte(form))
			require.NoError(t, err)
			assert.JSONEq(t, forms[0], written(t, a2a.V03, event))
			assert.JSONEq(t, forms[1], written(t, a2a.V1, event))
		}
	}
	event, err := a2a.ReadEvent([]byte(`{"id":"t","status":{"state":"later"}}`))
	require.NoError(t, err)
	assert.Equal(t, a2a.StateUnknown, event.Task.Status.State)

	for _, bad := range []string{
		`null`, `[]`, `{}`, `{"kind":"other"}`, `{"kind":"task","id":"t"}`, `{"task":{"status":{"state":3}}}`, `{"statusUpdate":{}}`,
		`{"message":{"parts":[]},"artifactUpdate":{}}`, `{"message":{}}`, `{"artifactUpdate":{"artifact":{}}}`,
		`{"message":{"parts":[{}]}}`, `{"message":{"parts":{}}}`, `{"message":{"role":"system"}}`,
	} {
		_, err := a2a.ReadEvent([]byte(bad))
		assert.Error(t, err, bad)
	}
}

// asAnswer returns the parts of a task's status message and artifacts, with each artifact's label on its first.
func asAnswer(t *testing.T, task *a2a.Task) (parts a2a.Parts) {
	if m := task.Status.Message; m != nil {
		parts = append(parts, m.Parts...)
	}
	for _, artifact := range task.Artifacts {
		if len(artifact.Parts) == 0 {
			continue
		}
		var first map[string]json.RawMessage
		require.NoError(t, json.Unmarshal(artifact.Parts[0], &first))
		first[a2a.ArtifactMember] = json.RawMessage(encode(t, artifact.Label))
		parts = append(parts, json.RawMessage(encode(t, first)))
		parts = append(parts, artifact.Parts[1:]...)
	}
	return parts
}

func TestArtifactsSurviveAsParts(t *testing.T) {
	event, err := a2a.ReadEvent([]byte(events[1][1]))
	require.NoError(t, err)
	parts := asAnswer(t, event.Task)
	assert.JSONEq(t, `[{"type":"text","text":"hi"},{"type":"text","text":"1","artifact":{"artifactId":"a","name":"n"}},{"type":"text","text":"2"},
		{"type":"data","data":{},"artifact":{"artifactId":"b"}}]`, encode(t, parts))

	again := *event.Task
	again.Status.Message.Parts, again.Artifacts = a2a.SplitArtifacts(parts)
	assert.JSONEq(t, events[1][1], written(t, a2a.V1, a2a.Event{Task: &again}))

	_, artifacts := a2a.SplitArtifacts(append(parts, json.RawMessage(`{"type":"text","text":"3","artifact":{"artifactId":"a"}}`)))
	require.Len(t, artifacts, 2)
	assert.Len(t, artifacts[0].Parts, 3, "a label that was seen before continues its artifact")
}

// call passes a client's request to a server.
func call(t *testing.T, to a2a.Interface, method a2a.Method, params a2a.Params) (*a2a.Request, string) {
	t.Helper()
	r, err := to.NewRequest(t.Context(), method, params)
	require.NoError(t, err)
	body, err := io.ReadAll(r.Body)
	require.NoError(t, err)
	request := a2a.Sniff(body, r.Header.Get(a2a.HeaderVersion))
	require.Nil(t, request.Fault)
	assert.Equal(t, to.Version, request.Version)
	assert.Equal(t, method, request.Method)
	return request, string(body)
}

func TestRequests(t *testing.T) {
	two := 2
	send := a2a.Send{
		Message:  a2a.Message{ID: "m", Role: a2a.RoleUser, Parts: a2a.PartsFromMolt([]byte(`[{"type":"text","text":"hi"}]`))},
		Metadata: a2a.Object(`{"k":1}`), NoWait: true, HistoryLength: &two, OutputModes: []string{"text/plain"},
	}
	for to, want := range map[a2a.Interface]string{
		{Version: a2a.V03}: `{"jsonrpc":"2.0","id":1,"method":"message/send","params":{"metadata":{"k":1},
			"message":{"kind":"message","messageId":"m","role":"user","parts":[{"kind":"text","text":"hi"}]},
			"configuration":{"blocking":false,"historyLength":2,"acceptedOutputModes":["text/plain"]}}}`,
		{Version: a2a.V1, Tenant: "shop"}: `{"jsonrpc":"2.0","id":1,"method":"SendMessage","params":{"metadata":{"k":1},"tenant":"shop",
			"message":{"messageId":"m","role":"ROLE_USER","parts":[{"text":"hi"}]},
			"configuration":{"returnImmediately":true,"historyLength":2,"acceptedOutputModes":["text/plain"]}}}`,
	} {
		request, body := call(t, to, a2a.MethodSend, send)
		assert.JSONEq(t, want, body)
		got, err := request.Send()
		require.NoError(t, err)
		assert.Equal(t, send, got)

		for _, method := range []a2a.Method{a2a.MethodGet, a2a.MethodCancel, a2a.MethodSubscribe} {
			request, _ = call(t, to, method, a2a.Query{ID: "t"})
			query, err := request.Query()
			require.NoError(t, err)
			assert.Equal(t, a2a.Query{ID: "t"}, query)
		}
	}
}

func rpc(method, params string) string {
	return `{"jsonrpc":"2.0","id":7,"method":"` + method + `","params":` + params + `}`
}

// serve reads a request as far as a server would.
func serve(r *a2a.Request) (err error) {
	switch {
	case r.Fault != nil:
		err = r.Fault
	case r.Method.Sends():
		_, err = r.Send()
	case r.Method == a2a.MethodList:
		_, err = r.List()
	default:
		_, err = r.Query()
	}
	return err
}

func TestBadRequests(t *testing.T) {
	get := rpc("tasks/get", `{"id":"t"}`)
	for _, c := range []struct {
		version, body string
		code          int
		says          string
	}{
		{"", get[:len(get)-1], a2a.CodeParse, "unexpected end"},
		{"1.0", "nonsense", a2a.CodeParse, "not JSON"},
		{"1.0", "[" + get + "]", a2a.CodeInvalidRequest, "batches"},
		{"", strings.Replace(get, "2.0", "1.0", 1), a2a.CodeInvalidRequest, "2.0"},
		{"1.0", `{"id":7,"method":"GetTask","params":{"id":"t"}}`, a2a.CodeInvalidRequest, "2.0"},
		{"", strings.Replace(get, "7", "{}", 1), a2a.CodeInvalidRequest, `"id"`},
		{"", `{"jsonrpc":"2.0","id":7,"params":{"message":` + message03 + `}}`, a2a.CodeInvalidRequest, "method"},
		{"", rpc("tasks/get", `{"id":"a","id":"b"}`), a2a.CodeInvalidRequest, "duplicate"},
		{"", rpc("tasks/foo", `{}`), a2a.CodeMethodNotFound, "tasks/foo"},
		{"", rpc("GetTask", `{}`), a2a.CodeMethodNotFound, "A2A-Version: 1.0"},
		{"1.0.1", get, a2a.CodeMethodNotFound, "A2A-Version: 0.3"},
		{"2.0", get, a2a.CodeVersion, "2.0"},
		{"0.3.0", rpc("tasks/get", `null`), a2a.CodeInvalidParams, `"id"`},
		{"", rpc("message/send", `[]`), a2a.CodeInvalidParams, "object"},
		{"", rpc("message/send", `{"message":{"parts":[]}}`), a2a.CodeInvalidParams, "one part"},
		{"", rpc("message/send", `{"message":{"parts":[{"kind":"text","text":"a"},{}]}}`), a2a.CodeInvalidParams, "part 2"},
		{"1.0", rpc("SendMessage", `{"message":{"role":"ROLE_USER","parts":[{"text":"a"}]}}`), a2a.CodeInvalidParams, "messageId"},
		{"1.0", rpc("GetTask", `{"id":"t","historyLength":-1}`), a2a.CodeInvalidParams, "negative"},
		{"1.0", rpc("ListTasks", `{"pageSize":101}`), a2a.CodeInvalidParams, "pageSize"},
		{"1.0", rpc("ListTasks", `{"status":"TASK_STATE_LOST"}`), a2a.CodeInvalidParams, "status"},
		{"1.0", rpc("ListTasks", `{"statusTimestampAfter":"noon"}`), a2a.CodeInvalidParams, "noon"},
	} {
		var e *a2a.Error
		require.ErrorAs(t, serve(a2a.Sniff([]byte(c.body), c.version)), &e, c.body)
		assert.Equal(t, c.code, e.Code, c.body)
		assert.Contains(t, e.Message, c.says)
	}
}

func TestARequestOf03MayLeaveOutTheJSONRPCVersion(t *testing.T) {
	assert.NoError(t, serve(a2a.Sniff([]byte(`{"id":7,"method":"tasks/get","params":{"id":"t"}}`), "")))
}

func TestMoltProtocolIsNotSniffed(t *testing.T) {
	const task = `{"message":{"parts":[{"type":"text","text":"hi"}]},"metadata":{"molt.intent":"text"}}`
	for _, body := range []string{"", "nonsense", "{}", task, `{"jsonrpc":"2.0",` + task[1:], `{"params":` + task + `}`, rpc("tasks/send", "{}"), rpc("tasks/sendSubscribe", "{}"), rpc("any", task)} {
		assert.Nil(t, a2a.Sniff([]byte(body), ""), body)
	}
}

func TestErrors(t *testing.T) {
	refusal := &a2a.Error{Code: a2a.CodeTaskNotFound, Message: "Gone", Data: map[string]any{"molt_code": 404.0, "task_id": "t", "away": nil}}
	for v, want := range map[a2a.Version]string{
		a2a.V03: `{"molt_code":404,"task_id":"t","away":null}`,
		a2a.V1:  `[{"@type":"type.googleapis.com/google.rpc.ErrorInfo","reason":"TASK_NOT_FOUND","domain":"a2a-protocol.org","metadata":{"molt_code":"404","task_id":"t"}}]`,
	} {
		body := encode(t, a2a.Sniff([]byte(rpc("GetTask", "{}")), string(v)).Error(refusal))
		assert.JSONEq(t, `{"jsonrpc":"2.0","id":7,"error":{"code":-32001,"message":"Gone","data":`+want+`}}`, body)
		_, err := a2a.ReadResponse([]byte(body))
		var e *a2a.Error
		require.ErrorAs(t, err, &e)
		assert.EqualError(t, e, "A2A error -32001: Gone")
		assert.Equal(t, "t", e.Data["task_id"])
	}
	for _, body := range []string{"<html>", `{}`, `{"error":"text"}`} {
		_, err := a2a.ReadResponse([]byte(body))
		assert.ErrorContains(t, err, "not a JSON-RPC response")
	}
}

const (
	offers10 = `"supportedInterfaces":[{"url":"g","protocolBinding":"GRPC","protocolVersion":"1.0"},{"url":"n","protocolBinding":"JSONRPC","protocolVersion":"2.0"},` +
		`{"url":"u","protocolBinding":"JSONRPC","protocolVersion":"1.0","tenant":"t"}]`
	about = `"name":"n","version":"7","capabilities":{"streaming":true},"skills":[{"id":"s"}]`
)

func TestCards(t *testing.T) {
	v03, v1 := a2a.Interface{URL: "u", Binding: "JSONRPC", Version: a2a.V03}, a2a.Interface{URL: "u", Binding: "JSONRPC", Version: a2a.V1, Tenant: "t"}
	for members, want := range map[string]a2a.Interface{
		offers10:                              v1,
		`"url":"old",` + offers10:             v1,
		`"url":"u","protocolVersion":"0.2.5"`: v03,
		`"url":"g","preferredTransport":"GRPC","additionalInterfaces":[{"url":"u","transport":"JSONRPC"}]`: v03,
	} {
		card, err := a2a.ReadCard([]byte(`{` + about + `,` + members + `}`))
		require.NoError(t, err)
		assert.Equal(t, want, card.Interface)
		assert.True(t, card.Capabilities.Streaming)
		assert.Equal(t, []a2a.Skill{{ID: "s"}}, card.Skills)
	}
	for body, want := range map[string]string{"<html>": "not JSON", `{` + about + `}`: "neither", `{"url":"g","preferredTransport":"GRPC"}`: "GRPC 0.3"} {
		_, err := a2a.ReadCard([]byte(body))
		assert.ErrorContains(t, err, want)
	}
}

// FuzzReadEvent checks that whatever is read can be written in both versions, and read again.
func FuzzReadEvent(f *testing.F) {
	for _, forms := range events {
		f.Add(forms[0])
		f.Add(forms[1])
	}
	f.Add(`{"message":{"parts":[{"raw":"-_8","filename":"f"},{"kind":"x"},{"data":[1]},{"url":""}]}}`)
	f.Fuzz(func(t *testing.T, result string) {
		event, err := a2a.ReadEvent([]byte(result))
		if err != nil || strings.Count(result, "[")+strings.Count(result, "{") > strictjson.MaxDepth-8 {
			return // wrapping could make it too deep
		}
		for _, v := range versions {
			once := written(t, v, event)
			again, err := a2a.ReadEvent([]byte(once))
			require.NoError(t, err)
			require.Equal(t, once, written(t, v, again))
		}
		if event.Task != nil {
			parts := asAnswer(t, event.Task)
			loose, artifacts := a2a.SplitArtifacts(parts)
			for _, artifact := range artifacts {
				loose = append(loose, artifact.Parts...)
			}
			require.Len(t, loose, len(parts))
		}
	})
}

// FuzzSniff checks that every request is served or refused with an error that can be sent.
func FuzzSniff(f *testing.F) {
	f.Add(rpc("message/send", `{"message":`+message03+`,"configuration":{"blocking":true}}`), "")
	f.Add(rpc("SendStreamingMessage", `{"message":`+message10+`}`), "1.0")
	f.Add(rpc("ListTasks", `{"status":2,"statusTimestampAfter":"2026-01-01T00:00:00Z"}`), "1.0")
	f.Add(rpc("tasks/get", `{"id":"t"}`), "0.3")
	f.Fuzz(func(t *testing.T, body, version string) {
		r := a2a.Sniff([]byte(body), version)
		if r == nil {
			return
		}
		if err := serve(r); err != nil {
			var sent, got *a2a.Error
			require.ErrorAs(t, err, &sent)
			_, err = a2a.ReadResponse([]byte(encode(t, r.Error(sent))))
			require.ErrorAs(t, err, &got)
			require.Equal(t, sent.Code, got.Code)
		}
	})
}

func FuzzReadCardAndResponse(f *testing.F) {
	f.Add(`{` + about + `,` + offers10 + `}`)
	f.Add(`{"error":{"code":-32001,"data":[{"@type":"type.googleapis.com/google.rpc.ErrorInfo","metadata":{"k":"v"}}]}}`)
	f.Add(`{"result":` + events[1][0] + `}`)
	f.Fuzz(func(t *testing.T, body string) {
		if card, err := a2a.ReadCard([]byte(body)); err == nil {
			require.Contains(t, versions, card.Interface.Version)
			require.NotEmpty(t, card.Interface.URL)
		}
		if result, err := a2a.ReadResponse([]byte(body)); err == nil {
			require.NoError(t, strictjson.Check(result))
		}
	})
}
