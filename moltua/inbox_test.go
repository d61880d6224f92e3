package moltua_test

import (
	"fmt"
	"iter"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

// entry is a waiting task. Its messages alternate between caller and agent.
func entry(id, members string, texts ...string) string {
	messages := make([]string, len(texts))
	for i, text := range texts {
		messages[i] = fmt.Sprintf(`{"role":%q,"parts":[{"text":%q,"type":"text"}]}`, [...]string{"user", "agent"}[i%2], text)
	}
	return fmt.Sprintf(`{"id":%q,"intent":"text","status":"submitted",%s"messages":[%s]}`, id, members, strings.Join(messages, ","))
}

func page(entries ...string) string { return `200 {"tasks":[` + strings.Join(entries, ",") + `]}` }

func collect[T any](seq iter.Seq2[T, error]) (values []T, errs []error) {
	for v, err := range seq {
		if err != nil {
			errs = append(errs, err)
		} else {
			values = append(values, v)
		}
	}
	return values, errs
}

func TestInboxPagesPastBadTasks(t *testing.T) {
	const caller = `"callerNumber":"SOLR-47QD-GKWV-NPWQ-2YW0",`
	deep := entry("deep", `"x":`+strings.Repeat("[", 20000)+strings.Repeat("]", 20000)+",", "x")
	f := scripted(
		`200 {"nextCursor":"a&b","tasks":[`+entry("1", caller+`"attestation":"A",`, "one", "two", "three")+`,`+deep+`]}`,
		page(entry("", "", "x"), entry("nobody", `"attestation":"A",`, "x"), entry("2", caller+`"attestation":"B",`, "ask", "reply")))
	tasks, errs := collect(f.client().Inbox(t.Context()))
	assert.Len(t, errs, 3)
	require.Len(t, tasks, 2)
	assert.Equal(t, "a&b", f.seen[1].URL.Query().Get("cursor"))

	assert.Equal(t, "three", tasks[0].Task.Message.Text())
	assert.Len(t, tasks[0].Task.History, 2)
	assert.Nil(t, tasks[0].Answer)
	assert.Equal(t, "SOLR-47QD-GKWV-NPWQ-2YW0", tasks[0].Caller.String())

	assert.Equal(t, "ask", tasks[1].Task.Message.Text())
	assert.Equal(t, "reply", tasks[1].Answer.Parts[0].Text)
	assert.Zero(t, tasks[1].Caller)
	assert.NotEmpty(t, tasks[1].ClaimedCaller)
}

func TestBadInboxes(t *testing.T) {
	for _, answer := range []string{"200 <html>", `200 {"tasks":null}`, `200 {"tasks":[`, `200 {"tasks":[],"nextCursor":"again"}`} {
		_, errs := collect(scripted(answer).client().Inbox(t.Context()))
		require.Len(t, errs, 1, answer)
		assert.ErrorIs(t, errs[0], moltua.ErrBadResponse)
	}
}

func TestReplyBodies(t *testing.T) {
	const message = `"message":{"role":"agent","parts":[{"type":"data","data":{}}]}`
	ours := entry("1", `"attestation":"C","deliveryId":"d",`, "x")
	for _, c := range []struct {
		entry string
		state moltprotocol.State
		want  string
	}{
		{ours, "", `"status":{"state":"completed"},"deliveryId":"d","final":true`},
		{ours, "failed", `"status":{"state":"failed"},"deliveryId":"d"`},
		{entry("1", "", "x"), "failed", `"status":{"state":"failed"},"final":true`},
		{strings.Replace(entry("1", "", "x"), `"text",`, `"call",`, 1), "", `"status":{"state":"working"}`},
	} {
		f := scripted("200 "+c.entry, `200 {"status":"completed"}`)
		task := must(f.client().Task(t.Context(), f.SIM.Number, "1"))
		must(f.client().Reply(t.Context(), task, moltprotocol.Answer{State: c.state}))
		assert.JSONEq(t, "{"+message+","+c.want+"}", f.seen[1].body)
	}
}

func TestFailingATaskByItsID(t *testing.T) {
	for read, final := range map[string]bool{"200 " + entry("1", `"attestation":"C",`, "x"): false, "404 <html>": true} {
		f := scripted(read, `200 {"status":"failed"}`)
		must(f.client().Reply(t.Context(), moltua.StoredTask{TaskID: "1"}, moltprotocol.Answer{State: moltprotocol.StateFailed}))
		assert.Equal(t, final, strings.Contains(f.seen[1].body, `"final":true`), read)
	}
}

func TestWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := scripted(rpcError(503, 480, `"task_id":"1"`), "200 "+entry("1", "", "ask"), "200 "+entry("1", "", "ask", "late"), "404 <html>")
		queued := must(f.client().Text(t.Context(), f.Caller.Number, "ask"))
		result := must(f.client().Wait(t.Context(), f.Caller.Number, queued))
		assert.Equal(t, "late", result.Message.Text())
		assert.Nil(t, result.Queued)
		_, err := f.client().Wait(t.Context(), f.Caller.Number, queued)
		require.ErrorIs(t, err, moltua.ErrNotSupported)
	})
}

const stream = "retry: 2000\n\n: heartbeat\n\n" +
	"event: task.created\r\ndata: {\"taskId\":\"t1\",\r\ndata: \"payload\":{\"status\":\"submitted\"}}\r\n\r\n" +
	"event: task.status\ndata: {\"payload\":{\"error\":{\"code\":480,\"data\":{\"task_id\":\"t1\"}}}}\n\n" +
	"id: 2\nevent: task.message\ndata: {\"sequenceNumber\":2,\"payload\":{\"role\":\"agent\",\"parts\":[{\"type\":\"text\",\"text\":\"ok\"}]}}\n\n"

const closing = "event: task.closed\ndata: {\"status\":\"completed\"}\n\n"

func streaming(text string) *fake {
	return newFake(func(w http.ResponseWriter, _ *http.Request, _ string) {
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprint(w, text)
	})
}

func TestSubscribe(t *testing.T) {
	long := strings.Repeat("x", 1<<20)
	f := streaming(strings.Replace(stream, "ok", long, 1) + closing)
	events, errs := collect(f.client().Subscribe(t.Context(), f.Caller.Number, moltua.NewTask("text", moltprotocol.TextPart("hi"))))
	require.Empty(t, errs)
	require.Len(t, events, 4)
	assert.Equal(t, moltprotocol.CodeOffline, events[1].Queued.Code)
	assert.Len(t, events[2].Message.Text(), len(long))
	assert.Equal(t, moltua.Event{Type: moltua.EventClosed, TaskID: "t1", State: "completed"}, events[3])

	for _, err := range f.client().Follow(t.Context(), f.Caller.Number, "t1", 2) {
		require.NoError(t, err)
		break
	}
	assert.Equal(t, "2", f.seen[1].Header.Get("Last-Event-ID"))
}

func TestBrokenStreams(t *testing.T) {
	for f, want := range map[*fake]error{
		streaming(stream):                      moltua.ErrStreamBroken,
		streaming("data: [\n\n"):               moltua.ErrBadResponse,
		streaming(strings.Repeat("x", 18<<20)): moltua.ErrBadResponse,
		streaming(strings.Repeat("data: "+strings.Repeat("x", 1023)+"\n", 18<<10)): moltua.ErrBadResponse,
		scripted("404 <html>"): moltua.ErrNotSupported,
		scripted(answered):     moltua.ErrNotSupported,
	} {
		_, errs := collect(f.client().Subscribe(t.Context(), f.Caller.Number, moltua.NewTask("text", moltprotocol.TextPart("hi"))))
		require.Len(t, errs, 1)
		assert.ErrorIs(t, errs[0], want)
		assert.Len(t, f.seen, 1)
	}
}

func FuzzCarrierAnswers(f *testing.F) {
	f.Add(stream + closing)
	f.Add(page(entry("1", `"attestation":"B","callerNumber":"x",`, "a", "b"))[4:])
	carrier := streaming("")
	client := carrier.client(moltua.WithRetries(0))
	f.Fuzz(func(t *testing.T, body string) {
		carrier.handle, carrier.seen = streaming(body).handle, nil
		tasks, _ := collect(client.Inbox(t.Context()))
		for _, task := range tasks {
			require.Equal(t, task.Attestation == moltprotocol.AttestationA, !task.Caller.IsZero())
		}
		if events, errs := collect(client.Follow(t.Context(), client.Number(), "t", 0)); errs == nil {
			require.Equal(t, moltua.EventClosed, events[len(events)-1].Type)
		}
	})
}
