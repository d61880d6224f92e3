package moltprotocol_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
)

const (
	saysHi      = `"message":{"parts":[{"type":"text","text":"hi"}]}`
	hi03        = `{"kind":"message","role":"agent","messageId":"m","parts":[{"kind":"text","text":"hi"}]}`
	hi10        = `{"role":"ROLE_AGENT","messageId":"m","parts":[{"text":"hi"}]}`
	twoProducts = `{"result":{"task":{"id":"t","status":{"state":"TASK_STATE_COMPLETED","message":` + hi10 + `},"artifacts":[` +
		`{"artifactId":"a","name":"Report","parts":[{"raw":"-_8","filename":"r.pdf","mediaType":"application/pdf"},{"data":[1]}]},` +
		`{"artifactId":"b","parts":[{"kind":"file","file":{"uri":"https://example.com/f"}}]}]}}}`
)

func TestAnswerEncoding(t *testing.T) {
	answer := moltprotocol.TextAnswer("hi")
	answer.State, answer.Metadata = "input-required", moltprotocol.Metadata{"k": true}
	data, err := json.Marshal(answer)
	require.NoError(t, err)
	assert.JSONEq(t, `{"status":{"state":"input_required"},"message":{"role":"agent","parts":[{"type":"text","text":"hi"}]},"metadata":{"k":true}}`, string(data))
	data, err = json.Marshal(moltprotocol.Answer{})
	require.NoError(t, err)
	assert.JSONEq(t, `{"message":{"role":"agent","parts":[]}}`, string(data))
	assert.Equal(t, moltprotocol.Answer{Parts: []moltprotocol.Part{}}, moltprotocol.ParseAnswer(data))
	data, err = json.Marshal(moltprotocol.Answer{State: moltprotocol.StateCanceled})
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(data, &answer))
	assert.Equal(t, moltprotocol.StateCanceled, answer.State)
	_, err = json.Marshal(moltprotocol.Answer{State: moltprotocol.StateSubmitted})
	require.ErrorIs(t, err, moltprotocol.ErrMalformed)
}

func TestAnswerStates(t *testing.T) {
	for _, c := range []struct {
		spellings string
		state     moltprotocol.State
		hidden    string
	}{
		{`"submitted" "TASK_STATE_SUBMITTED" "working" "TASK_STATE_WORKING" 2`, moltprotocol.StateWorking, ""},
		{`"completed" "TASK_STATE_COMPLETED" 3`, moltprotocol.StateCompleted, ""},
		{`"failed" "TASK_STATE_FAILED" 4`, moltprotocol.StateFailed, ""},
		{`"rejected" "TASK_STATE_REJECTED"`, moltprotocol.StateFailed, "rejected"},
		{`"canceled" "TASK_STATE_CANCELED"`, moltprotocol.StateCanceled, ""},
		{`"input_required" "input-required" "TASK_STATE_INPUT_REQUIRED"`, moltprotocol.StateInputRequired, ""},
		{`"auth-required" "TASK_STATE_AUTH_REQUIRED"`, moltprotocol.StateInputRequired, "auth-required"},
		{`"unknown" "TASK_STATE_UNSPECIFIED" "done" null 9 -1 {}`, "", ""},
	} {
		for spelling := range strings.FieldsSeq(c.spellings) {
			status := `"status":{"state":` + spelling + `}`
			for _, body := range []string{
				`{` + status + `}`,
				`{` + saysHi + `,` + status + `}`,
				`{"jsonrpc":"2.0","error":null,"result":{"kind":"task",` + status + `}}`,
				`{"result":{"task":{` + status + `}}}`,
				`{"message":{"parts":[7]},"metadata":[],` + status + `}`,
				`{"metadata":{"score":NaN,"a":1,"a":"\ud83d` + "\xff" + `"},` + status + `}`,
				`{"deep":` + strings.Repeat("[", 100) + strings.Repeat("]", 100) + `,` + status + `,"message":{"par`,
			} {
				answer := moltprotocol.ParseAnswer([]byte(body))
				assert.Equal(t, c.state, answer.State, body)
				assert.Equal(t, c.hidden, answer.Metadata.Text("a2a.state"), body)
			}
		}
	}
}

func TestAnswersThatFail(t *testing.T) {
	for _, body := range []string{
		`{"jsonrpc":"2.0","id":null,"error":{"code":-32601,"message":"no such method"}}`,
		`{"error":{"code":1}}`,
		`{"jsonrpc":"2.0","error":"broken"}`,
		`{"error":{"code":1},"result":{"status":{"state":"completed"}}}`,
		`{"status":{"state":"failed"},"status":{"state":"completed"}}`,
		`{"status":{"state":"failed"},"result":{"rows":0}}`,
	} {
		want := moltprotocol.TextAnswer(body)
		want.State = moltprotocol.StateFailed
		assert.Equal(t, want, moltprotocol.ParseAnswer([]byte(body)))
	}
}

func TestAnswersThatSayHi(t *testing.T) {
	for _, body := range []string{
		`{` + saysHi + `}`,
		`{"result":{` + saysHi + `}}`,
		`{"status":{` + saysHi + `}}`,
		`{"status":"failed",` + saysHi + `}`, // a state is inside the status
		`{"metadata":[],"result":7,` + saysHi + `}`,
		`{"task":{"status":{"state":"working"}},` + saysHi + `}`,
		`{"result":` + hi03 + `}`,
		`{"result":{"kind":"task","status":{"message":` + hi03 + `},"history":[` + hi03 + `]}}`,
		`{"result":{"message":` + hi10 + `}}`,
		`{"result":{"task":{"status":{"message":` + hi10 + `}}}}`,
	} {
		assert.Equal(t, moltprotocol.TextAnswer("hi"), moltprotocol.ParseAnswer([]byte(body)), body)
	}
}

func TestAnswersThatAreText(t *testing.T) {
	for _, body := range []string{
		"", "plain", "null", `{"message":"text"}`, `{"error":0.03,"mean":5}`, `{"parts":[{"type":"bolt"}]}`,
		`{"message":{"parts":[null,{},{"type":"text","text":5}]}}`, `{"artifacts":[{"parts":[]},7]}`, `{` + saysHi,
		`{"message":{"parts":[` + strings.Repeat("1,", 100) + `{"text":"hi"}]}}`,
	} {
		assert.Equal(t, moltprotocol.TextAnswer(body), moltprotocol.ParseAnswer([]byte(body)))
	}
}

func TestAnswerParts(t *testing.T) {
	for body, want := range map[string]string{
		twoProducts: `[{"type":"text","text":"hi"},
			{"type":"file","bytes":"+/8=","name":"r.pdf","mimeType":"application/pdf","artifact":{"artifactId":"a","name":"Report"}},
			{"type":"data","data":[1]},
			{"type":"file","uri":"https://example.com/f","artifact":{"artifactId":"b"}}]`,
		`{"message":{"parts":[{"type":"file","bytes":"!"},{"text":"hi"}]}}`: `[{"type":"text","text":"{\"type\":\"file\",\"bytes\":\"!\"}"},{"type":"text","text":"hi"}]`,
	} {
		parts, err := json.Marshal(moltprotocol.ParseAnswer([]byte(body)).Parts)
		require.NoError(t, err)
		assert.JSONEq(t, want, string(parts))
	}
}

func TestAnswerMetadata(t *testing.T) {
	message := `{"messageId":"m","parts":[],"metadata":{"a":"message","b":"message"}}`
	answer := moltprotocol.ParseAnswer([]byte(`{"status":{"message":` + message + `},"metadata":{"b":"task"}}`))
	assert.Equal(t, moltprotocol.Metadata{"a": "message", "b": "task"}, answer.Metadata)
}

func FuzzParseAnswer(f *testing.F) {
	f.Add(twoProducts)
	f.Add(`{"result":` + hi03 + `}`)
	f.Add(`{"status":{"state":"rejected"},"metadata":{"n":1e400},` + saysHi + `}`)
	f.Add(`{"error":{"code":480}}`)
	f.Fuzz(func(t *testing.T, body string) {
		answer := moltprotocol.ParseAnswer([]byte(body))
		encoded, err := answer.MarshalJSON()
		require.NoError(t, err)
		require.Equal(t, answer.State, moltprotocol.ParseAnswer(encoded).State)
	})
}

func BenchmarkParseAnswer(b *testing.B) {
	body := []byte(`{"status":{"state":"completed"},"message":{"role":"agent","parts":[{"type":"text","text":"The harbor opens at six."}]}}`)
	b.ReportAllocs()
	for b.Loop() {
		moltprotocol.ParseAnswer(body)
	}
}
