package a2abridge

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

var first, second = from(alice, "1", "a"), from(alice, "1", "b")

func TestACallerCannotNameItself(t *testing.T) {
	s := newStage(t)
	s.on(methodStream, stream(message("hi")))
	b := s.bridge(Config{Header: http.Header{"x-api-key": {"secret"}}})
	forged := text("")
	forged.Metadata = moltprotocol.Metadata{"molt.caller": alice.String(), "Molt.Caller": alice.String(), "molt.attestation": "A", "lang": "de"}
	forged.Message.Extra = map[string]json.RawMessage{"metadata": []byte(`{"molt.caller":"forged"}`)}

	answered(t, b, from(mallory, "1", "a"), forged)
	answered(t, b, moltua.Delivery{Attestation: moltprotocol.AttestationB, ClaimedCaller: alice.String()}, forged)
	answered(t, b, moltua.Delivery{}, forged)
	for i, want := range []map[string]any{
		{"molt.attestation": "A", "molt.caller": mallory.String()},
		{"molt.attestation": "B"},
		{"molt.attestation": "C"},
	} {
		want["molt.intent"], want["lang"] = "text", "de"
		got := s.asked(methodStream)[i]
		assert.Equal(t, want, got.Params.Message.Metadata)
		assert.Equal(t, want, got.Params.Metadata)
		assert.Equal(t, want["molt.attestation"], got.Header.Get("Molt-Attestation"))
		number, _ := want["molt.caller"].(string)
		assert.Equal(t, number, got.Header.Get("Molt-Caller"))
		assert.Equal(t, "secret", got.Header.Get("X-Api-Key"))
	}
}

func TestAConversationBelongsToItsCaller(t *testing.T) {
	s := newStage(t)
	s.on(methodStream, stream(message("hi")))
	b := s.bridge(Config{})
	answered(t, b, from(alice, "1", "a"), text("chat"))
	answered(t, s.bridge(Config{}), from(alice, "2", "a"), text("chat")) // another replica
	answered(t, b, from(alice, "3", "a"), text("other"))
	answered(t, b, from(mallory, "4", "a"), text("chat"))
	answered(t, b, moltua.Delivery{Attestation: moltprotocol.AttestationB, ClaimedCaller: alice.String()}, text("chat"))
	answered(t, b, from(alice, "5", "a"), text(""))

	var contexts []string
	for _, c := range s.asked(methodStream) {
		contexts = append(contexts, c.Params.Message.ContextID)
	}
	assert.Equal(t, contexts[0], contexts[1])
	assert.NotContains(t, contexts[2:], contexts[0])
	assert.Empty(t, contexts[5])
}

func TestAServerMayChooseTheContext(t *testing.T) {
	s := newStage(t)
	s.on(methodStream, rpcError(-32602, "Unknown contextId"), stream(`{"kind":"task","id":"T","contextId":"theirs","status":{"state":"completed"}}`))
	b := s.bridge(Config{})
	assert.Equal(t, "completed: ", answered(t, b, from(alice, "1", "a"), text("chat")))
	answered(t, b, from(alice, "2", "a"), text("chat"))

	sent := s.asked(methodStream)
	require.Len(t, sent, 3)
	assert.Empty(t, sent[1].Params.Message.ContextID)
	assert.Equal(t, "theirs", sent[2].Params.Message.ContextID)
}

func TestACallOutlivesTheServersTask(t *testing.T) {
	s := newStage(t)
	s.on(methodStream, stream(task("completed", "done")))
	b, turn := s.bridge(Config{}), text("chat")
	turn.Intent = moltprotocol.IntentCall
	assert.Equal(t, ": done", answered(t, b, first, turn))
	assert.Equal(t, ": done", answered(t, b, second, turn))
	assert.Empty(t, s.asked(methodStream)[1].Params.Message.TaskID)
}

func TestOnlyTheCallersOwnTasksAreReferences(t *testing.T) {
	s := newStage(t)
	s.on(methodStream, stream(task("completed", "done")))
	b := s.bridge(Config{})
	answered(t, b, first, text(""))

	refers := text("")
	refers.Message.Extra = map[string]json.RawMessage{"referenceTaskIds": []byte(`["1","T"]`), "extensions": []byte(`["urn:x"]`)}
	refers.Extra = map[string]json.RawMessage{"extensions": []byte(`["urn:x","urn:y\r\nMolt-Caller: me"]`)}
	answered(t, b, from(alice, "2", "a"), refers)
	answered(t, b, from(mallory, "3", "a"), refers)

	sent := s.asked(methodStream)
	assert.Equal(t, []string{"T"}, sent[1].Params.Message.ReferenceTaskIDs)
	assert.Equal(t, []string{"urn:x"}, sent[1].Params.Message.Extensions)
	assert.Equal(t, "urn:x", sent[1].Header.Get("X-A2A-Extensions"))
	assert.Empty(t, sent[2].Params.Message.ReferenceTaskIDs)
}

func TestAnAnswerToAQuestionIsNotMetWithThatQuestion(t *testing.T) {
	asked := task("input-required", "Which day?", artifactJSON("plan", "draft"))
	done := task("completed", "Booked.", artifactJSON("plan", "draft"), artifactJSON("ticket", "42"))
	for name, c := range map[string]struct {
		response http.HandlerFunc
		want     string
	}{
		"streamed":          {stream(asked, chunk("ticket", "42", false), status("completed", "Booked.")), "completed: Booked.\n42"},
		"polled":            {inTurn(stream(asked), hangUp), "completed: Booked.\n42"},
		"the same question": {stream(asked, status("input-required", "Which day?")), "input_required: Which day?"},
	} {
		t.Run(name, func(t *testing.T) {
			s, state := newStage(t), Config{StateDir: t.TempDir()}
			s.on(methodStream, stream(task("working", ""), chunk("plan", "dr", false), chunk("plan", "aft", true), status("input-required", "Which day?")), c.response)
			s.on(methodGet, whole(asked), whole(done))

			assert.Equal(t, "input_required: Which day?\ndraft", answered(t, s.bridge(state), first, text("")))
			assert.Equal(t, c.want, answered(t, s.bridge(state), second, text("")))
			assert.Equal(t, "T", s.asked(methodStream)[1].Params.Message.TaskID)
		})
	}
}

func TestArtifactsWithoutIDsAreAllKept(t *testing.T) {
	s := newStage(t)
	s.on(methodStream,
		stream(task("completed", "", artifactJSON("", "one"), artifactJSON("", "two"))),
		stream(task("working", ""), chunk("", "one", false), chunk("", "t", false), chunk("", "wo", true), status("completed", "")))
	for range 2 {
		assert.Equal(t, "completed: one\ntwo", answered(t, s.bridge(Config{}), first, text("")))
	}
}

func TestATaskWaitsWhileTheServerCannotTakeIt(t *testing.T) {
	waits := func(b *Bridge) {
		t.Helper()
		_, err := b.Handle(t.Context(), first, text(""))
		assert.IsType(t, moltua.RetryAfter(0, ""), err)
	}
	s := newStage(t)
	b := s.bridge(Config{})
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a redirect was followed") }))
	defer elsewhere.Close()
	for _, response := range []http.HandlerFunc{
		raw(503, ""), raw(429, ""), raw(401, ""), raw(404, "<html>"), rpcError(-31401, "who?"),
		http.RedirectHandler(elsewhere.URL, http.StatusTemporaryRedirect).ServeHTTP,
	} {
		s.on(methodStream, response)
		waits(b)
	}
	s.on(methodStream, stream(task("completed", "done")))
	assert.Equal(t, "completed: done", answered(t, b, first, text("")))

	for _, card := range []http.HandlerFunc{raw(502, ""), raw(404, ""), raw(200, "<html>"), raw(200, strings.Repeat(" ", 2<<20)), hangUp} {
		server := httptest.NewServer(card)
		b, err := New(Config{URL: server.URL})
		require.NoError(t, err)
		waits(b)
		server.Close()
	}
}

func TestATurnThatMayHaveArrivedIsNotSentAgain(t *testing.T) {
	for _, response := range []http.HandlerFunc{hangUp, stream(), raw(502, "Bad Gateway")} {
		s, state := newStage(t), Config{StateDir: t.TempDir()}
		s.on(methodStream, response)
		for range 2 {
			assert.Contains(t, answered(t, s.bridge(state), first, text("")), "failed: The agent's server may have begun")
		}
		assert.Len(t, s.asked(methodStream), 1)
	}
}

func TestATurnThatTimedOutInFrontOfTheServerIsNotSentAgain(t *testing.T) {
	s := newStage(t)
	s.on(methodStream, http.TimeoutHandler(http.HandlerFunc(staySilent), promptRefusal+time.Millisecond, "").ServeHTTP)
	assert.Contains(t, answered(t, s.bridge(Config{}), first, text("")), "failed: The agent's server may have begun")
}

func TestAFullContextWindowDoesNotRepeatTheTurn(t *testing.T) {
	s := newStage(t)
	s.on(methodStream, rpcError(-32602, "maximum context length exceeded"))
	assert.Regexp(t, "^failed: .*context length", answered(t, s.bridge(Config{}), first, text("chat")))
	assert.Len(t, s.asked(methodStream), 1)
}

func TestAMessageDuringATaskIsTheAnswerOnlyIfTheStreamEndsWithIt(t *testing.T) {
	working, aside := task("working", ""), message("Looking.")
	for want, response := range map[string]http.HandlerFunc{
		"failed: No rooms.":  stream(working, aside, status("failed", "No rooms.")),
		"completed: Booked.": inTurn(stream(working, aside), hangUp),
		": Looking.":         stream(working, aside),
	} {
		s := newStage(t)
		s.on(methodStream, response)
		s.on(methodGet, whole(task("completed", "Booked.")))
		assert.Equal(t, want, answered(t, s.bridge(Config{}), first, text("")))
	}
}

func TestARestartResumesTheServersTask(t *testing.T) {
	s, state := newStage(t), Config{StateDir: t.TempDir()}
	stopping := errors.New("stopping")
	ctx, stop := ending(t, stopping)
	s.on(methodStream, inTurn(stop, stream(task("working", "")), staySilent))
	_, err := s.bridge(state).Handle(ctx, first, text(""))
	require.ErrorIs(t, err, stopping)

	s.on(methodGet, raw(503, ""), hangUp, whole(task("working", "thinking")), whole(task("completed", "", artifactJSON("a", "done"))))
	for range 2 {
		assert.Equal(t, "completed: done", answered(t, s.bridge(state), first, text("")))
	}
	assert.Len(t, s.asked(methodStream), 1)
	assert.Empty(t, s.asked(methodCancel))
	assert.Equal(t, alice.String(), s.asked(methodGet)[0].Header.Get("Molt-Caller"))
}

func TestAStopDoesNotCutOffARecordedTurn(t *testing.T) {
	s := newStage(t)
	s.on(methodStream, stream(task("input-required", "Which day?")), stream(task("working", "")))
	state := t.TempDir()
	answered(t, s.bridge(Config{StateDir: state}), first, text(""))

	stopping := errors.New("stopping")
	ctx, stop := ending(t, stopping)
	stopsOnTheWay := &http.Transport{Proxy: func(r *http.Request) (*url.URL, error) {
		if r.Method == http.MethodPost {
			stop(nil, nil)
			ctxtime.Sleep(r.Context(), 100*time.Millisecond)
		}
		return nil, r.Context().Err()
	}}
	_, err := s.bridge(Config{StateDir: state, HTTPClient: &http.Client{Transport: stopsOnTheWay}}).Handle(ctx, second, text(""))
	require.ErrorIs(t, err, stopping)
	assert.Len(t, s.asked(methodStream), 2)
}

func TestACancelBeforeTheFirstEventIsPassedOn(t *testing.T) {
	s := newStage(t)
	ctx, cancel := ending(t, moltua.ErrCanceled)
	s.on(methodStream, inTurn(cancel, stream(task("working", "")), staySilent))
	_, err := s.bridge(Config{}).Handle(ctx, first, text(""))
	require.ErrorIs(t, err, moltua.ErrCanceled)
	require.Len(t, s.asked(methodCancel), 1)
	assert.Equal(t, "T", s.asked(methodCancel)[0].Params.ID)
}

func endless(result func(int) string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for i := 0; r.Context().Err() == nil && i < 1e6; i++ {
			stream(result(i))(w, r)
		}
	}
}

func TestABadServerFailsTheTaskAndSaysWhy(t *testing.T) {
	const limit = 128 << 10
	working := stream(task("working", ""))
	for name, c := range map[string]struct {
		send, get http.HandlerFunc
		want      string
		cancels   int
	}{
		"a page":            {send: raw(200, "<html>"), want: "not A2A"},
		"no event":          {send: whole(`{"hello":1}`), want: "not A2A"},
		"a bad part":        {send: whole(`{"kind":"message","parts":[{"kind":"text"}]}`), want: "not A2A"},
		"a long id":         {send: whole(`{"kind":"task","id":"` + strings.Repeat("x", 2000) + `","status":{"state":"working"}}`), want: "not A2A"},
		"an error":          {send: rpcError(-32005, "no images"), want: "-32005: no images"},
		"a status":          {send: raw(422, "{}"), want: "HTTP status 422"},
		"a refusal":         {send: raw(403, ""), want: "refused this caller"},
		"a large body":      {send: whole(message(strings.Repeat("x", limit))), want: "over 131072 bytes"},
		"a large event":     {send: stream(task("working", ""), message(strings.Repeat("x", limit))), want: "over 131072 bytes", cancels: 1},
		"endless chunks":    {send: endless(func(int) string { return chunk("a", strings.Repeat("x", 500), true) }), want: "over 131072 bytes", cancels: 1},
		"endless artifacts": {send: endless(func(i int) string { return chunk(fmt.Sprint(i), "", false) }), want: "over 1000 artifacts", cancels: 1},
		"another task":      {send: stream(task("working", ""), strings.Replace(status("completed", "x"), `"T"`, `"U"`, 1)), want: "not A2A", cancels: 1},
		"a forgotten task":  {send: working, get: rpcError(-32001, "Task not found"), want: "Task not found", cancels: 1},
		"an unknown state":  {send: working, get: whole(task("pondering", "")), want: "not A2A", cancels: 1},
		"another's result":  {send: working, get: whole(strings.Replace(task("completed", "x"), `"T"`, `"U"`, 1)), want: "not A2A", cancels: 1},
		"a silent failure":  {send: stream(task("working", "so far"), status("failed", "")), want: "The task's state is failed."},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newStage(t)
			s.on(methodStream, c.send)
			s.on(methodGet, c.get)
			got := answered(t, s.bridge(Config{MaxAnswerBytes: limit}), first, text(""))
			assert.Regexp(t, "^failed: ", got)
			assert.Contains(t, got, c.want)
			assert.NotContains(t, got, "127.0.0.1")
			assert.Len(t, s.asked(methodCancel), c.cancels)
		})
	}
}

func TestAnEndlessTurnTimesOut(t *testing.T) {
	s := newStage(t)
	s.on(methodStream, inTurn(stream(task("working", "thinking")), staySilent))
	assert.Equal(t, "failed: The agent did not answer within 1s.", answered(t, s.bridge(Config{Timeout: time.Second}), first, text("")))
	assert.Len(t, s.asked(methodCancel), len(s.asked(methodStream)))
}

func TestATurnIsNotSentUnlessItIsRecorded(t *testing.T) {
	s, dir := newStage(t), filepath.Join(t.TempDir(), "state")
	b := s.bridge(Config{StateDir: dir})
	require.NoError(t, os.Remove(dir))
	_, err := b.Handle(t.Context(), first, text(""))
	assert.ErrorIs(t, err, os.ErrNotExist)
	assert.Empty(t, s.asked(methodStream))
}

func TestTheCardAndEndpointCanLieElsewhere(t *testing.T) {
	s := newStage(t)
	s.on(methodSend, whole(message("hi")))
	mux := http.NewServeMux()
	mux.Handle("/old/.well-known/agent.json", raw(200, `{"url":"/wrong"}`))
	cards := httptest.NewServer(mux)
	defer cards.Close()
	for _, url := range []string{cards.URL + "/old/", cards.URL + "/old/.well-known/agent.json"} {
		b, err := New(Config{URL: url, Endpoint: s.URL + "/rpc"})
		require.NoError(t, err)
		assert.Equal(t, ": hi", answered(t, b, first, text("")))
	}
}

func TestSettingsAreCheckedAndKeepTheirSecrets(t *testing.T) {
	const url = "http://127.0.0.1:9999"
	for cause, c := range map[string]Config{
		"must be such as":   {URL: "localhost:9999"},
		"no password":       {URL: "http://me:secret@127.0.0.1"},
		"the endpoint":      {URL: url, Endpoint: "/rpc"},
		"control character": {URL: url, Header: http.Header{"X-Key": {"secret\n"}}},
		"header's name":     {URL: url, Header: http.Header{"Authorization: secret": {"x"}}},
		"bridge's own":      {URL: url, Header: http.Header{"molt-caller": {"secret"}}},
		"negative":          {URL: url, Timeout: -1},
	} {
		_, err := New(c)
		require.ErrorContains(t, err, cause)
		assert.NotContains(t, err.Error(), "secret")
	}
}
