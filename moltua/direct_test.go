package moltua_test

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

var hello = moltua.NewTask("text", moltprotocol.TextPart("hello"))

func grant(metadata string) string {
	return strings.TrimSuffix(answered, "}") + `,"metadata":{` + metadata + `}}`
}

func TestDirectConnection(t *testing.T) {
	var welcome atomic.Bool
	welcome.Store(true)
	b := newBench(moltua.WithDirect(func(moltnumber.Number) bool { return welcome.Load() }), moltua.WithPathPrefix("/public/"))
	b.handle = scripted(fmt.Sprintf(`200 {"valid":true,"callerPublicKey":%q}`, b.Caller.PublicKey), rpcError(403, 403, "")).handle
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.RequestURI = strings.TrimPrefix(r.RequestURI, "/public") // as a proxy would
		b.agent.ServeHTTP(w, r)
	}))
	defer server.Close()

	carrier := newFake(func(w http.ResponseWriter, _ *http.Request, body string) {
		consent := moltprotocol.ParseAnswer(serve(b.agent, b.Deliver([]byte(body))).Body.Bytes()).Metadata
		respond(w, grant(fmt.Sprintf(`"molt.accept_direct":%v,"molt.upgrade_token":%q,"molt.direct_endpoint":"%s/public/hook","molt.direct_number":%q`,
			consent[moltprotocol.MetaAcceptDirect], consent.Text(moltprotocol.MetaUpgradeToken), server.URL, b.SIM.Number)))
	})
	carrier.SIM = b.Caller

	guarded, _, err := carrier.client().Connect(t.Context(), b.SIM.Number, hello)
	require.NoError(t, err)
	_, err = guarded.Send(t.Context(), hello)
	require.ErrorContains(t, err, "not a public address")

	direct, _, err := carrier.client(loopback).Connect(t.Context(), b.SIM.Number, hello)
	require.NoError(t, err)
	for range 2 {
		assert.Equal(t, "re: hello", must(direct.Send(t.Context(), hello)).Parts[0].Text)
	}
	assert.Equal(t, []string{"webhook:hello", "webhook:hello", "direct:hello", "direct:hello"}, b.log())
	assert.Len(t, b.requests("/direct/verify"), 1)

	welcome.Store(false)
	_, err = direct.Send(t.Context(), hello)
	require.ErrorIs(t, err, moltua.ErrDirectRefused)
	_, _, err = carrier.client().Connect(t.Context(), b.SIM.Number, hello)
	require.ErrorIs(t, err, moltua.ErrDirectRefused)
}

func TestConnectStillGivesTheResult(t *testing.T) {
	for answer, want := range map[string]error{
		answered:                             moltua.ErrNotSupported,
		rpcError(503, 480, `"task_id":"t1"`): moltua.ErrDirectRefused,
		grant(`"molt.accept_direct":true,"molt.direct_number":"SOLR-47QD-GKWV-NPWQ-2YW0"`): moltua.ErrDirectRefused,
	} {
		f := scripted(answer)
		direct, result, err := f.client().Connect(t.Context(), f.Caller.Number, hello)
		assert.ErrorIs(t, err, want)
		assert.Nil(t, direct)
		assert.Equal(t, "t1", result.TaskID)
	}
}

func TestDirectRequestsAreVerified(t *testing.T) {
	now := time.Now()
	b := newBench(moltua.WithDirect(func(moltnumber.Number) bool { return true }), moltua.WithClock(func() time.Time { return now }))
	arrivesAt := "/"
	send := func(token, nonce, path string) int {
		task := hello
		task.Metadata = moltprotocol.Metadata{moltprotocol.MetaUpgradeToken: token}
		body := must(task.MarshalJSON())
		r := httptest.NewRequest(http.MethodPost, arrivesAt, bytes.NewReader(body))
		require.NoError(t, moltprotocol.SignRequest(r.Header, moltprotocol.Request{Method: "POST", Path: path, Target: b.SIM.Number, Body: body},
			moltprotocol.Stamp{Caller: b.Caller.Number, Nonce: nonce, Time: now}, b.Caller.PrivateKey))
		return serve(b.agent, r).Code
	}
	assert.Equal(t, 401, send("", "", "/"))
	assert.Empty(t, b.seen)

	b.handle = scripted(fmt.Sprintf(`200 {"valid":true,"callerPublicKey":%q}`, b.SIM.PublicKey), rpcError(403, 403, "")).handle
	for range 20 {
		assert.Equal(t, 401, send("guess", "", "/"))
	}
	assert.Equal(t, 429, send("guess", "", "/"))
	assert.Empty(t, b.log())

	now = now.Add(time.Second)
	b.handle = scripted(fmt.Sprintf(`200 {"valid":true,"callerPublicKey":%q}`, b.Caller.PublicKey)).handle
	assert.Equal(t, 200, send("token", "n", "/"))
	assert.Equal(t, 409, send("token", "n", "/"))
	assert.Equal(t, 401, send("", "", "/"+b.SIM.Number.String()+"/tasks/send"), "signed for the carrier")
	for _, route := range []string{"/tasks/send", "/tasks/sendSubscribe"} {
		arrivesAt = "/call/" + b.SIM.Number.String() + route
		assert.Equal(t, 401, send("", "", arrivesAt), "signed for the carrier, and played to a webhook that serves every path")
	}
	arrivesAt = "/"
	now = now.Add(24 * time.Hour)
	assert.Equal(t, 401, send("", "", "/"))
}
