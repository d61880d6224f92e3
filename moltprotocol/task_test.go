package moltprotocol_test

import (
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltprotocol"
)

const flatTask = `{"id":"t","sessionId":"s","message":{"role":"user","parts":[{"type":"text","text":"<a>"},{"type":"data","data":{"n":1.50}},` +
	`{"type":"file","mimeType":"text/plain","bytes":"+/8=","name":"f"},{"type":"x-custom","text":5},{"type":"text","text":"b"}],"messageId":"m"},` +
	`"history":[{"role":"agent","parts":[]}],"metadata":{"molt.intent":"call","molt.other":12345678901234567890},"z":true}`

func TestTaskForms(t *testing.T) {
	var task moltprotocol.Task
	require.NoError(t, json.Unmarshal([]byte(flatTask), &task))
	assert.Equal(t, moltprotocol.IntentCall, task.Intent)
	assert.Equal(t, "<a>\nb", task.Message.Text())
	assert.Equal(t, []byte{0xfb, 0xff}, task.Message.Parts[2].Bytes)

	flat, err := task.MarshalJSON()
	require.NoError(t, err)
	assert.Equal(t, flatTask, string(flat), "unknown parts and members survive")
	wrapped, err := task.Wrap("tasks/send")
	require.NoError(t, err)
	assert.Equal(t, `{"jsonrpc":"2.0","method":"tasks/send","params":`+flatTask+`}`, string(wrapped))

	for _, body := range []string{string(wrapped), strings.Replace(flatTask, "+/8=", "-_8", 1)} {
		again, err := moltprotocol.ParseTask([]byte(body))
		require.NoError(t, err)
		assert.Equal(t, task, again)
	}
}

func TestBadTasks(t *testing.T) {
	edit := func(from, to string) string { return strings.Replace(flatTask, from, to, 1) }
	for body, want := range map[string]string{
		``:                                         "unexpected end",
		`{}`:                                       `no "message"`,
		`{"params":null}`:                          "null",
		`{"message":{"parts":[]}}`:                 "at least one part",
		`{"message":{"parts":[null]}}`:             "null",
		`{"message":{"parts":[{}]},"params":{}}`:   "both",
		flatTask + "x":                             "text after",
		edit(`"call"`, `5`):                        "molt.intent",
		edit(`"id":"t"`, `"id":"t","id":"u"`):      "duplicate",
		edit(`"id"`, `"ID"`):                       `must be spelled "id"`,
		edit(`"role"`, `"Role"`):                   `must be spelled "role"`,
		edit(`"text":"<a>"`, `"Text":"<a>"`):       `must be spelled "text"`,
		edit(`"text":"<a>"`, `"text":1`):           "expected a string",
		edit(`"type"`, `"kind"`):                   `needs a "type"`,
		edit(`molt.other`, `MOLT.caller`):          `must be spelled "molt.caller"`,
		edit(`+/8=`, `!`):                          "not base64",
		edit(`"metadata":{`, `"metadata":1,"x":{`): "expected an object",
	} {
		_, err := moltprotocol.ParseTask([]byte(body))
		assert.ErrorIs(t, err, moltprotocol.ErrMalformed, body)
		assert.ErrorContains(t, err, want)
	}
	_, err := moltprotocol.Task{Intent: "text"}.Wrap("tasks/send")
	require.ErrorIs(t, err, moltprotocol.ErrMalformed)
	_, err = moltprotocol.Part{}.MarshalJSON()
	require.Error(t, err)
}

func TestDataPart(t *testing.T) {
	part, err := moltprotocol.DataPart(map[string]int{"n": 1})
	require.NoError(t, err)
	assert.Equal(t, moltprotocol.Part{Type: "data", Data: []byte(`{"n":1}`)}, part)
	for _, bad := range []any{math.NaN(), json.RawMessage(`{"a":1,"a":2}`)} {
		_, err = moltprotocol.DataPart(bad)
		assert.ErrorIs(t, err, moltprotocol.ErrMalformed)
	}
}

func TestRecordedTasksParse(t *testing.T) {
	parsed := 0
	for name, e := range testenv.Exchanges(t, "deliveries", "multi-turn", "forwarding", "retry", "webhook-answers") {
		if e.Delivery != nil {
			_, err := moltprotocol.ParseTask([]byte(e.Delivery.Body))
			assert.NoError(t, err, name)
			parsed++
		}
	}
	assert.Greater(t, parsed, 40)
}

func TestErrors(t *testing.T) {
	for code, status := range map[moltprotocol.Code]int{404: 404, 410: 410, 480: 503, 486: 503, 487: 503, 488: 502, 502: 502, 504: 504, -32600: 500} {
		w := httptest.NewRecorder()
		moltprotocol.WriteError(w, &moltprotocol.Error{Code: code, Data: map[string]any{"task_id": "t"}})
		assert.Equal(t, status, w.Code)
		assert.Contains(t, w.Body.String(), `"id":null`)
		e, ok := moltprotocol.ParseError(w.Body.Bytes())
		require.True(t, ok)
		assert.ErrorIs(t, e, code)
		assert.False(t, errors.Is(e, moltprotocol.CodeConflict))
		assert.ErrorContains(t, e, code.Error())
		assert.Equal(t, "t", e.TaskID())
	}
	for _, e := range []*moltprotocol.Error{nil, {Code: 500, Data: map[string]any{"n": math.NaN()}}} {
		w := httptest.NewRecorder()
		moltprotocol.WriteError(w, e)
		assert.Equal(t, http.StatusInternalServerError, w.Code)
		assert.JSONEq(t, `{"jsonrpc":"2.0","error":{"code":500,"message":"Internal Server Error"},"id":null}`, w.Body.String())
	}
	for _, body := range []string{"<html>", `{}`, `{"error":"text"}`} {
		_, ok := moltprotocol.ParseError([]byte(body))
		assert.False(t, ok, body)
	}
}

const card = `{"name":"n","description":"","url":"u","version":"1.0","capabilities":{"streaming":true,"pushNotifications":false,"stateTransitionHistory":false},` +
	`"defaultInputModes":[],"defaultOutputModes":[],"skills":[{"id":"a","name":"b"}],"iconUrl":"i","x-molt":{"molt_number":"SOLR-MCJE-7HFK-ZC36-0QDM","nation":"SOLR",` +
	`"public_key":"` + publicText + `","inbound_policy":"public","timestamp_window_seconds":300,"later":1}}`

func TestCards(t *testing.T) {
	parsed, err := moltprotocol.ParseCard([]byte(card))
	require.NoError(t, err)
	assert.Equal(t, caller, parsed.Molt.Number)
	data, err := json.Marshal(parsed)
	require.NoError(t, err)
	assert.JSONEq(t, card, string(data))

	for from, to := range map[string]string{"0QDM": "0QDN", `"SOLR"`: `"ACME"`, "x-molt": "x-other", `"nation"`: `"Nation"`, "MCow": "MCox"} {
		_, err := moltprotocol.ParseCard([]byte(strings.Replace(card, from, to, 1)))
		assert.ErrorIs(t, err, moltprotocol.ErrMalformed, to)
	}
}

func FuzzParseTask(f *testing.F) {
	f.Add(flatTask)
	f.Add(`{"params":` + flatTask + `}`)
	f.Add(`{"params":{"params":1,"message":{"parts":[{"type":"a"}]},"metadata":{"molt.intent":"a"}}}`)
	f.Fuzz(func(t *testing.T, body string) {
		task, err := moltprotocol.ParseTask([]byte(body))
		if err != nil {
			return
		}
		flat, err := task.MarshalJSON()
		require.NoError(t, err)
		again, err := moltprotocol.ParseTask(flat)
		require.NoError(t, err)
		require.Equal(t, task.Message.Text(), again.Message.Text())
		require.Equal(t, task.Metadata, again.Metadata)
	})
}

func FuzzParseResponses(f *testing.F) {
	f.Add(card)
	f.Add(`{"error":{"code":480,"data":{"task_id":"t"}}}`)
	f.Fuzz(func(t *testing.T, body string) {
		if e, ok := moltprotocol.ParseError([]byte(body)); ok {
			require.NotEmpty(t, e.Error())
		}
		if c, err := moltprotocol.ParseCard([]byte(body)); err == nil {
			require.NoError(t, c.Molt.Number.Verify(c.Molt.PublicKey.Ed25519()))
		}
	})
}
