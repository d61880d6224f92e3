package moltua_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

func TestASendThatMayHaveRunIsUncertain(t *testing.T) {
	for answer, uncertain := range map[string]bool{
		`404 {"jsonrpc":"2.0","error":{"code":404,"message":"Remote carrier unreachable"},"id":null}`: true,
		`404 {"jsonrpc":"2.0","error":{"code":404,"message":"Agent not found"},"id":null}`:            false,
		"200 <html>": true,
		"200 {}":     true,
	} {
		f := scripted(answer)
		_, err := f.client().Text(t.Context(), f.Caller.Number, "pay")
		require.Error(t, err)
		assert.Equal(t, uncertain, errors.Is(err, moltua.ErrUncertain), answer)
		assert.Len(t, f.seen, 1)
	}
}

func TestHangUpAfterALostAnswer(t *testing.T) {
	unknown := rpcError(404, 404, `"task_id":"x"`)
	for _, c := range []struct {
		cancel   string
		features []string
		want     error
	}{
		{`200 {"status":"canceled"}`, nil, nil},
		{unknown, []string{"task_read"}, nil},
		{unknown, nil, moltua.ErrNotSupported},
	} {
		answers := map[string]string{"send": "599 ", "cancel": c.cancel}
		f := routed(answers)
		answers["agent.json"] = cardOf(f.Caller, func(x *moltprotocol.CardExtension) { x.Features = c.features })
		call := f.client(moltua.WithRetries(0)).Call(f.Caller.Number)
		_, err := call.Text(t.Context(), "hi")
		require.ErrorIs(t, err, moltua.ErrUncertain)
		require.ErrorIs(t, call.HangUp(t.Context()), c.want)
		assert.Len(t, f.requests("/"+must(moltprotocol.ParseTask([]byte(f.seen[0].body))).ID+"/cancel"), 1)
	}
}

// farCarrier returns a stand-in for the reference, whose directory places its Caller at a server that records its paths.
func farCarrier(t *testing.T) (home *fake, far string, paths chan string) {
	paths = make(chan string, 9)
	answers := map[string]string{"send": answered, "cancel": rpcError(404, 404, `"molt_number":"x"`)}
	home = routed(answers)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		paths <- r.URL.Path + " " + r.Header.Get(moltprotocol.HeaderCaller)
		respond(w, "200 "+entry("t1", "", "hi"))
	}))
	t.Cleanup(server.Close)
	answers[home.Caller.Number.String()] = fmt.Sprintf(`200 {"moltNumber":%q,"carrier":{"domain":"far.example","callBaseUrl":%q}}`, home.Caller.Number, server.URL)
	return home, server.URL, paths
}

func TestWhatTheReferenceDoesNotRelayGoesToTheFarCarrier(t *testing.T) {
	f, _, paths := farCarrier(t)
	_, err := f.client().Cancel(t.Context(), f.Caller.Number, "t1")
	require.ErrorContains(t, err, "not a public address")

	client := f.client(loopback)
	call := client.Call(f.Caller.Number)
	must(call.Text(t.Context(), "hi"))
	require.NoError(t, call.HangUp(t.Context()))
	assert.Equal(t, fmt.Sprintf("/%s/tasks/t1/cancel %s", f.Caller.Number, f.SIM.Number), <-paths)
	assert.Equal(t, "t1", must(client.Task(t.Context(), f.Caller.Number, "t1")).TaskID)
}

func TestTransportSignsOnlyForCarriers(t *testing.T) {
	f, far, _ := farCarrier(t)
	route := "/" + f.Caller.Number.String() + "/tasks/send"
	out := scripted("200 {}")
	post := func(url string) error {
		request := must(http.NewRequest(http.MethodPost, url, strings.NewReader("body")))
		res, err := (&http.Client{Transport: f.client().Transport(out)}).Do(request)
		assert.Empty(t, request.Header, "a round tripper leaves its request alone")
		if err == nil {
			res.Body.Close()
		}
		return err
	}
	for i, base := range []string{f.SIM.CallBase, far} {
		require.NoError(t, post(base+route+"?x=1"))
		sent := out.seen[i]
		signed := moltprotocol.Request{Method: http.MethodPost, Path: route, Target: f.Caller.Number, Body: []byte("body")}
		assert.Equal(t, f.SIM.Number, must(moltprotocol.VerifyRequest(sent.Header, signed, f.SIM.PublicKey, sent.at)).Caller)
		assert.Equal(t, "body", sent.body)
	}
	require.ErrorContains(t, post("https://elsewhere.test"+route), "not signing")
	for _, own := range []string{"/tasks/claim", "/push", "/tasks/1/cancel"} {
		require.ErrorContains(t, post(f.SIM.CallBase+"/"+f.SIM.Number.String()+own), "neither a send nor a GET")
	}
	require.NoError(t, post(f.SIM.CallBase+"/file"))
	assert.Empty(t, out.seen[2].Header.Get(moltprotocol.HeaderSignature))

	out.handle = func(w http.ResponseWriter, r *http.Request, _ string) {
		if r.Response == nil {
			http.Redirect(w, r, "https://elsewhere.test"+route, http.StatusTemporaryRedirect)
		}
	}
	require.NoError(t, post(f.SIM.CallBase+route))
	assert.Empty(t, out.seen[4].Header.Get(moltprotocol.HeaderSignature))
}
