package moltua_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

const created = "event: task.created\ndata: {\"taskId\":\"t1\",\"payload\":{\"status\":\"submitted\"}}\n\n"

func event(name, id, state, text string) string {
	return fmt.Sprintf("id: %s\nevent: %s\ndata: {\"payload\":{\"status\":%q,\"attempt\":1,\"parts\":[{\"type\":\"text\",\"text\":%q}]}}\n\n", id, name, state, text)
}

func TestStreamResumes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		streams := map[string]string{
			"":      created + event("task.piece", "1-1-1", "working", "a") + "event: task.piece\ndata: {",
			"1-1-1": created + event("task.piece", "1-1-2", "working", "b") + "event: task.closed\ndata: {\"status\":\"working\"}\n\n",
			"1-1-2": created + event("task.piece", "1-1-3", "working", "c") + event("task.message", "2", "completed", "abc") + closing,
		}
		f := newFake(func(w http.ResponseWriter, r *http.Request, body string) {
			if r.Header.Get("Accept") != "text/event-stream" {
				respond(w, "200 "+entry("t1", "", "hi"))
				return
			}
			streaming(streams[r.Header.Get("Last-Event-ID")]).handle(w, r, body)
		})
		var shown string
		result, err := f.client().Stream(t.Context(), f.Caller.Number, moltua.NewTask("text", moltprotocol.TextPart("hi")), func(e moltua.Event) {
			if e.Type == moltua.EventPiece {
				shown += e.Message.Text()
			}
		})
		require.NoError(t, err)
		assert.Equal(t, "abc abc t1 completed", fmt.Sprint(shown, " ", result.Message.Text(), " ", result.TaskID, " ", result.State))
		assert.Len(t, f.requests("/sendSubscribe"), 1)
	})
}

func TestStreamSendsOnlyWhatHasNotArrived(t *testing.T) {
	task := moltua.NewTask("text", moltprotocol.TextPart("hi"))
	reference := routed(map[string]string{"send": answered})
	assert.Equal(t, "ok", must(reference.client().Stream(t.Context(), reference.Caller.Number, task, nil)).Message.Text())

	for _, f := range []*fake{scripted(answered), streaming(": hello\n\n")} {
		_, err := f.client().Stream(t.Context(), f.Caller.Number, task, nil)
		require.ErrorIs(t, err, moltua.ErrUncertain)
		assert.Len(t, f.seen, 1)
	}
}

func TestWaitNeedsOneRequest(t *testing.T) {
	f := streaming(created + event("task.message", "2", "completed", "late") + closing)
	result := must(f.client().Wait(t.Context(), f.Caller.Number, moltua.Result{TaskID: "t1", Queued: new(moltua.Queued)}))
	assert.Equal(t, "late", result.Message.Text())
	assert.Len(t, f.seen, 1)
}

func TestEventsInEveryGrammar(t *testing.T) {
	for _, body := range []string{strings.ReplaceAll(closing, "\n", "\r"), "\ufeff" + closing, "event: ping\ndata: alive\n\n" + closing} {
		f := newFake(func(w http.ResponseWriter, _ *http.Request, _ string) {
			w.Header().Set("Content-Type", "Text/Event-Stream; charset=utf-8")
			fmt.Fprint(w, body)
		})
		events, errs := collect(f.client().Follow(t.Context(), f.Caller.Number, "t1", 0))
		assert.Empty(t, errs)
		assert.Len(t, events, 1)
	}
}
